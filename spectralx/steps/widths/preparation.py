"""Checks a smeared result, and turns it into the plain arrays that its limit ε → 0 needs."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError, warn
from spectralx.estimate.draws import CONTINUUM, DRAW, TERM, Draws
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.origin import differs_along, require_one_origin
from spectralx.estimate.shifts import VOLUME
from spectralx.estimate.weights import PRIME
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, casewise
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, along
from spectralx.interfaces.dimensions import PARTS, sample_dim
from spectralx.interfaces.kernels.goals import as_target, stays_bounded
from spectralx.interfaces.kernels.parameters import bound_arguments
from spectralx.interfaces.plugins import Extrapolator, Fit, Smeared
from spectralx.interfaces.units import to_lattice
from spectralx.results.held import has_several_correlators
from spectralx.results.quantity import differing_trait
from spectralx.results.result import Result
from spectralx.results.variables import SIZE
from spectralx.steps.widths.fitting import DETAILS, OUTPUTS, WEIGHED, Extrapolation, Slot, mapped
from spectralx.steps.widths.methods.breit_wigner import SHAPES

_NUMBERS_AT_ONCE = 2**20  # in a batch's largest array, which then fits into the cache
AT_ONE_E = ("part", "eps")


@dataclass(frozen=True)
class PreparedLimit:
    """One quantity with its widths in order, and a method with its options."""

    result: Result
    extrapolation: Extrapolation
    inputs: dict[str, Whole]  # all that the fits take, but the values and the samples
    options: dict[str, Any]

    @property
    def names_a_resonance(self) -> bool:
        return _names_a_resonance(self.options)

    @property
    def at_one_E(self) -> list[str]:
        """The dimensions that one fit spans."""
        return [dim for dim in AT_ONE_E if dim in self.result.points.dims]

    @cached_property
    def is_above(self) -> xr.Variable:
        """Whether each point lies above the threshold, or may."""
        return ~(self.inputs["threshold"].variable > self.inputs["E"].variable)

    def with_E_moved(self, step: xr.Variable) -> "PreparedLimit":
        """Move the energies at which the fits take their models. The data stay as they are."""
        is_mirrored = self.inputs["E_label"].variable * self.result.label("E") < 0  # first ordering
        step = step.where(~is_mirrored, -step)
        step = step.max([dim for dim in AT_ONE_E if dim in step.dims])
        moved = {x: Whole(self.inputs[x].variable + step) for x in ("E", "E_label", "E_lowest")}
        return replace(self, inputs=self.inputs | moved)

    def smeared(self, of_resonance: bool = False) -> Estimate:
        """Return what is fitted. A resonance's fit keeps the known part, which may hold some."""
        terms = replace(self.result.terms, known=None) if of_resonance else self.result.terms
        return terms.smeared_part(self.result.estimate)

    def fitted(self, of_resonance: bool) -> dict[str, xr.Variable]:
        """Fit every point. `weights` is the derivative of `value` by the smeared values."""
        at_one = {dim: self.result.points.sizes[dim] for dim in self.at_one_E}
        parts = {"part": 2} if "part" in at_one else {}
        outputs = {name: Output(parts, dtype) for name, dtype in (OUTPUTS | DETAILS).items()}
        outputs["weights"] = Output({f"{dim}{PRIME}": 2 for dim in parts} | at_one)
        fit = partial(_in_batches, replace(self.extrapolation, of_resonance=of_resonance))
        return casewise(fit, {}, self._all_inputs(of_resonance), outputs)

    def only_fit(self) -> tuple[Smeared, Fit | None]:
        """Return the data and the fit of a result with a single point."""
        inputs = self._all_inputs(of_resonance=False)
        point = {name: x.transpose(*dims).values[None] for name, (x, dims) in inputs.items()}
        ((data, fit, _),) = self.extrapolation.fits(_with_parts(self.extrapolation, point))
        return data, fit

    def _all_inputs(self, of_resonance: bool) -> dict[str, Whole]:
        smeared = self.smeared(of_resonance)
        samples = Whole(smeared.samples, [sample_dim(smeared.samples), *self.at_one_E])
        return self.inputs | {"value": Whole(smeared.value, self.at_one_E), "samples": samples}


def _with_parts(extrapolation: Extrapolation, points: Arrays) -> Arrays:
    """Give a density an axis for its one part."""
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
    result: Result, method: str | Extrapolator, Delta: Labelled | None, options: dict
) -> PreparedLimit:
    """Check that a result has one limit ε → 0, and gather what its fits need."""
    _require_widths(result)
    if not result.label("eps").values.any():
        raise InputError("This result is at eps=0 already, so it needs no extrapolation.")
    _require_one_quantity(result)
    extrapolator = _extrapolator(method, options)
    if Delta is not None and "Delta" in inspect.signature(extrapolator).parameters:
        options = options | {"Delta": Delta}  # a plugin's own option of that name
    widths = result.label("eps") if result.terms.widths is None else result.terms.widths
    if widths.dims != ("eps",):
        raise InputError("Each width needs one label. Give `eps` the labels that it had.")
    eps, order = np.unique(widths.values, return_index=True)
    if not np.array_equal(order, np.arange(widths.size)):
        result = result.isel({"eps": order})
    points, places = result.points, _places(result)
    free = [dim for dim in points.dims if dim not in AT_ONE_E]
    stated = xr.Variable((), np.nan) if Delta is None else _checked(Delta, points, free, places)
    inputs = {name: Whole(x) for name, x in (places | {"Delta": stated}).items()}
    inputs |= _errors_as_inputs(result)

    def slot(given: xr.DataArray | xr.Variable) -> Slot:
        name = f"option {len(inputs)}"
        varying = given if isinstance(given, xr.Variable) else along("option", given, points, free)
        inputs[name] = Whole(varying)
        return Slot(name)

    quantity, kernel, kernel_name = result.quantity, result.kernel, result.quantity.kernel or ""
    # A function's kernel matters to a resonance alone, and only some functions keep its shape.
    if quantity.function and not (quantity.keeps_kernel and _names_a_resonance(options)):
        kernel, kernel_name = None, f"derived from {quantity.kernel}"
    arguments = bound_arguments(kernel, points) if kernel else {}
    if kernel and quantity.eps_step is None:  # older formats do not record it
        first_case = {name: x.values.item(0) for name, x in arguments.items()}
        target = as_target(kernel, quantity.is_density, first_case)
        E, lowest = (places[x] * places["unit"] for x in ("E", "threshold"))
        is_step = stays_bounded(target, float(E.max()), float(lowest.min()))
        quantity = replace(quantity, eps_step=is_step)
    if options.get("resonances") and not kernel and kernel_name not in SHAPES:
        warn(
            "Without this result's kernel a resonance has no model, so the points near it get no "
            "limit. Pass `kernel=`. If it is a sum of kernels, or a function other than a real "
            "factor or a sum over channels, extrapolate its inputs instead."
        )
    extrapolation = Extrapolation(
        extrapolator,
        mapped(options, xr.DataArray, slot),
        quantity,
        kernel_name,
        kernel,
        mapped(arguments, xr.Variable, slot),
        tuple(PARTS.tolist()) if "part" in points.dims else ("imag",),
        eps,
        "bootstrap" in result.estimate.samples.dims,
        tuple(result.estimate.biases),
    )
    return PreparedLimit(result, extrapolation, inputs, options)


def _names_a_resonance(options: Mapping[str, Any]) -> bool:
    return "M" in options or bool(options.get("resonances"))


def _errors_as_inputs(result: Result) -> dict[str, Whole]:
    """Return the errors that a fit weighs its data by, besides the samples.

    Of the shifts, those count that are uncertain effects on the data. The others move the truth
    along with the data.
    """
    estimate, at_one = result.estimate, [dim for dim in AT_ONE_E if dim in result.points.dims]
    inputs = {"flags": Whole(estimate.flags, at_one)}
    for line, draws in estimate.biases.items():
        inputs[f"draws {line}"] = Whole(draws.values, [TERM, DRAW, *at_one])
        inputs[f"source {line}"] = Whole(draws.source, [TERM, *at_one])
    if slopes := estimate.shifts.on_lines(CONTINUUM, VOLUME).slopes:
        stacked = xr.Variable.concat([x.fillna(0) for x in slopes.values()], WEIGHED)
        inputs[WEIGHED] = Whole(stacked, [WEIGHED, *at_one])
    if result.terms.size is not None:
        inputs[SIZE] = Whole(result.terms.size, at_one)
    if any(map(_is_worst_case, estimate.biases.values())):
        warn(
            "The correlation of `syst` between widths is unknown, so the worst case is taken and "
            "the errors are too large. Register the kernel and the basis, or pass `kernel=`. If "
            "this is a sum from an old archive, compute it again from its terms. If you have used "
            'xr.align, give it exclude="t".'
        )
    return inputs


def _places(result: Result) -> dict[str, xr.Variable]:
    """Return where each point lies. A derived one counts as being at the highest E it rests on."""
    label, ((lowest, highest),) = result.label("E"), result.terms.energies
    lowest, highest = (x.where(label.notnull()) for x in (lowest, highest))
    thresholds = result.thresholds.of_smeared_terms
    places = {
        "E": highest,
        "E_label": label.clip(lowest, highest),  # a label outside of them is the user's own
        "E_lowest": lowest,
        "threshold": xr.Variable((), np.nan) if thresholds.second is None else thresholds.second,
    }
    if thresholds.first is not None:
        places = _with_first_ordering(places, thresholds.second, thresholds.first)
    places["unit"] = to_lattice(result.points)
    return {
        name: (x.max if name == "E" else x.min)([dim for dim in AT_ONE_E if dim in x.dims])
        for name, x in places.items()
    }


def _with_first_ordering(
    places: dict[str, xr.Variable], of_second: xr.Variable | None, of_first: xr.Variable
) -> dict[str, xr.Variable]:
    """Reduce both orderings' thresholds to one above which ρ lies, as an extrapolator needs.

    The first ordering's is at -E₁*. Alone, that ordering is mirrored. Beside the second, it moves
    the threshold to where it is as far from E as the nearer of the two.
    """
    if of_second is None or np.isinf(of_second).all():
        lowest, highest, label = -places["E"], -places["E_lowest"], -places["E_label"]
        return {"E": highest, "E_label": label, "E_lowest": lowest, "threshold": of_first}
    distance = places["E_lowest"] + of_first
    nearer: Any = np.minimum(of_second, places["E"] + distance)
    return places | {"threshold": nearer}


def _require_one_quantity(result: Result) -> None:
    """Refuse widths and parts that were joined from results with different limits."""
    names = ("a", "k", "channel", "E", "known")
    labels = [name for name in names if differs_along(result.points, name, AT_ONE_E)]
    labels += ["correlator"] * has_several_correlators(result, "eps")
    first, *others = (record.quantity for record in result.records.records)
    # A dimension `eps` that the user has made, from integrals, is the user's own to judge.
    differences = [
        differing_trait({**first.definition, **first.formula}, {**x.definition, **x.formula})
        for x in others
        if x.kernel
    ]
    if cause := next(filter(None, [*differences, *(f"different `{x}`" for x in labels)]), None):
        raise InputError(
            f"These widths or parts have {cause}, so they do not tend to one limit. Compute all "
            "in one call, or extrapolate each set alone."
        )
    require_one_origin(result.points, AT_ONE_E)


def _require_widths(result: Result) -> None:
    quantity, labels = result.quantity, result.points.coords
    if not ("E" in labels or quantity.function or quantity.integrand):
        raise InputError("This result has lost its coordinates ['E']. Select without drop=True.")
    if not result.has_widths or quantity.extrapolated:
        raise InputError("This result has no dimension `eps`, so there is nothing to extrapolate.")
    if quantity.is_complex and quantity.is_density:
        raise InputError(
            "This density is complex. Extrapolate those of corr.real and corr.imag one by one."
        )
    if quantity.has_parts and not np.array_equal(labels.get("part", []), PARTS):
        raise InputError("The extrapolation needs both parts. Select along `part` afterwards.")


def _extrapolator(method: str | Extrapolator, options: dict) -> Extrapolator:
    """Find the method, and refuse options that it does not have."""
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


def _checked(Delta: Labelled, points: xr.DataArray, free: list[Any], places: dict) -> xr.Variable:
    """Match Δ to the points. Below threshold it may be anything, such as E - E*."""
    stated = along("Delta", Delta, points, free, infinite=True)
    if ((stated <= 0) & ~(places["threshold"] >= places["E"])).any() or not (stated > 0).any():
        raise InputError(
            f"`Delta` is a width, so it must be positive, not {stated.values.min():g}."
        )
    return stated


def _is_worst_case(draws: Draws) -> bool:
    """Return whether some widths have stand-ins for sources, and so no known correlation."""
    if draws.source.chunks or not (draws.source < 0).any():
        return draws.guessed and bool(draws.source.chunks)
    stand_ins = draws.source.where((draws.source < 0) & draws.values.any(DRAW))
    return bool((stand_ins.fillna(0).min("eps") < stand_ins.fillna(-np.inf).max("eps")).any())
