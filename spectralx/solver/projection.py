"""Step 1, project: a kernel's coordinates in the basis's frame. It needs no data."""

from dataclasses import dataclass

import numpy as np

from spectralx.solver.basis import Basis, frame
from spectralx.solver.legendre import MERGE, NODES, ORDER, WEIGHTS, squared_norms
from spectralx.solver.quadrature import Level, Target, nodes, refine

# Points refined together. Few keep a small call's memory warm; many mean long array operations,
# during which other threads can run.
_SMALL_CALL, _SMALL_BATCH, _LARGE_BATCH = 1024, 256, 2048


@dataclass(frozen=True)
class Projection:
    """Qᵀk as (part, point, mode), and the squared norm of what no g can reach."""

    E: np.ndarray
    eps: np.ndarray
    coordinates: np.ndarray
    remainder: np.ndarray

    @property
    def norm(self) -> np.ndarray:
        """A[0]."""
        return self.remainder + squared_norms(self.coordinates)


def project(target: Target, basis: Basis, E: np.ndarray, eps: np.ndarray) -> Projection:
    """Project the kernel at each (E[i], eps[i])."""
    Q = frame(basis).Q
    coordinates, remainders = [], []
    # Without a hint a point can have hundreds of panels, which bounds the batch.
    size = _LARGE_BATCH if E.size > _SMALL_CALL and target.feature else _SMALL_BATCH
    for start in range(0, E.size, size):
        batch = slice(start, start + size)
        values, detail = _coarsen(refine(target, basis, E[batch], eps[batch]))
        values = values.reshape(len(values), E[batch].size, -1)
        inside, tail = values[..., : len(Q)], values[..., len(Q) :]
        coordinates.append(inside @ Q)
        # Summed directly: a difference of norms would lose a misfit below 1e-16.
        remainders.append(
            squared_norms(inside - coordinates[-1] @ Q.T)
            + squared_norms(tail)
            + detail.reshape(*values.shape[:2], -1).sum(axis=-1)
        )
    return Projection(E, eps, np.concatenate(coordinates, axis=1), np.hstack(remainders))


def residual_overlaps(
    target: Target, basis: Basis, E: float, eps: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∫ e^{αω} r_i r_j for r = Σ g_t b_t - K, over (part, eps) at one E; and each A[0]."""

    def every_width(omega: np.ndarray, E: np.ndarray, _: np.ndarray, rate: float) -> tuple:
        each = [target.parts(omega, E, np.full_like(E, width), rate) for width in eps]
        return tuple(part for same in zip(*each, strict=True) for part in same)

    joint = Target(target.name, every_width, target.feature, None)
    levels = refine(joint, basis, np.array([E]), eps.min(keepdims=True))
    low = np.concatenate([level.low[level.final] for level in levels])
    width = np.concatenate([level.width[level.final] for level in levels])
    kernel = np.concatenate([level.values for level in levels], axis=1)
    kernel = kernel.reshape(len(kernel), -1)
    omega, root = nodes(basis, low, width, NODES, np.sqrt(WEIGHTS))
    weighted = root.reshape(-1, 1) * basis(omega.ravel(), basis.alpha / 2)
    residual = g.reshape(len(kernel), -1) @ weighted.T - kernel
    return residual @ residual.T, squared_norms(kernel)


def _coarsen(levels: list[Level]) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's polynomial part on each panel of the basis, and the squared norm of the rest.

    The basis is a polynomial there, so the finer detail is orthogonal to it. This is why one
    frame, and one factorisation, serve every E and ε.
    """
    parts = len(levels[0].values)
    values, detail = np.empty((parts, 0, ORDER)), np.empty((parts, 0))
    for level in reversed(levels):
        merged = values.reshape(parts, -1, 2 * ORDER) @ MERGE
        finer = detail.reshape(parts, -1, 2).sum(axis=-1) + squared_norms(merged[..., ORDER:])
        values = np.empty((parts, level.final.size, ORDER))
        values[:, level.final], values[:, ~level.final] = level.values, merged[..., :ORDER]
        detail = np.zeros((parts, level.final.size))
        detail[:, ~level.final] = finer
    return values, detail
