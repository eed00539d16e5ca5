"""The profile w(ω), learned from the data: the prior variance of ρ on each of some bins.

log w takes a Gaussian random walk along the bins, and is moved toward the walk of the largest
evidence (docs/method.md#the-profile). The constants were set by closure tests, on other seeds
than docs/validation.md's.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from spectralx.solver.basis import NormedBasis
from spectralx.solver.factorisation import Factors
from spectralx.solver.frame import mesh

# The bins' edges above threshold, in lattice units. Like the data's resolution, they widen with
# the distance from it. The first closes a narrow bin around the ground state.
_OFFSETS = 0.034 * 1.33 ** np.arange(18) - 0.03
BINS = _OFFSETS.size + 2
_TAIL = 0.01  # w beyond the last edge, where the data see nothing, against w before it
_LEAK = 0.08  # of a bin's variance into its neighbours, for a state that lies on an edge
# A bin gets back _RESTORED times what it lacks beyond _TOLERATED, with a knee of this sharpness.
_RESTORED, _TOLERATED, _KNEE = 2.5, 0.5, 4
FLOOR = 1e-9  # of the flat variance, which keeps the problem within float64
_VISIBLE = 1e-9  # the least signal-to-noise ratio, squared, of a mode that is kept
_ITERATIONS, _LONGEST_STEP, _DAMPING = 13, 3.0, 0.01


@dataclass(frozen=True)
class Walk:
    ground_step: float  # the scale of the steps into and out of the ground state's bin
    ground_peak: float  # their mean
    step: float  # the scale of the first step after those; later ones are larger
    drift: float  # their mean, since ρ usually grows with ω
    pull: float  # on the mean of log w, which keeps an empty bin from collapsing to zero
    inflation: float  # of w, for what cancels within a bin and so is not seen

    def toward(self, other: "Walk", share: float) -> "Walk":
        ends = ((getattr(self, x.name), getattr(other, x.name)) for x in fields(self))
        return Walk(*(a + share * (b - a) for a, b in ends))

    def prior(self, sectors: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return (b, P) in the walk's -log probability, ½ uᵀPu - b·u for u = log w."""
        later = 1 + np.arange(BINS - 4) / 4  # steps grow along ω, as the bins do
        scale = np.r_[self.ground_step, self.ground_step, self.step * later]
        mean = np.r_[self.ground_peak, -self.ground_peak, np.full(later.size, self.drift)]
        steps = np.diff(np.eye(BINS - 1), axis=0) / scale[:, None]
        linear = mean / scale @ steps + self.pull / (BINS - 1)
        return np.tile(linear, sectors), np.kron(np.eye(sectors), steps.T @ steps)


_ONE_SIGN = Walk(ground_step=9, ground_peak=4, step=1.2, drift=0.45, pull=0.25, inflation=0)
_EITHER_SIGN = Walk(ground_step=1.1, ground_peak=4, step=0.5, drift=0, pull=0.7, inflation=1.9)
FLAT = Walk(ground_step=0.01, ground_peak=0, step=0.01, drift=0, pull=0.5, inflation=0)
_SOUND_CHI2 = 0.6  # for each mode, which the best ρ of one sign has if the true one has one sign
_THRESHOLD_SLACK = 0.985  # that ρ may begin so far below threshold, which is seldom known better
_SIGN_CHI2 = 5.0  # the excess χ² of the best ρ of one sign at which both walks count equally


def lower_edges(threshold: float, E_th: float, E_max: float) -> np.ndarray:
    """Return the lower edges of the BINS bins. Those outside E_th to E_max are empty."""
    return np.clip(np.r_[E_th, threshold - _OFFSETS[0], threshold + _OFFSETS], E_th, E_max)


def learn(basis: NormedBasis, flat: Factors, tau: float) -> np.ndarray:
    """The variance as (sector, bin), from the factors and the variance τ of a flat profile."""
    visible, scale = visible_modes(flat, tau)
    nodes, data, to_g = mesh(basis), flat.mean[:, visible], flat.modes.to_g[:, visible]
    modes = (nodes.sampled * basis.signs[:, None]) @ to_g  # (sector, ω, mode)
    grams = tau * grams_of(modes * scale, np.searchsorted(nodes.omega, basis.breaks))
    evidence = Evidence(grams, np.diag(scale**2) + FLOOR * grams.sum(axis=0), data * scale)
    walk = walk_for(sign_excess(basis, flat, tau))
    log_w = descend(evidence, *walk.prior(len(modes)))
    w = leaked(restored(evidence, log_w).reshape(len(modes), -1)) + FLOOR
    return tau * np.exp(walk.inflation) * with_tail(w)


def visible_modes(flat: Factors, tau: float) -> tuple[np.ndarray, ...]:
    """Return the modes that can hold a signal, and factors to variance 1 under a flat w."""
    signal = tau * flat.modes.s**2  # of each mode, over its noise
    visible = signal > min(_VISIBLE, signal[0] / 2)
    return visible, 1 / np.sqrt(1 + signal[visible])


def restored(evidence: "Evidence", log_w: np.ndarray) -> np.ndarray:
    """Raise w where the data say it lacks, as the walk flattens a peak it did not expect."""
    lacking = -2 * evidence.derivatives(log_w)[0]
    beyond_tolerance = np.logaddexp(0, _KNEE * (lacking - _TOLERATED)) / _KNEE
    return np.exp(log_w) * (1 + _RESTORED * beyond_tolerance)


def with_tail(w: np.ndarray) -> np.ndarray:
    return np.column_stack([w, _TAIL * w[:, -1]])


def grams_of(modes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """∫_j dω b bᵀ for each sector and bin j, as (bin, mode, mode). The tail joins the last bin."""
    grams = np.array([[rows.T @ rows for rows in np.split(sector, starts)] for sector in modes])
    grams[:, -2] += _TAIL * grams[:, -1]
    return grams[:, :-1].reshape(-1, *grams.shape[2:])


def walk_for(excess: float) -> Walk:
    """Mix the two walks: that for either sign gets x²/(1 + x²), with x the excess of χ²."""
    x = max(excess, 0) / _SIGN_CHI2
    return _ONE_SIGN.toward(_EITHER_SIGN, x**2 / (1 + x**2))


def sign_excess(basis: NormedBasis, flat: Factors, tau: float) -> float:
    """Return how far the χ² of the best ρ of one sign exceeds that expected for such a ρ."""
    visible, nodes = visible_modes(flat, tau)[0], mesh(basis)
    to_g, above = (
        flat.modes.to_g[:, visible],
        nodes.omega > _THRESHOLD_SLACK * basis.breaks[1] - _OFFSETS[0],
    )
    modes = (nodes.sampled[above] * basis.signs[:, None]) @ to_g
    return _sign_chi2(modes, to_g[0], flat.mean[:, visible]) - _SOUND_CHI2 * visible.sum()


def _sign_chi2(modes: np.ndarray, first_slice: np.ndarray, data: np.ndarray) -> float:
    """χ² of the best ρ with one sign, or one phase, in each sector.

    The first slice is left free, since improved actions break positivity there.
    """
    phases = np.linalg.svd(data, full_matrices=False)[0]
    along, *across = phases.T @ data
    columns = np.concatenate([modes[:, ::2], np.broadcast_to(first_slice, modes[:, :1].shape)], 1)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=-1, keepdims=True), 1e-300)
    best = np.inf
    for signs in product((1, -1), repeat=len(modes)):
        matrix = np.vstack(
            [*(columns * np.reshape(signs, (-1, 1, 1))), -signs[0] * columns[0, -1:]]
        )
        best = min(best, nnls(matrix.T, along, maxiter=50 * len(matrix))[1] ** 2)
    return best + float(np.square(across).sum())


def leaked(w: np.ndarray) -> np.ndarray:
    """Let each bin above threshold give a share of its ∫w to both neighbours."""
    width = np.diff(_OFFSETS, prepend=-_OFFSETS[0])
    variance, wider = w[:, 1:] * width, w.copy()
    wider[:, 2:] += _LEAK * variance[:, :-1] / width[1:]
    wider[:, 1:-1] += _LEAK * variance[:, 1:] / width[:-1]
    return wider


@dataclass(frozen=True)
class Evidence:
    """-log of the data's likelihood, when their covariance is noise + Σ w_j grams_j."""

    grams: np.ndarray
    noise: np.ndarray
    data: np.ndarray  # (component, mode)

    def shares(self, log_w: np.ndarray) -> np.ndarray:
        """Return the covariance's derivative by each log w_j. With the noise, they add up to it."""
        return self.grams * np.exp(log_w)[:, None, None]

    def derivatives(self, log_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the mean of the expected and the observed information."""
        shares = self.shares(log_w)
        total = shares.sum(axis=0) + self.noise
        total.flat[:: len(total) + 1] *= 1 + 1e-13  # rounding must not make it indefinite
        whitening = lapack.dtrtri(lapack.dpotrf(total, lower=True)[0], lower=True)[0]
        # With the shares S_j and d the data, both whitened by the total:
        #     gradient_j = (tr S_j − dᵀS_j d)/2,  information_jk = tr(S_j S_k)/4 + dᵀS_j S_k d/2.
        shares = whitening @ shares @ whitening.T
        white = whitening @ self.data.T
        pulled, flat = (shares @ white).reshape(log_w.size, -1), shares.reshape(log_w.size, -1)
        gradient = (flat[:, :: len(white) + 1].sum(axis=1) - pulled @ white.ravel()) / 2
        return gradient, flat @ flat.T / 4 + pulled @ pulled.T / 2


def descend(
    evidence: Evidence,
    linear: np.ndarray,
    precision: np.ndarray,
    start: Any = 0.0,
    iterations: int = _ITERATIONS,
) -> np.ndarray:
    """Find log w by scoring steps from the flat profile.

    Their number is fixed and none has a branch, so w is an analytic function of the data. The
    exact optimum is not: it jumps wherever two local ones change places.
    """
    log_w = np.zeros(linear.size) + start
    damped = precision + _DAMPING * np.eye(log_w.size)
    for _ in range(iterations):
        gradient, information = evidence.derivatives(log_w)
        step = lapack.dposv(information + damped, linear - precision @ log_w - gradient)[1]
        log_w = log_w + _LONGEST_STEP * np.tanh(step / _LONGEST_STEP)
    return log_w


def tabulated(basis: NormedBasis, edges: np.ndarray) -> np.ndarray:
    """Tabulate the steps; or a user's w at the middle of each bin, relative to its largest."""
    if basis.weight is None:
        return np.array(basis.steps)
    w = np.minimum(basis.weight(middles(edges)), 1e300)
    return np.tile(w / (w.max() or 1), (len(basis.signs), 1))


def interpolated(edges: np.ndarray, w: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a smooth function through a profile that is tabulated by bin."""
    from scipy.interpolate import PchipInterpolator

    omega, first = np.unique(middles(edges), return_index=True)
    curve = PchipInterpolator(omega, np.log(np.maximum(w[first], 1e-30)))
    return lambda x: np.exp(curve(np.clip(x, omega[0], omega[-1])))


def middles(edges: np.ndarray) -> np.ndarray:
    """Return an energy within each bin, from their lower edges."""
    return np.r_[(edges[:-1] + edges[1:]) / 2, 1.25 * edges[-1]]
