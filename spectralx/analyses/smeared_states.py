"""What fitted states add to an amplitude or a density."""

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
from spectralx.correlators.model import sample_dim
from spectralx.execution.labelled import Arrays, Output, casewise
from spectralx.execution.memory import require_memory
from spectralx.flags import Flag
from spectralx.interfaces.arguments import grid, require_free
from spectralx.interfaces.kernels.target import KernelLike, Smearing, as_kernel
from spectralx.interfaces.units import energy_attrs, to_lattice
from spectralx.results.dataset import ESTIMATE, PARTS, described, from_samples
from spectralx.results.history import Step
from spectralx.results.ledger import record_of
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.stored import with_errors_from

_TEMPORARIES = 8  # arrays of the samples' size, at the peak


def smeared_states(
    fit: xr.Dataset,
    E: Any,
    eps: Any,
    kernel: KernelLike,
    density: bool = False,
    model: str = "fitted states",
) -> xr.Dataset:
    its_kernel, unit, (E, eps) = as_kernel(kernel), to_lattice(fit), grid(E, eps, fit)
    require_free(fit, ["E", "eps", "part", *ESTIMATE[:-1]])
    if not fit["weight"].chunks:
        needed = _TEMPORARIES * 8.0 * fit["weight"].size * E.size * eps.size
        require_memory(needed, "The states on this grid", "Use a smaller grid.")
    points = xr.Dataset(
        coords={
            "E": ("E", E, energy_attrs(fit, "energy")),
            "eps": ("eps", eps, energy_attrs(fit, "smearing width")),
        }
    )
    smearing = Smearing(its_kernel, density)
    samples = _summed(fit, smearing, points, fit["energy"].variable * unit)
    value = samples.variable.mean(sample_dim(fit), skipna=False)
    shifts = factor_shifts(samples) * value
    if (relative := relative_scale_error(fit)) is not None:
        larger = with_larger_spacing(fit, 1 + relative)
        moved = _summed(larger, smearing, points, fit["energy"].variable * unit).variable
        shifts += scale_shifts(fit, moved.mean(sample_dim(fit), skipna=False) - value)
    flags: Any = Flag.MODEL_DEPENDENT.value
    if "flags" in fit:
        flags |= fit["flags"].isel(state=0, drop=True, missing_dims="ignore").variable
    fitted = record_of(fit)
    quantity = Quantity(energy_units=fitted.quantity.energy_units, **smearing.recorded())
    choices = {"model": model, "quantity": quantity.name, "kernel": quantity.kernel}
    record = Record.made_from([fitted], Step.on(points, "model", choices), quantity)
    result = from_samples(samples.assign_coords(points.coords), flags=flags)
    return described(with_errors_from(result, shifts), record)


def _summed(
    fit: xr.Dataset, smearing: Smearing, points: xr.Dataset, omega: xr.Variable
) -> xr.DataArray:
    """Σ_n A_n K(ω_n) on each sample, with the energies `omega` in lattice units."""
    known, unit = fit["energy"].notnull(), to_lattice(fit)
    # An undetermined state adds nothing, but without any the sum is not known.
    nothing = xr.where(known.any({"state"} & {*known.dims}), 0.0, np.nan)
    kernels: Any = casewise(
        partial(_kernel_at, smearing),
        smearing.arguments(fit),
        {"omega": omega.fillna(1.0), **{x: points.variables[x] * unit for x in ("E", "eps")}},
        {"K": Output({"part": smearing.parts})},
    )
    kernels = xr.DataArray(kernels["K"])
    kernels = kernels.squeeze("part") if smearing.density else kernels.assign_coords(part=PARTS)
    samples = fit["weight"].where(known, nothing) * kernels
    return samples.sum("state", skipna=False) if "state" in samples.dims else samples


def _kernel_at(smearing: Smearing, arguments: dict[str, Any], points: Arrays) -> Arrays:
    parts = smearing.target(arguments).parts(points["omega"], points["E"], points["eps"], 0.0)
    return {"K": np.stack(parts, axis=-1)}
