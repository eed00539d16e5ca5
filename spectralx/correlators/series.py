"""The gate's work on the numbers of one case: resampling, folding and the checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from spectralx.correlators.folding import Fold, Mirror
from spectralx.correlators.measurements import Repeats, modulus
from spectralx.correlators.missing import COMPLETE, Presence
from spectralx.errors import InputError
from spectralx.execution.job import Doubts
from spectralx.flags import Flag
from spectralx.solver import sampling
from spectralx.solver.covariance import Samples

_ROUNDING = 2e-15


@dataclass(frozen=True)
class Admitted:
    """One case, resampled and folded."""

    samples: Samples
    doubts: Doubts
    exact: np.ndarray | None = None  # a noise-free correlator, as (component, t) fractions
    presence: Presence = COMPLETE  # `samples` has only those

    def among(self, presence: Presence) -> Samples:
        """Return the case's samples, spread over the rows on which other channels are present."""
        if self.presence.complete:
            return self.samples
        its_rows = Presence(
            self.presence.rows[presence.rows] if not presence.complete else self.presence.rows
        )
        return replace(self.samples, deviations=its_rows.spread_over_all(self.samples.deviations))


@dataclass(frozen=True)
class Series:
    """How to read the (sample, t) numbers of one case."""

    fold: Fold
    period: int | None
    parity: int
    raw_t: np.ndarray
    sample_dim: str
    sample_labels: np.ndarray
    place_in_chain: np.ndarray  # of each sample
    n_config: int | None
    bin_size: int
    published: bool  # a mean with its covariance
    mismatch: str | None
    is_complex: bool
    where: str

    @property
    def t(self) -> np.ndarray:
        return self.fold.t

    def admit(self, values: np.ndarray) -> Admitted:
        values = values.reshape(values.shape[-2:])
        if values.dtype == object:
            return self._admit_exact(values[0])
        presence = self._presence(values)
        if presence.complete:
            return self._admit_measured(values)
        alone = replace(
            self,
            sample_labels=self.sample_labels[presence.rows],
            place_in_chain=self.place_in_chain[presence.rows],
            bin_size=self.bin_size * presence.gap,
        )
        admitted = alone._admit_measured(presence.measured(values, self.sample_dim))
        return replace(admitted, presence=presence)

    def _presence(self, values: np.ndarray) -> Presence:
        presence = COMPLETE if self.published else Presence.of(values, self.sample_dim)
        if not presence.complete and (count := presence.rows.sum()) < sampling.MIN_SAMPLES:
            raise InputError(
                f"The correlator{self.where} was measured in only {count} of the {len(values)} "
                f"samples, where an error estimate needs at least {sampling.MIN_SAMPLES}. Use "
                "smaller bins, or leave it out."
            )
        return presence

    def require_usable(self, values: np.ndarray) -> None:
        """Refuse what `admit` and `require_noise` would, at less cost."""
        self.require_noise(self.folded(self._presence(values).measured(values, self.sample_dim)))

    def _admit_measured(self, values: np.ndarray) -> Admitted:
        samples = self.folded(values)
        chain = replace(samples, deviations=samples.deviations[np.argsort(self.place_in_chain)])
        tau_int = sampling.autocorrelation(chain)
        finite = np.isfinite(values).all(axis=0)
        unfolded = self._samples(values[:, finite])
        mirror = Mirror(self.raw_t[finite], unfolded.normalised(), 2 * (tau_int or 0.5))
        lopsided = sampling.with_scatter_first(
            mirror.doubt(self.period, self.parity, self.t), samples, self.t
        )
        doubts = {
            Flag.MISMATCHED_SAMPLES: self.mismatch,
            Flag.ANSATZ_MISMATCH: lopsided and f"The data do not fit the ansatz. {lopsided}",
            Flag.AUTOCORRELATED: tau_int and sampling.binning_advice(chain, tau_int, self.bin_size),
            Flag.FEW_SAMPLES: sampling.few_samples(samples),
        }
        if self.sample_dim != "bootstrap" and not self.published:
            doubts |= self._of_measurements(values)
        return Admitted(samples, self.located(doubts))

    def _of_measurements(self, values: np.ndarray) -> dict[Flag, str | None]:
        rows = values[:, np.r_[self.fold.first, self.fold.second]]
        doubts: dict[Flag, str | None] = {}
        if repeats := Repeats.among(rows[:, : self.t.size]):
            # Bins treat repeats of a neighbour correctly, whatever made them.
            flag = Flag.AUTOCORRELATED if repeats.adjacent else Flag.REPEATED
            doubts[flag] = repeats.message(self.sample_dim, self.sample_labels)
        if self.sample_dim == "jackknife":
            rows = rows.mean(axis=0) + (1 - len(rows)) * (rows - rows.mean(axis=0))
        if not (self.is_complex and rows.imag.any()):
            doubts[Flag.MODULUS] = modulus(rows.real, np.tile(self.t, 2))
        return doubts

    def folded(self, values: np.ndarray) -> Samples:
        used = np.union1d(self.fold.first, self.fold.second)
        bad = np.argwhere(~np.isfinite(values[:, used]))
        if bad.size:
            sample, column = bad[0][0], used[bad[0][1]]
            raise InputError(
                f"The correlator{self.where} has {values[sample, column]} at {self.sample_dim}="
                f"{self.sample_labels[sample]}, t={self.raw_t[column]} ({len(bad)} NaN or inf in "
                "all). Drop that configuration, or leave the slice out with t_range. One that was "
                "not measured must be NaN on every slice."
            )
        if np.abs(values[:, used]).max() > np.finfo(float).max / 2 / len(values):
            raise InputError(
                f"The correlator{self.where} is too large for float64 to sum. Rescale it."
            )
        return self._samples(np.add(*self.fold.halves(values, self.parity)) / 2)

    def require_noise(self, samples: Samples) -> None:
        """Refuse samples by whose covariance an analysis could not weigh the slices."""
        size, constant = np.abs(samples.mean).max(axis=0), samples.constant
        if constant.all():
            raise InputError(
                f"The correlator{self.where} has zero variance at every slice. Check `parity` if "
                "it is folded. For a mean with errors, use sx.correlator(mean, covariance=matrix); "
                "for a noise-free correlator, mpmath numbers."
            )
        if (lost := samples.lost).any() and constant[lost].any():
            first = np.argmax(lost)
            earlier = f"t_range=({self.t[0]}, {self.t[first - 1]})"
            remedy = "Leave that slice out with t_range or drop_sel"
            if first:
                at_boundary = f"{remedy}; or, at an open boundary, end before it, with {earlier}"
                remedy = f"End earlier, with {earlier}" if lost[-1] else at_boundary
            raise InputError(
                f"The correlator{self.where} has zero variance at t={self.t[lost & constant][0]}, "
                f"where it is unset, on a boundary or lost to rounding. {remedy}."
            )
        largest = np.maximum(size, np.abs(samples.deviations).max(axis=(0, 1)))
        if largest.max() > 1e100 or largest.min() < 1e-130:
            raise InputError(
                f"The correlator{self.where} runs from {largest.max():.1e} to {largest.min():.1e}, "
                "so its covariance leaves float64's range. Rescale it, or end t_range earlier."
            )

    def located(self, doubts: dict[Flag, Any]) -> Doubts:
        suffix = self.where and f" Found{self.where}."
        return {flag: message + suffix for flag, message in doubts.items() if message}

    @contextmanager
    def explaining(self, admitted: Admitted) -> Iterator[None]:
        """Make a refusal name its case, or yield to a fault that the gate has seen."""
        try:
            yield
        except InputError as error:
            location = "" if self.where in str(error) else f" Found{self.where}."
            cause = admitted.doubts.get(Flag.ANSATZ_MISMATCH, f"{error}{location}")
            raise InputError(cause) from None

    def _samples(self, values: np.ndarray) -> Samples:
        values = np.stack([values.real, values.imag] if self.is_complex else [values], axis=1)
        mean = values.mean(axis=0)
        deviations = values - mean
        deviations *= np.ptp(values, axis=0) > _ROUNDING * np.abs(mean)
        if self.sample_dim == "config":
            deviations /= 1 - len(values)
        return Samples(
            mean, deviations, self.sample_dim == "bootstrap", self.n_config, self.published
        )

    def _admit_exact(self, values: np.ndarray) -> Admitted:
        parts = ("real", "imag") if self.is_complex else ("real",)
        exact = np.array([[_fraction(x, part) for x in values] for part in parts])
        folded = np.add(*self.fold.halves(exact, self.parity)) / 2
        mean = folded.astype(float)
        return Admitted(Samples(mean, np.zeros((1, *mean.shape))), {}, folded)


def _fraction(number: Any, part: str) -> Fraction:
    sign, mantissa, exponent, _ = getattr(number, part)._mpf_
    return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)
