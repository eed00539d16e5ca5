"""What each point of a function's result is, found by trying the function."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.function import Argument, Function
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.kernels.traits import code_of, parameters_of
from spectralx.results.history import Step
from spectralx.results.quantity import Quantity
from spectralx.results.record import Patchwork, Record
from spectralx.results.result import Result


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
