"""Fitted states as an `Estimate`."""

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.estimate.draws import RECONSTRUCTION, STATE_FIT, Draws, from_deviations, source_for
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import Shifts
from spectralx.interfaces.dimensions import label_of, sample_dim
from spectralx.results.variables import STAT_SAMPLES


def estimate_of_states(dataset: xr.Dataset) -> Estimate:
    """Join the energies and the weights along a dimension `parameter`, with all their errors."""
    whole, measured = (
        x[["energy", "weight"]].to_dataarray("parameter").transpose(sample_dim(x), ...)
        for x in (dataset, without_model_error(dataset))
    )
    estimate = with_model_error(whole, measured)
    value = estimate.labelled(estimate.value)
    is_energy = label_of(value, "parameter") == "energy"
    shifts = shifts_of_states(value, estimate.value * is_energy, estimate.value * ~is_energy)
    return estimate.with_errors(shifts=shifts, flags=dataset.variables["flags"])


def without_model_error(dataset: xr.Dataset) -> xr.Dataset:
    """Replace the samples of states by those whose spread is the statistical error alone."""
    present = {name: x for name, x in STAT_SAMPLES.items() if x in dataset}
    # A join with a single fit, which has no such samples, has NaN in their place.
    return dataset.assign({name: dataset[x].fillna(dataset[name]) for name, x in present.items()})


def with_model_error(whole: xr.DataArray, measured: xr.DataArray) -> Estimate:
    """Split the spread of `whole` into that of `measured`, and the error of the fit's model."""
    total = Estimate.of_samples(whole)
    estimate = Estimate.of_samples(measured).centred_on(total.value)
    nothing = {RECONSTRUCTION: Draws.coherent(xr.zeros_like(total.value), 1.0)}
    if not (whole.chunks or (estimate.stat < total.stat).any()):
        return estimate.with_errors(nothing)
    share = (estimate.stat / total.stat.where(total.stat > 0, np.inf)).clip(max=1)
    size, noise = total.stat * (1 - share**2) ** 0.5, total.samples - estimate.samples
    # Each correlator has other noise, which makes its draws independent under the one source.
    draws = Draws.of_one_source(from_deviations(noise.fillna(0)), 1.0)
    return estimate.with_errors(nothing | {STATE_FIT: draws.scaled_to(size, -source_for(size))})


def shifts_of_states(labels: xr.DataArray, energy: xr.Variable, weight: xr.Variable) -> Shifts:
    """Return the lattice's shifts: an energy in GeV goes as 1/a, and a weight has C's factors."""
    shifts, relative = factor_shifts(labels) * weight, relative_scale_error(labels)
    return shifts if relative is None else shifts + scale_shifts(labels, -energy * relative)
