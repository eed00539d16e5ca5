"""The smooth prior's profile, from the evidence of the data; and a test of the assumption."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import maximum_filter1d

from spectralx.solver.ridge.profile import Evidence, descend
from spectralx.solver.smooth.prior import Prior, Root

_ITERATIONS = 12  # of each descent
_NEIGHBOURS = 6  # knots on either side, which is a factor of 8 in the distance to threshold
_HEDGE = 1.5  # 1 would give the root mean square. Closure tests with ρ of both signs set it
_POLE_WIDTH = 6.0  # of the prior on log weight², about one that would explain the data alone
_POLE_ROOM = 3.0  # times its learned size, so that the prior does not pull on a pole's weight
# The least signal-to-noise ratio, squared, that the prior gives its best measured mode. Closure
# tests with data that are mostly noise set it.
_LEAST_SIGNAL = 25.0
# -2·log of the ratio of the evidences from which the rival counts as better. The closure tests of
# docs/validation.md give the false alarms.
_CONTRADICTED = 3.0


class Term(NamedTuple):
    """A part of the data's covariance, (RᵀR)·mask with R = Σ_k e^{u_k} loadings_k."""

    loadings: np.ndarray  # (knot, mode, datum)
    mask: Any = 1  # which pairs of data it correlates


@dataclass(frozen=True)
class SmoothEvidence(Evidence):
    """The evidence for log w = 2u. `grams` holds the terms of each of several profiles."""

    grams: Sequence[Sequence[Term]]  # type: ignore[assignment]

    def shares(self, log_w: np.ndarray) -> np.ndarray:
        shares = []
        for terms, amplitudes in zip(self.grams, self.amplitudes(log_w), strict=True):
            one_sided: Any = sum(
                x.swapaxes(1, 2) @ np.tensordot(amplitudes, x, 1) * mask for x, mask in terms
            )
            shares.append((one_sided + one_sided.swapaxes(1, 2)) * amplitudes[:, None, None] / 2)
        return np.concatenate(shares)

    def amplitudes(self, log_w: np.ndarray) -> list[np.ndarray]:
        """Return e^u, split by profile."""
        sizes = [len(terms[0].loadings) for terms in self.grams]
        return np.split(np.exp(log_w / 2), np.cumsum(sizes)[:-1])

    def covariance(self, log_w: np.ndarray) -> np.ndarray:
        return self.shares(log_w).sum(axis=0) + self.noise


class Hyperprior(NamedTuple):
    """The prior ½(x - centre)ᵀP(x - centre) of x = log w. The descent starts at its centre."""

    centre: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, prior: Prior, loadings: np.ndarray, data: np.ndarray) -> "Hyperprior":
        """Make that of one profile: a walk of any height, and each pole on its own."""
        walked = len(loadings) - prior.poles
        alone = [loadings[:walked].sum(axis=0), *loadings[walked:]]
        # The size at which each would give the first and most precise datum by itself.
        power = np.square(data).sum(axis=0).max()
        sizes = [np.log(power / (np.square(x).sum(axis=0).max() + 1e-200)) for x in alone]
        of_poles = np.r_[np.zeros(walked), np.full(prior.poles, _POLE_WIDTH**-2)]
        precision = prior.steps.T @ prior.steps / 4 + np.diag(of_poles)
        return cls(np.r_[np.full(walked - 1, sizes[0]), sizes], precision)

    def beside(self, other: "Hyperprior") -> "Hyperprior":
        """Join it with that of an independent profile."""
        return Hyperprior(np.r_[self.centre, other.centre], block_diag(self[1], other[1]))


class Learned(NamedTuple):
    """The root of the kernel's ρ, the amplitudes of any other profiles, and -2·log evidence."""

    root: Root
    others: list[np.ndarray]
    cost: float


def learn(
    prior: Prior,
    evidence: SmoothEvidence,
    hyperprior: Hyperprior,
    variations: Callable[[Root], np.ndarray],
) -> Learned:
    """Learn the profiles, of which the first is that of `prior`.

    What the shape's errors do to the data, `variations`, needs an estimate of ρ. So the descent
    is made again with those among the noise.
    """
    centre, precision = hyperprior
    log_w, noise = centre, evidence.noise
    for last in (False, True) if prior.is_uncertain else (True,):
        log_w = descend(evidence, precision @ centre, precision, log_w, _ITERATIONS)
        log_w = _above_the_noise(prior, evidence, precision, log_w)
        amplitudes, *others = evidence.amplitudes(log_w)
        covariance = evidence.covariance(log_w)
        pulled = np.linalg.solve(covariance, evidence.data.T)
        root = Root(
            prior, amplitudes, (np.tensordot(amplitudes, evidence.grams[0][0][0], 1) @ pulled).T
        )
        if not last:
            evidence = replace(evidence, noise=noise + (rows := variations(root)).T @ rows)
    # Laplace's approximation of the integral over the profiles. Their mean has a flat prior.
    information, identity = evidence.derivatives(log_w)[1], 1e-6 * np.eye(log_w.size)
    volumes = [covariance, information + precision + identity, precision + identity]
    cost = np.vdot(evidence.data.T, pulled) + (log_w - centre) @ precision @ (log_w - centre)
    cost += np.dot([1, 1, -1], [np.linalg.slogdet(x)[1] for x in volumes])
    uncertainty = np.diag(np.linalg.inv(information + precision + identity))[: amplitudes.size] / 4
    room = np.maximum(_room(prior, amplitudes, uncertainty), prior.unseen_growth)
    return Learned(replace(root, room=room), others, float(cost))


def _above_the_noise(
    prior: Prior, evidence: SmoothEvidence, precision: np.ndarray, log_w: np.ndarray
) -> np.ndarray:
    """Raise the walk until the data would see it, along with any profiles that are tied to it.

    Where the data are mostly noise, or `known` is nearly right, the best height is zero. That would
    give ρ - ρ₀ = 0 with no error, though the data only bound it.
    """
    is_walked = np.arange(log_w.size) < prior.knots.shape[1] - prior.poles
    tied = np.linalg.solve(precision + 1e-9 * np.eye(log_w.size), is_walked)
    tied = np.round(tied / tied[0])  # the direction in which the hyperprior is flat
    shares = evidence.shares(log_w)
    noise = evidence.noise + shares[tied == 0].sum(axis=0)
    signal = np.linalg.eigvals(np.linalg.solve(noise, shares[is_walked].sum(axis=0))).real.max()
    return log_w + tied * np.log1p(_LEAST_SIGNAL / signal) if signal > 0 else log_w


def _room(prior: Prior, amplitudes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the factors by which the best amplitudes are raised, given the variances of u.

    Where ρ changes its sign, the data see little, and the best profile collapses. A shape says
    that it should not. So a knot then gets e^{u + 1.5 Var u}, up to the largest of its neighbours.
    """
    walked = amplitudes[: amplitudes.size - prior.poles]
    nearby = maximum_filter1d(walked, 2 * _NEIGHBOURS + 1, mode="nearest")
    factors = np.minimum(
        np.exp(np.minimum(_HEDGE * bool(prior.assumption.shapes) * variance[: walked.size], 10)),
        nearby / walked,
    )
    return np.r_[factors, np.full(prior.poles, _POLE_ROOM)]


def contradiction(learned: Learned, rivals: Sequence[Learned]) -> str | None:
    """Word a warning if the data favour one of the rivals of the user's assumption."""
    gains = [learned.cost - x.cost for x in rivals]
    # Among n correlators, n times the odds turn up by chance.
    if not max(gains) > _CONTRADICTED + 2 * np.log(learned.root.prior.assumption.tested_on):
        return None
    odds = f"by {float(f'{np.exp(min(max(gains), 27) / 2):.1g}'):g} to 1"
    if not learned.root.prior.assumption.shapes:
        return (
            f"The data contradict `Delta`: they favour a third of it {odds}, so the errors are too "
            "small. Give the peaks as the `shape`: for a stable state, a `pole` plus a "
            "`continuum`. A box needs `box=True`. Or leave `Delta` out, and use eps > 0."
        )
    rival = "its peaks elsewhere" if np.argmax(gains) else "having none"
    return (
        f"The data contradict `shape`: they favour {rival} {odds}, so the result may be wrong. "
        "Look at plot_shape, and mend it from what else you know. Or leave out both `shape` and "
        "`Delta`, and use eps > 0."
    )
