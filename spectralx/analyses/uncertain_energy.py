"""An E with an error. The analysis runs again on both sides of each unknown, and gives a parabola:

δH(z) = z·(H₊ - H₋)/2s + z²·(H₊ + H₋ - 2H)/2s²,    with H± at z = ±s.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.bounds import widened
from spectralx.errors import InputError
from spectralx.estimate.inputs import Uncertain
from spectralx.estimate.shifts import NODE, NODES, Shifts, Unknown, at_any_z
from spectralx.interfaces.grid import Grid
from spectralx.results.result import Result, described
from spectralx.results.stored import with_more_shifts
from spectralx.results.variables import E_CHANGES

_STEP = np.sqrt(3)  # s, Gauss's node: the parabola then has the true ⟨z·δH⟩, up to z⁴


def with_error_of_E(
    result: Result,
    E: Uncertain,
    grid_at: Callable[[xr.DataArray], Grid],
    computed_on: Callable[[Grid], xr.Dataset],
) -> xr.Dataset:
    """Add the error of E to a result that was computed at its central value."""
    z, dataset, record = xr.Variable(NODE, NODES), result.dataset, result.record

    def moved_grid(change: xr.Variable, z: float) -> Grid:
        return grid_at(E.value.copy(data=(E.value.variable + at_any_z(change, z)).values))

    def both_sides(unknown: Unknown, change: xr.Variable) -> list[xr.Dataset]:
        try:
            return [computed_on(moved_grid(change, side)) for side in (_STEP, -_STEP)]
        except InputError as error:
            raise InputError(f"Within the error of {unknown.line!r}: {error}") from None

    def shifts_of(name: str) -> Shifts:
        def parabola(up: Any, down: Any) -> xr.Variable:
            up, down = (x.variables[name] - dataset.variables[name] for x in (up, down))
            return z * (up - down) / (2 * _STEP) + z**2 * (up + down) / (2 * _STEP**2)

        return Shifts({unknown: parabola(*pair) for unknown, pair in sides.items()})

    def of_label(change: xr.Variable) -> xr.Variable:
        moved = xr.Variable.concat([moved_grid(change, node).E for node in NODES], NODE)
        return moved - result.label("E")

    sides = {unknown: both_sides(unknown, x) for unknown, x in E.shifts.by_unknown.items()}
    if result.kind == "bounds":
        with np.errstate(invalid="ignore"):  # an infinite bound has no change
            dataset = widened(dataset, shifts_of, result.recipe["confidence"])
    else:
        dataset = with_more_shifts(dataset, result.estimate, shifts_of("value"))
    dataset = dataset.assign_coords({E_CHANGES: E.shifts.split().mapped(of_label).as_texts()})
    (step,) = record.history
    step = replace(step, facts={**step.facts, "inputs": sorted(E.quoted)})
    return described(dataset, replace(record, history=(step,)))


def with_its_error(E: xr.DataArray, result: Result) -> xr.DataArray | Uncertain:
    """Give a result's E the error that it was made with, if it had one."""
    texts = result.label(E_CHANGES, "")
    texts = texts[dict.fromkeys({*texts.dims} - {*E.dims}, 0)]  # which a join has added
    if not (shifts := Shifts.from_texts(texts)):
        return E
    return Uncertain(E, shifts, tuple(result.record.history[0].facts.get("inputs", ())))
