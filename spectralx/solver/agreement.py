"""Whether groups of measurements are of one correlator. Each has the shape (row, column)."""

import numpy as np
from scipy.special import stdtrit

from spectralx.solver.autocorrelation import integrated_time, unit_columns

_FALSE_ALARM = 1e-5  # over all columns of a file, for Gaussian noise whose τ_int is known
_FEWEST_ROWS = 3
_LEAST_SHIFT = 0.5  # between two streams, in a row's spread; a smaller one may be a slow mode
_CORRELATION_SIGMAS = 6.0  # 5σ, since successive differences scatter by a fifth more


def paired_means_differ(first: np.ndarray, second: np.ndarray, tests: int) -> bool:
    """Return whether the means differ on the same configurations, as one of so many `tests`."""
    if (n := len(first)) < _FEWEST_ROWS:
        return False
    difference = first - second
    shift = np.abs(difference.mean(axis=0))
    # A shift within the average's own error does no harm, however well it is measured.
    matters = shift > (first + second).std(axis=0) / 2 / np.sqrt(n) + 1e-6 * np.abs(first).mean(
        axis=0
    )
    if not matters.any():
        return False
    independent = _independent_rows(difference)
    error = difference.std(axis=0, ddof=1) / np.sqrt(independent)
    return bool((matters & (shift > _sigmas(independent - 1, tests * shift.size) * error)).any())


def means_differ(first: np.ndarray, second: np.ndarray, tests: int) -> bool:
    """Return whether the means differ, for rows of different configurations."""
    if min(len(first), len(second)) < _FEWEST_ROWS:
        return False
    shift = np.abs(first.mean(axis=0) - second.mean(axis=0))
    variances = [x.var(axis=0, ddof=1) for x in (first, second)]
    matters = shift > _LEAST_SHIFT * np.sqrt(sum(variances) / 2) + 1e-6 * np.abs(first).mean(axis=0)
    if not matters.any():
        return False
    counts = [_independent_rows(x) for x in (first, second)]
    error = np.sqrt(variances[0] / counts[0] + variances[1] / counts[1])
    return bool((matters & (shift > _sigmas(min(counts) - 1, tests * shift.size) * error)).any())


def fluctuate_together(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether equally numbered rows correlate in their steps, which have no slow drift."""
    steps = [np.diff(x, axis=0) for x in (first, second)]
    moving = steps[0].any(axis=0) & steps[1].any(axis=0)
    if len(steps[0]) < 5 or not moving.any():
        return False
    x, y = (unit_columns(step[:, moving]) for step in steps)
    columns = x.shape[1] ** 2 / np.square(x.T @ x).sum()  # how many are independent, at least
    limit = np.tanh(_CORRELATION_SIGMAS / np.sqrt(len(x) * columns - 3))
    return bool(abs(np.vdot(x, y)) / x.shape[1] > limit)


def _independent_rows(rows: np.ndarray) -> float:
    tau_int = integrated_time(unit_columns(rows - rows.mean(axis=0)))
    return max(len(rows) / (2 * tau_int), _FEWEST_ROWS)


def _sigmas(dof: float, tests: int) -> float:
    return -stdtrit(dof, _FALSE_ALARM / tests)
