"""Configurations on which a channel was not measured.

Among measurements they are NaN on every slice. The channel takes its own mean, and its jackknife
sample for such a configuration is that mean. So every channel has the same samples, each with its
own variance, and with its covariance from the configurations that they share.
"""

from dataclasses import dataclass

import numpy as np

from spectralx.errors import InputError
from spectralx.solver.covariance import variance_factor

_AT_THE_MEAN = 1e-13


@dataclass(frozen=True)
class Presence:
    """The samples that have a measurement behind them, in one channel."""

    rows: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, dim: str) -> "Presence":
        """Find the measured rows of (sample, column). Having none is left for others to refuse."""
        absent = np.zeros(len(values), bool)
        if dim == "config":
            absent = np.isnan(values).all(axis=1)
        elif dim == "jackknife":
            absent = _at_the_mean(values[:, np.isfinite(values).all(axis=0)])
        return cls(~absent | absent.all())

    @property
    def complete(self) -> bool:
        return bool(self.rows.all())

    @property
    def gap(self) -> int:
        """The usual distance between two measured samples."""
        return int(np.median(np.diff(np.flatnonzero(self.rows)))) if self.rows.sum() > 1 else 1

    @property
    def stretch(self) -> float:
        """The factor from deviations in this channel's own jackknife to those in that of all."""
        present, every = (variance_factor(n, False) for n in (self.rows.sum(), self.rows.size))
        return float(np.sqrt(present / every)) if present else 1.0

    def measured(self, values: np.ndarray, dim: str) -> np.ndarray:
        """The samples that this channel would have had alone."""
        if self.complete:
            return values
        if dim == "config":
            return values[self.rows]
        mean = values[~self.rows][0]
        return mean + (values[self.rows] - mean) / self.stretch

    def spread_over_all(self, samples: np.ndarray) -> np.ndarray:
        """Undo `measured`, for jackknife samples along the first axis."""
        if self.complete:
            return samples
        mean = samples.mean(axis=0)
        filled = np.repeat(mean[None], self.rows.size, axis=0)
        filled[self.rows] += (samples - mean) * self.stretch
        return filled


COMPLETE = Presence(np.ones(1, bool))


def in_any(each: list[Presence]) -> Presence:
    return (
        COMPLETE if any(x.complete for x in each) else Presence(np.any([x.rows for x in each], 0))
    )


def _at_the_mean(values: np.ndarray) -> np.ndarray:
    """Mark two or more equal rows at the mean, or near it, as after a smooth function."""
    absent = np.zeros(len(values), bool)
    if not values.size or np.unique(values[:, values.shape[1] // 2]).size == len(values):
        return absent
    deviations = np.abs(values - values.mean(axis=0))
    distance = (
        deviations / (deviations.max(axis=0) + _AT_THE_MEAN * np.abs(values[0]) + 1e-300)
    ).max(axis=1)
    alike = (values == values[distance.argmin()]).all(axis=1)
    return (
        alike
        if alike.sum() > 1 and distance.min() < 0.1 * distance[~alike].min(initial=np.inf) + 0.01
        else absent
    )


def jackknife_samples(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Samples from measurements (..., t, config), of which each leaves out one bin.

    With m measurements in b of the B bins, and the sum S of a bin's deviations from their mean, a
    sample deviates by -S/m·√(b/(b - 1))·√(B/(B - 1)).
    """
    present = _present(values)
    mean, deviations = _about_own_mean(values, present)
    if starts.size < values.shape[-1]:
        deviations = np.add.reduceat(deviations, starts, axis=-1)
    filled = np.logical_or.reduceat(present, starts, axis=-1).sum(axis=-1, keepdims=True)
    if filled.min() < 2:
        raise InputError(
            "A channel was measured in only one bin, so it has no error. Use smaller bins, or "
            "leave it out."
        )
    factor = np.sqrt(filled / (filled - 1) * starts.size / (starts.size - 1))
    with np.errstate(invalid="ignore"):
        deviations *= -factor / present.sum(axis=-1, keepdims=True)
    return np.add(deviations, mean, out=deviations)


def filled_for_bootstrap(values: np.ndarray) -> np.ndarray:
    """Measurements (..., t, config) without gaps, which have the same mean with the same error."""
    present = _present(values)
    if present.all():
        return values
    mean, deviations = _about_own_mean(values, present)
    return mean + deviations * (present.shape[-1] / present.sum(axis=-1, keepdims=True))


def _present(values: np.ndarray) -> np.ndarray:
    absent = np.isnan(values).all(axis=-2, keepdims=True)
    return ~absent | absent.all(axis=-1, keepdims=True)


def _about_own_mean(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore", over="ignore"):  # the gate names an inf, if it is ever used
        if present.all():
            mean = values.mean(axis=-1, keepdims=True)
            return mean, values - mean
        mean = values.mean(axis=-1, keepdims=True, where=present)
        return mean, np.where(present, values - mean, 0)
