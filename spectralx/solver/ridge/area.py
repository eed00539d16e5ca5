"""∫dω from E_th to E_max, with no weight, for the constraint that Σ g_t b_t has the area of K."""

from dataclasses import replace

import numpy as np

from spectralx.errors import InputError
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import mesh
from spectralx.solver.legendre import NODES, WEIGHTS
from spectralx.solver.quadrature import Target, nodes, refine, sum_by_owner

_FAR, _BATCH = 1e9, 256


def unweighted(basis: NormedBasis) -> NormedBasis:
    return replace(basis.flat(), alpha=0.0)


def of_basis(basis: NormedBasis) -> np.ndarray | None:
    """Return the area of each b_t, or None without the constraint."""
    if not basis.area:
        return None
    nodes = mesh(unweighted(basis))
    return nodes.root_weights @ nodes.sampled * basis.signs[0]


def of_kernels(
    target: Target, basis: NormedBasis, E: np.ndarray, eps: np.ndarray
) -> np.ndarray | None:
    """Return the kernels' areas as (part, point), or None without the constraint."""
    if not basis.area:
        return None
    if basis.E_max == np.inf:
        with np.errstate(all="ignore"):
            far = np.array(target.parts(np.full((E.size, 1), _FAR), E[:, None], eps[:, None], 0.0))
        if not (_FAR * np.abs(far) < 1e-6).all():
            raise InputError(
                f"Kernel {target.name!r} falls too slowly to have an area. Set E_max, or use "
                "`density`, whose kernel has one."
            )
    plain, areas = unweighted(basis), []
    for start in range(0, E.size, _BATCH):
        batch, total = slice(start, start + _BATCH), np.zeros(())
        for level in refine(target, plain, E[batch], eps[batch]):
            root = nodes(
                plain, level.low[level.final], level.width[level.final], NODES, np.sqrt(WEIGHTS)
            )[1]
            owner, size = level.point[level.final], E[batch].size
            total = total + sum_by_owner((level.values * root).sum(axis=-1), owner, size)
        areas.append(total)
    return np.hstack(areas)
