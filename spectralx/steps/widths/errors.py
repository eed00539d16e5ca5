"""The systematics of a limit ε → 0 that its fit does not carry by itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import DRAW, DRAWS, SOURCE, TERM, Draws, fingerprint, number_for
from spectralx.estimate.shifts import NAME, NODE, SHIFTS, VOLUME, Shifts
from spectralx.estimate.waves import waves
from spectralx.execution.labelled import Output, Whole, applied
from spectralx.results.record import Record
from spectralx.results.stored import CONTINUUM
from spectralx.results.terms import SIZE
from spectralx.steps.widths.fitting import WEIGHED


def _at_one_E(result: xr.Dataset) -> list[str]:
    return [dim for dim in ("part", "eps") if dim in result["value"].dims]


def _as_factor(change: xr.Variable, result: xr.Dataset) -> xr.Variable:
    """The r for which r·H comes closest to this change, at all widths."""
    value, dims = result.variables["value"].fillna(0), _at_one_E(result)
    unit = abs(value).max(dims) + 1e-300
    return (change * (value / unit)).sum(dims) / (((value / unit) ** 2).sum(dims) + 1e-300) / unit


def shifts_as_inputs(shifts: Shifts, result: xr.Dataset) -> dict[str, Whole]:
    """What a shift does as a factor, it does to the limit too, with its known part. The fit
    carries the rest.

    It weighs its data by the shifts that are uncertain effects on them. The others move the truth
    along with the data.
    """
    if not shifts:
        return {}
    value, at_one = result.variables["value"].fillna(0), _at_one_E(result)
    rest = shifts.mapped(lambda x: x.fillna(0) - _as_factor(x, result) * value)
    inputs = {SHIFTS: Whole(rest.stacked(value.sizes), [NAME, NODE, *at_one])}
    if slopes := shifts.on_lines(CONTINUUM, VOLUME).slopes:
        stacked = xr.Variable.concat([x.fillna(0) for x in slopes.values()], WEIGHED)
        inputs[WEIGHED] = Whole(stacked, [WEIGHED, *at_one])
    return inputs


def shifts_of_limit(
    shifts: Shifts, result: xr.Dataset, carried: Mapping[str, xr.Variable], limit: xr.Dataset
) -> Shifts:
    if not shifts:
        return shifts
    as_factors = shifts.mapped(lambda x: limit.variables["value"] * _as_factor(x, result))
    return as_factors + Shifts.unstacked(carried[SHIFTS], shifts.changes)


def of_the_fit(
    size: xr.Variable,
    inputs: Mapping[str, Whole],
    limit: xr.Dataset,
    record: Record,
    result: xr.Dataset,
) -> Draws:
    """The fit's own error. Above threshold it varies with E as ρ may, over the distance Δ."""
    E, threshold = (inputs[name].variable for name in ("E", "threshold"))
    is_imaginary = limit.variables.get("part", xr.Variable((), "imag")).to_base_variable() == "imag"
    length = limit.variables["Delta"].where(~(threshold > E))
    shape = applied(
        waves, Output({DRAW: DRAWS}), E=E.where(~(threshold > E)), length=length, part=is_imaginary
    )
    source = _source(inputs[SOURCE].variable, record, result).set_dims({**size.sizes, TERM: 1})
    return Draws((size * shape).set_dims({**size.sizes, TERM: 1, DRAW: DRAWS}), source)


def _source(of_residuals: xr.Variable, record: Record, result: xr.Dataset) -> xr.Variable:
    """The bias belongs to one ρ, and to one way of smearing it and of taking the limit."""
    step: Any = record.last("extrapolation")
    method = step.choices["method"], step.choices["method_options"]
    way = number_for((method, record.quantity.kernel, result["eps"].values.tolist()))
    of_rho = of_residuals.isel({TERM: 0}).max(_at_one_E(result))
    # Sums and functions of one ρ may have any sign, so their values must tell them apart.
    content = xr.Variable((), 0.0)
    if SIZE in result:
        value = result.variables["value"]
        content = value.sum([dim for dim in ("part", "eps", "E") if dim in value.dims])
    return applied(
        lambda of_rho, content: fingerprint(of_rho, way, content.astype(np.float32).astype(float)),
        of_rho=of_rho,
        content=content,
    )
