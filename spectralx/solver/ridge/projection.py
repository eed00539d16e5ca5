"""Step 1, project: a kernel's coordinates in the basis's frame. It needs no data.

See docs/method.md#its-solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import Frame, mesh
from spectralx.solver.legendre import MERGE, ORDER, squared_norms
from spectralx.solver.quadrature import Level, Target, refine, sum_by_owner
from spectralx.solver.ridge import area
from spectralx.solver.sharing import sampled_once

# Points refined together. Few keep a small call's memory warm; many mean long array operations,
# during which other threads can run.
_SMALL_CALL, _SMALL_BATCH, _LARGE_BATCH = 1024, 128, 1024
_CANCELLATION = 1e-8  # a smaller remainder is summed directly, not as a difference of norms


@dataclass(frozen=True)
class Projection:
    """Qᵀk as (part, point, mode), and the squared norm of what no g can reach."""

    E: np.ndarray
    eps: np.ndarray
    coordinates: np.ndarray
    remainder: np.ndarray
    area: np.ndarray | None = None  # of each kernel, under the constraint on it

    @property
    def norm(self) -> np.ndarray:
        """The kernel's squared norm, A[0]."""
        return self.remainder + squared_norms(self.coordinates)

    def onto(self, *_: object) -> "Projection":
        return self


@dataclass(frozen=True)
class Kernels:
    """The kernel at each (E[i], eps[i]), to be projected onto a frame with any steps."""

    target: Target
    basis: NormedBasis
    E: np.ndarray
    eps: np.ndarray
    kept: tuple["_Sampled", ...] = ()

    @cached_property
    def area(self) -> np.ndarray | None:
        return area.of_kernels(self.target, self.basis, self.E, self.eps)

    def keep(self) -> "Kernels":
        """Sample the kernels once, for many frames. For a single one, streaming is faster."""
        return replace(self, kept=tuple(self._batches()))

    def onto(self, frame: Frame, rough: bool = False) -> Projection:
        """Project onto a frame. A `rough` remainder is good to 10⁻¹⁵ of the norm alone."""
        each = [batch.onto(frame, rough) for batch in self.kept or self._batches()]
        coordinates, remainder = (np.concatenate(x, axis=1) for x in zip(*each, strict=True))
        return Projection(self.E, self.eps, coordinates, remainder, self.area)

    def _batches(self) -> Iterator["_Sampled"]:
        basis = self.basis
        mesh_of_kernel = mesh(basis).edges.tobytes(), basis.E_max, basis.alpha, basis.weight
        # Without a hint a point can have hundreds of panels, which bounds the batch.
        size = _LARGE_BATCH if self.E.size > _SMALL_CALL and self.target.feature else _SMALL_BATCH
        for start in range(0, self.E.size, size):
            E, eps = self.E[start : start + size], self.eps[start : start + size]
            where = mesh_of_kernel, E.tobytes(), eps.tobytes()
            yield sampled_once(self.target, where, partial(_Sampled.of, self.target, basis, E, eps))


@dataclass(frozen=True)
class _Sampled:
    values: np.ndarray  # on the basis's mesh, (part, point, node)
    norms: np.ndarray  # squared, (part, point, panel), with the tail as the last panel
    beyond: np.ndarray  # the share of those that `values` does not hold

    @classmethod
    def of(cls, target: Target, basis: NormedBasis, E: np.ndarray, eps: np.ndarray) -> "_Sampled":
        smooth, details = coarsen(refine(target, basis, E, eps))
        shape, inside = (len(smooth), E.size, -1), mesh(basis).edges.size - 1
        beyond = details.squared_norms(smooth.shape[1]).reshape(shape)
        norms = squared_norms(smooth).reshape(shape) + beyond
        beyond[..., inside:] = norms[..., inside:]
        return cls(smooth.reshape(shape)[..., : inside * ORDER], norms, beyond)

    def onto(self, frame: Frame, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        heights, n = frame.heights[0, : self.norms.shape[-1]], self.values.shape[-1]
        root = np.repeat(np.sqrt(heights), ORDER)[:n]
        coordinates, norm = self.values @ (root[:, None] * frame.Q[:n]), self.norms @ heights
        remainder = np.maximum(norm - squared_norms(coordinates), 0)
        if not rough:
            small = remainder < _CANCELLATION * norm
            missed = coordinates[small] @ frame.Q.T
            missed[:, :n] -= self.values[small] * root
            remainder[small] = squared_norms(missed) + self.beyond[small] @ heights
        return coordinates, remainder


@dataclass(frozen=True)
class Details:
    """What a kernel has beyond a polynomial on the basis's panels, in orthonormal pieces."""

    values: np.ndarray  # (part, piece, ORDER)
    panel: np.ndarray  # of each piece, counted through all points

    def squared_norms(self, panels: int) -> np.ndarray:
        """Sum the squared details on each panel, as (part, panel)."""
        return sum_by_owner(squared_norms(self.values), self.panel, panels)


def coarsen(levels: list[Level]) -> tuple[np.ndarray, Details]:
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
        values = level.values
        if merged.size:
            values = np.empty((parts, level.final.size, ORDER))
            values[:, level.final], values[:, ~level.final] = level.values, merged[..., :ORDER]
        pieces.append(merged[..., ORDER:])
    return values, Details(np.concatenate(pieces[::-1], axis=1), np.concatenate(owners))
