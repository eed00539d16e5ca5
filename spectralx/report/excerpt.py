"""The part of a result that a page can hold, and the analysis behind it."""

import dask
import numpy as np
import xarray as xr

from spectralx.analyses.recipe import NotRepeatable, Recipe
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.results.dataset import mended, point_dims
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import patchwork_of
from spectralx.results.pieces import by_piece

_WHOLE = ("part", "lam", "check")  # dimensions that are never thinned
_SMALL = 2**28  # bytes, of a lazy result that is computed whole


def thinned(result: xr.Dataset, energies: int, widths: int, cases: int) -> xr.Dataset:
    """Evenly spaced points. `cases` counts all the other dimensions together."""
    positions = {}
    for dim in point_dims(result):
        if dim not in _WHOLE:
            count = min(result.sizes[dim], {"E": energies, "eps": widths}.get(str(dim), cases))
            positions[dim] = np.linspace(0, result.sizes[dim] - 1, count).round().astype(int)
            cases //= 1 if dim in ("E", "eps") else count
    return mended(result.isel(positions))


def computed_once(result: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """All the points that a page may show, and the flags of every point."""
    shown = result
    if dask.is_dask_collection(result) and result.nbytes > _SMALL:
        shown = thinned(result, energies=100, widths=8, cases=16 if "E" in result.dims else 48)
    shown, flags = dask.compute(shown, result["flags"])
    return shown, flags.values


def middle(result: xr.Dataset, *free: str) -> xr.Dataset:
    """One point, but for these dimensions."""
    dims = [dim for dim in point_dims(result) if dim not in (*_WHOLE, *free)]
    centre = {dim: result.sizes[dim] // 2 * (dim in ("E", "eps")) for dim in dims}
    return mended(result.isel(centre))


def reconstruction(result: xr.Dataset, kernel: KernelLike | None) -> xr.Dataset:
    """The result with its coefficients. A limit ε → 0 holds what is needed to smear again."""
    records = patchwork_of(result).records
    if all(KINDS[x.kind].reconstructed for x in records):
        return result
    if not all(x.kind == "extrapolation" and x.recipe and not x.last("ensembles") for x in records):
        raise NotRepeatable(
            "They apply to results of smear, density and integral, and their limits."
        )
    return mended(by_piece(lambda piece: Recipe.of(piece, kernel)[1], result, each_call=True))
