"""What fitted states add to an amplitude or a density."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import grid, require_free
from spectralx.correlators.units import energy_attrs, to_lattice
from spectralx.execution.labelled import Arrays, Output, casewise
from spectralx.execution.memory import require_memory
from spectralx.flags import Flag
from spectralx.kernels.target import KernelLike, Smearing, as_kernel
from spectralx.results.dataset import ESTIMATE, PARTS, described, from_samples
from spectralx.results.history import Step
from spectralx.results.ledger import record_of
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record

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
    known = fit["energy"].notnull()
    energy = fit["energy"].where(known, 1.0)  # a state that is not determined adds nothing
    smearing = Smearing(its_kernel, density)
    in_lattice_units = {"omega": energy, "E": points["E"], "eps": points["eps"]}
    kernels: Any = casewise(
        partial(_kernel_at, smearing),
        smearing.arguments(fit),
        {name: x.variable * unit for name, x in in_lattice_units.items()},
        {"K": Output({"part": smearing.parts})},
    )
    kernels = xr.DataArray(kernels["K"])
    kernels = kernels.squeeze("part") if density else kernels.assign_coords(part=PARTS)
    samples = fit["weight"].where(known, 0.0) * kernels
    samples = samples.sum("state", skipna=False) if "state" in samples.dims else samples
    flags: Any = Flag.MODEL_DEPENDENT.value
    if "flags" in fit:
        flags |= fit["flags"].isel(state=0, drop=True, missing_dims="ignore").variable
    fitted = record_of(fit)
    quantity = Quantity(energy_units=fitted.quantity.energy_units, **smearing.recorded())
    choices = {"model": model, "quantity": quantity.name, "kernel": quantity.kernel}
    record = Record.made_from([fitted], Step.on(points, "model", choices), quantity)
    return described(from_samples(samples.assign_coords(points.coords), flags=flags), record)


def _kernel_at(smearing: Smearing, arguments: dict[str, Any], points: Arrays) -> Arrays:
    parts = smearing.target(arguments).parts(points["omega"], points["E"], points["eps"], 0.0)
    return {"K": np.stack(parts, axis=-1)}
