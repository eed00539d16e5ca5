"""Step 2, factor: the modes in which both A and B are diagonal. It needs no kernel.

See docs/method.md#its-solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from spectralx.solver.covariance import Noise


@dataclass(frozen=True)
class Modes:
    """R Wᵀ = U diag(s) Vᵀ, with `to_g` = Wᵀ V."""

    U: np.ndarray
    s: np.ndarray
    to_g: np.ndarray
    #: per mode, the size of the columns that it is made from, which sets its rounding error
    magnitude: np.ndarray
    area: np.ndarray | None = None  # ∫dω of each mode, under the constraint on it
    kept: np.ndarray | bool = True  # which of them g may use

    def solution(self, kernel: np.ndarray, mu: np.ndarray, area: np.ndarray | None) -> np.ndarray:
        """g in the modes, for a kernel in them as (..., mode) that has this area."""
        free = kernel * self.filter(mu)
        if self.area is None:
            return free
        cheapest = self.kept * self.area / (self.s**2 + np.asarray(mu)[..., None])
        return free + cheapest * ((area - free @ self.area) / (cheapest @ self.area))[..., None]

    def filter(self, mu: np.ndarray | float) -> np.ndarray:
        """s/(s² + μ), with the mode as a new last axis."""
        return self.kept * self.s / (self.s**2 + np.asarray(mu)[..., None])

    def unfitted(self, mu: np.ndarray | float) -> np.ndarray:
        """μ/(s² + μ): the share of each mode of the kernel that g leaves out."""
        mu = np.asarray(mu)[..., None]
        share = mu / (self.s**2 + mu)
        return share if self.kept is True else np.where(self.kept, share, 1.0)


@dataclass(frozen=True)
class Factors:
    """The modes of a correlator, its mean in them, and each fold's modes and held-out rows."""

    modes: Modes
    mean: np.ndarray  # (component, mode); unit variance in each mode
    held_out: tuple[tuple[Modes, np.ndarray], ...]

    def constrained(self, area_of: Callable[[Modes], np.ndarray]) -> "Factors":
        return self._with_modes(lambda modes: replace(modes, area=area_of(modes)))

    def truncated(self, count: int) -> "Factors":
        """Keep only the `count` largest modes."""
        return self._with_modes(lambda modes: replace(modes, kept=np.arange(modes.s.size) < count))

    def _with_modes(self, change: Callable[[Modes], Modes]) -> "Factors":
        folds = tuple((change(modes), rows) for modes, rows in self.held_out)
        return Factors(change(self.modes), self.mean, folds)


def factorise(R: np.ndarray, noise: Noise, mean: np.ndarray, graded_rows: bool = False) -> Factors:
    modes = _modes(R, noise.whitening, graded_rows)
    folds = [(_modes(R, whitening, graded_rows), rows) for whitening, rows in noise.held_out]
    return Factors(modes, mean @ modes.to_g, tuple((m, rows @ m.to_g) for m, rows in folds))


def _modes(R: np.ndarray, whitening: np.ndarray, graded_rows: bool) -> Modes:
    M = R @ whitening.T
    if len(M) < M.shape[1] + graded_rows:
        V, s, U = _jacobi_svd(M.T)
    else:
        U, s, V = _jacobi_svd(M, graded_rows)
    columns = np.square(whitening) @ np.square(R).sum(axis=0)
    return Modes(U, np.maximum(s, 1e-150), whitening.T @ V, np.sqrt(columns @ np.square(V)))


def _jacobi_svd(
    M: np.ndarray, graded_rows: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute an SVD that keeps small singular values accurate if the columns are graded."""
    s, U, V, scale, _, info = lapack.dgejsv(
        M, joba=2 * graded_rows, jobu=0, jobv=0, jobr=0, jobt=0, jobp=0
    )
    if info:
        raise np.linalg.LinAlgError(f"The Jacobi SVD did not converge (info={info}).")
    return U, s * (scale[0] / scale[1]), V
