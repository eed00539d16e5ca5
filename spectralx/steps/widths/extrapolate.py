"""Runs an extrapolator at every E and channel of a result, lazily if that is lazy."""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.errors import SpectralWarning
from spectralx.estimate.draws import SOURCE, TERM, VALUES, Draws
from spectralx.estimate.shifts import NAME, SHIFTS, in_quadrature
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, require_free
from spectralx.interfaces.extrapolator import Extrapolator
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.interfaces.units import LATTICE, energy_attrs, in_units_of
from spectralx.results.dataset import described, mended
from spectralx.results.format_2 import TWINS
from spectralx.results.history import Step
from spectralx.results.ingredients import noted
from spectralx.results.ledger import (
    energies_behind,
    patchwork_of,
    record_of,
    resting_on,
)
from spectralx.results.pieces import by_piece
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record, notes_of
from spectralx.results.residuals import CORRELATOR_ID
from spectralx.results.stored import (
    SMEARING,
    Systematics,
    unstacked,
    with_systematics,
)
from spectralx.results.terms import (
    KNOWN,
    has_known_part,
    plus_exact_terms,
    smeared_terms,
)
from spectralx.steps.widths import errors as limit_errors
from spectralx.steps.widths.fitting import OF_FIT, OUTPUTS, mapped
from spectralx.steps.widths.preparation import AT_ONE_E, PreparedLimit, prepare
from spectralx.steps.widths.uncertain_options import UncertainOptions

_ENERGY_OPTIONS = ("eps_max", "M", "Gamma", "resonances")
_WEIGHT = {"value": "resonance_weight", "error": "resonance_weight_error"}


def extrapolate(
    result: xr.Dataset,
    method: str | Extrapolator,
    kernel: KernelLike | None,
    Delta: Labelled | None,
    options: dict,
) -> xr.Dataset:
    require_free(result, [*OUTPUTS, *_WEIGHT.values()])
    # A setting along an unlabelled dimension must follow the pieces of a joined result.
    unlabelled = {dim: result[dim] for dim in result["value"].dims if dim not in result.coords}

    def by_position(setting: xr.DataArray) -> xr.DataArray:
        return setting.assign_coords(
            {dim: x for dim, x in unlabelled.items() if setting.sizes.get(dim) == x.size}
        )

    def prepared_with(piece: xr.Dataset, plain: dict) -> PreparedLimit:
        settings = mapped(with_energies_converted(result, Delta, plain), xr.DataArray, by_position)
        return prepare(piece, method, kernel, *settings)

    uncertain = UncertainOptions(options, result)
    of_piece = partial(_limit, prepared_with=prepared_with, options=uncertain)
    limit = by_piece(of_piece, result.assign_coords(unlabelled), uncut=AT_ONE_E)
    return mended(limit.drop_vars(unlabelled))


def with_energies_converted(result: xr.Dataset, Delta: Any, options: dict) -> tuple[Any, dict]:
    def converted(name: str, given: Any) -> Any:
        def of_array(energy: xr.DataArray) -> xr.DataArray:
            in_units = in_units_of(result, energy, f"`{name}`")
            return xr.DataArray(in_units, {x: energy.coords[x] for x in energy.indexes})

        return mapped(given, xr.DataArray, of_array)

    energies = {name: converted(name, options[name]) for name in _ENERGY_OPTIONS if name in options}
    return converted("Delta", Delta), options | energies


def _limit(
    result: xr.Dataset,
    prepared_with: Callable[[xr.Dataset, dict], PreparedLimit],
    options: UncertainOptions,
) -> xr.Dataset:
    """`prepared_with` takes a result, and the options as plain numbers."""
    prepared = prepared_with(result, options.at())
    record = _record(result, prepared, options.quoted)

    def estimate(
        result: xr.Dataset, prepared: PreparedLimit, of_resonance: bool
    ) -> tuple[xr.Dataset, Systematics]:
        def fitted(prepared: PreparedLimit) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
            outputs = prepared.limits(of_resonance)
            carried = {x: outputs.pop(x) for x in (VALUES, SOURCE, SHIFTS, OF_FIT) if x in outputs}
            limit = _labelled(outputs, result)
            return limit if of_resonance else plus_exact_terms(limit, result), carried

        def value_with(moved: dict) -> xr.Variable:
            with warnings.catch_warnings(action="ignore", category=SpectralWarning):  # said already
                return fitted(prepared_with(result, moved))[0].variables["value"]

        limit, carried = fitted(prepared)
        limit, of_options = options.carried_to(limit, value_with)
        draws = unstacked(Draws(carried[VALUES], carried[SOURCE]), prepared.terms)
        shifts = limit_errors.shifts_of_limit(prepared.systematics.shifts, result, carried, limit)
        of_fit = limit_errors.of_the_fit(carried[OF_FIT], prepared.inputs, limit, record, result)
        systematics = Systematics(draws, shifts) + Systematics({SMEARING: of_fit}, of_options)
        limit = limit.assign(syst=systematics.syst.transpose(*limit["value"].dims))
        error = in_quadrature(limit.variables[x] for x in ("stat", "syst"))
        return limit.assign(error=error), systematics

    limit = with_systematics(*estimate(result, prepared, of_resonance=False))
    if prepared.names_a_resonance:
        # The known part may hold some of the resonance, so the weight is fitted to all of H.
        whole = result.drop_vars(KNOWN, errors="ignore")
        with warnings.catch_warnings(action="ignore", category=SpectralWarning):  # said already
            of_whole = prepared_with(whole, options.at()) if has_known_part(result) else prepared
        weight = estimate(whole, of_whole, of_resonance=True)[0]
        limit = limit.assign(_resonance_weight(weight, record.quantity))
    hidden = resting_on(limit, [energies_behind(result)])
    return described(limit, record, notes_of(result), hidden)


def _labelled(outputs: dict[str, xr.Variable], result: xr.Dataset) -> xr.Dataset:
    limit, dim = smeared_terms(result), sample_dim(result["samples"])
    kept = {name: limit.variables[name] for name in ("correlator", CORRELATOR_ID) if name in limit}
    limit = limit.drop_vars([*limit.data_vars, *TWINS.values()], errors="ignore")
    limit = limit.drop_dims(
        ["eps", "fit", "sector", "ensemble_sample", TERM, NAME], errors="ignore"
    )
    for name, values in outputs.items():
        limit[name] = values.transpose(dim, "part", "E", ..., missing_dims="ignore")
    limit = limit.assign({name: x.max("eps") if "eps" in x.dims else x for name, x in kept.items()})
    if "threshold" in result.coords and "threshold" not in limit.coords:  # it varied along ε
        limit = limit.assign_coords(
            threshold=result.variables["threshold"].min("eps", keep_attrs=True)
        )
    for name, end in (("eps_min", "smallest"), ("eps_max", "largest")):
        limit[name].attrs = energy_attrs(result, f"{end} width in the fit")
    limit["Delta"].attrs = energy_attrs(result, "width of the narrowest structure in rho")
    return limit


def _resonance_weight(weight: xr.Dataset, quantity: Quantity) -> dict[str, xr.Variable]:
    """A has the units of C, and so one power of energy more than H."""
    if "part" in weight["value"].dims and not quantity.is_complex:
        weight = weight.sel(part="real")
    units = LATTICE
    if quantity.dimension is not None:
        units = replace(quantity, dimension=quantity.dimension + 1).value_units
    meanings = {"value": "fitted weight of the resonance", "error": "its total error"}
    return {
        name: xr.Variable(
            weight[x].dims, weight[x].data, {"long_name": meanings[x], "units": units}
        )
        for x, name in _WEIGHT.items()
    }


def _record(result: xr.Dataset, prepared: PreparedLimit, inputs: tuple[str, ...]) -> Record:
    smeared, extrapolation = record_of(result), prepared.extrapolation
    plain = mapped(prepared.options, xr.DataArray, lambda given: given.values)
    choices: dict[str, Any] = {
        "method": registry.recorded_name("extrapolator", extrapolation.extrapolator),
        "method_options": json.dumps(
            plain, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x)
        ),
    }
    E, threshold, Delta = (prepared.inputs[x].variable for x in ("E", "threshold", "Delta"))
    above = ~(threshold > E)
    stated = Delta.where(above).values
    choices["above_threshold"] = bool(above.any())
    step = Step.on(
        result,
        "extrapolation",
        choices,
        Delta=stated[~np.isnan(stated)],
        inputs=inputs,
        **noted([result]),
    )
    single_recipe = (
        smeared.recipe and len({repr(x.recipe) for x in patchwork_of(result).records}) == 1
    )
    return replace(
        Record.made_from([smeared], step, replace(extrapolation.quantity, extrapolated=True)),
        recipe={**smeared.recipe, "eps": extrapolation.eps.tolist()} if single_recipe else {},
    )
