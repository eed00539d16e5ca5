"""The part of a result that a page can hold, and the analysis behind it."""

import dask
import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis, NotRepeatable
from spectralx.results.record import KINDS
from spectralx.results.result import Result

_WHOLE = ("part", "lam", "check")  # dimensions that are never thinned
_SMALL = 2**28  # bytes, of a lazy result that is computed whole


def thinned(result: Result, energies: int, widths: int, cases: int) -> Result:
    """Select evenly spaced points. `cases` counts all the other dimensions together."""
    positions = {}
    for dim, size in result.points.sizes.items():
        if dim not in _WHOLE:
            count = min(size, {"E": energies, "eps": widths}.get(str(dim), cases))
            positions[dim] = np.linspace(0, size - 1, count).round().astype(int)
            cases //= 1 if dim in ("E", "eps") else count
    return result.isel(positions)


def computed_once(result: Result) -> tuple[Result, np.ndarray]:
    """Compute all the points that a page may show, and the flags of every point."""
    shown = result
    if result.is_lazy and result.dataset.nbytes > _SMALL:
        shown = thinned(
            result, energies=100, widths=8, cases=16 if "E" in result.points.dims else 48
        )
    dataset, flags = dask.compute(shown.dataset, result.dataset["flags"])
    return Result(dataset, result.given_kernel), flags.values


def middle(result: Result, *free: str) -> Result:
    """Select one point, but for these dimensions."""
    sizes = {dim: n for dim, n in result.points.sizes.items() if dim not in (*_WHOLE, *free)}
    return result.isel({dim: size // 2 * (dim in ("E", "eps")) for dim, size in sizes.items()})


def reconstruction(result: Result) -> Result:
    """Return the result with its coefficients. A limit ε → 0 is smeared again for them."""
    records = result.records.records
    if all(KINDS[x.kind].reconstructed for x in records):
        return result
    if not all(x.kind == "extrapolation" and x.recipe and not x.last("ensembles") for x in records):
        raise NotRepeatable(
            "They apply to results of smear, density and integral, and their limits."
        )

    def smeared(limit: Result) -> xr.Dataset:
        return Analysis.of(limit).on_exact_lattices().run().dataset

    return Result(result.by_piece(smeared, each_call=True), result.given_kernel)
