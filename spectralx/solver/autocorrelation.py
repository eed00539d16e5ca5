"""The integrated autocorrelation time of a Markov chain, and the bins that it calls for."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

FEWEST_BINS = 10
_WINDOW_FACTOR = 2.0  # Wolff's S, at the value that pyerrors takes
_VARIANCE_LOST = 0.1  # the share of the variance that bins may miss, which is 5% of the error
_RANGES = 8  # of t, among which a slower one is sought
_SLOWER = 2.5  # σ, by which a range must be slower than the whole


def unit_columns(deviations: np.ndarray) -> np.ndarray:
    """The (sample, column) that are finite and fluctuate, each with the norm 1."""
    largest = np.abs(deviations).max(axis=0)
    usable = np.isfinite(largest) & (largest > 0)
    columns = deviations[:, usable] / largest[usable]
    return columns / np.linalg.norm(columns, axis=0)


def independent_columns(columns: np.ndarray) -> float:
    """How many uncorrelated unit columns would hold as much as these do."""
    n, count = columns.shape
    return count**2 / max(np.square(columns.T @ columns).sum() - count**2 / n, count)


def integrated_time(columns: np.ndarray, replicas: Sequence[slice] = (slice(None),)) -> float:
    """τ_int = ½ + Σ_k ρ(k) of unit columns, by the Γ-method (Wolff, arXiv:hep-lat/0306017).

    ρ is averaged over the columns. Noise that is new on each configuration can swamp a slow mode
    on most time slices, so a range of t that is clearly slower takes their place.
    """
    if not columns.size:
        return 0.5
    n, rho = len(columns), _correlation(columns, replicas)
    tau_int, _ = _summed(rho.mean(axis=1), n)
    ranges = np.array_split(rho, min(_RANGES, rho.shape[1]), axis=1)
    by_range = [_summed(some.mean(axis=1), n) for some in ranges]
    return max([tau_int, *(tau for tau, error in by_range if tau - _SLOWER * error > tau_int)])


def bin_size_for(tau_int: float) -> int:
    """Choose the bin size B. For an exponential ρ(k), bins miss (τ - 1/4τ)/B of the variance."""
    return max(1, round((tau_int - 0.25 / tau_int) / _VARIANCE_LOST))


def _correlation(columns: np.ndarray, replicas: Sequence[slice]) -> np.ndarray:
    """ρ as (lag, column), from the pairs of samples that lie within one replica."""
    chains = [columns[replica] for replica in replicas]
    lags = np.arange(max(2, max(map(len, chains)) // 2))
    products, pairs = np.zeros((lags.size, columns.shape[1])), np.zeros(lags.size)
    for chain in chains:
        padded = next_fast_len(len(chain) + lags.size, real=True)
        products += irfft(np.abs(rfft(chain, padded, axis=0)) ** 2, padded, axis=0)[: lags.size]
        pairs += np.maximum(len(chain) - lags, 0)
    return products / np.maximum(pairs, 1)[:, None] * len(columns)


def _summed(rho: np.ndarray, n: int) -> tuple[float, float]:
    """τ_int and its error, in the window W that minimises e^{-W/τ} + 2√(W/n): bias plus noise."""
    window = np.arange(1, rho.size)
    tau_int = np.maximum(0.5 + np.cumsum(rho[1:]), 0.5 + 1e-9)
    decay_time = _WINDOW_FACTOR / np.log((2 * tau_int + 1) / (2 * tau_int - 1))
    noise_wins = np.exp(-window / decay_time) < decay_time / np.sqrt(window * n)
    last = int(np.argmax(noise_wins)) if noise_wins.any() else -1
    # Subtracting the chain's own mean lowers each ρ(k) by about 2τ/n.
    tau = tau_int[last] * (1 + 2 * window[last] / n)
    return float(tau), float(tau * np.sqrt((4 * window[last] + 2) / n))
