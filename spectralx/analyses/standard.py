"""The standard approach: a sum over time slices, valid below threshold."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.matching import threshold_for
from spectralx.analyses.orderings import by_distance, is_first
from spectralx.analyses.plan import Report
from spectralx.correlators.folding import Fold
from spectralx.correlators.gate import Gate
from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.correlators.series import Admitted, Series
from spectralx.errors import InputError
from spectralx.execution.blocks import execute
from spectralx.execution.job import Index, Region, Stage, Tasks
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.arguments import (
    Labelled,
    require_free,
    window,
)
from spectralx.interfaces.dimensions import PARTS
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.units import to_lattice
from spectralx.results.held import held, kernel_energy, with_ids
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.result import described
from spectralx.results.stored import with_lattice_errors
from spectralx.results.variables import ESTIMATE
from spectralx.solver.divergence import NEVER
from spectralx.solver.time_sum import outlasts_threshold, time_sum


def standard(
    corr: xr.DataArray,
    grid: Grid,
    threshold: Labelled | None,
    ordering: str,
    t_max: int | None,
    report: Report,
) -> xr.Dataset:
    """Sum e^{Et} C(t) over the time slices."""
    first, is_fixed = is_first(ordering), "E" in grid.in_lattice_units
    require_free(corr, ["E", "correlator"])
    corr = by_distance(corr, ordering)
    gate = Gate(corr, partial(_every_slice, 0 if first else 1, t_max))
    signed, lowest = kernel_energy(grid.E, ordering), threshold_for(corr, threshold)
    if (diverges := signed >= lowest).any():
        E, limit = (x.where(diverges).max().item() for x in (signed, lowest))
        raise InputError(
            f"The standard approach diverges at or above the threshold {limit:g}, "
            f"and {'-E' if first else 'E'} reaches {E:g}. Use `smear` there."
        )

    def summed(unit: xr.Variable, report: Report) -> xr.Dataset:
        table = gate.table(unit=unit, threshold=lowest)

        def tasks(index: Index, region: Region) -> Tasks:
            series, at = gate.series[index], table[index]
            E = grid.points(dict(zip(gate.cases, index, strict=True)), region).flat().E
            signed = kernel_energy(E, ordering) * at["unit"]
            block = partial(_sum, series, signed, at["threshold"] * at["unit"])
            return Tasks(Stage(index, series.admit), block)

        variables: dict[str, Any] = dict.fromkeys(ESTIMATE, ("part", *grid.dims))
        variables["samples"] = (gate.dim, "part", *grid.dims)
        return xr.Dataset(execute(gate.job(variables, tasks, grid=grid.sizes), report=report))

    result = summed(to_lattice(corr), report)
    shifts = factor_shifts(corr) * result.variables["value"]
    if (relative := relative_scale_error(corr)) is not None:
        moved = summed(to_lattice(corr) * (1 + relative * (not is_fixed)), None)
        shifts += scale_shifts(corr, moved.variables["value"] - result.variables["value"])
    used = gate.used()
    result = (
        result.assign(correlator=held(used))
        .assign_coords(used.coords)
        .assign_coords(grid.labels | {"E": grid.coords(corr)["E"]})
        .assign_coords(part=PARTS, threshold=lowest)
    )
    quantity = Quantity(
        ordering=ordering,
        falls_as=[1.0, NEVER],
        complex_correlator=gate.is_complex,
        **grid.recorded,
    )
    record = Record.of_analysis(result, "standard", quantity, **gate.recipe)
    return described(with_lattice_errors(with_ids(result), shifts, None), record)


def _every_slice(
    start: int, t_max: int | None, fold: Fold, period: int | None, parity: int
) -> Fold:
    last = fold.t[-1] if t_max is None else window((start, t_max))[1]
    present = fold.t[fold.t >= start]
    gap = start + np.argmax(np.r_[present != start + np.arange(present.size), True])
    if gap <= max(last, 1):
        raise InputError(
            f"The standard approach sums every slice from |t|={start} on, and |t|={gap} is "
            "missing. End the sum before it with t_max, or use `smear` with eps=0."
        )
    return fold.within(start, last, period, parity)


def _sum(series: Series, E: np.ndarray, threshold: float, admitted: Admitted) -> dict[str, Any]:
    solution = time_sum(admitted.samples, series.t, E, threshold, series.period, series.parity)
    solution["samples"] = admitted.presence.spread_over_all(solution["samples"])
    is_slow = outlasts_threshold(
        admitted.samples, series.t, threshold, series.period, series.parity
    )
    of_tail = {
        Flag.ANSATZ_MISMATCH: is_slow
        and "The last slices fall more slowly than the threshold allows. Lower `threshold`, if "
        "they show a state. If C has a constant term, use smear(E, 0, constant=True)."
    }
    doubts = series.located(of_tail) | admitted.doubts
    flags = np.full(solution["value"].shape, sum(doubts), FLAG_DTYPE)
    return solution | {"flags": flags, "doubts": doubts}
