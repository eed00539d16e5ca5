"""Checks a smeared result, and turns it into the plain arrays that its limit ε → 0 needs."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.errors import InputError, warn
from spectralx.estimate.draws import DRAW, SOURCE, TERM, VALUES, Draws
from spectralx.estimate.origin import differs_along, require_one_origin
from spectralx.estimate.shifts import SHIFTS
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, casewise
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, along
from spectralx.interfaces.extrapolator import Extrapolator, Fit, Smeared
from spectralx.interfaces.kernels.parameters import bound_arguments
from spectralx.interfaces.kernels.target import KernelLike, as_target, stays_bounded
from spectralx.results.dataset import PARTS
from spectralx.results.ledger import (
    energies_behind,
    patchwork_of,
    quantity_of,
)
from spectralx.results.points import kernel_of, settings_of
from spectralx.results.quantity import Quantity, difference
from spectralx.results.stored import (
    Systematics,
    systematics_of,
    terms_by_line,
)
from spectralx.results.terms import (
    SIZE,
    first_threshold_of,
    smeared_terms,
    threshold_of,
)
from spectralx.steps.widths import errors as limit_errors
from spectralx.steps.widths.fitting import OUTPUTS, Extrapolation, Slot, mapped
from spectralx.steps.widths.methods.breit_wigner import SHAPES

_NUMBERS_AT_ONCE = 2**20  # in a batch's largest array
AT_ONE_E = ("part", "eps")


@dataclass(frozen=True)
class PreparedLimit:
    extrapolation: Extrapolation
    inputs: dict[str, Whole]
    systematics: Systematics
    terms: np.ndarray  # the labels of the draws' terms
    options: dict[str, Any]

    @property
    def names_a_resonance(self) -> bool:
        return "M" in self.options or bool(self.options.get("resonances"))

    def limits(self, of_resonance: bool) -> dict[str, xr.Variable]:
        extrapolation = replace(self.extrapolation, of_resonance=of_resonance)
        at_one = {"part": 2} if "part" in self.inputs["value"].dims else {}
        outputs = {}
        carried = {SHIFTS: np.dtype(float)} if SHIFTS in self.inputs else {}
        for name, dtype in (OUTPUTS | carried).items():
            given = self.inputs.get(name, self.inputs["value"])
            leading = {d: given.variable.sizes[d] for d in given.dims if d not in ("part", "eps")}
            outputs[name] = Output(leading | at_one, dtype)
        return casewise(partial(_in_batches, extrapolation), {}, self.inputs, outputs)

    def only_fit(self) -> tuple[Smeared, Fit | None]:
        """Of a result with a single point."""
        point = {name: x.transpose(*dims).values[None] for name, (x, dims) in self.inputs.items()}
        ((data, fit, _),) = self.extrapolation.fits(_with_parts(self.extrapolation, point))
        return data, fit


def _with_parts(extrapolation: Extrapolation, points: Arrays) -> Arrays:
    """A density gets an axis for its one part."""
    single = len(extrapolation.parts) == 1
    return {name: x[..., None, :] if single and x.ndim > 1 else x for name, x in points.items()}


@one_blas_thread()
def _in_batches(extrapolation: Extrapolation, _: dict, points: Arrays) -> Arrays:
    points = _with_parts(extrapolation, points)
    count, size = len(points["value"]), points["value"][0].size
    step = max(1, _NUMBERS_AT_ONCE // max(size**2, points["samples"][0].size))
    batches = ({k: x[i : i + step] for k, x in points.items()} for i in range(0, count, step))
    limits = list(map(extrapolation.limits, batches))
    return {name: np.concatenate([limit[name] for limit in limits]) for name in limits[0]}


def prepare(
    result: xr.Dataset,
    method: str | Extrapolator,
    kernel: KernelLike | None,
    Delta: Labelled | None,
    options: dict,
) -> PreparedLimit:
    quantity = quantity_of(result)
    _require_widths(result, quantity)
    _require_one_quantity(result)
    extrapolator = _extrapolator(method, options)
    if Delta is not None and "Delta" in inspect.signature(extrapolator).parameters:
        options = options | {"Delta": Delta}  # a plugin's own option of that name
    result = result.isel(eps=np.unique(result["eps"].values, return_index=True)[1])
    places, systematics = _places(smeared_terms(result)), systematics_of(result, kernel)
    draws, terms = systematics.stacked_draws(result["value"].sizes)
    shifts = limit_errors.shifts_as_inputs(systematics.shifts, result)
    if _is_worst_case(draws):
        warn(
            "The correlation of `syst` between widths is unknown, so the worst case is taken and "
            "the errors are too large. Register the kernel and the basis, or pass `kernel=`. If "
            "this is a sum from an old archive, compute it again from its terms."
        )
    result, dim = smeared_terms(result), sample_dim(result["samples"])
    at_one = ["part", "eps"] if "part" in result["value"].dims else ["eps"]
    free = [d for d in result["value"].dims if d not in at_one]
    stated = xr.Variable((), np.nan) if Delta is None else _checked(Delta, result, free, places)
    inputs = {
        "samples": Whole(result.variables["samples"], [dim, *at_one]),
        **{name: Whole(result.variables[name], at_one) for name in ("value", "flags")},
        VALUES: Whole(draws.values, [TERM, DRAW, *at_one]),
        SOURCE: Whole(draws.source, [TERM, *at_one]),
        **{name: Whole(x) for name, x in (places | {"Delta": stated}).items()},
        **shifts,
    }
    if SIZE in result:
        inputs[SIZE] = Whole(result.variables[SIZE], at_one)

    def slot(given: xr.DataArray | xr.Variable) -> Slot:
        name = f"option {len(inputs)}"
        varying = given if isinstance(given, xr.Variable) else along("option", given, result, free)
        inputs[name] = Whole(varying)
        return Slot(name)

    smearing = None if quantity.function else kernel_of(result, kernel)
    arguments = bound_arguments(smearing, result) if smearing else {}
    if smearing and quantity.eps_step is None:  # older formats do not record it
        target = as_target(
            smearing, quantity.is_density, {k: x.values.item(0) for k, x in arguments.items()}
        )
        E, lowest = (places[x] * places["unit"] for x in ("E", "threshold"))
        quantity = replace(
            quantity, eps_step=stays_bounded(target, float(E.max()), float(lowest.min()))
        )
    if (
        options.get("resonances")
        and not smearing
        and (quantity.function or quantity.kernel not in SHAPES)
    ):
        warn(
            "Without this result's kernel a resonance has no model, so the points near it get no "
            "limit. Pass `kernel=`. If it is derived or a sum, extrapolate its inputs instead."
        )
    extrapolation = Extrapolation(
        extrapolator,
        mapped(options, xr.DataArray, slot),
        quantity,
        smearing,
        mapped(arguments, xr.Variable, slot),
        tuple(PARTS.tolist()) if "part" in at_one else ("imag",),
        result["eps"].values,
        dim == "bootstrap",
        tuple(terms_by_line(terms).values()),
    )
    return PreparedLimit(extrapolation, inputs, systematics, terms, options)


def _places(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Where each point lies. A derived one counts as being at the highest E that it rests on."""
    settings, (lowest, highest) = settings_of(result), energies_behind(result)
    label = settings["E"]
    lowest, highest = (x.fillna(label).where(label.notnull()) for x in (lowest, highest))
    places = {
        "E": highest,
        "E_label": label,
        "E_lowest": lowest,
        "threshold": settings["threshold"],
    }
    if (of_first := first_threshold_of(result)) is not None:
        places = _with_first_ordering(places, threshold_of(result), of_first)
    places["unit"] = settings["unit"]
    return {
        name: (x.max if name == "E" else x.min)([dim for dim in ("part", "eps") if dim in x.dims])
        for name, x in places.items()
    }


def _with_first_ordering(
    places: dict[str, xr.Variable], of_second: xr.Variable | None, of_first: xr.Variable
) -> dict[str, xr.Variable]:
    """An extrapolator knows one threshold, above which ρ lies. The first ordering's is at -E₁*.

    Alone, that ordering is mirrored. Beside the second, it moves the threshold to where it is as
    far from E as the nearer of the two.
    """
    if of_second is None or np.isinf(of_second).all():
        lowest, highest, label = -places["E"], -places["E_lowest"], -places["E_label"]
        return {"E": highest, "E_label": label, "E_lowest": lowest, "threshold": of_first}
    distance = places["E_lowest"] + of_first
    nearer: Any = np.minimum(of_second, places["E"] + distance)
    return places | {"threshold": nearer}


def _require_one_quantity(result: xr.Dataset) -> None:
    """Widths and parts may have been joined from several results."""
    labels = [x for x in ("a", "k", "channel", "E", "known") if differs_along(result, x, AT_ONE_E)]
    if {"eps"} <= {*result.variables.get("correlator", xr.Variable((), 0)).dims}:
        held = result.variables["correlator"].compute()
        labels += ["correlator"] * bool((held.fillna(-np.inf).max("eps") > held).any())
    first, *others = (record.quantity for record in patchwork_of(result).records)
    # A dimension `eps` that the user has made, from integrals, is the user's own to judge.
    differences = [
        difference({**first.definition, **first.formula}, {**x.definition, **x.formula})
        for x in others
        if x.kernel
    ]
    if cause := next(filter(None, [*differences, *(f"different `{x}`" for x in labels)]), None):
        raise InputError(
            f"These widths or parts have {cause}, so they do not tend to one limit. Compute all "
            "in one call, or extrapolate each set alone."
        )
    require_one_origin(result, AT_ONE_E)


def _require_widths(result: xr.Dataset, quantity: Quantity) -> None:
    if not ("E" in result.coords or quantity.function or quantity.integrand):
        raise InputError("This result has lost its coordinates ['E']. Select without drop=True.")
    if "eps" not in result["value"].dims or quantity.extrapolated:
        raise InputError("This result has no dimension `eps`, so there is nothing to extrapolate.")
    if quantity.is_complex and quantity.is_density:
        raise InputError(
            "This density is complex. Extrapolate those of corr.real and corr.imag one by one."
        )
    if quantity.has_parts and not np.array_equal(result.coords.get("part", []), PARTS):
        raise InputError("The extrapolation needs both parts. Select along `part` afterwards.")


def _extrapolator(method: str | Extrapolator, options: dict) -> Extrapolator:
    extrapolator = (
        method if isinstance(method, Extrapolator) else registry.find("extrapolator", method)
    )
    signature = inspect.signature(extrapolator)
    try:
        signature.bind(None, **options, **{"Delta": 1} if "Delta" in signature.parameters else {})
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "none"
        raise InputError(f"Method {extrapolator.name!r}: {error}. Its options: {known}.") from None
    return extrapolator


def _checked(Delta: Labelled, result: xr.Dataset, free: list[Any], places: dict) -> xr.Variable:
    """Below threshold it has no use, so there it may be anything, such as E - E*."""
    stated = along("Delta", Delta, result, free, infinite=True)
    if ((stated <= 0) & ~(places["threshold"] >= places["E"])).any() or not (stated > 0).any():
        raise InputError(
            f"`Delta` is a width, so it must be positive, not {stated.values.min():g}."
        )
    return stated


def _is_worst_case(draws: Draws) -> bool:
    if draws.source.chunks or not (draws.source < 0).any():
        return draws.guessed and bool(draws.source.chunks)
    stand_ins = draws.source.where((draws.source < 0) & draws.values.any(DRAW))
    return bool((stand_ins.fillna(0).min("eps") < stand_ins.fillna(-np.inf).max("eps")).any())
