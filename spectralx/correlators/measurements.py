"""Faults that single measurements show and their mean does not: repeats, and a lost sign."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spectralx.solver.autocorrelation import independent_columns, unit_columns

_COINCIDENCE = 1e-4  # the chance of a repeat, above which rounding may have made it
_LISTED_RUNS = 12
# In units of one measurement's spread, the mean of |noise| is 1.3, or 1.9 for complex noise.
_NOISY, _UNBIASED = 2.2, 3.0
_MISSING_NEGATIVES = 12
# log|x| has the skewness -1.5 for real Gaussian x, and -1.1 for complex. A correlator that is
# positive by nature is nearly log-normal, with 0.
_SKEWED, _SKEW_SIGMAS = -0.7, 4.0


@dataclass(frozen=True)
class Repeats:
    """The positions of the rows that equal an earlier one, and of those earlier ones."""

    copies: np.ndarray
    originals: np.ndarray

    @classmethod
    def among(cls, rows: np.ndarray) -> "Repeats | None":
        """Find the repeated rows; None if there are none, or coarse numbers explain them."""
        if not rows.size or np.unique(rows[:, rows.shape[1] // 2]).size == len(rows):
            return None
        _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        if first.size in (1, len(rows)):
            return None
        distinct = [np.unique(column).size for column in rows[first].T]
        if 2 * np.log(len(rows)) - np.log(distinct).sum() > np.log(_COINCIDENCE):
            return None
        earliest = first[which.ravel()]
        copies = np.flatnonzero(earliest != np.arange(len(rows)))
        return cls(copies, earliest[copies])

    @property
    def adjacent(self) -> bool:
        """True if each copy follows its like, as when a Markov chain rejects an update."""
        previous = self.copies - 1
        like_previous = np.r_[False, self.originals[1:] == self.originals[:-1]]
        return bool(
            ((self.originals == previous) | (like_previous & np.isin(previous, self.copies))).all()
        )

    def message(self, dim: str, labels: np.ndarray) -> str:
        runs = np.split(self.copies, np.flatnonzero(np.diff(self.copies) > 1) + 1)
        listed = ", ".join(f"{run[0]}:{run[-1] + 1}" for run in runs)
        remedy = (
            f"corr.drop_isel(config=np.r_[{listed}])"
            if len(runs) <= _LISTED_RUNS
            else "corr.isel(config=~corr.isel(t=1).to_pandas().duplicated().values), on one channel"
        )
        return (
            f"{self.copies.size} of the {labels.size} measurements repeat an earlier one bit for "
            f"bit, as when a job writes its output twice: {dim}={labels[self.copies[0]]} is "
            f"identical to {dim}={labels[self.originals[0]]}. So `stat` is too small. Drop them "
            f"before any resampling, with {remedy}."
            + (
                ' If the chain rejected those updates, keep them and use jackknife("auto").'
                if self.adjacent
                else ""
            )
        )


def modulus(rows: np.ndarray, t: np.ndarray) -> str | None:
    """Return a warning's text if each measurement seems to hold |C|.

    `rows` is (measurement, slice), at the distances `t`. In |C|, slices whose noise is as large as
    their mean never change sign, and yet come close to zero.
    """
    largest = np.abs(rows).max(axis=0)
    rows = rows * np.sign(rows[0, 0]) / np.where(largest > 0, largest, 1)
    if rows.min() < -1e-9:  # a jackknife's rounding may leave less
        return None
    signal = rows.mean(axis=0) / (rows.std(axis=0) + 1e-300)
    noisy = (signal < _NOISY) & ((rows > 1e-9).mean(axis=0) > 0.9)
    if len(rows) * ndtr(-signal[noisy]).sum() < _MISSING_NEGATIVES:
        return None
    logs = np.log(np.maximum(rows[:, noisy], 1e-4 * rows[:, noisy].mean(axis=0)))
    logs = unit_columns(logs - logs.mean(axis=0))
    skewness = np.sqrt(len(rows)) * np.mean((logs**3).sum(axis=0))
    error = np.sqrt(6 / (len(rows) * independent_columns(logs)))
    if skewness > min(_SKEWED, -_SKEW_SIGMAS * error):
        return None
    biased = t[signal < _UNBIASED].min()
    sound = t[(t < biased) & (t > 0)]
    return (
        "Each configuration seems to hold the modulus |C|, or |C|²: its sign never changes, "
        f"although from t={t[noisy].min()} on the noise would change it. That noise then leaves a "
        "floor, which passes for a lighter state. Use the signed measurements."
        + (
            f" Failing that, end before the floor, with t_range=({sound.min()}, {sound.max()})."
            if np.unique(sound).size > 2
            else ""
        )
    )
