"""Whether two results that are said to be on different ensembles are in fact on one."""

import numpy as np
import xarray as xr
from scipy.special import chdtr

from spectralx.estimate.origin import SAMPLE_DIMS, origin_of, sample_dim
from spectralx.estimate.published import is_published
from spectralx.solver.autocorrelation import unit_columns
from spectralx.solver.covariance import Samples, shrunk_noise

_SLICES = 16
_TOO_CLOSE = 1e-7  # the chance that two independent ensembles agree so well


def are_same_data(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Also under another binning or range, or under another `a` by mistake."""
    if not (both := _comparable(first, other)):
        return False
    x, y = both
    distance = shrunk_noise(x, hold_out=False).whitening @ (x.mean - y.mean)[0]
    chi2 = np.square(distance).sum() / (1 + np.mean(y.error / x.error) ** 2)
    return bool(chdtr(distance.size, chi2) < _TOO_CLOSE)


def fluctuate_together(first: xr.Dataset, other: xr.Dataset) -> bool:
    """As two measurements on one list of configurations do."""
    both = _comparable(first, other)
    if not both or is_published(first) or any(x.bootstrap for x in both):
        return False
    if origin_of(first).configurations != origin_of(other).configurations:
        return False
    n = min(len(x.deviations) for x in both)
    x, y = (
        unit_columns(np.add.reduceat(z.deviations[:, 0], len(z.deviations) // n * np.arange(n)))
        for z in both
    )
    return n >= 16 and abs(np.mean((x * y).sum(axis=0))) > min(0.9, 5 / np.sqrt(n))


def _comparable(*results: xr.Dataset) -> list[Samples]:
    """A few columns of each: of the correlators on common slices, or else of the results.

    There are none if they have no noise.
    """
    if all("correlator" in x for x in results):
        arrays = xr.align(*(x["correlator"] for x in results), exclude=SAMPLE_DIMS)
    else:
        arrays = tuple(x["samples"].isel(E=[0], missing_dims="ignore") for x in results)
    samples = []
    for array in arrays:
        dim = sample_dim(array)
        array = array.isel({d: slice(_SLICES) if d == "t" else 0 for d in array.dims if d != dim})
        rows = np.nan_to_num(array.transpose(dim, ...).values).reshape(array.sizes[dim], 1, -1)
        mean = rows.mean(axis=0)
        samples.append(
            Samples(
                mean, (rows - mean) * (np.ptp(rows, axis=0) > 1e-14 * abs(mean)), dim == "bootstrap"
            )
        )
    if samples[0].mean.shape != samples[1].mean.shape:
        return []
    noisy = ~(samples[0].constant | samples[1].constant)
    samples = [x.only(noisy) for x in samples]
    return samples if noisy.any() and all(x.error.all() for x in samples) else []
