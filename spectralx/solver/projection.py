"""Step 1, project: a kernel's coordinates in the basis's frame. It needs no data."""

from dataclasses import dataclass

import numpy as np

from spectralx.solver.basis import Basis, frame
from spectralx.solver.legendre import MERGE, ORDER, squared_norms
from spectralx.solver.quadrature import Level, Target, refine

# Points refined together. Few keep a small call's memory warm; many mean long array operations,
# during which other threads can run.
_SMALL_CALL, _SMALL_BATCH, _LARGE_BATCH = 1024, 256, 2048
_OVERLAP_TOLERANCE = 1e-5  # a correlation needs fewer digits than a solution does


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
        values, details = _coarsen(refine(target, basis, E[batch], eps[batch]))
        values = values.reshape(len(values), E[batch].size, -1)
        inside, tail = values[..., : len(Q)], values[..., len(Q) :]
        coordinates.append(inside @ Q)
        # Summed directly: a difference of norms would lose a misfit below 1e-16.
        remainders.append(
            squared_norms(inside - coordinates[-1] @ Q.T)
            + squared_norms(tail)
            + details.squared_norms(values.shape[1] * (values.shape[2] // ORDER))
            .reshape(*values.shape[:2], -1)
            .sum(axis=-1)
        )
    return Projection(E, eps, np.concatenate(coordinates, axis=1), np.hstack(remainders))


@dataclass(frozen=True)
class Details:
    """What a kernel has beyond a polynomial on the basis's panels, in orthonormal pieces."""

    values: np.ndarray  # (part, piece, ORDER)
    panel: np.ndarray  # of each piece, counted through all points

    def squared_norms(self, panels: int) -> np.ndarray:
        """As (part, panel)."""
        return np.array([np.bincount(self.panel, x, panels) for x in squared_norms(self.values)])


def _coarsen(levels: list[Level]) -> tuple[np.ndarray, Details]:
    """The kernel's polynomial part on each panel of the basis, and the rest.

    The basis is a polynomial there, so the finer detail is orthogonal to it. This is why one
    frame, and one factorisation, serve every E and ε.
    """
    parts, owner, owners = len(levels[0].values), np.arange(levels[0].final.size), []
    for level in levels:
        owners.append(owner[~level.final])
        owner = np.repeat(owners[-1], 2)
    values, pieces = np.empty((parts, 0, ORDER)), []
    for level in reversed(levels):
        merged = values.reshape(parts, -1, 2 * ORDER) @ MERGE
        values = np.empty((parts, level.final.size, ORDER))
        values[:, level.final], values[:, ~level.final] = level.values, merged[..., :ORDER]
        pieces.append(merged[..., ORDER:])
    return values, Details(np.concatenate(pieces[::-1], axis=1), np.concatenate(owners))


@dataclass(frozen=True)
class Residuals:
    """The kernels of every part and width at some energies, ready to be compared with any g."""

    basis: Basis
    values: np.ndarray  # (E, kernel, node)
    details: np.ndarray  # the overlaps of what those miss, (E, panel, kernel, kernel)

    @classmethod
    def of(cls, target: Target, basis: Basis, E: np.ndarray, eps: np.ndarray) -> "Residuals":
        def every_width(omega: np.ndarray, E: np.ndarray, _: np.ndarray, rate: float) -> tuple:
            each = [target.parts(omega, E, np.full_like(E, width), rate) for width in eps]
            return tuple(part for same in zip(*each, strict=True) for part in same)

        joint = Target(target.name, every_width, target.feature, None)
        levels = refine(joint, basis, E, np.full_like(E, eps.min()), _OVERLAP_TOLERANCE)
        values, details = _coarsen(levels)
        pieces = details.values.swapaxes(0, 1)
        overlaps = np.zeros((values.shape[1], len(values), len(values)))
        np.add.at(overlaps, details.panel, pieces @ pieces.swapaxes(1, 2))
        values = np.ascontiguousarray(values.reshape(len(values), E.size, -1).swapaxes(0, 1))
        return cls(basis, values, overlaps.reshape(E.size, -1, *overlaps.shape[1:]))

    def overlaps(self, which: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∫ e^{αω} r_i r_j for r = Σ g_t b_t - K, and each A[0]. g is (point, kernel, t)."""
        residual, details = self.values[which], self.details[which].sum(axis=1)
        norms = squared_norms(residual) + np.diagonal(details, axis1=1, axis2=2)
        sampled = frame(self.basis).sampled
        residual[..., : len(sampled)] -= g @ sampled.T
        return residual @ residual.swapaxes(1, 2) + details, norms
