"""The rules for λ, and the paper's systematic error."""

from dataclasses import dataclass

import numpy as np

from spectralx.solver.factorisation import Factors
from spectralx.solver.ridge.problem import Problem
from spectralx.solver.tradeoff import Curves, plateau, systematic_point, truncation


@dataclass(frozen=True)
class Rule:
    """How to choose λ: the rule's name, or the values themselves as (part, point)."""

    lam: str | np.ndarray
    kappa: float

    @property
    def by_evidence(self) -> bool:
        return isinstance(self.lam, str) and self.lam == "auto"

    @property
    def truncates(self) -> bool:
        return isinstance(self.lam, str) and self.lam == "truncation"

    @property
    def uses_kappa(self) -> bool:
        """True if `syst` is the paper's, and not the bias that the evidence expects."""
        return not (self.by_evidence or self.truncates)

    def usable(self, problem: Problem, factors: Factors) -> Factors:
        truncate = self.truncates and problem.noisy
        return factors.truncated(truncation(factors)) if truncate else factors

    def at(self, points: np.ndarray) -> "Rule":
        return self if isinstance(self.lam, str) else Rule(self.lam[:, points], self.kappa)

    def choose(
        self, problem: Problem, curves: Curves, mu_per_lam: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """μ, and whether it is settled. `mu_per_lam` is NaN for a part that vanishes."""
        settled = np.ones(mu_per_lam.shape, dtype=bool)
        if self.truncates or not problem.noisy:
            return np.zeros(()), settled
        if isinstance(self.lam, np.ndarray):
            return np.where(np.isnan(mu_per_lam), 1 / problem.tau, self.lam * mu_per_lam), settled
        if self.by_evidence:
            return np.array(1 / problem.tau), settled
        return plateau(curves, 1 / problem.tau, 1 / problem.largest_tau)

    def kappa_error(
        self,
        curves: Curves,
        mu: np.ndarray,
        settled: np.ndarray,
        prior: np.ndarray,
        stat: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variance from going to μ_syst; μ_syst; and whether that step can measure the bias.

        `prior` is the variance that the evidence expects, as (part, point, component).
        """
        mu_syst = systematic_point(curves, mu, self.kappa)
        variance = np.square(curves.H(mu_syst) - curves.H(mu))
        expected, B = prior.sum(axis=-1), curves.B(mu)
        if isinstance(self.lam, np.ndarray):
            return variance, mu_syst, expected <= 9 * (B + variance.sum(axis=-1))
        # H also stops moving when the time slices run out, and then κ measures nothing.
        able = (mu_syst > 0) | (expected <= B)
        # Nor does it if the plateau was judged by far more noise than the samples have.
        spread = np.hypot(*stat) if len(curves.mean) == 2 else stat
        measured = settled & able & (B <= 4 * spread**2)
        return (
            np.where(measured[..., None], variance, np.maximum(variance, prior)),
            mu_syst,
            settled & able,
        )
