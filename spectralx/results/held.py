"""What the result of an analysis holds of its input: the correlator, the settings and the basis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import LATTICE_ERRORS
from spectralx.errors import InputError
from spectralx.estimate.draws import fingerprint
from spectralx.execution.labelled import Whole, applied, refused_where
from spectralx.interfaces import registry
from spectralx.interfaces.bases import as_basis, as_family
from spectralx.interfaces.dimensions import as_complex, in_parts, label_of, sample_dim
from spectralx.interfaces.units import LATTICE, to_lattice
from spectralx.results.old_formats import TWINS
from spectralx.results.quantity import Quantity
from spectralx.results.variables import CORRELATOR_ID, PROFILE_ID, RESERVED, SETTINGS, THRESHOLDS
from spectralx.solver.basis import Family, NormedBasis

if TYPE_CHECKING:
    from spectralx.results.result import Result

REPLACED = (
    "These results were joined along E, eps or part in a way that kept only the first one's "
    'correlator and profile. Join them with xr.concat(..., data_vars="all").'
)
# Enough to tell any two correlators apart, and few enough to survive bins and a shorter t_range.
_IDENTIFYING_SLICES, _IDENTIFYING_DIGITS = 4, 6


def held(used: xr.DataArray) -> xr.Variable:
    """Convert a correlator to what a result holds: real, and with attrs that netCDF can store."""
    notes = {str(k): x if type(x) in (str, int, float) else str(x) for k, x in used.attrs.items()}
    if used.dtype.kind == "c":
        used = in_parts(used).transpose(sample_dim(used), ...)
    return xr.Variable(used.dims, used.data, notes)


def correlator_of(result: "Result") -> xr.DataArray:
    """Return the input that a result holds. It must be the one behind all of its points."""
    dataset, ledger = result.dataset, result.ledger
    corr = as_complex(dataset["correlator"], result.quantity.is_complex)
    corr = corr.drop_vars([name for name in corr.coords if name in (*RESERVED, *SETTINGS)])
    # A join along the grid may have given the lattice's facts its dimension.
    of_lattice = {"a", "L", "period", "parity", *LATTICE_ERRORS} & {*dataset.coords}
    facts = {name: by_case(dataset, name).variable.compute() for name in sorted(of_lattice)}
    if any({*x.dims} - {*corr.dims} for x in facts.values()):
        raise InputError("These points are of different lattices. Select those of one.")
    corr = corr.assign_coords(facts)
    if "k" in corr.coords and "a" not in corr.coords:
        corr = corr.assign_coords(k=corr["k"].assign_attrs(units=LATTICE))
    if CORRELATOR_ID in dataset and ledger.entries != ledger.attached and not corr.isnull().any():
        replaced = (
            abs(dataset.variables[CORRELATOR_ID] - identify(dataset.variables["correlator"])) > 0
        )
        if "g" in dataset and "known" not in dataset.coords:  # the id is blind to a factor
            value, error = dataset.variables["value"], dataset.variables["error"]
            again = applied_to_mean(dataset, result.quantity.is_density)
            replaced = replaced | (abs(again - value) > error + 1e-6 * abs(value))
        refused_where(replaced, REPLACED).load()
    return corr.rename(result.recipe.get("correlator_name"))


def applied_to_mean(dataset: xr.Dataset, real_kernel: bool) -> xr.Variable:
    """Return g·C̄, which is `value` unless a known part has been set aside."""
    mean = dataset["correlator"].mean(sample_dim(dataset), skipna=False).reset_coords(drop=True)
    g = dataset["g"].reset_coords(drop=True)
    if "part" not in mean.dims:
        return (g * mean).sum("t", skipna=False).variable
    g = g if real_kernel else as_complex(g, False)
    return in_parts((g * as_complex(mean, True)).sum("t", skipna=False)).variable


def with_ids(dataset: xr.Dataset) -> xr.Dataset:
    """Note at each point which correlator and profile it has. A join along E may replace both."""
    ids = {CORRELATOR_ID: identify(dataset.variables["correlator"])}
    if "profile" in dataset:
        ids[PROFILE_ID] = identify_profile(dataset.variables["profile"])
    flags = dataset.variables["flags"]
    ids = {name: x.set_dims(flags.sizes) for name, x in ids.items()}
    return dataset.assign({k: x.chunk(flags.chunksizes) if x.chunks else x for k, x in ids.items()})


def identify(correlator: xr.Variable) -> xr.Variable:
    """Number each correlator by the shape of its first slices, whatever its units and its bins."""
    first = correlator.isel(t=slice(_IDENTIFYING_SLICES))
    mean = first.mean(sample_dim(first), skipna=False)
    core = [dim for dim in ("part", "t") if dim in mean.dims]

    def on_block(mean: np.ndarray) -> np.ndarray:
        C = np.moveaxis(mean.reshape(*mean.shape[: mean.ndim - len(core)], -1), -1, 0)
        logs = np.log(np.maximum(np.abs(C), 1e-300))
        logs -= logs.max(axis=0) * (len(C) > 2)  # fewer slices have no shape to speak of
        return fingerprint(*np.round(logs * 10**_IDENTIFYING_DIGITS), *np.sign(C))

    return applied(on_block, mean=Whole(mean, core))


def identify_profile(profile: xr.Variable) -> xr.Variable:
    """Number each profile by Σ w^0.1, to which even its smallest bins add."""
    return (profile**0.1).sum(
        [dim for dim in ("sector", "bin") if dim in profile.dims], skipna=False
    )


def by_case(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a setting of one call, without the dimensions that a join along the grid gave it."""
    setting = dataset[name].reset_coords(drop=True)
    of_grid = (*Quantity(pointwise=dataset.attrs.get("pointwise")).grid_dims, "part")
    repeated = [d for d in of_grid if d in setting.dims and (setting == setting[{d: 0}]).all()]
    return setting.isel(dict.fromkeys(repeated, 0), drop=True)


def family_of(quantity: Quantity) -> Family | None:
    """Return the basis that made a result; None if it is not registered."""
    name = quantity.basis or "exponential"
    known = name in registry.current().entries["basis"]
    return as_family(as_basis(name), bool(quantity.oscillating)) if known else None


def reconstructed_slices(data: Any, ordering: str | None) -> Any:
    """Drop the slice t = 0 of the first ordering, which the solver never sees."""
    return data.sel(t=slice(1, None)) if ordering == "first" else data


def kernel_energy(E: Any, ordering: str | None) -> Any:
    """Return the energy at which the kernel is taken: -E in the first ordering."""
    return -E if ordering == "first" else E


def settings_of(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the numbers that define each point's basis. A period of zero means none."""
    if lost := [name for name in ("threshold", *SETTINGS) if name not in dataset.coords]:
        raise InputError(
            f"This result has lost its coordinates {lost}. Select without drop=True, "
            "which removes all that varies along the selected dimension."
        )
    defaults = dict.fromkeys(SETTINGS, 0) | {"period": 0, "parity": 1}
    settings = {name: label_of(dataset, name, x) for name, x in defaults.items()}
    return settings | {"unit": to_lattice(dataset)}


@dataclass(frozen=True)
class Coefficients:
    """The coefficients g on the time slices that they use, and their basis."""

    basis: NormedBasis
    g: np.ndarray

    @classmethod
    def of(
        cls, g: np.ndarray, t: np.ndarray, at: Mapping[str, Any], family: Family
    ) -> "Coefficients":
        """Rebuild the basis from one case's `settings_of`."""
        used = np.asarray(g.reshape(-1, t.size).any(axis=0))
        used[0] |= not used.any()
        basis = NormedBasis(
            tuple(t[used].tolist()),
            float(at["E_th"] * at["unit"]),
            float(at["E_max"] * at["unit"]),
            float(at["alpha"]),
            int(at["period"]) or None,
            int(at["parity"]),
            family,
        )
        return cls(basis, g[..., used])


def has_several_correlators(result: "Result", dim: str) -> bool:
    """Return whether a join has put different correlators along this dimension."""
    correlator = result.dataset.variables.get("correlator")
    if correlator is None or dim not in correlator.dims:
        return False
    correlator = correlator.compute()
    return bool((correlator.fillna(-np.inf).max(dim) > correlator).any())


def held_by_limit(result: "Result") -> xr.Dataset:
    """Return the correlator and the settings, from which a limit ε → 0 can be smeared again."""
    variables = result.dataset.variables
    kept = {name: variables[name] for name in ("correlator", CORRELATOR_ID) if name in variables}
    labels = result.dataset.coords.to_dataset().drop_vars(
        [*THRESHOLDS, *TWINS.values()], errors="ignore"
    )
    labels = labels.drop_dims(["eps", "fit", "sector"], errors="ignore")
    return labels.assign({name: x.max("eps") if "eps" in x.dims else x for name, x in kept.items()})
