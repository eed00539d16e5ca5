"""What fitted states add to an amplitude or a density."""

from typing import Any

import xarray as xr

from spectralx.arguments import axis, widths
from spectralx.correlators.units import energy_attrs, to_lattice
from spectralx.flags import Flag
from spectralx.kernels.target import KernelLike, as_kernel, as_target, name_of
from spectralx.results.dataset import PARTS, described, from_samples
from spectralx.results.record import Record


def smeared_states(
    fit: xr.Dataset,
    E: Any,
    eps: Any,
    kernel: KernelLike,
    density: bool = False,
    model: str = "fitted states",
) -> xr.Dataset:
    found, unit = as_kernel(kernel), to_lattice(fit)
    grid = xr.Dataset(
        coords={
            "E": ("E", axis("E", E), energy_attrs(fit, "energy")),
            "eps": ("eps", widths(eps), energy_attrs(fit, "smearing width")),
        }
    )
    known = fit["energy"].notnull()
    energy = fit["energy"].where(known, 1.0)  # a state that is not determined adds nothing
    omega, *others = xr.broadcast(*(x * unit for x in (energy, grid["E"], grid["eps"])))
    parts = as_target(found, density).parts(omega.values, others[0].values, others[1].values, 0.0)
    kernels = xr.concat([omega.copy(data=part) for part in parts], "part", coords="minimal")
    kernels = kernels.squeeze("part") if density else kernels.assign_coords(part=PARTS)
    samples = fit["weight"].where(known, 0.0) * kernels
    samples = samples.sum("state", skipna=False) if "state" in samples.dims else samples
    flags: Any = Flag.MODEL_DEPENDENT.value
    if "flags" in fit:
        flags |= fit["flags"].isel(state=0, drop=True, missing_dims="ignore").variable
    record = Record(
        "model",
        quantity="density" if density else "amplitude",
        model=model,
        kernel=name_of(found),
        eps_powers=tuple(found.powers),
        eps_parity=found.analytic,
    )
    return described(from_samples(samples.assign_coords(grid.coords), flags=flags), record)
