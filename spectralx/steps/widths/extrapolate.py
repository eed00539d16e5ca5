"""Takes a result to ε = 0 with all of its errors, at every E and channel; lazily if it is lazy."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import relative_scale_error
from spectralx.errors import InputError, SpectralWarning, warn
from spectralx.estimate.draws import (
    DRAW,
    RECONSTRUCTION,
    SMEARING,
    TERM,
    Draws,
    number_for,
    source_for,
    waves,
)
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import SAME_SAMPLES
from spectralx.estimate.shifts import NODE, SCALE, Shifts, Unknown, in_quadrature
from spectralx.estimate.weights import Weights
from spectralx.execution.labelled import Output, Whole, applied, refused_where, warned_where
from spectralx.flags import Flag
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, require_free
from spectralx.interfaces.plugins import Extrapolator
from spectralx.interfaces.units import LATTICE, energy_attrs, in_units_of
from spectralx.results.held import held_by_limit
from spectralx.results.ingredients import step_on
from spectralx.results.quantity import Quantity
from spectralx.results.record import KINDS, Record
from spectralx.results.result import Result, close
from spectralx.results.terms import Terms
from spectralx.results.variables import ESTIMATE
from spectralx.solver.white_noise import DRAWS
from spectralx.steps.widths.fitting import DETAILS, is_constant, mapped
from spectralx.steps.widths.preparation import AT_ONE_E, PreparedLimit, prepare
from spectralx.steps.widths.uncertain_options import UncertainOptions

_ENERGY_OPTIONS = ("eps_max", "M", "Gamma", "resonances")
_RESONANCE_AND_LATTICE_UNITS = (
    "E or eps was given in lattice units, so the scale moves it against the resonance. The limit "
    "does not follow that, and its scale error is wrong. Smear with E and eps in GeV."
)
_IN_ONE_STEP = (
    "Some points have no limit, or an error above a third of their value. If you know that ρ is "
    "smooth, tell the analysis itself, as in corr.hlt.smear(E, 0, Delta=..., shape=...)."
)
_KNOWN_PEAK_MOVES = (
    "The error of E or of the scale moves a peak of the `known` part, which these widths do not "
    "resolve, so the limit's error is too small. Ask for it in one step, as in "
    "corr.hlt.smear(E, 0, Delta=..., known=...)."
)
_POOR = 1 / 3
_WEIGHT = {"value": "resonance_weight", "error": "resonance_weight_error"}
_USELESS = 10  # an error of so many times the largest smeared value says nothing
# Unresolved widths are paid for in `syst`, and those below threshold feel no finite volume.
_INHERITED_ABOVE = ~int(Flag.UNRESOLVED)
_INHERITED_BELOW = _INHERITED_ABOVE & ~int(Flag.FINITE_VOLUME)


def extrapolate(
    result: Result, method: str | Extrapolator, Delta: Labelled | None, options: dict
) -> xr.Dataset:
    """Return the limit ε → 0. Each piece of a join is taken there as it would be alone."""
    result.require_identity()
    points = result.points
    require_free(points, [*ESTIMATE, *DETAILS, *_WEIGHT.values()])
    # A setting along an unlabelled dimension must follow the pieces of a joined result.
    unlabelled = {dim: points[dim] for dim in points.dims if dim not in points.coords}

    def by_position(setting: xr.DataArray) -> xr.DataArray:
        return setting.assign_coords(
            {dim: x for dim, x in unlabelled.items() if setting.sizes.get(dim) == x.size}
        )

    def prepared_with(piece: Result, plain: dict) -> PreparedLimit:
        settings = mapped(with_energies_converted(points, Delta, plain), xr.DataArray, by_position)
        return prepare(piece, method, *settings)

    uncertain = UncertainOptions(options, result)
    labelled = Result(result.dataset.assign_coords(unlabelled), result.given_kernel)
    of_piece = partial(_limit, prepared_with=prepared_with, options=uncertain)
    limit = _along_eps(labelled, lambda x: x.by_piece(of_piece, uncut=AT_ONE_E))
    return limit.drop_vars(unlabelled, errors="ignore")


def _along_eps(result: Result, step: Callable[[Result], xr.Dataset]) -> xr.Dataset:
    """Apply a step that needs a dimension `eps`, also to widths that were given point by point.

    Those must have one dimension of their own. Along any other, each position is taken alone.
    """
    eps = result.label("eps")
    own = {*eps.dims} & {*result.quantity.grid_dims} - {*result.label("E").dims}
    if result.has_widths or len(own) != 1:
        return step(result)
    if result.quantity.is_combined:
        raise InputError(
            "A sum or a function of widths that were given point by point has no limit here. "
            "Extrapolate its inputs, or give `eps` as a list."
        )
    (widths,) = own
    if dim := next((dim for dim in eps.dims if dim != widths and eps.sizes[dim] > 1), None):
        groups = [[i] for i in range(eps.sizes[dim])]
        return result.rejoined(
            [_along_eps(result.isel({dim: x}), step) for x in groups], dim, groups
        )
    listed = result.dataset.drop_vars(["eps", widths], errors="ignore").rename({widths: "eps"})
    listed = listed.assign_coords(eps=("eps", eps.values.ravel(), eps.attrs))
    return step(Result(listed, result.given_kernel))


def with_energies_converted(points: xr.DataArray, Delta: Any, options: dict) -> tuple[Any, dict]:
    """Convert Δ, and the options that are energies, to the units of these points."""

    def converted(name: str, given: Any) -> Any:
        def of_array(energy: xr.DataArray) -> xr.DataArray:
            in_units = in_units_of(points, energy, f"`{name}`")
            return xr.DataArray(in_units, {x: energy.coords[x] for x in energy.indexes})

        return mapped(given, xr.DataArray, of_array)

    energies = {name: converted(name, options[name]) for name in _ENERGY_OPTIONS if name in options}
    return converted("Delta", Delta), options | energies


def _limit(
    result: Result,
    prepared_with: Callable[[Result, dict], PreparedLimit],
    options: UncertainOptions,
) -> xr.Dataset:
    """Take the limit of one quantity. `prepared_with` takes the options as plain numbers."""
    prepared = prepared_with(result, options.at())
    result, record = prepared.result, _record(prepared, options.quoted)
    # The data's change under an error of E goes through the fit. A resonance's model changes too.
    of_E = result.changes_of_E.changes if prepared.names_a_resonance else {}

    def estimated(of_resonance: bool) -> tuple[Estimate, dict[str, xr.Variable]]:
        def value_at(unknown: Unknown, node: int) -> xr.Variable:
            with warnings.catch_warnings(action="ignore", category=SpectralWarning):  # said already
                moved = prepared_with(result, options.at(unknown, node))
                if unknown in of_E:
                    moved = moved.with_E_moved(of_E[unknown][{NODE: node}])
                return moved.fitted(of_resonance)["value"]

        fit = prepared.fitted(of_resonance)
        limit = _through_the_fit(prepared, fit, record, of_resonance)
        return options.carried_to(limit, fit["value"], value_at, of_E), fit

    limit, fit = estimated(of_resonance=False)
    details = held_by_limit(result).assign(_details(fit, limit.labels))
    if prepared.names_a_resonance:
        if record.quantity.in_lattice_units and relative_scale_error(result.points) is not None:
            warn(_RESONANCE_AND_LATTICE_UNITS)
        details = details.assign(
            _resonance_weight(estimated(of_resonance=True)[0], record.quantity)
        )
    if prepared.extrapolation.extrapolator.name == "auto" and _says_little(limit, prepared):
        warn(_IN_ONE_STEP)
    terms = Terms(result.thresholds._replace(smeared=None), result.terms.energies)
    return close(limit, record, terms, details, result.notes)


def _says_little(limit: Estimate, prepared: PreparedLimit) -> bool:
    """Return whether a limit that a smooth prior could give is NaN or useless at some points."""
    result = prepared.result
    if limit.value.chunks or not KINDS[result.kind].reconstructed or "Delta" in result.recipe:
        return False
    parts = [dim for dim in limit.value.dims if dim == "part"]
    size, error = ((x**2).sum(parts, skipna=False) ** 0.5 for x in (limit.value, limit.error))
    has_data = result.estimate.value.notnull().any(prepared.at_one_E)
    return bool((has_data & (size.isnull() | prepared.is_above & (error > _POOR * size))).any())


def _details(fit: dict[str, xr.Variable], labels: xr.Dataset) -> dict[str, xr.Variable]:
    """Return what the result says of each fit."""
    details = {x: fit[x].transpose("part", "E", ..., missing_dims="ignore") for x in DETAILS}
    for name, end in (("eps_min", "smallest"), ("eps_max", "largest")):
        details[name].attrs = energy_attrs(labels, f"{end} width in the fit")
    details["Delta"].attrs = energy_attrs(labels, "width of the narrowest structure in rho")
    return details


def _resonance_weight(weight: Estimate, quantity: Quantity) -> dict[str, xr.Variable]:
    """Return the variables of the weight A. Like C, it has one power of energy more than H."""
    real = {"part": 0} if "part" in weight.value.dims and not quantity.is_complex else {}
    units = LATTICE
    if quantity.dimension is not None:
        units = replace(quantity, dimension=quantity.dimension + 1).value_units
    meanings = {"value": "fitted weight of the resonance", "error": "its total error"}
    variables = {}
    for numbers, name in _WEIGHT.items():
        variable = getattr(weight, numbers)[real].transpose("part", "E", ..., missing_dims="ignore")
        attrs = {"long_name": meanings[numbers], "units": units}
        variables[name] = xr.Variable(variable.dims, variable.data, attrs)
    return variables


def _record(prepared: PreparedLimit, inputs: tuple[str, ...]) -> Record:
    result, extrapolation = prepared.result, prepared.extrapolation
    plain = mapped(prepared.options, xr.DataArray, lambda given: given.values)
    stated = prepared.inputs["Delta"].variable.where(prepared.is_above).values
    choices = {
        "method": registry.recorded_name("extrapolator", extrapolation.extrapolator),
        "method_options": json.dumps(
            plain, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x)
        ),
        "above_threshold": bool(prepared.is_above.any()),
    }
    facts = {"eps": extrapolation.eps, "Delta": stated[~np.isnan(stated)], "inputs": inputs}
    step = step_on([result], "extrapolation", choices, **facts)
    record = Record.made_from(
        [result.record], step, replace(extrapolation.quantity, extrapolated=True)
    )
    has_one_recipe = result.recipe and len({repr(x.recipe) for x in result.records.records}) == 1
    recipe = {**result.recipe, "eps": extrapolation.eps.tolist()}
    return replace(record, recipe=recipe) if has_one_recipe else record


def _through_the_fit(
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
    limit = limit.with_errors({}, factors * limit.value)
    if result.terms.known and not of_resonance:
        is_useless = is_useless | _misses_slope_of_known(prepared, fit["weights"], limit)
    return limit.with_errors(flags=is_useless * Flag.UNRESOLVED.value)


def _misses_slope_of_known(prepared: PreparedLimit, weights: xr.Variable, limit: Estimate) -> Any:
    """Return where an error of E or of the scale moves a known peak that the fit does not follow.

    The known part is added exactly, but its shifts go through the fit. What that misses of it
    varies over about the smallest width.
    """
    result, known = prepared.result, prepared.result.terms.known
    moves = dict(result.changes_of_E.lines)
    if scales := result.estimate.shifts.on_lines(SCALE).unknowns:
        relative = max(error / a for a, error in (x.numbers for x in scales))
        moves[SCALE] = relative * prepared.inputs["E"].variable.fillna(0)
    if not (moves and known):
        return False
    fitted = Weights(weights, prepared.at_one_E)(known.at_eps.fillna(0))
    if prepared.names_a_resonance:  # its model may reach the known peak, but does not move with it
        fitted = known.at_eps[{"eps": 0}]
    missed = (fitted - _at_every_width(known.at_zero)) ** 2
    missed = missed.sum({"part"} & {*missed.dims}) ** 0.5
    widths = prepared.extrapolation.eps
    shift = missed * in_quadrature(moves.values()) / widths[widths > 0].min()
    others = in_quadrature(x for line, x in limit.lines.items() if line not in moves)
    tolerated = in_quadrature([others, limit.stat, limit.error / 10])  # as `shift` is only rough
    return warned_where(shift > tolerated, _KNOWN_PEAK_MOVES)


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
        of_grid = {"part", "eps", *result.label("E").dims}
        content = value.sum([dim for dim in value.dims if dim in of_grid])
    source = source_for(of_rho, way, content.astype("float32").astype(float))
    return Draws.of_one_source(fit["syst"].fillna(0) * shape, source)
