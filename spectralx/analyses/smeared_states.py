"""What fitted states add to an amplitude or a density."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import (
    factor_shifts,
    relative_scale_error,
    scale_shifts,
    with_larger_spacing,
)
from spectralx.errors import InputError
from spectralx.execution.labelled import Arrays, Output, casewise
from spectralx.execution.memory import require_memory
from spectralx.flags import Flag
from spectralx.interfaces.arguments import require_free
from spectralx.interfaces.dimensions import PARTS, label_of, sample_dim
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.goals import KernelLike, Smearing, as_kernel
from spectralx.interfaces.units import to_lattice
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record, Step
from spectralx.results.result import Result, close
from spectralx.results.stored import with_model_error, without_model_error
from spectralx.results.terms import Terms
from spectralx.results.variables import ESTIMATE

_TEMPORARIES = 8  # arrays of the samples' size, at the peak


def smeared_states(
    states: Result,
    E: Any,
    eps: Any,
    kernel: KernelLike,
    density: bool = False,
    model: str = "fitted states",
) -> xr.Dataset:
    """Return Σ_n A_n K(E_n, E, ε) of fitted states, as a result."""
    fit, smearing = states.dataset, Smearing(as_kernel(kernel), density)
    require_free(fit, ["E", "eps", "part", *ESTIMATE[:-1]])
    unit, grid = to_lattice(fit), Grid.of(E, eps, fit["weight"])
    if "state" in {*grid.E.dims, *grid.eps.dims}:
        raise InputError("All states are summed at each E, so it must not vary along 'state'.")
    if not fit["weight"].chunks:
        needed = _TEMPORARIES * 8.0 * fit["weight"].size * math.prod(grid.sizes.values())
        require_memory(needed, "The states on this grid", "Use a smaller grid.")
    points, fixed_axes = xr.Dataset(coords=grid.coords(fit)), grid.in_lattice_units
    in_lattice = {name: label_of(points, name) * unit for name in ("E", "eps")}
    whole, measured = (
        _summed(x, smearing, in_lattice, x["energy"].variable * unit).assign_coords(points.coords)
        for x in (fit, without_model_error(fit))
    )
    estimate = with_model_error(whole, measured)
    shifts = factor_shifts(whole) * estimate.value
    if (relative := relative_scale_error(fit)) is not None:
        larger = with_larger_spacing(fit, 1 + relative)
        moved = {k: x if k in fixed_axes else x * (1 + relative) for k, x in in_lattice.items()}
        samples = _summed(larger, smearing, moved, fit["energy"].variable * unit).variable
        shifts += scale_shifts(fit, samples.mean(sample_dim(fit), skipna=False) - estimate.value)
    flags: Any = Flag.MODEL_DEPENDENT.value
    if "flags" in fit:
        flags |= fit["flags"].isel(state=0, drop=True, missing_dims="ignore").variable
    quantity = Quantity(
        energy_units=states.quantity.energy_units,
        **grid.recorded,
        **smearing.recorded(),
    )
    choices = {"model": model, "quantity": quantity.name, "kernel": quantity.kernel}
    record = Record.made_from([states.record], Step.on(points, "model", choices), quantity)
    return close(estimate.with_errors({}, shifts, flags), record, Terms(states.thresholds))


def _summed(
    fit: xr.Dataset, smearing: Smearing, points: dict[str, xr.Variable], omega: xr.Variable
) -> xr.DataArray:
    """Return Σ_n A_n K(ω_n) on each sample, with `omega`, E and ε in lattice units."""
    known = fit["energy"].notnull()
    # An undetermined state adds nothing, but without any the sum is not known.
    nothing = xr.where(known.any({"state"} & {*known.dims}), 0.0, np.nan)
    kernels: Any = casewise(
        partial(_kernel_at, smearing),
        smearing.arguments(fit),
        {"omega": omega.fillna(1.0), **points},
        {"K": Output({"part": smearing.parts})},
    )
    kernels = xr.DataArray(kernels["K"])
    kernels = kernels.squeeze("part") if smearing.density else kernels.assign_coords(part=PARTS)
    samples = fit["weight"].where(known, nothing) * kernels
    return samples.sum("state", skipna=False) if "state" in samples.dims else samples


def _kernel_at(smearing: Smearing, arguments: dict[str, Any], points: Arrays) -> Arrays:
    parts = smearing.target(arguments).parts(points["omega"], points["E"], points["eps"], 0.0)
    return {"K": np.stack(parts, axis=-1)}
