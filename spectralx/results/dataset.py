"""The result Dataset: its variables, their descriptions, and sums of results."""

from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import Labelled, along
from spectralx.correlators.model import SAMPLE_DIMS, sample_dim
from spectralx.correlators.resampling import require_same_samples, spread
from spectralx.correlators.units import LATTICE
from spectralx.errors import InputError, warn
from spectralx.flags import FLAG_DTYPE, flag_attrs

VERSION = metadata.version("spectralx")
FORMAT_VERSION = 1
PARTS = np.array(["real", "imag"])
ESTIMATE = ("samples", "value", "stat", "syst", "error", "flags")

MEANINGS = {
    "samples": "resampled result, in lattice units",
    "value": "mean, in lattice units",
    "stat": "statistical error",
    "syst": "systematic error",
    "error": "total error",
    "g": "coefficients of the correlator",
    "lam": "trade-off parameter lambda",
    "misfit": "A[g]/A[0]",
    "lam_syst": "lambda at which B/A is kappa times larger",
    "misfit_syst": "A[g]/A[0] at lam_syst",
    "correlator": "the input as used, in lattice units",
    "covariance": "the covariance of the mean that was given",
}


def described(result: xr.Dataset, kind: str, options: Mapping[str, Any]) -> xr.Dataset:
    """Add units and meanings, and the options that shaped the result."""
    for name, variable in result.variables.items():
        if name in MEANINGS:
            variable.attrs = {**variable.attrs, "long_name": MEANINGS[str(name)], "units": LATTICE}
    result.variables["flags"].attrs = flag_attrs()
    result.attrs = {
        "format_version": FORMAT_VERSION,
        "spectralx_version": VERSION,
        "kind": kind,
        "energy_units": "GeV" if "a" in result.coords else "lattice",
        **{name: value for name, value in options.items() if name not in _OWN_ATTRS},
    }
    return result


_OWN_ATTRS = ("format_version", "spectralx_version", "kind", "energy_units")


def powers_attr(powers: Iterable[int]) -> str:
    return " ".join(map(str, powers))


def powers_of(attrs: Mapping[str, Any]) -> tuple[int, ...]:
    """The powers of ε that a result records, or all of them if it records none."""
    return tuple(map(int, str(attrs.get("eps_powers", "1 2 3 4")).split()))


def is_density(result: xr.Dataset) -> bool:
    return result.attrs.get("quantity") == "density"


def has_parts(result: xr.Dataset) -> bool:
    """Whether the result was made with a dimension `part`, whatever has been selected since."""
    is_complex = bool(result.attrs.get("complex_correlator"))
    return "part" in result.dims or not is_density(result) or is_complex


def in_parts(values: xr.DataArray) -> xr.DataArray:
    return xr.concat([values.real, values.imag], "part", coords="minimal").assign_coords(part=PARTS)


def as_complex(values: xr.DataArray, is_complex: bool) -> xr.DataArray:
    """`is_complex` tells values that have lost their `part` from those that never had one."""
    if "part" not in values.dims and not is_complex:
        return values
    if values.sizes.get("part") != 2:
        raise InputError("A complex number needs both parts. Do not select along `part` first.")
    return values.sel(part="real", drop=True) + 1j * values.sel(part="imag", drop=True)


def from_samples(samples: xr.DataArray, syst: Any = 0.0, flags: Any = 0) -> xr.Dataset:
    """The variables that every result has."""
    dim = sample_dim(samples)
    samples = samples.transpose(dim, "part", "E", "eps", ..., missing_dims="ignore")
    value, stat = samples.mean(dim, skipna=False), spread(samples)
    zero = xr.zeros_like(value.variable)
    syst, flags = (getattr(x, "variable", x) for x in (syst, flags))
    variables = {
        "samples": samples.variable,
        "value": value.variable,
        "stat": stat.variable,
        "syst": zero + syst,
        "error": np.hypot(stat.variable, zero + syst),
        "flags": zero.astype(FLAG_DTYPE) | flags,
    }
    plain = {name: (variable.dims, variable.data) for name, variable in variables.items()}
    result = xr.Dataset(plain, coords=samples.coords)
    return result.assign(flags=result["flags"].astype(FLAG_DTYPE))


def require_result(result: xr.Dataset, *more: str) -> None:
    missing = [name for name in ("value", "error", "flags", *more) if name not in result.variables]
    if missing:
        raise InputError(
            f"This Dataset has no {', '.join(missing)}. It must be a whole result of `smear` or "
            "`density`"
            + (" that has not been added to another." if "g" in more else ", or the like.")
        )


def warn_if_altered(result: xr.Dataset) -> None:
    """Dataset arithmetic treats errors and flags as values, and one point shows that it has."""
    if not {"samples", "stat"} <= set(result.data_vars) or result["samples"].chunks:
        return
    if not result["stat"].size or not set(SAMPLE_DIMS) & set(result.dims):
        return
    first = result[["samples", "stat"]].isel(dict.fromkeys(result["stat"].dims, 0))
    stat, size = first["stat"].item(), np.abs(first["samples"].values).max()
    if abs(spread(first["samples"]).item() - stat) > 1e-3 * abs(stat) + 1e-12 * size:
        warn(
            "This result's errors no longer match its samples, as after arithmetic on the "
            "whole Dataset. Combine results with .hlt.add, and scale the correlator instead."
        )


def add(first: xr.Dataset, second: xr.Dataset, factor: Labelled = 1) -> xr.Dataset:
    if not isinstance(second, xr.Dataset):
        raise InputError(f"Only another result can be added, not a {type(second).__name__}.")
    for term in (first, second):
        require_result(term, "samples", "syst")
    require_same_samples(first["samples"], second["samples"])
    if ("part" in first.dims) != ("part" in second.dims):
        raise InputError("One is an amplitude with parts and one is not, so they cannot be added.")
    for name in ("E", "eps", "part"):
        both = name in first.coords and name in second.coords
        if both and not np.array_equal(first[name].values, second[name].values):
            raise InputError(f"The results have different {name}. Compute both on one grid.")
    try:
        one, other = xr.align(first[list(ESTIMATE)], second[list(ESTIMATE)], join="exact")
    except ValueError as error:
        raise InputError(f"The results' labels differ: {error}. Select the same ones.") from None
    weight = along("factor", factor, other, other["value"].dims)
    samples = one["samples"] + other["samples"] * weight
    if "threshold" in one.coords and "threshold" in other.coords:
        lowest = np.minimum(one["threshold"].variable, other["threshold"].variable)
        samples = samples.assign_coords(threshold=lowest)
    # Nothing says how the two systematic errors are correlated, so take the worst case.
    syst = one["syst"].variable + other["syst"].variable * abs(weight)
    total = from_samples(samples, syst, one["flags"].variable | other["flags"].variable)
    options = _smearing_of_sum(first, second)
    for label, term in (("first", first), ("second", second)):
        options |= {f"{label}_{name}": value for name, value in term.attrs.items()}
    return described(total, "sum", options | {"factor": str(weight.values.tolist())})


def _smearing_of_sum(first: xr.Dataset, second: xr.Dataset) -> dict[str, Any]:
    """A sum has every power of ε that one of its terms has."""
    smeared = [term.attrs for term in (first, second) if "eps" in term.dims] or [first.attrs]
    options = {k: v for k, v in smeared[0].items() if k in ("kernel", "quantity", "eps_powers")}
    kernels = dict.fromkeys(attrs.get("kernel", "unknown") for attrs in smeared)
    if len(kernels) > 1:
        powers = {p for attrs in smeared for p in powers_of(attrs)}
        options |= {"kernel": " + ".join(kernels), "eps_powers": powers_attr(sorted(powers))}
    return options
