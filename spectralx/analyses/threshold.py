"""The threshold E* that an analysis is to use."""

import xarray as xr

from spectralx.analyses.states import states
from spectralx.correlators.model import fact, is_exact, other_dims
from spectralx.errors import InputError
from spectralx.interfaces.arguments import Labelled, along
from spectralx.interfaces.dimensions import sample_dim
from spectralx.interfaces.notation import with_error
from spectralx.interfaces.units import in_units_of
from spectralx.results.result import Result
from spectralx.solver.ansatz import NO_FERMIONS


def threshold_for(corr: xr.DataArray, given: Labelled | xr.Dataset | None) -> xr.Variable:
    """Return E* in the user's units: the argument if there is one, or else the coordinate."""
    if given is None and "threshold" not in corr.coords:
        raise InputError(
            "The threshold E* is missing: the lowest energy at which ρ is not zero. Pass "
            f"`threshold`, or give the correlator a coordinate of that name.{_suggestion(corr)}"
        )
    if isinstance(given, xr.Dataset):
        given = _lowest_energy(Result.open(given, "energy"))
    if given is None:
        threshold = fact(corr, "threshold")
    else:
        threshold = along("threshold", given, corr, other_dims(corr))
    if (threshold.values < 0).any():
        raise InputError(
            f"`threshold` must not be a negative energy, as {threshold.values} is. {NO_FERMIONS}"
        )
    return in_units_of(corr, threshold, "threshold E*")


def _lowest_energy(states: Result) -> xr.DataArray:
    """Return the mean energy of a fit's ground state. `E_th` leaves room for its error."""
    energy = states.dataset["energy"].isel(state=0, drop=True, missing_dims="ignore")
    return energy.mean(sample_dim(energy), skipna=False, keep_attrs=True)


def _suggestion(corr: xr.DataArray) -> str:
    if corr.chunks or is_exact(corr):
        return ""
    first = corr.isel(dict.fromkeys(other_dims(corr), 0))
    if first.dtype.kind == "c":
        first = max(first.real, first.imag, key=lambda part: float(abs(part).sum()))
    doubts: list[str] = []
    try:
        fit = states(first, 1, report=doubts.append)
    except InputError:
        return ""
    energy = with_error(fit["energy"].mean(sample_dim(fit)).item(), fit["energy_error"].item())
    units = Result(fit).quantity.energy_unit_name
    which = " of the first channel" if other_dims(corr) else ""
    return f" A fit puts the ground state{which} at {energy} in {units}" + (
        f", but it warns: {doubts[0]}" if doubts else ". A continuum may begin below that."
    )
