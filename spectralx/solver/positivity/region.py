"""The positive spectra that fit one correlator: a ball around its mean, and a mesh in ω."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, fdtri

from spectralx.solver.basis import NormedBasis
from spectralx.solver.covariance import Noise, Samples, noise_of

NODES, STRIDE = 1441, 16  # of the mesh, and between those of its nodes that every solve has
_FARTHEST = 280.0  # ω times the first t: beyond it, b_t and K are as at infinity
_VISIBLE = 0.02  # in σ, the signal that a mode must be able to hold
_REJECTION = 1e-5  # the p-value at which positivity is rejected


@dataclass(frozen=True)
class Level:
    """The confidence that bounds are to have."""

    confidence: float
    simultaneous: bool
    from_inside: bool = False  # for quick values that are allowed, in the place of the bounds


@dataclass(frozen=True)
class Cone:
    """The best ρ of one sign, on a mesh. Its b_t are scaled by e^{ω t_first} to stay finite."""

    basis: NormedBasis
    samples: Samples
    noise: Noise
    sign: int
    omega: np.ndarray
    plain: bool  # whether the noise is the plain sample covariance

    @classmethod
    def best(cls, basis: NormedBasis, samples: Samples, covariance: str | np.ndarray) -> "Cone":
        """Fit a ρ of each sign, and prefer the positive one if it fits."""
        noise = noise_of(samples, covariance)
        plain = isinstance(covariance, str) and not noise.held_out and not samples.known
        tried = []
        for sign in (1, -1):
            rough = cls(basis, samples, noise, sign, _mesh(basis, np.zeros((0, 2))), plain)
            tried.append(cls(basis, samples, noise, sign, _mesh(basis, rough.peaks()), plain))
            if tried[-1].fits:
                break
        return min(tried, key=lambda cone: (not cone.fits, cone.chi2))

    @property
    def rate(self) -> int:
        return self.basis.t[0]

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The largest that |C(t)| can be, to all intents."""
        sigma = np.linalg.norm(np.linalg.inv(self.noise.whitening), axis=1)
        return np.abs(self.samples.mean[0]) + 5 * sigma

    @cached_property
    def functions(self) -> np.ndarray:
        return self.basis(self.omega, self.rate)

    @cached_property
    def heaviest(self) -> np.ndarray:
        """The weight of a state that would alone fill some slice, at each ω."""
        return 1 / np.maximum((self.functions / self.ceiling).max(axis=1), 1e-300)

    @cached_property
    def to_g(self) -> np.ndarray:
        """The map (t, mode) to g from the modes of unit noise that a positive ρ can reach."""
        return self._modes(self.noise.whitening)

    def in_modes(self, g: np.ndarray) -> np.ndarray:
        """The h that makes `to_g` h closest to g, as the noise measures it."""
        # Each slice is taken in units of its own size, since C may fall by a hundred decades.
        size = self.ceiling[:, None]
        white = np.linalg.solve(size * self.noise.whitening.T, size * np.c_[self.to_g, g])
        return white[:, -1] @ white[:, :-1]

    def _modes(self, whitening: np.ndarray, count: int | None = None) -> np.ndarray:
        rows = (self.functions * self.heaviest[:, None])[::STRIDE] @ whitening.T
        _, s, Vt = np.linalg.svd(rows, full_matrices=False)
        return whitening.T @ Vt[: count or max(1, (s > _VISIBLE).sum())].T

    @cached_property
    def data(self) -> np.ndarray:
        return self.sign * self.samples.mean[0] @ self.to_g

    @cached_property
    def rows(self) -> np.ndarray:
        return self.functions @ self.to_g * self.heaviest[:, None]

    @cached_property
    def _fit(self) -> tuple[np.ndarray, float]:
        return nnls(self.rows.T, self.data, maxiter=100 * NODES)

    @property
    def spectrum(self) -> np.ndarray:
        """The best fit's weight at each ω, in units of `heaviest`."""
        return self._fit[0]

    @cached_property
    def chi2(self) -> float:
        """The best fit's χ² over all the slices."""
        model = self.sign * (self.spectrum * self.heaviest) @ self.functions
        return float(np.square(self.noise.whitening @ (self.samples.mean[0] - model)).sum())

    def peaks(self) -> np.ndarray:
        """The position of each state of the fit, and the width to which it could be known."""
        occupied = np.flatnonzero(self.spectrum)
        sigmas = self.spectrum[occupied] * np.linalg.norm(self.rows[occupied], axis=1)
        return np.column_stack([self.omega[occupied], 0.2 / np.sqrt(1 + sigmas)])

    @cached_property
    def inflation(self) -> tuple[float, float]:
        """The true variance of the modes, and of all whitened slices, over the estimated one."""
        n, n_t, m = self.samples.count, len(self.basis.t), self.data.size
        if self.plain:
            return (((n - 1) / max(n - n_t - 1, 1)) ** 2,) * 2
        if not self.noise.held_out:
            return 1.0, 1.0
        folds = self.noise.held_out
        modes = sum(np.square(rows @ self._modes(W, m)).sum() for W, rows in folds) / m
        return max(1.0, modes), max(1.0, sum(np.square(x @ W.T).sum() for W, x in folds) / n_t)

    def _quantile(self, dof: int, confidence: float) -> float:
        if not (self.plain or self.noise.held_out):
            return chdtri(dof, 1 - confidence)
        # The scale is estimated too, from each sample in each of these directions.
        return dof * fdtri(dof, (self.samples.count - 1) * np.sqrt(dof), confidence)

    @property
    def fits(self) -> bool:
        sizes, chi2_values = (self.data.size, len(self.basis.t)), (self._fit[1] ** 2, self.chi2)
        limits = (self._quantile(dof, 1 - _REJECTION) for dof in sizes)
        return all(
            x < f * limit for x, f, limit in zip(chi2_values, self.inflation, limits, strict=True)
        )

    def radius(self, level: Level) -> float:
        squared = self._fit[1] ** 2 + self.inflation[0] * self._quantile(1, level.confidence)
        if level.simultaneous:
            squared = max(
                squared, self.inflation[0] * self._quantile(self.data.size, level.confidence)
            )
        return float(np.sqrt(squared))


def _mesh(basis: NormedBasis, peaks: np.ndarray) -> np.ndarray:
    """Space the nodes smoothly: wider away from E_th, and crowded around the sharp peaks."""
    low, start = max(basis.E_th, 1e-9), 2 / max(basis.t)
    high = min(basis.E_max, low + _FARTHEST / max(basis.t[0], 1))
    near = peaks[:, :1] + peaks[:, 1:] * np.sinh(np.linspace(-6, 6, 200))
    omega = np.r_[
        low + start * np.expm1(np.linspace(0, np.log1p((high - low) / start), 4000)), near.ravel()
    ]
    omega = np.unique(np.clip(omega, low, high))
    # Beyond a few units of ω, little changes.
    count = np.log1p((omega - low) / start) - 0.75 * np.log1p((omega - low) / 4)
    sharp = peaks[peaks[:, 1] < 0.1 * (peaks[:, 0] - low + start)]
    if sharp.size:
        each = np.arcsinh((omega - sharp[:, :1]) / sharp[:, 1:]) - np.arcsinh(
            (omega - sharp[:, :1]) / (0.3 * (sharp[:, :1] - low + start))
        )
        count = count + 0.9 * each.sum(axis=0) / np.sqrt(len(sharp))
    return np.interp(np.linspace(count[0], count[-1], NODES), count, omega)
