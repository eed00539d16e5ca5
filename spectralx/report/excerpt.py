"""The part of a result that a page can hold, and the analysis behind it."""

import numpy as np
import xarray as xr

from spectralx.analyses.again import options_of
from spectralx.analyses.smear import smear
from spectralx.checking.cross_check import KINDS
from spectralx.errors import InputError
from spectralx.kernels.target import KernelLike
from spectralx.options import OPTIONS
from spectralx.results.dataset import correlator_of, point_dims
from spectralx.results.record import Record

_WHOLE = ("part", "lam", "check")  # dimensions that are never thinned


def thinned(result: xr.Dataset, energies: int, widths: int, cases: int) -> xr.Dataset:
    """Evenly spaced points. `cases` counts all the other dimensions together."""
    positions = {}
    for dim in point_dims(result):
        if dim not in _WHOLE:
            count = min(result.sizes[dim], {"E": energies, "eps": widths}.get(str(dim), cases))
            positions[dim] = np.linspace(0, result.sizes[dim] - 1, count).round().astype(int)
            cases //= 1 if dim in ("E", "eps") else count
    return result.isel(positions)


def middle(result: xr.Dataset, *free: str) -> xr.Dataset:
    """One point, but for these dimensions."""
    dims = [dim for dim in point_dims(result) if dim not in (*_WHOLE, *free)]
    return result.isel({dim: result.sizes[dim] // 2 * (dim in ("E", "eps")) for dim in dims})


def reconstruction(result: xr.Dataset, kernel: KernelLike | None) -> xr.Dataset:
    """The result with its coefficients. A limit ε → 0 holds what is needed to smear again."""
    record = Record.of(result)
    if record.kind in KINDS:
        return result
    repeatable = record.lam in OPTIONS["lam"].words and record.profile != "function"
    if record.kind != "extrapolation" or record.function or record.terms:
        raise InputError("They apply to results of smear, density and integral, and their limits.")
    if not repeatable or record.covariance == "matrix" or "correlator" not in result:
        raise InputError("This limit does not hold all its settings. Check what it was made from.")
    options = options_of(result, kernel)
    E, corr = result["E"].values, correlator_of(result)
    smeared = smear(corr, E, record.eps, options, density=record.is_density, report=None)
    return smeared if "E" in result.dims else smeared.isel(E=0)
