"""Whether a correlator fits the ansatz, and if not, the likeliest reason.

Each reason is a change to the analysis. The one that is named passes the check, and has the
largest evidence, with any slice that it leaves out counted as known only in size. If it does leave
slices out, one that passes with all of them is named too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spectralx.solver.basis import NormedBasis
from spectralx.solver.covariance import Noise, Samples
from spectralx.solver.factorisation import Factors, factorise
from spectralx.solver.frame import frame
from spectralx.solver.sampling import with_scatter_first
from spectralx.solver.tradeoff import evidence, log_likelihood

_EXCESS_VARIANCE = 1e3
_EXCESS_CHI2 = 10  # per time slice
_DECISIVE_GAIN = 7  # in log likelihood
_LOWER = 0.8  # E_th, as a test
_FEWEST_SLICES = 4
_CLEAR, _STEEPER = 5, 1.3  # in σ, and a factor
_CONSTANT = 2  # the prior width of a constant, in the size of the last slices


NO_FERMIONS = "A fermion's thermal G(τ), whose ρ has ω < 0 too, is not supported."


def rises_again(samples: Samples) -> bool:
    size, error = np.linalg.norm(samples.mean, axis=0), samples.error
    return bool(size[-1] - _CLEAR * error[-1] > size[size.size // 3 :].min())


def natural_variance(basis: NormedBasis, samples: Samples) -> float:
    """∫ρ² of the smallest density that could make the correlator's leading slices."""
    error = samples.error**2
    power = np.square(samples.mean).sum(axis=0) + error
    leading = np.argsort(-power, kind="stable")[:3]
    first = leading[0]
    needed = (power[leading] / np.square(frame(basis).R[:, leading]).sum(axis=0)).max()
    if first + 1 < power.size and power[first + 1] > 100 * error[first + 1]:
        # States far above E_th need more weight to make the same slice.
        decay = np.log(power[first] / power[first + 1]) / (basis.t[first + 1] - basis.t[first])
        energy = np.clip(decay / 2, basis.E_th, basis.E_th + 2)
        needed = max(needed, power[first] * np.exp(energy * (2 * basis.t[first] - basis.alpha)))
    return float(needed)


@dataclass(frozen=True)
class Hypothesis:
    """The claim that samples are C(t) = ∫dω ρ(ω) b_t(ω), with a white ρ of a natural size."""

    basis: NormedBasis
    samples: Samples
    root: np.ndarray  # lower triangular; Cov = root rootᵀ

    @classmethod
    def of(cls, basis: NormedBasis, samples: Samples, shrunk: Noise) -> "Hypothesis":
        return cls(basis.flat(), samples, lapack.dtrtri(shrunk.whitening, lower=True)[0])

    def only(self, keep: slice) -> "Hypothesis":
        root = np.asarray(np.linalg.qr(self.root[keep].T, mode="r")).T
        return Hypothesis(replace(self.basis, t=self.basis.t[keep]), self.samples.only(keep), root)

    def within(self, **changes: Any) -> "Hypothesis":
        return replace(self, basis=replace(self.basis, **changes))

    @cached_property
    def natural(self) -> float:
        return natural_variance(self.basis, self.samples)

    @cached_property
    def _root_of_rest(self) -> np.ndarray:
        """The root of the covariance of all that is not ρ: the noise, and any constant."""
        if not self.basis.constant:
            return self.root
        tail = self._size[-1 - len(self.root) // 4 :]
        constant = np.full(len(self.root), _CONSTANT * tail.max())
        return np.asarray(np.linalg.qr(np.vstack([self.root.T, constant]), mode="r")).T

    @cached_property
    def factors(self) -> Factors:
        noise = Noise(lapack.dtrtri(self._root_of_rest, lower=True)[0])
        return factorise(frame(self.basis).R, noise, self.samples.mean)

    @cached_property
    def tau(self) -> float:
        return evidence(self.factors, 10 * _EXCESS_VARIANCE * self.natural)

    @cached_property
    def score(self) -> float:
        """The log of the evidence, over that of knowing only each slice's size."""
        ratio = np.abs(np.diag(self._root_of_rest)) / self._size
        return float(log_likelihood(self.factors, self.tau) - (np.log(ratio) - 0.5).sum())

    @cached_property
    def _size(self) -> np.ndarray:
        return np.linalg.norm(np.vstack([self.samples.mean, self.root.T]), axis=0)

    def holds(self) -> bool:
        """Return whether the data fit without a huge ρ, a lower E_th or fewer slices."""
        variance = 1 + self.tau * self.factors.modes.s**2
        chi2 = (np.square(self.factors.mean).sum(axis=0) / variance).mean()
        if self.tau > _EXCESS_VARIANCE * self.natural or chi2 > _EXCESS_CHI2:
            return False
        rivals = self.within(E_th=_LOWER * self.basis.E_th).score, self.scores_by_end().max()
        return max(rivals) < self.score + _DECISIVE_GAIN

    def scores_by_end(self) -> np.ndarray:
        """`score` for the first 1, 2, ... slices, as each is predicted from those before it."""
        scores = []
        for tau in self.tau * 30.0 ** -np.arange(3):
            stacked = (
                np.vstack([np.sqrt(tau) * frame(self.basis).R, self._root_of_rest.T]) / self._size
            )
            total = np.asarray(np.linalg.qr(stacked, mode="r"))
            surprise = solve_triangular(total.T, (self.samples.mean / self._size).T, lower=True)
            each = (1 - np.square(surprise).sum(axis=1)) / 2 - np.log(np.abs(np.diag(total)))
            scores.append(np.cumsum(each))
        return np.max(scores, axis=0)


def mismatch(given: Hypothesis, unit: float) -> str | None:
    """Name the likeliest cause of a misfit. `unit` takes user's energies to lattice units."""
    if given.holds():
        return None
    ranked = sorted(_remedies(given, unit), key=lambda remedy: -remedy[0].score)
    if _falls_away(given) and any(
        x.basis.t[-1] < given.basis.t[-1] and x.holds() for x, _ in ranked
    ):
        # Light states of both signs can follow a boundary, but a true one would flatten the tail.
        ranked = [x for x in ranked if x[0].basis.E_th == given.basis.E_th]
    best, cause = (
        ranked[0] if ranked else (given, "unknown. Check the threshold against the effective mass.")
    )
    rivals = (x for x in ranked if x[0].score > best.score - _DECISIVE_GAIN and x[0].holds())
    best, cause = next(
        rivals, (best, f"{cause} That does not explain all: look at the effective mass.")
    )

    def another_cause(its_basis: Callable[[NormedBasis], bool], merit: str = "") -> str:
        fitting = (text for x, text in ranked if its_basis(x.basis) and x.holds())
        return next((f" Another cause that fits{merit} is {text}" for text in fitting), "")

    # Leaving slices out is cheap in evidence, so it can win against the true cause.
    if best.basis.t != given.basis.t:
        cause += another_cause(lambda basis: basis.t == given.basis.t, ", and keeps every slice,")
    # A constant is the end of ever lighter states, so the data may not tell it from one.
    if best.basis.E_th < given.basis.E_th and not given.basis.constant:
        cause += another_cause(lambda basis: basis.constant)
    if best.basis.constant and not given.basis.constant:
        cause += another_cause(lambda basis: basis.E_th < given.basis.E_th)
    if given.basis.period is None and rises_again(given.samples):
        cause += f" {NO_FERMIONS}"
    doubt = with_scatter_first(f"The likeliest cause is {cause}", given.samples, given.basis.t)
    return f"The data do not fit the ansatz C(t) = ∫dω ρ(ω) b_t(ω). {doubt}"


def _falls_away(given: Hypothesis) -> bool:
    """Return whether C keeps its sign, and ends far more steeply than it falls in the middle."""
    C, t = given.samples.mean[np.abs(given.samples.mean).sum(axis=1).argmax()], given.basis.t
    middle, last = len(t) // 2, len(t) - 1
    if given.basis.period or middle < 2 or (C[middle // 2 :] * C[-1] <= 0).any():
        return False

    def rate(early: int, late: int) -> float:
        return np.log(C[early] / C[late]) / (t[late] - t[early])

    is_clear = abs(C[-1]) > _CLEAR * given.samples.error[-1]
    return bool(is_clear and rate(last - 1, last) > _STEEPER * rate(middle // 2, middle))


def _remedies(given: Hypothesis, unit: float) -> Iterator[tuple[Hypothesis, str]]:
    basis, t = given.basis, given.basis.t
    spare = len(t) - _FEWEST_SLICES
    for cut in np.unique(np.geomspace(1, spare, 16).round().astype(int)) if spare > 0 else ():
        # One more than is needed, for the contamination that is too small to be seen.
        last = t[max(-cut - 2, _FEWEST_SLICES - 1 - len(t))]
        yield (
            given.only(slice(-cut)),
            f"the last slices, from t={t[-cut]} on, as at a boundary or in "
            f"a contaminated tail. End earlier, with t_range=({t[0]}, {last}).",
        )
        if cut <= len(t) // 3:
            yield (
                given.only(slice(cut, None)),
                f"the first slices, up to t={t[cut - 1]}, as from a contact "
                f"term. Start later, with t_range=({t[cut]}, {t[-1]}).",
            )
    for E_th in (
        basis.E_th * np.r_[0.95:0.3:-0.05, 0.25, 0.2, 0.15, 0.1, 0.05] if basis.E_th else ()
    ):
        yield (
            given.within(E_th=E_th),
            "a state below the threshold: lower `threshold` to "
            f"{E_th / unit:.3g}, and check that against the effective mass.",
        )
    if not basis.constant and (basis.period is None or basis.parity > 0):
        yield (
            given.within(constant=True),
            "a term that does not depend on t, as of two particles on a periodic lattice, of a "
            "vacuum expectation value or of a thermal zero mode. Use constant=True; unless the "
            "channel can have a state below `threshold`, whose share would then be lost.",
        )
    if basis.E_max < np.inf and basis.alpha < 2 * t[0]:
        yield given.within(E_max=np.inf), "ρ above `E_max`. Raise that."
    if len(basis.family.signs) == 1:
        yield (
            given.within(family=replace(basis.family, signs=(1, -1))),
            'staggered states, which go as (-1)^t. Use basis="staggered".',
        )
    if basis.period is None:
        for period in (2 * t[-1], 2 * t[-1] + 2):
            yield (
                given.within(period=period),
                f"a backward signal. Give the `period`, such as {period}.",
            )
