"""Whether the samples can measure an error: are they independent, and are there enough?"""

import numpy as np

from spectralx.solver.autocorrelation import (
    FEWEST_BINS,
    bin_size_for,
    independent_columns,
    integrated_time,
    unit_columns,
)
from spectralx.solver.covariance import Samples

MIN_SAMPLES = 5
# Neighbours count as correlated above this coefficient, and this many σ. Together they raise a
# false alarm on about one ensemble in a thousand.
_CORRELATED, _SIGMAS = 0.15, 3.5


def autocorrelation(samples: Samples) -> float | None:
    """τ_int, if successive jackknife samples are correlated beyond doubt."""
    if samples.bootstrap or samples.known or len(samples.deviations) < FEWEST_BINS:
        return None
    columns = _columns(samples)
    return integrated_time(columns) if _neighbours_correlate(columns) else None


def binning_advice(samples: Samples, tau_int: float, present_size: int) -> str:
    """Return advice that names a bin size which passes the test for autocorrelation."""
    largest = len(samples.deviations) // FEWEST_BINS
    if largest < 2:
        return (
            "Successive samples are autocorrelated, so `stat` may be too small, and they are too "
            "few to be binned any further. The ensemble needs to be longer."
        )
    size, columns = min(max(bin_size_for(tau_int), 2), largest), _columns(samples)
    while size < largest and _neighbours_correlate(_binned(columns, size)):
        size = min(2 * size, largest)
    # No factor is quoted: that of a result can be a third of that of C(t).
    return (
        "The configurations are autocorrelated, so `stat` may be too small. Bin the original "
        f"configurations, with corr.hlt.jackknife(bin_size={size * present_size}). "
        'Or let jackknife("auto") find one size for all channels.'
    )


def few_samples(samples: Samples) -> str | None:
    if samples.count < FEWEST_BINS:
        return (
            f"With only {samples.count} samples the errors are themselves uncertain. Use more, or "
            "bin less."
        )
    return None


def too_few_for_plain_covariance(samples: Samples) -> str | None:
    if samples.count < 2 * (n_t := samples.mean.shape[-1]):
        return (
            f'With {samples.count} samples for {n_t} time slices, covariance="sample" gives errors '
            'that are far too small. Use covariance="auto", or a shorter t_range.'
        )
    return None


def _neighbours_correlate(columns: np.ndarray) -> bool:
    n, count = columns.shape
    if not count:
        return False
    rho = np.vdot(columns[1:], columns[:-1]) / count + 1 / n  # 1/n is lost with the mean
    return rho > _CORRELATED and rho > _SIGMAS / np.sqrt(n * independent_columns(columns))


def _columns(samples: Samples) -> np.ndarray:
    return unit_columns(samples.deviations.reshape(len(samples.deviations), -1))


def _binned(columns: np.ndarray, size: int) -> np.ndarray:
    return unit_columns(np.add.reduceat(columns, size * np.arange(len(columns) // size), axis=0))
