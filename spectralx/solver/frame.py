"""A mesh in ω on which the basis is a polynomial, and an orthonormal frame on it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import qr

from spectralx import limits
from spectralx.errors import InputError
from spectralx.solver.basis import NormedBasis
from spectralx.solver.legendre import DEFECT, NODES, ORDER, POINTS, ROOT_WEIGHTS, WEIGHTS

_NEGLIGIBLE_EXPONENT = 40.0
_NEGLIGIBLE = 1e-15
_TOLERANCE = 1e-9  # on the interpolant, relative to each function's norm
_BISECTIONS = 40


@dataclass(frozen=True)
class Mesh:
    """√w·b_t on the Gauss-Legendre nodes of the panels between `edges`, without the steps."""

    edges: np.ndarray
    sampled: np.ndarray  # (node, t)

    @cached_property
    def omega(self) -> np.ndarray:
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * NODES).ravel()

    @property
    def root_weights(self) -> np.ndarray:
        return np.sqrt(np.diff(self.edges)[:, None] * WEIGHTS).ravel()


@dataclass(frozen=True)
class Frame:
    """√w·b_t = QR, with the nodes of each sector after those of the one before."""

    heights: np.ndarray  # the steps on each panel and on the tail, (sector, panel)
    Q: np.ndarray
    R: np.ndarray


def mesh(basis: NormedBasis) -> Mesh:
    return _mesh(basis if basis.steps is None else replace(basis, steps=None))


@lru_cache(maxsize=64)
def frame(basis: NormedBasis) -> Frame:
    nodes = mesh(basis)
    heights = basis.heights(nodes.edges)
    roots = np.repeat(np.sqrt(heights[:, :-1]), ORDER, axis=1)
    rows = roots[..., None] * nodes.sampled * basis.signs[:, None]
    Q, R = qr(rows.reshape(-1, len(basis.t)), mode="economic", check_finite=False)
    return Frame(heights, Q, R)


@lru_cache(maxsize=128)
def _mesh(basis: NormedBasis) -> Mesh:
    edges = _doubling(basis)
    for _ in range(_BISECTIONS):
        values = _weighted(basis, edges)
        norm = np.sqrt(np.square(values[:, :ORDER]).sum(axis=(0, 1)))
        rough = (np.abs(DEFECT.T @ values) > _TOLERANCE * norm).any(axis=(1, 2))
        alive = edges[-1] < basis.E_max and (np.abs(values[-1, -1]) > _NEGLIGIBLE * norm).any()
        if not (rough.any() or alive):
            break
        further = [min(2 * edges[-1], basis.E_max)] if alive else []
        edges = np.unique(np.r_[edges, (edges[:-1] + edges[1:])[rough] / 2, further])
        if edges.size > limits.PANELS_PER_POINT:
            raise InputError(
                "The basis times its profile is too rough to be integrated. Both must be "
                "piecewise smooth and accurate to float64."
            )
    else:
        values = _weighted(basis, edges)
    if alive or not norm.all():
        cause = "outgrows the basis at large ω" if alive else "vanishes wherever the basis does not"
        raise InputError(f"The profile times e^(alpha ω) {cause}. Change it, or set E_max.")
    return Mesh(edges, values[:, :ORDER].reshape(-1, len(basis.t)))


def _doubling(basis: NormedBasis) -> np.ndarray:
    """Panels that double in width from E_th, and end at E_max or where the basis has died out."""
    slowest = min(basis.t) - basis.alpha / 2
    fastest = (basis.period or max(basis.t)) + abs(basis.alpha) / 2
    breaks = [x for x in basis.breaks if basis.E_th < x < basis.E_max]
    end = basis.E_max
    if end == np.inf:
        end = max([basis.E_th + _NEGLIGIBLE_EXPONENT / slowest, *breaks])
    widest = 4 / -slowest if slowest < 0 else np.inf
    edges = [basis.E_th]
    for stop in (*breaks, end):
        while edges[-1] < stop:
            width = min(max(edges[-1] - basis.E_th, 4 / max(fastest, 4)), widest)
            edges.append(stop if edges[-1] + 1.01 * width > stop else edges[-1] + width)
    return np.array(edges)


def _weighted(basis: NormedBasis, edges: np.ndarray) -> np.ndarray:
    """Sample the weighted basis between the edges, as (panel, node and probe, t)."""
    width = np.diff(edges)[:, None]
    omega, root = edges[:-1, None] + width * POINTS, np.sqrt(width) * ROOT_WEIGHTS
    with np.errstate(over="ignore", invalid="ignore"):
        root = root * np.sqrt(basis.weight(omega)) if basis.weight else root
        values = root[..., None] * basis(omega, basis.alpha / 2)
    if not np.abs(values).max() < 1e100:
        raise InputError(
            "e^(alpha ω) times the profile overflows below E_max. Lower alpha or E_max."
        )
    return values
