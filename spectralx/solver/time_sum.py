"""Σ_t e^{Et} C(t), and a bound on what its finite range gets wrong."""

import numpy as np
from scipy.special import exprel

from spectralx.solver.covariance import Samples

_CLEAR_SLOPE, _CLEAR_RISE = 3, 4  # in σ
_FASTER = 1.3


def time_sum(
    samples: Samples,
    t: np.ndarray,
    E: np.ndarray,
    threshold: float,
    period: int | None,
    parity: int,
) -> dict[str, np.ndarray]:
    """The samples as (sample, part, E), and their value and errors as (part, E)."""
    growth = np.exp(np.outer(t, E))
    fluctuations = samples.deviations @ growth
    value = samples.mean @ growth
    stat = np.sqrt(samples.variance_factor * np.square(fluctuations).sum(axis=0))
    syst = _truncation(samples, t, E, threshold, period, parity)
    solution = {"samples": value + fluctuations, "value": value, "stat": stat, "syst": syst}
    solution["error"] = np.hypot(stat, syst)
    if len(value) == 2:
        return solution
    return {name: np.concatenate([x, np.zeros_like(x)], axis=-2) for name, x in solution.items()}


def _over_threshold_state(
    t: np.ndarray, threshold: float, period: int | None, parity: int
) -> np.ndarray:
    """The factor from C(t) to f(t), scaled to the forward term at the last slice."""
    backward = np.exp(-threshold * (period - 2 * t)) if period else np.zeros(t.size)
    return np.exp(-threshold * (t[-1] - t)) / (1 + parity * backward)


def outlasts_threshold(
    samples: Samples, t: np.ndarray, threshold: float, period: int | None, parity: int
) -> bool:
    """Return whether f(t) grows ever faster at the end, as no state above threshold makes it."""
    step = t.size // 8 * 2  # even, so that oscillating states keep their sign
    at = t.size - 1 - step * np.arange(3)
    to_f = _over_threshold_state(t, threshold, period, parity)[at]
    f, deviations = samples.mean[:, at] * to_f, samples.deviations[..., at] * to_f
    # Both f and its rise must grow by the factor _FASTER over the last step.
    tests = np.array([[1, -1 - _FASTER, _FASTER], [1, -_FASTER, 0]]).T
    error = np.sqrt(samples.variance_factor * np.square(deviations @ tests).sum(axis=0))
    return bool(step and (np.sign(f[:, :1]) * (f @ tests) > _CLEAR_RISE * error).all(axis=1).any())


def _truncation(
    samples: Samples,
    t: np.ndarray,
    E: np.ndarray,
    threshold: float,
    period: int | None,
    parity: int,
) -> np.ndarray:
    """Bound the error of the sum's finite range.

    The tail is f(t)·e^{-E* t}, where f lies between a constant and its last straight line. That
    holds for a ρ of one sign, and where two states cancel at the last slice. A periodic correlator
    also adds backward terms.
    """
    last, to_f = t[-1], _over_threshold_state(t, threshold, period, parity)
    f, deviations = samples.mean * to_f, samples.deviations * to_f

    def error(x: np.ndarray) -> np.ndarray:
        return np.sqrt(samples.variance_factor * np.square(x).sum(axis=0))

    slope = np.zeros(len(f))
    for back in 2 ** np.arange(np.log2(t.size / 2 + 0.5)).astype(int)[::-1]:  # the nearest wins
        change = f[:, -1] - f[:, -1 - back]
        clear = np.abs(change) > _CLEAR_SLOPE * error(
            deviations[..., -1] - deviations[..., -1 - back]
        )
        slope = np.where(clear, change / back, slope)
    size = np.hypot(f[:, -1], error(deviations[..., -1]))[:, None]
    level = 1 / np.expm1(threshold - E)  # Σ_k e^{-(E* - E)k}, and level·(1 + level) has a factor k
    tail = np.maximum(size, np.abs(f[:, -1:] + slope[:, None] * (1 + level))) * level
    tail *= np.exp(E * last)
    if not period:
        return tail
    # Σ_t e^{Et} e^{-E*(period - t)}, summed from its larger end.
    rate = threshold + E
    largest = np.exp(np.maximum(rate * last, rate * t[0]) - threshold * (period - last))
    wrapped = size * largest * t.size * exprel(-abs(rate) * t.size) / exprel(-abs(rate))
    return np.maximum(tail, wrapped) if parity > 0 else tail + wrapped
