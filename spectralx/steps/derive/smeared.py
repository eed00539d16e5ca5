"""What the limit ε → 0 of a function's result needs to know of its arguments."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import fingerprint, number_for, rms
from spectralx.estimate.function import Function
from spectralx.estimate.waves import waves
from spectralx.results.ledger import energies_behind, quantity_of
from spectralx.results.stored import RECONSTRUCTION
from spectralx.results.terms import KNOWN, SIZE, as_known, has_known_part, size_of_terms
from spectralx.solver.white_noise import shuffles

_SMALL = 1e-4  # of each ρ, so that the response is linear
_SHUFFLES = 1009  # among which each source takes one


def of_smeared_terms(f: Function) -> dict[str, xr.Variable]:
    return _known_part(f) | _size_of_terms(f)


def _size_of_terms(f: Function) -> dict[str, xr.Variable]:
    """The response of f to a structure in each ρ that is as large as that ρ and as wide as ε."""
    shifts: list[Any] = []
    for x in f.arguments:
        if x.result is None or "eps" not in x.value.dims or "eps" not in f.value.dims:
            shifts.append(0)
            continue
        E, eps, is_imaginary, size = (
            label.set_dims(x.value.sizes).values
            for label in (
                energies_behind(x.result)[1],
                x.result.variables["eps"],
                x.result.variables.get("part", xr.Variable((), "")).to_base_variable() == "imag",
                size_of_terms(x.result),
            )
        )
        # Each correlator has its own ρ, and each kernel its own bias.
        source = fingerprint(
            x.draws[RECONSTRUCTION].source[..., 0], number_for(quantity_of(x.result).kernel)
        )
        order = shuffles(_SHUFFLES)[source.astype(int) % _SHUFFLES]
        draws = np.take_along_axis(waves(E, eps, is_imaginary), order, -1)
        shifts.append(np.moveaxis(_SMALL * size[..., None] * draws, -1, 0))
    if not any(map(np.ndim, shifts)):
        return {}
    response = rms(np.moveaxis(np.nan_to_num(f.change(shifts), posinf=0, neginf=0), 0, -1))
    return {SIZE: xr.Variable(f.value.dims, response / _SMALL)}


def _known_part(f: Function) -> dict[str, xr.Variable]:
    """So that what is extrapolated is f with the arguments' known parts at ε = 0 already."""
    if "eps" not in f.value.dims or not any(map(has_known_part, f.results)):
        return {}
    shifts: list[Any] = []
    for x in f.arguments:
        if x.result is None or not has_known_part(x.result):
            shifts.append(0)
            continue
        at_eps, at_zero = (x.result.variables[name] for name in KNOWN)
        zero = xr.zeros_like(x.value.variable)
        shifts.append(np.array([(zero + at_zero - at_eps).values, (zero - at_eps).values]))
    with_limit, without = (xr.Variable(f.value.dims, change) for change in f.change(shifts))
    # Any constant may be set apart, and this one leaves the rest its own size.
    constant = (with_limit - without).isel(eps=int(f.value["eps"].argmin("eps")))
    constant = constant.where(np.isfinite(constant), 0)
    return as_known(-with_limit + constant, constant)
