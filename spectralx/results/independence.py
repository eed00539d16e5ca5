"""Whether two results that are said to be on different ensembles are in fact on one."""

from functools import cache, cached_property, lru_cache

import numpy as np
import xarray as xr
from scipy.special import chdtr

from spectralx.estimate.origin import origin_of
from spectralx.estimate.published import is_published
from spectralx.interfaces.dimensions import sample_dim
from spectralx.results.result import Result
from spectralx.solver.autocorrelation import unit_columns
from spectralx.solver.covariance import Samples, shrunk_noise

_SLICES = 16  # of a correlator that are compared; later ones add noise, and no certainty
_TOO_CLOSE = 1e-7  # the chance that two independent ensembles agree so well
_FEWEST_BINS = 16  # with fewer, independent samples are often strongly correlated by chance
_SIGMAS = 5  # by which a correlation must exceed chance


class Fluctuations:
    """A few columns of one ensemble's samples: of its correlator, or else of its result.

    Each pair of ensembles is compared, so all that needs only one of them is computed once.
    """

    def __init__(self, samples: xr.DataArray, correlator: xr.DataArray | None) -> None:
        self._samples, self._correlator = samples, correlator
        self._slices = () if correlator is None else tuple(correlator["t"].values.tolist())
        self._configurations = origin_of(samples).configurations
        self._is_chain = sample_dim(samples) != "bootstrap" and not is_published(samples)
        self._columns = cache(self._computed_columns)

    @classmethod
    def of(cls, result: Result) -> "Fluctuations":
        samples = result.estimate.labelled(result.estimate.samples)
        correlator = result.dataset.get("correlator") if "t" in result.dataset.dims else None
        return cls(samples, correlator)

    def are_same_data(self, other: "Fluctuations") -> bool:
        """Return whether the means agree too well, also under other bins or another `a`."""
        if not (both := self._comparable(other)):
            return False
        x, y = both
        if x.is_centred:  # then the means agree by construction
            return False
        distance = x.whitening @ (x.samples.mean - y.samples.mean)[0]
        chi2 = distance @ distance / (1 + np.mean(y.error / x.error) ** 2)
        return bool(chdtr(distance.size, chi2) < _TOO_CLOSE)

    def move_with(self, other: "Fluctuations") -> bool:
        """Return whether they fluctuate together, as two measurements on one chain do."""
        on_one_list = self._configurations == other._configurations
        if not (on_one_list and self._is_chain and other._is_chain):
            return False
        if not (both := self._comparable(other)):
            return False
        n = min(len(x.samples.deviations) for x in both)
        x, y = (x.in_bins(n) for x in both)
        return n >= _FEWEST_BINS and abs(np.vdot(x, y)) / x.shape[1] > min(
            0.9, _SIGMAS / np.sqrt(n)
        )

    def _comparable(self, other: "Fluctuations") -> list["_Columns"]:
        """Return the columns that both have, and in which both have noise. There may be none."""
        t = _common_slices(self._slices, other._slices)
        both = [x._columns(t) for x in (self, other)]
        if both[0].is_noisy.shape != both[1].is_noisy.shape:
            return []
        if not (both[0].all_noisy and both[1].all_noisy):
            noisy = both[0].is_noisy & both[1].is_noisy
            both = [_Columns(x.samples.only(noisy)) for x in both] if noisy.any() else []
        return both if all(x.all_noisy for x in both) else []

    def _computed_columns(self, t: tuple[int, ...]) -> "_Columns":
        array = (
            self._correlator.sel(t=list(t)) if t and self._correlator is not None else self._samples
        )
        dim = sample_dim(array)
        first = array.variable.isel({d: 0 for d in array.dims if d not in (dim, "t")})
        rows = np.nan_to_num(first.transpose(dim, ...).values).reshape(array.sizes[dim], 1, -1)
        mean = rows.mean(axis=0)
        deviations = (rows - mean) * (np.ptp(rows, axis=0) > 1e-14 * abs(mean))
        return _Columns(Samples(mean, deviations, dim == "bootstrap"))


class _Columns:
    """Some samples, with what the comparisons need of them."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.error, self.is_noisy = samples, samples.error, ~samples.constant
        self.all_noisy = bool(self.is_noisy.all() and self.error.all())
        self.is_centred = bool((abs(samples.mean) < _TOO_CLOSE * self.error).all())
        self.in_bins = cache(self._binned)

    @cached_property
    def whitening(self) -> np.ndarray:
        return shrunk_noise(self.samples, hold_out=False).whitening

    def _binned(self, bins: int) -> np.ndarray:
        deviations = self.samples.deviations[:, 0]
        return unit_columns(np.add.reduceat(deviations, len(deviations) // bins * np.arange(bins)))


@lru_cache
def _common_slices(first: tuple[int, ...], other: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted({*first} & {*other})[:_SLICES])
