"""Whether the samples can measure an error: are they independent, and are there enough?"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from spectralx.solver.autocorrelation import (
    FEWEST_BINS,
    bin_size_for,
    independent_columns,
    integrated_time,
    unit_columns,
)
from spectralx.solver.covariance import Samples, given_noise

MIN_SAMPLES = 5
# Neighbours count as correlated above this coefficient, and this many σ. Together they raise a
# false alarm on about one ensemble in a thousand.
_CORRELATED, _SIGMAS = 0.15, 3.5
# A covariance whose errors are too small by 3 makes a result's 4 to 7 times as large.
_OTHER_ERRORS = 2.5
_TERMS, _FEWEST_SLICES = 8, 8  # exponentials that follow any correlator to its noise; for two
_RATES = np.sinh(np.linspace(-6, 6, 1001)) / 40  # of decay or growth, up to 5 for each slice
# A fit absorbs most of a correlated noise. With this factor in χ², three in four synthetic sets of
# jackknife samples are named at 13 slices, and no measurements at any number.
_ABSORBED = 16
_ROUGH = 4  # in σ, where sound data have about 1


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


def other_covariance(covariance: str | np.ndarray, samples: Samples) -> str | None:
    """Return a warning's text if a given covariance is far from that of the samples.

    With W Cov Wᵀ = 1, each component of W·(mean) has the error 1 if they agree.
    """
    if isinstance(covariance, str) or samples.constant.all():
        return None
    whitened = samples.deviations @ given_noise(covariance, samples).whitening.T
    errors = replace(samples, deviations=whitened).error[~samples.constant]
    larger, smaller = 1 / np.median(errors), np.sqrt(np.mean(errors**2))
    if max(larger, smaller) < _OTHER_ERRORS * (1 + 2 / np.sqrt(samples.count)):
        return None
    size = f"{larger:.2g} times as large" if larger > smaller else f"{smaller:.2g} times too small"
    return (
        "`covariance` is far from the samples' own: for some slices, or sums of them, its errors "
        f"are {size}. So the slices are weighed wrongly, and the result's error may be far off. "
        "Give the covariance of the mean, which is that of n measurements over n, or use "
        'covariance="auto".'
    )


def too_little_scatter(samples: Samples, t: ArrayLike) -> str | None:
    """Name resampled rows as the cause of a misfit, if the mean is as rough as they would make it.

    Jackknife samples scatter n - 1 times less than measurements, and bootstrap samples √n times.
    """
    n = samples.count
    if samples.known or samples.bootstrap or (samples.error > 0).sum() < _FEWEST_SLICES:
        return None
    # Few slices, or some with gaps, fix too few exponentials; but they may fix a positive sum.
    roughness = min(_roughness(samples), _roughness_if_positive(samples, np.asarray(t)))
    if not max(_ROUGH, np.sqrt(n) / 4) < roughness < 10 * n:
        return None
    return (
        f"The mean is {roughness:.0f} times as rough in t as its errors allow, as when jackknife "
        "or bootstrap samples are taken for measurements: they scatter too little. If the rows are "
        'such, say so, with samples="jackknife" or "bootstrap" in sx.read, or with '
        'dims=("jackknife", "t") in sx.correlator.'
    )


def _roughness(samples: Samples) -> float:
    """Return by how many σ the mean typically misses any sum of p exponentials.

    Such a sum obeys C(t) = Σ_j a_j C(t + j), j = 1 … p, whatever its energies and signs.
    """
    part = np.abs(samples.mean).sum(axis=1).argmax()
    terms = min(_TERMS, (samples.mean.shape[-1] - 3) // 2)
    mean = sliding_window_view(samples.mean[part], terms + 1)
    deviations = sliding_window_view(samples.deviations[:, part], terms + 1, axis=1)
    size = np.abs(deviations).mean(axis=(0, 2)) + np.finfo(float).tiny
    scaled = mean / size[:, None]
    recurrence = np.r_[-1, np.linalg.lstsq(scaled[:, 1:], scaled[:, 0], rcond=None)[0]]
    error = np.sqrt(samples.variance_factor) * np.linalg.norm(deviations @ recurrence, axis=0)
    pulls = np.abs(mean @ recurrence) / np.where(error > 0, error, np.inf)
    # The median of |pull| is 0.67 for Gaussian noise, of which the fit absorbs a share.
    return float(np.median(pulls) / 0.67 / np.sqrt(1 - terms / len(mean)))


def _roughness_if_positive(samples: Samples, t: np.ndarray) -> float:
    """Return by how many σ the mean typically misses any Σ_j A_j e^{-E_j t} of one sign."""
    part, noisy = np.abs(samples.mean).sum(axis=1).argmax(), samples.error > 0
    pulls = samples.mean[part, noisy] / samples.error[noisy]
    logs = -np.outer(t[noisy], _RATES) - np.log(samples.error[noisy, None])
    states = np.exp(logs - logs.max(axis=0))
    try:
        _, miss = nnls(states, pulls * np.sign(pulls.sum()), maxiter=10 * _RATES.size)
    except RuntimeError:  # it has not converged
        return np.inf
    return float(miss * np.sqrt(_ABSORBED / pulls.size))


def with_scatter_first(doubt: str | None, samples: Samples, t: ArrayLike) -> str | None:
    """Put the cause that `too_little_scatter` names, if any, before that of a misfit."""
    cause = doubt and too_little_scatter(samples, t)
    return f"{cause} If they are measurements: {doubt}" if cause else doubt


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
