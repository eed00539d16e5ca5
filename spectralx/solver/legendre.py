"""One Gauss-Legendre panel on [0, 1].

A function on a panel is stored as √w·f at the nodes, so that dot products are integrals.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

ORDER = 20
_x, _w = leggauss(ORDER)
NODES, WEIGHTS = (_x + 1) / 2, _w / 2


def _orthonormal(x: np.ndarray) -> np.ndarray:
    return legvander(2 * x - 1, ORDER - 1) * np.sqrt(2 * np.arange(ORDER) + 1)


_TO_SERIES = np.sqrt(WEIGHTS)[:, None] * _orthonormal(NODES)


def _interpolation(x: np.ndarray) -> np.ndarray:
    """Return the map from a polynomial's stored form to its values at x (from the right)."""
    return np.linalg.solve(_TO_SERIES.T, _orthonormal(x).T)


# Two probes next to the ends catch a jump that hides between the last node and the edge.
_PROBES = np.array([1e-9, 1 - 1e-9])
_PROBE_WEIGHT = 0.1
POINTS = np.r_[NODES, _PROBES]
ROOT_WEIGHTS = np.r_[np.sqrt(WEIGHTS), _PROBE_WEIGHT, _PROBE_WEIGHT]

#: From values at POINTS to what vanishes for a resolved function: the two highest Legendre
#: coefficients, and the interpolant's miss at each probe.
DEFECT = np.block(
    [
        [_TO_SERIES[:, -2:], _PROBE_WEIGHT * _interpolation(_PROBES)],
        [np.zeros((2, 2)), -np.eye(2)],
    ]
)

_split = _interpolation(np.r_[NODES, NODES + 1] / 2) * np.sqrt(np.tile(WEIGHTS, 2) / 2)

#: Orthogonal map from two half panels to their parent's polynomial, then the finer detail.
MERGE = np.hstack([_split.T, np.linalg.qr(_split.T, mode="complete")[0][:, ORDER:]])


def squared_norms(x: np.ndarray) -> np.ndarray:
    """Sum the squares along the last axis, without a temporary array."""
    return np.einsum("...i,...i->...", x, x)
