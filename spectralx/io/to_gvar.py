"""Correlators and results as gvars, which stay correlated from one call to the next."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.correlators.lattice_errors import factor_shifts
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError, warn
from spectralx.estimate import gvars
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.origin import groups, warn_if_mismatched
from spectralx.estimate.published import is_published, latent_of
from spectralx.estimate.segments import Segment, segments_of
from spectralx.execution.memory import require_memory
from spectralx.interfaces.dimensions import sample_dim
from spectralx.io.causes import independent_causes
from spectralx.io.optional import require
from spectralx.results.result import Result
from spectralx.solver.covariance import variance_factor
from spectralx.solver.white_noise import DRAWS

_BYTES = 48  # for each derivative of each point: 16 in its gvar, and the arrays it is made from
_EXPORTED: list[Segment] = []


def correlator_to_gvar(corr: xr.DataArray) -> xr.DataArray:
    """Export a correlator's mean, with the errors of its samples and of its factors."""
    require("gvar", "Converting to gvar")
    if corr.dtype.kind == "c":
        raise InputError("gvar has no complex numbers. Convert corr.real and corr.imag.")
    _require_room(corr, terms=1)
    warn_if_mismatched(samples := resampled(corr))
    estimate = Estimate.of_samples(samples)
    shifts = factor_shifts(samples) * estimate.value
    return _as_gvars(estimate.with_errors(shifts=shifts)).rename(corr.name)


def result_to_gvar(result: Result) -> xr.DataArray:
    """Export a result's values, with all of their errors."""
    estimate = result.estimate
    _require_room(estimate.labelled(estimate.samples), terms=len(estimate.draws))
    return _as_gvars(estimate).rename("value")


def _as_gvars(estimate: Estimate) -> xr.DataArray:
    """Write each point as its value plus a sum of unit variables, one per sample and per draw."""
    gvar, mean = require("gvar", "Converting to gvar"), estimate.labelled(estimate.value).compute()
    converted = mean.values.ravel() + _statistical(gvar, estimate.labelled(estimate.samples), mean)
    for cause in independent_causes(estimate):
        variables = gvars.variables_for(gvar, cause.name, cause.factor.shape[1]).copy()
        if cause.unknown:
            variables[0] = gvars.variable_for(gvar, cause.unknown)
        converted[cause.points] += _combined(gvar, cause.factor, variables)
    return mean.copy(data=converted.reshape(mean.shape))


def _require_room(samples: xr.DataArray, terms: int) -> None:
    count = samples.sizes[sample_dim(samples)]
    if (points := samples.size // count) > limits.GVAR_POINTS:
        raise InputError(
            f"The covariance of {points:,} points is past the limit of {limits.GVAR_POINTS:,} "
            "points. Select some with .sel first."
        )
    require_memory(_BYTES * points * (count + terms * DRAWS), "The gvars", "Select fewer points.")


def _statistical(gvar: Any, samples: xr.DataArray, mean: xr.DataArray) -> np.ndarray:
    dim = sample_dim(samples)
    values = samples.transpose(dim, *mean.dims).values.reshape(-1, mean.size)
    deviations = np.nan_to_num(values - values.mean(axis=0))
    deviations *= np.sqrt(variance_factor(len(deviations), dim == "bootstrap"))
    placed, total = segments_of(samples), np.zeros(mean.size, object)
    _warn_of_lost_correlations(samples, mean, [x.segment for x in placed])
    repeats: Counter[Any] = Counter()
    for segment, rows, where in placed:
        points = np.flatnonzero(where.set_dims(mean.sizes).values)
        key = _number_of(segment)
        repeats[key, points[0]] += 1  # a continuum limit may have two unlabelled ones of a kind
        latent = latent_of(segment.drawn.get("config_list"))
        if latent and latent.count == segment.count:
            variables = latent.variables(gvar)
        else:
            variables = gvars.variables_for(gvar, (key, repeats[key, points[0]]), segment.count)
        total[points] += _combined(gvar, deviations[rows, points].T, variables)
    return total


def _number_of(segment: Segment) -> int:
    """Return an ensemble's number among those that this process has exported."""
    alike = [x for x in _EXPORTED if x.ensemble == segment.ensemble and x.on_lattice_of(segment)]
    if same := [x for x in alike if not x.difference(segment)]:
        return _EXPORTED.index(same[0])
    if alike and segment.ensemble:
        warn(
            f"The ensemble {segment.ensemble!r} was exported before with other samples, and these "
            "gvars are independent of those. To combine them, resample both in the same way."
        )
    _EXPORTED.append(segment)
    return len(_EXPORTED) - 1


def _combined(gvar: Any, factor: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return factor @ variables."""
    return np.array([gvar.wsum_gvar(row, variables) for row in np.array(factor, float, order="C")])


def _warn_of_lost_correlations(
    samples: xr.DataArray, mean: xr.DataArray, segments: list[Segment]
) -> None:
    if is_published(samples):
        if not all(latent_of(x.drawn.get("config_list")) for x in segments):
            warn(
                "The gvars or the covariance behind these numbers are no longer in this process, "
                "so the export is not correlated with them. Run the analysis here, if it must be."
            )
    elif groups(mean).any() and not all(x.name for x in segments):
        warn(
            "These samples have several origins, which are exported as independent. If they are "
            "of one ensemble, resample them in the same way."
        )
