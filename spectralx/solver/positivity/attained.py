"""Values of ∫ρK that positivity surely allows, since some spectrum of the region attains them.

The region is convex, so every value between two of them is allowed as well. Neighbouring points
have similar extreme spectra, so those of a few serve all, at a small part of the bounds' cost.
"""

import numpy as np
from scipy.optimize import nnls

from spectralx.solver.positivity.bounds import Region
from spectralx.solver.positivity.interior import Rows, maximise
from spectralx.solver.positivity.region import NODES, STRIDE
from spectralx.solver.quadrature import Target

_PROBES = 24  # points whose extreme spectra are sought
_TOLERANCE = 0.1
_REACH = 6  # in lattice units above E_th; far beyond it, K may overflow


def attained(
    region: Region, target: Target, E: np.ndarray, eps: np.ndarray
) -> dict[str, np.ndarray]:
    """`lower` and `upper` as (part, point). They lie inside the bounds, or are NaN."""
    cone = region.cone
    within_reach = np.flatnonzero(cone.omega < cone.omega[0] + _REACH)
    best_fit = nnls(region.rows[within_reach].T, cone.data, maxiter=100 * NODES)[0]
    nodes = np.union1d(within_reach[:: STRIDE // 2], np.flatnonzero(best_fit))
    omega = np.tile(cone.omega[nodes], (E.size, 1))
    with np.errstate(all="ignore"):
        k = np.array(target.parts(omega, E[:, None], eps[:, None], cone.rate)) * region.mass[nodes]
        probes = k[:, np.linspace(0, E.size - 1, min(_PROBES, E.size)).astype(int)]
        spectra = _extreme_spectra(region, nodes, best_fit[nodes], probes.reshape(-1, nodes.size))
        values = cone.sign * k @ spectra.T
    return {"lower": values.min(axis=-1), "upper": values.max(axis=-1)}


def _extreme_spectra(
    region: Region, nodes: np.ndarray, best_fit: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """Find the region's extreme spectrum for each K and each -K, as (spectrum, node)."""
    cone, rows = region.cone, region.rows[nodes]
    k = np.nan_to_num(np.vstack([k, -k]) / np.tile(np.abs(k).max(axis=1), 2)[:, None])
    shared = Rows(rows, np.zeros((len(k), 0, rows.shape[1])))
    spectra = maximise(shared, k, cone.data, region.radius, _TOLERANCE, np.full(len(k), 1e-6))[2]
    # The solver stops early, so draw each back towards the best fit until |misfit| ≤ radius:
    #     |misfit + s·change|² = radius², for the share s of the way.
    misfit, change = best_fit @ rows - cone.data, (spectra - best_fit) @ rows
    a, b, c = np.square(change).sum(axis=1), change @ misfit, misfit @ misfit - region.radius**2
    share = np.minimum((np.sqrt(b * b - a * c) - b) / a, 1) if c < 0 else np.full(len(k), np.nan)
    return best_fit + share[:, None] * (spectra - best_fit)
