"""The errors that fitted states get from their correlator's scale and normalisation."""

import xarray as xr

from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.estimate.shifts import Shifts
from spectralx.results.dataset import as_estimate
from spectralx.results.stored import with_errors_from


def shifts_of_states(labels: xr.DataArray, energy: xr.Variable, weight: xr.Variable) -> Shifts:
    """An energy in GeV goes as 1/a. A weight is in lattice units, and has the factors of C."""
    shifts, relative = factor_shifts(labels) * weight, relative_scale_error(labels)
    if relative is None:
        return shifts
    return shifts + scale_shifts(labels, -energy * relative)


def estimate_of(result: xr.Dataset) -> xr.Dataset:
    """`as_estimate`, with those errors if it is of states."""
    estimate = as_estimate(result)
    if "energy" not in result:
        return estimate
    value = estimate["value"]
    is_energy = estimate.variables["parameter"].to_base_variable() == "energy"
    shifts = shifts_of_states(value, value.variable * is_energy, value.variable * ~is_energy)
    return with_errors_from(estimate, shifts)
