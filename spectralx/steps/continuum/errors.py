"""From the fits' weights to the continuum limit, with all of its errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import (
    CONTINUUM,
    RECONSTRUCTION,
    TERM,
    Draws,
    from_deviations,
    number_for,
    source_for,
)
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import SCALE, Shifts, Unknown, in_quadrature
from spectralx.steps.continuum.data import SpacingData


def through_the_fits(data: SpacingData, fitted: Mapping[str, xr.Variable]) -> Estimate:
    """Return Σ_i w_i·H_i over the ensembles, with the errors of the fits themselves."""
    over, first = ([data.shared], {data.shared: 0}) if data.shared else ([], {})
    terms, samples = [], {}
    for i, (ensemble, estimate) in enumerate(zip(data.used, data.estimates, strict=True)):
        samples[ensemble.name] = ensemble.a, estimate.labelled(estimate.samples).isel(first)
        # The draws of different ensembles are correlated by a model of their own, below.
        term = replace(estimate, labels=xr.Dataset(), draws={})
        term = term.linear(data.of_ensemble(i, fitted["weights"]), over)
        # Another spacing also moves the ensemble along the fit.
        drift = data.of_ensemble(i, fitted["drift"]).sum(over, skipna=False)
        spacings = estimate.shifts.on_lines(SCALE).unknowns
        along_fit = {x: -drift * x.numbers[1] / x.numbers[0] for x in spacings}
        terms.append(term.with_errors(shifts=Shifts.linear(along_fit)))
    common = CommonSamples.end_to_end(samples)
    limit = Estimate.total(terms, common).centred_on(fitted["value"])

    draws = _of_the_ensembles(data, fitted, first)
    draws[CONTINUUM] = _like_all_noise(fitted["excess"], limit, draws[RECONSTRUCTION])
    return limit.with_errors(draws, _spread_of_fits(fitted, common))


def _spread_of_fits(fitted: Mapping[str, xr.Variable], common: CommonSamples) -> Shifts:
    """Return the terms of Σ_i P_i (H_i - H)², each with its sign."""
    limits = fitted["fit_coefficients"].isel(term=0)
    spread = fitted["fit_share"] ** 0.5 * (limits - fitted["value"])
    these = f"of {number_for([x.a for x in common.segments]):.0f}"
    fits = range(spread.sizes["fit"])
    return Shifts.linear({Unknown(CONTINUUM, f"fit {i} {these}"): spread[{"fit": i}] for i in fits})


def _of_the_ensembles(
    data: SpacingData, fitted: Mapping[str, xr.Variable], first_variant: Mapping[Any, int]
) -> dict[str, Draws]:
    """Share the fit's `syst` among the lines. The finest and the coarsest give their shapes."""
    sizes, shapes = {}, {}
    for line in dict.fromkeys(line for x in data.estimates for line in x.draws):
        errors = data.column(lambda x, line=line: x.draws[line].syst if line in x.draws else 0)  # type: ignore[misc]
        sizes[line] = ((errors * fitted["weights"]) ** 2).sum("datum") ** 0.5
        having = [x.draws[line] for x in data.estimates if line in x.draws]
        ends = (x * (1 / x.syst.where(x.syst > 0, np.inf)) for x in (having[0], having[-1]))
        finest, coarsest = (Draws(x.values[first_variant], x.source[first_variant]) for x in ends)
        shapes[line] = finest + coarsest
    whole, total = in_quadrature(sizes.values()), fitted["syst"]
    return {
        line: shapes[line].scaled_to(
            total * (size / whole.where(whole > 0, np.inf)), -source_for(total)
        )
        for line, size in sizes.items()
    }


def _like_all_noise(size: xr.Variable, limit: Estimate, residuals: Draws) -> Draws:
    """Make draws of this size, correlated between points as `stat` and the residuals are."""
    values = from_deviations(limit.samples - limit.value) + residuals.values.sum(TERM)
    source = source_for(residuals.source[{TERM: 0}])
    return Draws.of_one_source(values, source).scaled_to(size, source)
