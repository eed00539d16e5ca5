"""From the fit's weights to the limit ε → 0, with all of its errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import (
    DRAW,
    RECONSTRUCTION,
    SMEARING,
    TERM,
    Draws,
    number_for,
    source_for,
)
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import SAME_SAMPLES
from spectralx.estimate.shifts import Shifts
from spectralx.estimate.waves import waves
from spectralx.execution.labelled import Output, Whole, applied, refused_where
from spectralx.flags import Flag
from spectralx.results.record import Record
from spectralx.results.terms import Terms
from spectralx.solver.white_noise import DRAWS
from spectralx.steps.widths.fitting import is_constant
from spectralx.steps.widths.preparation import PreparedLimit

_USELESS = 10  # an error of so many times the largest smeared value says nothing
# Unresolved widths are paid for in `syst`, and those below threshold feel no finite volume.
_INHERITED_ABOVE = ~int(Flag.UNRESOLVED)
_INHERITED_BELOW = _INHERITED_ABOVE & ~int(Flag.FINITE_VOLUME)


def through_the_fit(
    prepared: PreparedLimit, fit: Mapping[str, xr.Variable], record: Record, of_resonance: bool
) -> Estimate:
    """Return the limit, or a resonance's weight: Σ_ε w·H(ε), plus what needs no extrapolation."""
    result, at_one = prepared.result, prepared.at_one_E
    whole, smeared = result.estimate, prepared.smeared(of_resonance)
    # What a shift does as a factor, it does to the limit too, with its exact terms.
    factors = whole.shifts.mapped(partial(_as_factor, whole.value, at_one))
    rest = whole.shifts + factors * -whole.value.fillna(0)
    limit = replace(smeared, shifts=rest).linear(fit["weights"], at_one).centred_on(fit["value"])

    draws = {
        line: _with_constants(x, smeared.draws[line], at_one, not of_resonance)
        for line, x in limit.draws.items()
    }
    inherited = xr.where(prepared.is_above, _INHERITED_ABOVE, _INHERITED_BELOW)
    limit = replace(limit, draws=draws, flags=limit.flags & inherited)
    limit = limit.with_errors({SMEARING: _of_the_fit(prepared, fit, record)}, flags=fit["flags"])
    largest = abs(smeared.value).fillna(0).max(at_one)
    is_useless = replace(limit, shifts=Shifts()).error > _USELESS * largest

    limit = limit if of_resonance else _plus_exact_terms(limit, result.terms)
    return limit.with_errors({}, factors * limit.value, is_useless * Flag.UNRESOLVED.value)


def _as_factor(value: xr.Variable, at_one_E: Sequence[str], change: xr.Variable) -> xr.Variable:
    """Return the r for which r·H comes closest to this change, at all widths."""
    unit = abs(value.fillna(0)).max(at_one_E) + 1e-300
    direction = value.fillna(0) / unit
    return (change * direction).sum(at_one_E) / ((direction**2).sum(at_one_E) + 1e-300) / unit


def _with_constants(fitted: Draws, smeared: Draws, at_one_E: Sequence[str], kept: bool) -> Draws:
    """Let the terms that do not depend on ε pass the fit by, as their unsmeared results do."""
    values = Whole(smeared.values, [TERM, DRAW, *at_one_E])
    rule = partial(is_constant, parts=len(at_one_E) - 1)
    constant = applied(rule, Output({TERM: smeared.terms}, bool), values=values)
    if not (constant.chunks or constant.any()):
        return fitted
    return fitted.where(
        ~constant, Draws(smeared.values[{"eps": 0}] * kept, smeared.source[{"eps": 0}])
    )


def _plus_exact_terms(limit: Estimate, terms: Terms) -> Estimate:
    if terms.constant is not None:
        constant = Estimate.of_samples(xr.DataArray(_at_every_width(terms.constant)))
        limit = Estimate.total([limit, constant], SAME_SAMPLES)
    return (
        limit.centred_on(limit.value + _at_every_width(terms.known.at_zero))
        if terms.known
        else limit
    )


def _at_every_width(term: xr.Variable) -> xr.Variable:
    """Return the one value that an exact term has at all widths but the masked ones."""
    if "eps" not in term.dims:
        return term
    highest, lowest = term.fillna(-np.inf).max("eps"), term.fillna(np.inf).min("eps")
    differs = highest - lowest > 1e-9 * abs(highest).max()
    message = (
        "These widths have different known parts or unsmeared terms, so they do not tend to one "
        "limit. Compute all widths in one call, or extrapolate each set alone."
    )
    return highest.where(highest > -np.inf) + refused_where(differs, message)


def _of_the_fit(prepared: PreparedLimit, fit: Mapping[str, xr.Variable], record: Record) -> Draws:
    """Draw the fit's own error. Above threshold it varies with E as ρ may, over the distance Δ."""
    result, above = prepared.result, prepared.is_above
    is_imaginary = result.label("part", "imag") == "imag"
    E, length = prepared.inputs["E"].variable.where(above), fit["Delta"].where(above)
    shape = applied(waves, Output({DRAW: DRAWS}), E=E, length=length, part=is_imaginary)

    # The bias belongs to one ρ, and to one way of smearing it and of taking the limit.
    step: Any = record.last("extrapolation")
    method = step.choices["method"], step.choices["method_options"]
    way = number_for((method, record.quantity.kernel, prepared.extrapolation.eps.tolist()))
    of_rho = result.estimate.draws[RECONSTRUCTION].source[{TERM: 0}].max(prepared.at_one_E)
    # Sums and functions of one ρ may have any sign, so their values must tell them apart.
    value, content = result.estimate.value, xr.Variable((), 0.0)
    if result.terms.size is not None:
        content = value.sum([dim for dim in ("part", "eps", "E") if dim in value.dims])
    source = source_for(of_rho, way, content.astype("float32").astype(float))
    return Draws.of_one_source(fit["syst"].fillna(0) * shape, source)
