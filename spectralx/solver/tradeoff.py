"""The choice of λ, in terms of μ = λ A[0]/max|C̄|², the weight of gᵀ Cov g against A[g].

See docs/method.md#the-evidence.
"""

from dataclasses import dataclass

import numpy as np

from spectralx.solver.factorisation import Factors, Modes
from spectralx.solver.legendre import squared_norms

_STEPS = 4  # of the stability scan, per decade of λ
_PLATEAU_DECADES = 3
_DEPTH_DECADES = 2
_PLATEAU_SIGMAS = 1.5
_NOISE_SIGMAS = 3.0


@dataclass(frozen=True)
class Curves:
    """H, A and B of each (part, point) as functions of μ, at a cost of O(n_t) each."""

    modes: Modes
    mean: np.ndarray  # (component, mode)
    kernel: np.ndarray  # Uᵀ Qᵀ k as (part, point, mode)
    remainder: np.ndarray
    area: np.ndarray | None

    def h(self, mu: np.ndarray) -> np.ndarray:
        """g in the modes, as (part, point, mode)."""
        return self.modes.solution(self.kernel, mu, self.area)

    def H(self, mu: np.ndarray) -> np.ndarray:
        """g·C̄ as (part, point, component)."""
        return self.h(mu) @ self.mean.T

    def A(self, mu: np.ndarray) -> np.ndarray:
        missed = self.kernel * self.modes.unfitted(mu)
        if self.area is not None:
            missed = missed - self.modes.s * (self.h(mu) - self.kernel * self.modes.filter(mu))
        return self.remainder + squared_norms(missed)

    def B(self, mu: np.ndarray) -> np.ndarray:
        """gᵀ Cov g."""
        return squared_norms(self.h(mu))


def log_likelihood(factors: Factors, tau: np.ndarray | float) -> np.ndarray:
    """Return the data's log likelihood for a white ρ: mode i has the variance 1 + τ s_i²."""
    variance = 1 + np.multiply.outer(tau, factors.modes.s**2)
    return -(np.log(variance) + np.square(factors.mean).sum(axis=0) / variance).sum(axis=-1) / 2


def evidence(factors: Factors, largest: float) -> float:
    """The variance τ of a white-noise prior on ρ that the data favour, at most `largest`.

    The prior on √τ is flat, so that a correlator with no signal gets the largest ρ that its
    noise could hide, not zero.
    """
    low = min(-2 * np.log(factors.modes.s[0]), np.log(largest) - 1)
    high = np.log(largest)
    pull = min(1, factors.modes.s.size / 2)  # a single mode cannot outweigh the whole prior
    for points in (160, 41, 41):
        log_tau = np.linspace(low, high, points)
        cost = -2 * log_likelihood(factors, np.exp(log_tau)) - pull * log_tau
        best = int(np.clip(np.argmin(cost), 1, points - 2))
        low, high = log_tau[best - 1], log_tau[best + 1]
    # The vertex of a parabola makes τ a smooth function of the data.
    before, at, after = cost[best - 1 : best + 2]
    shift = (before - after) / (2 * max(before - 2 * at + after, 1e-300))
    return float(np.exp(log_tau[best] + np.clip(shift, -1, 1) * (high - low) / 2))


def plateau(curves: Curves, noisy: float, smallest: float) -> tuple[np.ndarray, np.ndarray]:
    """μ in the statistics-dominated regime, and whether there is such a regime above `smallest`.

    Going down in λ, a plateau starts where H stays within 1.5 σ for the next three decades,
    σ being the error at the smaller λ. The choice lies two decades into it. Below μ = `noisy`
    the new modes are mostly noise, so there a plateau need only hold within 3 σ.
    """
    modes, width = curves.modes, _PLATEAU_DECADES * _STEPS
    decades = max(np.log10(modes.s[0] ** 2 / smallest), 1) + _PLATEAU_DECADES
    mu = modes.s[0] ** 2 * 10 ** (-np.arange(int(decades * _STEPS)) / _STEPS)
    kernel = curves.kernel.reshape(-1, modes.s.size).T
    H = (modes.filter(mu) * curves.mean[:, None]) @ kernel
    variance = np.square(modes.filter(mu)) @ np.square(kernel)
    if curves.area is not None:  # then the solution is not a filter alone
        each = [(curves.H(x).reshape(-1, len(H)).T, curves.B(x).ravel()) for x in mu]
        H, variance = (np.stack(x, axis=-2) for x in zip(*each, strict=True))
    starts = mu.size - width
    allowed = np.where(mu[:starts, None] < noisy, _NOISE_SIGMAS, _PLATEAU_SIGMAS) ** 2
    flat = np.ones((starts, kernel.shape[1]), dtype=bool)
    for j in range(1, width + 1):
        drift = np.square(H[:, j : j + starts] - H[:, :starts]).sum(axis=0)
        flat &= drift <= allowed * variance[j : j + starts]
    has_plateau = np.asarray(flat.any(axis=0))
    start = np.where(has_plateau, flat.argmax(axis=0), starts - 1)
    shape = curves.remainder.shape
    return mu[start + _DEPTH_DECADES * _STEPS].reshape(shape), has_plateau.reshape(shape)


def truncation(factors: Factors) -> int:
    """How many modes to keep: up to the first two in a row that add nothing beyond their noise.

    Mode i adds c_i p_i/s_i to H, with the error |p_i/s_i|. So the test |c_i| < 1 needs no kernel.
    """
    silent = np.square(factors.mean).mean(axis=0) < 1
    pairs = np.flatnonzero(silent[:-1] & silent[1:])
    return int(pairs[0] + 2 if pairs.size else silent.size)


def systematic_point(curves: Curves, mu: np.ndarray, kappa: float) -> np.ndarray:
    """The μ at which B/A is κ times larger than at `mu`; zero if it never grows that far."""

    def log_ratio(mu: np.ndarray) -> np.ndarray:
        return np.log(curves.B(mu) + 1e-300) - np.log(curves.A(mu) + 1e-300)

    goal = log_ratio(mu) + np.log(kappa)
    high = np.log(np.maximum(mu, 1e-300))
    low = np.minimum(high, 2 * np.log(curves.modes.s[-1])) - 20
    excess_low, excess_high = log_ratio(np.exp(low)) - goal, np.full_like(goal, -np.log(kappa))
    reached = excess_low > 0
    for step in range(14):
        # Bisect to a bracket in which the curve is nearly straight, then interpolate.
        slope = np.maximum(excess_low - excess_high, 1e-300)
        fraction = 0.5 if step < 11 else np.clip(excess_low / slope, 0, 1)
        middle = low + fraction * (high - low)
        excess = log_ratio(np.exp(middle)) - goal
        above = excess > 0
        low, excess_low = np.where(above, middle, low), np.where(above, excess, excess_low)
        high, excess_high = np.where(above, high, middle), np.where(above, excess_high, excess)
    return np.where(reached, np.exp(middle), 0.0)
