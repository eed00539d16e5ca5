"""Whether the samples can measure an error: are they independent, and are there enough?"""

from dataclasses import replace

import numpy as np

from spectralx.solver.covariance import Samples

MIN_SAMPLES = 5
_FEW_SAMPLES = 10
_BIN_PER_TAU = 6  # bins of this many τ_int leave the error under 10% too small


def autocorrelation(samples: Samples) -> float | None:
    """τ_int, pooled over t, if successive jackknife samples are correlated beyond doubt."""
    n = len(samples.deviations)
    if samples.bootstrap or samples.known or n < _FEW_SAMPLES or samples.constant.all():
        return None
    x = _unit_columns(samples)

    def at(lag: int) -> float:
        return float(np.vdot(x[lag:], x[:-lag]) / x.shape[1] + 1 / n)

    if at(1) < 0.15:
        return None
    independent = x.shape[1] ** 2 / max(np.square(x.T @ x).sum() - x.shape[1] ** 2 / n, x.shape[1])
    if at(1) < 3.5 / np.sqrt(n * independent):
        return None
    tau_int, lag = 0.5, 1
    # The window ends by itself, before noise or a slow drift can pile up in the sum.
    while lag < min(n // 4, _BIN_PER_TAU * tau_int) and (correlation := at(lag)) > 0:
        tau_int, lag = tau_int + correlation, lag + 1
    return tau_int


def binning_advice(samples: Samples, tau_int: float, bin_size: int) -> str:
    """Names bins that pass the test. `bin_size` is the present."""
    largest = len(samples.deviations) // _FEW_SAMPLES
    if largest < 2:
        return (
            "Successive samples are autocorrelated, so `stat` may be too small, and they are too "
            "few to be binned any further. The ensemble needs to be longer."
        )
    size = min(round(_BIN_PER_TAU * tau_int), largest)
    while size < largest and autocorrelation(_binned(samples, size)):
        size = min(2 * size, largest)
    # No factor is quoted: that of a result can be a third of that of C(t).
    return (
        "The configurations are autocorrelated, so `stat` may be too small. Bin the original "
        f"configurations, with corr.hlt.jackknife(bin_size={size * bin_size})."
    )


def few_samples(samples: Samples) -> str | None:
    if samples.count < _FEW_SAMPLES:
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


def _unit_columns(samples: Samples) -> np.ndarray:
    x = samples.normalised(by_slice=True).deviations.reshape(len(samples.deviations), -1)
    norm = np.linalg.norm(x, axis=0)
    return x[:, norm > 0] / norm[norm > 0]


def _binned(samples: Samples, size: int) -> Samples:
    bins = len(samples.deviations) // size
    summed = np.add.reduceat(samples.deviations, size * np.arange(bins), axis=0)
    return replace(samples, deviations=summed * bins / (bins - 1))
