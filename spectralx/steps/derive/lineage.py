"""What each point of a function's result is and rests on, found by trying the function."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import RECONSTRUCTION, fingerprint, number_for, rms, waves
from spectralx.estimate.function import Argument, Function
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.kernels.parameters import code_of, parameters_of
from spectralx.results.quantity import Quantity
from spectralx.results.record import Patchwork, Record, Step
from spectralx.results.result import Result
from spectralx.results.terms import KnownPart, Terms, Thresholds
from spectralx.solver.white_noise import shuffles

_SMALL = 1e-4  # of each ρ, so that the response is linear
_SHUFFLES = 1009  # among which each source takes one; a prime, to spread them
#: An argument, and its result if that has the coordinate `eps`.
WithResults = list[tuple[Argument, Result | None]]


def records_of(f: Function, given: Sequence[Any], function: Any, step: Step) -> Patchwork:
    """Return the record of each output, from those of the points that it depends on."""
    results = [x for x in given if isinstance(x, Result)]
    inputs = [record for x in results for record in x.records.records]
    has_eps = ["eps" in x.points.coords for x in results for _ in x.records.records]
    combinations, number = np.ones((1, len(inputs)), bool), xr.Variable((), 0)
    if len(inputs) > len(results):  # results were joined, and each output may use only some
        combinations, number = _used_records(f, given, len(inputs))
    name = getattr(function, "__name__", type(function).__name__)
    formula = {"functions": [name]} | parameters_of(function, "functions", with_closure=True)
    formula |= code_of(function)
    is_complex, is_smeared = "part" in f.value.dims, "eps" in f.value.dims
    keeps_parity, is_linear = is_smeared and _keeps_parity(f), is_smeared and _is_linear(f)
    keeps_kernel = is_linear and _keeps_kernel(f)

    def record(used: np.ndarray) -> Record:
        records = list(compress(inputs, used))
        total = Quantity.of_inputs([x.quantity for x in records], list(compress(has_eps, used)))
        quantity = replace(
            total.through(formula, function=name),
            name="amplitude" if is_complex else "number",
            dimension=None,
            basis=None,
            complex_correlator=total.is_complex and is_complex,
            eps_parity=total.eps_parity and keeps_parity,
            linear=total.linear is not False and is_linear if is_smeared else None,
            keeps_kernel=total.keeps_kernel and keeps_kernel,
        )
        return Record.made_from(records, step, quantity)

    return Patchwork(list(map(record, combinations)), number)


def _used_records(f: Function, given: Sequence[Any], count: int) -> tuple[np.ndarray, xr.Variable]:
    """Return the distinct sets of records that outputs use, as masks, and each output's number."""
    groups, start = [], 0
    for argument, result in zip(f.arguments, given, strict=True):
        is_result = isinstance(result, Result)
        groups.append(
            argument.plain(result.records.number + start if is_result else xr.Variable((), -1))
        )
        start += len(result.records.records) if is_result else 0
    used = xr.Variable(("input", *f.value.dims), f.probes.uses_each(groups, count))
    # A point that depends on none, as in H - H, is what its neighbours are.
    for neighbours in (("part", "eps"), ("part", "eps", "E"), f.value.dims):
        nearby = used.any([dim for dim in used.dims if dim in neighbours])
        used = used | (nearby & ~used.any("input"))
    by_point = (used | ~used.any()).values.reshape(count, -1).T
    combinations, which = np.unique(by_point, axis=0, return_inverse=True)
    return combinations, xr.Variable(f.value.dims, which.reshape(f.value.shape))


def _is_linear(f: Function) -> bool:
    """Return whether f is linear in the arguments that depend on ε."""
    steps = [np.multiply.outer([1, -1], x.nudge * ("eps" in x.value.dims)) for x in f.arguments]
    return not f.probes.differs(f.change(steps).sum(axis=0)).any()


def _keeps_parity(f: Function) -> bool:
    """Return whether ε → -ε conjugates the output, as it does H, or turns a real one's sign."""

    def change(value: xr.DataArray) -> np.ndarray:
        is_odd = (label_of(value, "part", "imag") == "imag") & ("eps" in value.dims)
        return (-2 * value.variable * is_odd).values

    output = f.change([change(x.value)[None] for x in f.arguments])[0]
    return not f.probes.differs(output - change(f.value)).any()


def _keeps_kernel(f: Function) -> bool:
    """Return whether a linear f keeps any shape in E, ε and part, up to a real factor at each E.

    Then a peak in ρ shows in the output as it does in the arguments, with another weight.
    """
    grid = _grid_of(f.value)
    smeared = [x for x in f.arguments if "eps" in x.value.dims]
    if not smeared or any(_grid_of(x.value) != grid for x in smeared):
        return False
    sizes = {dim: f.value.sizes[dim] for dim in grid}
    shape = xr.Variable(tuple(sizes), np.random.default_rng(0).uniform(1, 2, [*sizes.values()]))

    def change(x: Argument) -> Any:
        """Give each channel its own weight, so that a difference of two does not vanish."""
        weights = xr.Variable(x.value.dims, x.nudge).max(
            [dim for dim in grid if dim in x.value.dims]
        )
        return x.plain(weights * shape)[None] if "eps" in x.value.dims else 0

    factor = xr.Variable(f.value.dims, f.change(list(map(change, f.arguments)))[0]) / shape
    at_one_E = [dim for dim in grid if dim != "E"]
    return not (abs(factor - factor.mean(at_one_E)) > 1e-6 * abs(factor)).any()


def _grid_of(value: xr.DataArray) -> dict[str, list[Any]]:
    return {dim: value[dim].values.tolist() for dim in ("part", "E", "eps") if dim in value.dims}


def terms_of(f: Function, given: Sequence[Any]) -> Terms:
    """Return the `Terms` of a function's result."""
    thresholds = _thresholds(f, [x for x in given if isinstance(x, Result)])
    arguments: WithResults = [
        (argument, x if isinstance(x, Result) and "eps" in x.points.coords else None)
        for argument, x in zip(f.arguments, given, strict=True)
    ]
    if "eps" not in f.value.coords:
        return Terms(thresholds)
    terms = Terms(thresholds, _energies(f, arguments))
    arguments = [(x, result if result and result.has_widths else None) for x, result in arguments]
    if "eps" not in f.value.dims or not any(result for _, result in arguments):
        return terms
    known, size = _known_part(f, arguments), _size(f, arguments)
    return replace(terms, widths=_true_widths(f, arguments), known=known, size=size)


def _thresholds(f: Function, results: Sequence[Result]) -> Thresholds:
    """Take the lowest among the terms that depend on ε, and along dimensions that changed."""

    def has_changed(result: Result, dim: Hashable) -> bool:
        return dim not in f.value.dims or not f.value[dim].variable.equals(
            result.points[dim].variable
        )

    smeared = [(x, x.thresholds.of_smeared_terms) for x in results if x.has_widths]
    counted = smeared or [(x, x.thresholds._replace(smeared=None)) for x in results]
    return Thresholds.lowest(x.lowest_along(partial(has_changed, result)) for result, x in counted)


def _energies(f: Function, arguments: WithResults) -> list[tuple[xr.Variable, xr.Variable]]:
    """Return ranges of E on which the outputs rest."""
    ranges = [ends for _, result in arguments if result for ends in result.terms.energies]
    if "E" not in f.value.coords or not ranges:
        return [(lowest.min(), highest.max()) for lowest, highest in ranges]
    label = label_of(f.value, "E")
    at_label = all(end.broadcast_equals(label) for ends in ranges for end in ends)
    if at_label and all(map(f.probes.keeps_apart, label.dims)):
        return []
    return [(_used_energy(f, arguments, 0, np.fmin), _used_energy(f, arguments, 1, np.fmax))]


def _used_energy(f: Function, arguments: WithResults, end: int, extreme: np.ufunc) -> xr.Variable:
    """Return at each output the `extreme` of one `end` of the ranges that it depends on."""
    by_point = [
        x.plain(result.terms.energies[0][end] if result else xr.Variable((), np.nan))
        for x, result in arguments
    ]
    distinct = np.unique(np.concatenate([x.ravel() for x in by_point]))
    used = f.probes.uses_each([np.searchsorted(distinct, x) for x in by_point], distinct.size)
    energy = np.full(f.value.shape, np.nan)
    for E, where in zip(distinct, used, strict=True):
        extreme(energy, E, out=energy, where=where)
    return xr.Variable(f.value.dims, energy)


def _true_widths(f: Function, arguments: WithResults) -> xr.Variable | None:
    """Return the true ε behind the output's labels, if the user has relabelled an argument's."""
    for result in (x for _, x in arguments if x and x.terms.widths is not None):
        widths: Any = result.terms.widths
        widest = widths.max([dim for dim in widths.dims if dim != "eps"])
        true = dict(zip(result.label("eps").values, widest.set_dims("eps").values, strict=False))
        return xr.Variable("eps", [true.get(label, label) for label in f.value["eps"].values])
    return None


def _size(f: Function, arguments: WithResults) -> xr.Variable:
    """Return the response to a structure in each ρ that is as large as that ρ and as wide as ε."""

    def structure(argument: Argument, result: Result) -> np.ndarray:
        E, eps = result.terms.energies[0][1], result.label("eps")
        shape = waves(*map(argument.plain, (E, eps, result.label("part", "") == "imag")))
        # Each correlator has its own ρ, and each kernel its own bias.
        of_rho = argument.draws[RECONSTRUCTION].source[..., 0]
        source = fingerprint(of_rho, number_for(result.quantity.kernel))
        draws = np.take_along_axis(shape, shuffles(_SHUFFLES)[source.astype(int) % _SHUFFLES], -1)
        size = argument.plain(result.terms.size_behind(result.estimate))
        return np.moveaxis(_SMALL * size[..., None] * draws, -1, 0)

    change = f.change([structure(x, result) if result else 0 for x, result in arguments])
    response = rms(np.moveaxis(np.nan_to_num(change, posinf=0, neginf=0), 0, -1))
    return xr.Variable(f.value.dims, response / _SMALL)


def _known_part(f: Function, arguments: WithResults) -> KnownPart | None:
    """Set apart what makes f differ from f with the arguments' known parts at ε = 0 already."""
    changes: list[Any] = []
    for argument, result in arguments:
        known = result.terms.known if result else None
        rows = (known.at_zero - known.at_eps, -known.at_eps) if known else ()
        changes.append(np.array(list(map(argument.plain, rows))) if rows else 0)
    if not any(map(np.ndim, changes)):
        return None
    with_limit, without = (xr.Variable(f.value.dims, change) for change in f.change(changes))
    # Any constant may be set apart, and this one leaves the rest its own size.
    constant = (with_limit - without).isel(eps=int(f.value["eps"].argmin("eps")))
    constant = constant.where(np.isfinite(constant), 0)
    return KnownPart(-with_limit + constant, constant)
