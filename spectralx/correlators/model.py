"""What makes a DataArray a correlator."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import GAP_WITNESS
from spectralx.estimate.published import as_samples, holds_gvars
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, along, reals
from spectralx.interfaces.dimensions import SAMPLE_DIMS, Data
from spectralx.interfaces.units import LATTICE, energy_attrs, in_units_of

_FACTS = {
    "period": ("a whole number of time slices, at least 2", lambda x: (x >= 2) & (x % 1 == 0)),
    "parity": ("1 or -1", lambda x: np.abs(x) == 1),
    "a": ("a positive lattice spacing in fm", lambda x: x > 0),
    "L": ("a positive number of sites", lambda x: x > 0),
    "a_error": ("the error of `a` in fm, from 0 on", lambda x: x >= 0),
    "norm_error": ("a relative error from 0 to below 1", lambda x: (x >= 0) & (x < 1)),
}
#: The coordinate in which `amputate` notes the inputs with errors that multiply a correlator.
RENORMALISATION = "renormalisation"
#: xarray drops a coordinate on which the terms of a sum disagree. This one stays, and tells.
NORM_WITNESS = "uncertain_factors"
#: How the name of a coordinate ends that holds each sample's shift of a measured energy.
NOISE = "_noise"
LATTICE_ERRORS = ("a_error", "norm_error", RENORMALISATION, NORM_WITNESS)
LARGEST_SCALE_ERROR = 0.2  # of `a`; a larger one was meant in other units


def correlator(
    data: Any,
    dims: Sequence[str] = ("config", "t"),
    *,
    t: Any = None,
    coords: Mapping[Any, Any] | None = None,
    period: int | xr.DataArray | None = None,
    parity: int | xr.DataArray = 1,
    a: Labelled | None = None,
    L: int | xr.DataArray | None = None,
    covariance: Any = None,
    a_error: Labelled | None = None,
    norm_error: Labelled | None = None,
) -> xr.DataArray:
    """Label an array as a correlator.

    Args:
        data: Real or complex values in lattice units: a NumPy or Dask array, or a `DataArray`,
            which keeps its own labels. Or gvars; or a mean, with `covariance`. A noise-free
            correlator is a list of mpmath numbers.
        dims: `"t"`, one of `"config"`, `"jackknife"` or `"bootstrap"`, and any others.
        t: The integer time slices. The default is 0, 1, 2, ...
        coords: Labels of the other dimensions, and any further coordinates.
        period: The number of time slices after which the correlator repeats, if it does.
        parity: The sign in C(period - t) = parity·C(t).
        a: The lattice spacing in fm. With it, every energy given or returned is in GeV.
        L: The spatial extent in sites, for the finite-volume check.
        covariance: That of the mean, over all its entries in their order. It is taken as exact.
        a_error: The error of `a`, in fm.
        norm_error: The relative error of a factor that multiplies all of C, such as Z².
    """
    try:
        if isinstance(data, xr.DataArray):
            corr = data
        else:
            if hasattr(data, "ctx") and 1 in (data.rows, data.cols):  # an mpmath vector
                data = list(data)
            data = data if hasattr(data, "ndim") else np.asarray(data)
            if data.ndim == 1 and tuple(dims) == ("config", "t"):
                dims = ("t",)
            corr = xr.DataArray(data, dims=dims)
        corr = corr.assign_coords({**(coords or {}), **({} if t is None else {"t": np.asarray(t)})})
    except (ValueError, TypeError) as error:
        raise InputError(
            f"`data`, `dims`, `t` and `coords` do not fit together: {error}. Give a rectangular "
            "array, one name for each of its axes, and one label for each entry."
        ) from None
    if covariance is not None or holds_gvars(corr):
        if present := [dim for dim in SAMPLE_DIMS if dim in corr.dims]:
            raise InputError(
                f"A mean with its covariance has no dimension {present[0]!r}. Name its axes with "
                "`dims`, or pass measurements without `covariance`."
            )
        corr = as_samples(corr, covariance)
    facts: dict[str, Any] = {"period": period, "a": a, "L": L}
    facts |= {"a_error": a_error, "norm_error": norm_error}
    if norm_error is not None:
        corr = corr.assign_coords({NORM_WITNESS: "norm_error"})
    if isinstance(parity, xr.DataArray) or np.any(parity != 1):
        facts["parity"] = parity
    elif period is not None and "parity" not in corr.coords:
        facts["parity"] = 1
    for name, given in facts.items():
        if given is not None:
            value = along(name, given, corr, other_dims(corr))
            whole = name in ("period", "parity", "L") and (value.values % 1 == 0).all()
            value.attrs = {"units": "fm"} if name in ("a", "a_error") else {}
            corr = corr.assign_coords({name: value.astype(int) if whole else value})
    if "threshold" in corr.coords and "units" not in corr.coords["threshold"].attrs:
        if isinstance(data, xr.DataArray) and a is not None and "a" not in data.coords:
            _warn_if_inherited(corr, coords)
        threshold = corr.coords.variables["threshold"].copy()
        threshold.attrs = energy_attrs(corr, "threshold E*")
        corr = corr.assign_coords(threshold=threshold)
    return checked(corr)


def _warn_if_inherited(corr: xr.DataArray, coords: Mapping[Any, Any] | None) -> None:
    if "threshold" not in (coords or {}):
        warn(
            f"The coordinate `threshold` = {corr.coords['threshold'].values} was set before there "
            "was a lattice spacing, and has no `units`, so it is now taken to be in GeV. If it is "
            "in lattice units, call sx.correlator without `a` first; if not, set it afterwards."
        )


def checked(corr: xr.DataArray) -> xr.DataArray:
    """Check that this is a correlator, and give it increasing integer t and double precision."""
    if "t" not in corr.dims or not corr.size:
        raise InputError(
            f"A correlator needs data along a dimension 't'; this has {dict(corr.sizes)}. "
            "Rename the time dimension, or build it with sx.correlator."
        )
    sample_dims = [dim for dim in SAMPLE_DIMS if dim in corr.dims]
    if not sample_dims and holds_gvars(corr):
        raise InputError("Make gvars a correlator first, with sx.correlator.")
    if len(sample_dims) > 1 or not (sample_dims or is_exact(corr)):
        raise InputError(
            f"A correlator needs exactly one sample dimension out of {SAMPLE_DIMS}; this has the "
            f"dimensions {corr.dims}. For a mean, give its covariance: "
            "sx.correlator(mean, covariance=matrix)."
        )
    if is_exact(corr):
        _check_exact(corr)
    elif corr.dtype.kind not in "iufc":
        raise InputError(f"A correlator holds numbers, not {corr.dtype}. Convert it with astype.")
    elif corr.dtype not in (np.float64, np.complex128):
        corr = corr.astype(complex if corr.dtype.kind == "c" else float)
    for name, (meaning, valid) in _FACTS.items():
        if name in corr.coords and not valid(fact(corr, name).values).all():
            raise InputError(f"`{name}` must be {meaning}, not {corr.coords[name].values}.")
    _check_errors(corr)
    _warn_of_summed_gaps(corr)
    if "threshold" in corr.coords and "a" in corr.coords:
        threshold = corr.coords.variables["threshold"]
        if threshold.attrs.get("units") == LATTICE:
            corr = corr.assign_coords(threshold=in_units_of(corr, threshold, "threshold E*"))
    return _with_ordered_times(corr)


def _check_errors(corr: xr.DataArray) -> None:
    if (fact(corr, "a_error") > LARGEST_SCALE_ERROR * fact(corr, "a")).any():
        raise InputError(
            f"`a_error` = {corr['a_error'].values} is the error of `a` in fm. Give `a` too, which "
            "must be over five times as large."
        )
    expected = np.unique(np.asarray(corr.coords.get(NORM_WITNESS, "")).astype(str))
    if lost := [name for name in expected.tolist() if name and name not in corr.coords]:
        raise InputError(
            f"This correlator has lost its coordinate `{lost[0]}`, as a sum does whose terms have "
            "different ones. Analyse the terms apart, and combine the results with .hlt.add. Or, "
            f'to do without that error, use .drop_vars("{NORM_WITNESS}").'
        )


def _warn_of_summed_gaps(corr: xr.DataArray) -> None:
    if GAP_WITNESS not in corr.coords or "n_config" in corr.coords:
        return
    if "config" in corr.dims:
        warn(
            "Channels with different configurations were combined before resampling. xarray's sum "
            "and mean count what is missing as zero, which is wrong, and + keeps only what both "
            "have. Call .hlt.jackknife() first, and combine the samples."
        )
    elif (
        "bootstrap" in corr.dims and (fewest := int(corr[GAP_WITNESS].min())) < 2 * corr.sizes["t"]
    ):
        warn(
            f"One of the channels that were combined has only {fewest} configurations. Bootstrap "
            "samples cannot show that, so `stat` may be far too small. Use the jackknife, or "
            "combine the channels' results."
        )


def _check_exact(corr: xr.DataArray) -> None:
    for index, x in np.ndenumerate(corr.values):
        if not (hasattr(x, "_mpf_") or hasattr(x, "_mpc_")) or not abs(x) < np.inf:
            where = place(corr, dict(zip(corr.dims, index, strict=True)))
            raise InputError(
                f"The correlator has {x!r} at {where}. An array of objects must hold finite "
                "mpmath numbers, or gvars; convert anything else with astype(float)."
            )
    if any(dim in corr.dims and (corr != corr.isel({dim: 0})).any() for dim in SAMPLE_DIMS):
        raise InputError(
            "mpmath numbers stand for a noise-free correlator, but these samples differ. "
            "Select one sample, or convert the data with astype(float)."
        )


def _with_ordered_times(corr: xr.DataArray) -> xr.DataArray:
    given = corr["t"].values
    t = reals("t", given)
    if (t % 1 != 0).any():
        raise InputError(
            f"`t` counts time slices, so it must be integer, but it has {t[t % 1 != 0][0]:g}. "
            "Divide by the lattice spacing, and give that as `a`."
        )
    values, counts = np.unique(t, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"t={values[counts > 1][0]:g} is repeated. Each time slice may occur once."
        )
    if "period" in corr.coords and (t.min() < 0 or t.max() > corr.coords["period"].values.max()):
        raise InputError(
            f"t runs from {t.min():g} to {t.max():g}, outside 0 to period="
            f"{corr.coords['period'].values.max()}. Correct `period` or `t`."
        )
    if "t" not in corr.coords or given.dtype.kind != "i":
        corr = corr.assign_coords(t=t.astype(int))
    return corr if (np.diff(t) > 0).all() else corr.isel(t=np.argsort(t))


def noise_labels(data: Data) -> list[str]:
    """Name the coordinates that were measured on the samples, and are resampled with them."""
    sampled = (str(name) for name, x in data.coords.variables.items() if {*x.dims} & {*SAMPLE_DIMS})
    return [name for name in sampled if name.endswith(NOISE) and data[name].dtype.kind == "f"]


def measured_energies(data: Data) -> list[str]:
    """Name the coordinates that are measured energies: they have noise, or a plugin says so."""
    declared = (name for weight in registry.every("weight") for name in weight.measured_energies)
    names = {*declared, *(name.removesuffix(NOISE) for name in noise_labels(data))}
    return sorted(names & {*data.coords})


def is_exact(corr: xr.DataArray) -> bool:
    return corr.dtype == object


def other_dims(corr: xr.DataArray) -> tuple[Hashable, ...]:
    return tuple(dim for dim in corr.dims if dim != "t" and dim not in SAMPLE_DIMS)


def case_count(corr: xr.DataArray) -> int:
    return math.prod(corr.sizes[dim] for dim in other_dims(corr))


def require_few_enough(corr: xr.DataArray, repeats: int = 1) -> None:
    """Refuse too many correlators for one call. `repeats` counts the analyses of each."""
    if (count := repeats * case_count(corr)) > limits.BLOCKS:
        raise InputError(
            f"{count:,} correlators are past the limit of {limits.BLOCKS:,} in one call. Split it."
        )


def fact(corr: xr.DataArray, name: str, default: float = 0) -> xr.Variable:
    """Return a lattice fact, which may vary along the other dimensions."""
    if name not in corr.coords:
        return xr.Variable((), default)
    variable = corr.coords.variables[name].to_base_variable()
    if not variable.ndim:
        return xr.Variable((), reals(name, variable.values), variable.attrs)
    return along(name, xr.DataArray(variable), corr, other_dims(corr))


def place(data: xr.DataArray | xr.Dataset, index: Mapping[Hashable, Any]) -> str:
    """Name a position by its labels, as in channel='Ds', t=5."""
    labels = {dim: np.asarray(data[dim].values[i]).tolist() for dim, i in index.items()}
    return ", ".join(f"{dim}={label!r}" for dim, label in labels.items())
