"""Fits of a few states to some channels, on many windows at once.

The weights are linear and are solved for at each step. The other parameters are the log of the
lowest energy and of each gap, in a plain tower and in one that oscillates as (-1)^t.
See docs/method.md#states.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_GAP, _GAP_WIDTH = 0.3, 1.0  # the log-normal prior on a gap, in lattice units and e-folds
_ITERATIONS = 40
_CONVERGED = 1e-3  # in χ²
_IDLE = 1e-2  # the inverse width of a prior that is to have no effect
_LOG_GAPS = -12, 2.5  # the range of the parameters, from degenerate to gone within one slice
_UNDERFLOW = 200  # e-folds; exponentials are cut off there, since denormal numbers are slow


@dataclass(frozen=True)
class Windows:
    """Data and whitenings. Each window has a start and an end, and they form a grid."""

    t: np.ndarray
    period: np.ndarray  # by channel; 0 for none
    parity: np.ndarray
    log_scale: np.ndarray  # (channel, t): C over its exponential is `mean`
    mean: np.ndarray
    whitening: np.ndarray  # (start, channel, t, t), causal, so that it serves every end
    inside: np.ndarray  # (start, end, channel, t)

    @property
    def lengths(self) -> np.ndarray:
        """The number of slices in each window, as (start, end)."""
        return self.inside[:, :, 0].sum(axis=-1)

    @property
    def constant_term(self) -> np.ndarray:
        """A constant in C, on the scale of `mean` and at most 1, as (channel, t)."""
        return np.exp(self.log_scale.min(axis=1, keepdims=True) - self.log_scale)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Whiten columns of the shape (start, end, channel, t, column), each on its window."""
        return self.whitening[:, None] @ columns * self.inside[..., None]

    @cached_property
    def data(self) -> np.ndarray:
        return self.whitened(self.mean[None, None, ..., None])


def decays(windows: Windows, energies: np.ndarray) -> np.ndarray:
    """log b_t(E) in the units of `windows.mean`, as (channel, t, energy)."""
    t, period, parity = (
        windows.t[:, None],
        windows.period[:, None, None],
        windows.parity[:, None, None],
    )
    backward = (period > 0) * parity * np.exp(-energies * abs(period - 2 * t))
    return -energies * t + np.log1p(np.maximum(backward, -1 + 1e-16)) - windows.log_scale[..., None]


@dataclass(frozen=True)
class Towers:
    """The numbers of plain and of oscillating states in a fit."""

    plain: int
    oscillating: int = 0

    @property
    def size(self) -> int:
        return self.plain + self.oscillating

    def prior(self, ground: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the inverse width of each parameter. That of the ground state is idle."""
        mean, strength = np.full(self.size, np.log(_GAP)), np.full(self.size, 1 / _GAP_WIDTH)
        mean[0], strength[0] = np.log(ground), _IDLE
        mean[self.plain : self.plain + 1] = np.log(ground + _GAP)
        strength[self.plain : self.plain + 1] = (ground + _GAP) / (2 * _GAP)
        return mean, strength

    @cached_property
    def stacking(self) -> np.ndarray:
        """The matrix from the lowest energies and the gaps to all energies."""
        tower = np.arange(self.size) >= self.plain
        return np.tri(self.size) * (tower == tower[:, None])


@dataclass(frozen=True)
class Fits:
    """One model on every window, linearised. Each array starts with (start, end)."""

    towers: Towers
    parameters: np.ndarray
    energies: np.ndarray
    basis: np.ndarray  # (channel, t, state), whitened, with unit columns
    log_norm: np.ndarray  # (channel, state): of those columns, before they were scaled
    inverse_gram: np.ndarray
    amplitudes: np.ndarray  # (channel, state): the coefficients of `basis`
    slopes: np.ndarray  # (channel, t, parameter): of the model, at fixed weights
    residual: np.ndarray  # (channel, t, 1)
    offset: np.ndarray  # from the prior, in its widths
    strength: np.ndarray

    @classmethod
    def at(cls, windows: Windows, towers: Towers, ground: float, parameters: np.ndarray) -> "Fits":
        steps = np.exp(parameters)
        energies = steps @ towers.stacking.T
        basis, derivative, top = _columns(windows, towers, energies)
        norm = np.sqrt(np.square(basis).sum(axis=-2, keepdims=True)) + 1e-300
        basis = basis / norm
        inverse_gram = np.linalg.inv(basis.swapaxes(-1, -2) @ basis + 1e-13 * np.eye(towers.size))
        amplitudes, residual = 0.0, windows.data
        for _ in range(2):  # the second pass mends what the normal equations lose
            amplitudes = amplitudes + inverse_gram @ (basis.swapaxes(-1, -2) @ residual)
            residual = windows.data - basis @ amplitudes
        # ∂model/∂log(gap_j) = gap_j Σ_n A_n ∂b_n/∂E, over the states n that lie above that gap.
        slopes = derivative * (np.swapaxes(amplitudes, -1, -2) / norm) @ towers.stacking
        mean, strength = towers.prior(ground)
        return cls(
            towers=towers,
            parameters=parameters,
            energies=energies,
            basis=basis,
            log_norm=(np.log(norm) + top)[..., 0, :],
            inverse_gram=inverse_gram,
            amplitudes=np.asarray(amplitudes)[..., 0],
            slopes=slopes * steps[:, :, None, None],
            residual=residual,
            offset=(parameters - mean) * strength,
            strength=strength,
        )

    @cached_property
    def chi2(self) -> np.ndarray:
        return np.square(self.residual).sum(axis=(2, 3, 4))

    @cached_property
    def cost(self) -> np.ndarray:
        return np.nan_to_num(self.chi2 + np.square(self.offset).sum(axis=-1), nan=np.inf)

    @cached_property
    def absorbed(self) -> np.ndarray:
        """How the amplitudes answer each parameter, as (channel, state, parameter)."""
        return self.inverse_gram @ (self.basis.swapaxes(-1, -2) @ self.slopes)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.slopes - self.basis @ self.absorbed

    @cached_property
    def hessian(self) -> np.ndarray:
        hessian = (self.jacobian.swapaxes(-1, -2) @ self.jacobian).sum(axis=2)
        return hessian * (1 + 1e-12 * np.eye(self.towers.size)) + np.diag(self.strength**2)

    @cached_property
    def sign_changes(self) -> np.ndarray:
        """How often successive plain weights change sign, in the channel with the fewest."""
        negative = self.amplitudes[..., : self.towers.plain] < 0
        return (negative[..., 1:] != negative[..., :-1]).sum(axis=-1).min(axis=2)

    @cached_property
    def significance(self) -> np.ndarray:
        """Each state's weight in σ, in the channel where it is clearest."""
        # Var A = (BᵀB)⁻¹ at fixed energies, plus what the energies' own errors add.
        freed = self.absorbed @ np.linalg.inv(self.hessian)[:, :, None] * self.absorbed
        variance = np.einsum("...ii->...i", self.inverse_gram) + freed.sum(axis=-1)
        return (np.abs(self.amplitudes) / np.sqrt(np.abs(variance))).max(axis=2)


def _columns(windows: Windows, towers: Towers, energies: np.ndarray) -> tuple[np.ndarray, ...]:
    """b = e^{−Et} + parity·e^{−E(period − t)} and ∂b/∂E, both whitened and over e^top; and top."""
    E, t = energies[:, :, None, None], windows.t[:, None]
    period, parity = (x[:, None, None] for x in (windows.period, windows.parity))
    exponent = np.where(windows.inside[..., None], -E * t - windows.log_scale[..., None], -1e9)
    top = exponent.max(axis=-2, keepdims=True)
    forward = np.exp(np.maximum(exponent - top, -_UNDERFLOW))
    forward[..., towers.plain :] *= (-1.0) ** t
    backward = 0.0  # relative to the forward term
    if period.any():
        backward = (period > 0) * parity * np.exp(-np.minimum(E * abs(period - 2 * t), _UNDERFLOW))
    columns = [forward * (1 + backward), -forward * (t + (period - t) * backward)]
    return *np.split(windows.whitened(np.concatenate(columns, axis=-1)), 2, axis=-1), top


def fit(windows: Windows, towers: Towers, ground: float, start: np.ndarray) -> Fits:
    """Fit by Levenberg-Marquardt from `start`, with its own damping on each window."""
    now, damping = Fits.at(windows, towers, ground, start), np.full(start.shape[:2], 1e-3)
    parameters, cost, hessian, gradient = start, now.cost, now.hessian, _gradient(now)
    for _ in range(_ITERATIONS):
        damped = hessian * (1 + damping[..., None, None] * np.eye(towers.size))
        step = np.linalg.solve(damped, gradient[..., None])[..., 0]
        if ((step * gradient).sum(axis=-1) < _CONVERGED).all():
            break
        step /= np.maximum(1, np.abs(step).max(axis=-1, keepdims=True))
        trial = Fits.at(windows, towers, ground, np.clip(parameters + step, *_LOG_GAPS))
        better = trial.cost < cost
        damping = np.clip(np.where(better, damping / 20, damping * 10), 1e-13, 1e8)
        parameters = np.where(better[..., None], trial.parameters, parameters)
        gradient = np.where(better[..., None], _gradient(trial), gradient)
        hessian = np.where(better[..., None, None], trial.hessian, hessian)
        cost = np.minimum(cost, trial.cost)
    return Fits.at(windows, towers, ground, parameters)


def _gradient(fits: Fits) -> np.ndarray:
    return (fits.jacobian * fits.residual).sum(axis=(2, 3)) - fits.offset * fits.strength
