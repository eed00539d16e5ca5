"""Takes a result to ε = 0 at every E and channel, lazily if it is lazy."""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import SpectralWarning
from spectralx.estimate.estimate import Estimate
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, require_free
from spectralx.interfaces.extrapolator import Extrapolator
from spectralx.interfaces.units import LATTICE, energy_attrs, in_units_of
from spectralx.results.held import held_by_limit
from spectralx.results.ingredients import step_on
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.result import Result, close
from spectralx.results.terms import Terms
from spectralx.results.variables import ESTIMATE
from spectralx.steps.widths import errors
from spectralx.steps.widths.fitting import DETAILS, mapped
from spectralx.steps.widths.preparation import AT_ONE_E, PreparedLimit, prepare
from spectralx.steps.widths.uncertain_options import UncertainOptions

_ENERGY_OPTIONS = ("eps_max", "M", "Gamma", "resonances")
_WEIGHT = {"value": "resonance_weight", "error": "resonance_weight_error"}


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
    return labelled.by_piece(of_piece, uncut=AT_ONE_E).drop_vars(unlabelled)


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

    def estimated(of_resonance: bool) -> tuple[Estimate, dict[str, xr.Variable]]:
        def value_with(moved: dict) -> xr.Variable:
            with warnings.catch_warnings(action="ignore", category=SpectralWarning):  # said already
                return prepared_with(result, moved).fitted(of_resonance)["value"]

        fit = prepared.fitted(of_resonance)
        limit = errors.through_the_fit(prepared, fit, record, of_resonance)
        return options.carried_to(limit, fit["value"], value_with), fit

    limit, fit = estimated(of_resonance=False)
    details = held_by_limit(result).assign(_details(fit, limit.labels))
    if prepared.names_a_resonance:
        details = details.assign(
            _resonance_weight(estimated(of_resonance=True)[0], record.quantity)
        )
    terms = Terms(result.thresholds._replace(smeared=None), result.terms.energies)
    return close(limit, record, terms, details, result.notes)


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
