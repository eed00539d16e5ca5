"""Draws of what g misses: δH = ∫dω √(w e^{αω}) (K - Σ g_t b_t) ξ(ω), for white noise ξ.

See docs/method.md#the-draws.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from spectralx.solver import white_noise
from spectralx.solver.basis import NormedBasis
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target
from spectralx.solver.sharing import sampled_once

_POINTS_AT_ONCE = 64  # on the coarsest cells, so that they stay in the processor's cache
_KEPT_BATCHES = 64
_CELLS_PER_BIN = 4  # at least, so that the narrow bin at threshold is resolved
# Far above its peak a kernel is interpolated in log ω, on panels with these edges and so many
# nodes. That is good to 10⁻⁸ of its size, and spares half of its values.
_FAR_EDGES = np.r_[0.1 * 1.4 ** np.arange(14), 16, 32, 64, 512, 2**13, 2**18]
_NODES = chebpts1(10)
_FAR = 1.7  # times E + ε, or E_th + ε, from where on that holds


@dataclass(frozen=True)
class _Cells:
    """The noise's cells from E_th to E_max, of which none crosses a step of the profile."""

    omega: np.ndarray
    width: np.ndarray
    noise: np.ndarray  # (cell, mode)
    functions: np.ndarray  # e^{αω/2} b_t, (cell, t)
    far_nodes: np.ndarray  # (panel, node)
    to_cells: np.ndarray  # from the values on all of those, (cell, panel × node)


@lru_cache(maxsize=8)
def _cells(basis: NormedBasis, level: int) -> _Cells:
    steps = np.array([basis.E_th, *basis.breaks])
    cuts = np.r_[np.linspace(steps[:-1], steps[1:], _CELLS_PER_BIN + 1).ravel(), steps, basis.E_max]
    noise = white_noise.noise(level).refined(cuts, seed=0)
    omega = (noise.edges[1:] + noise.edges[:-1]) / 2
    inside = (omega > basis.E_th) & (omega < basis.E_max)
    functions = basis(omega[inside], basis.alpha / 2)
    omega, width = omega[inside], np.diff(noise.edges)[inside]
    return _Cells(omega, width, noise.modes[inside], functions, *_interpolation(omega))


def _interpolation(omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of the far panels, and the map from values there to values at `omega`."""
    low, width = np.log(_FAR_EDGES[:-1]), np.diff(np.log(_FAR_EDGES))
    x = 2 * (np.log(omega)[:, None] - low) / width - 1  # (ω, panel), within ±1 on its own
    is_own = np.searchsorted(_FAR_EDGES, omega, side="right")[:, None] - 1 == np.arange(low.size)
    series = chebvander(np.where(is_own, x, 0), _NODES.size - 1) * is_own[..., None]
    weights = series @ np.linalg.inv(chebvander(_NODES, _NODES.size - 1))
    return np.exp(low[:, None] + width[:, None] * (_NODES + 1) / 2), weights.reshape(omega.size, -1)


@dataclass
class Residuals:
    """One kernel's residuals. It keeps its last values, since many channels have one grid."""

    target: Target
    _sampled: dict[tuple, np.ndarray] = field(default_factory=dict)

    def draws(
        self,
        basis: NormedBasis,
        steps: np.ndarray,
        E: np.ndarray,
        eps: np.ndarray,
        g: np.ndarray,
        components: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw δH as (component of ρ, part, point, draw), and the A[g]/A[0] that they stand for.

        `steps` is the profile as (sector, bin), and g is (part, point, t).
        """
        draws, norm = np.zeros((components, *g.shape[:2], white_noise.DRAWS)), np.zeros(g.shape[:2])
        centre, width = self.target.sharpest(E, eps)
        # Without a width, as for a kink or a step, there is nothing that finer cells would resolve.
        width = np.hypot(width, np.maximum(basis.E_th - centre, 0))
        levels = white_noise.level_for(centre, np.where(width > 0, width, np.inf))
        for level in np.unique(levels).tolist():
            cells, points = _cells(basis, level), np.flatnonzero(levels == level)
            w = steps[:, np.searchsorted(basis.breaks, cells.omega)] * cells.width
            weighted_noise = np.sqrt(w)[..., None] * cells.noise  # (sector, cell, mode)
            fitted = basis.signs[..., None] * (cells.functions.T @ weighted_noise)
            on_cells = np.column_stack([weighted_noise[0], w[0]])
            wanted, norm[:, points] = self._summed(
                basis, level, on_cells, E[points], eps[points], parts=len(g)
            )
            for sector, sign in enumerate(basis.family.signs):
                modes = (wanted if sector == 0 else 0) - g[:, points] @ fitted[sector]
                for component in range(components):
                    stream = white_noise.stream(2 * component + (sign < 0))
                    draws[component][:, points] += modes @ stream
        return draws, squared_norms(draws[0]) / white_noise.DRAWS / np.maximum(norm, 1e-300)

    def _summed(
        self,
        basis: NormedBasis,
        level: int,
        on_cells: np.ndarray,
        E: np.ndarray,
        eps: np.ndarray,
        parts: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum K against each column of `on_cells` but the last, and K² against that."""
        cells, sums = _cells(basis, level), np.empty((parts, E.size, on_cells.shape[1]))
        far_from = np.r_[_FAR_EDGES[:-1], np.inf]
        first_far = np.full(E.size, far_from.size - 1)  # the panel from which K is interpolated
        if self.target.is_smooth_far_away and basis.alpha <= 0 and basis.E_max == np.inf:
            first_far = np.searchsorted(far_from, _FAR * (np.maximum(E, basis.E_th) + eps))
        on_nodes, size = cells.to_cells.T @ on_cells, max(_POINTS_AT_ONCE >> level, 1)
        for panel in np.unique(first_far).tolist():
            near, points = cells.omega < far_from[panel], np.flatnonzero(first_far == panel)
            omega = np.r_[cells.omega[near], cells.far_nodes[panel:].ravel()]
            weights = np.vstack([on_cells[near], on_nodes[panel * _NODES.size :]])
            for batch in np.split(points, range(size, points.size, size)):
                K = self._kernel(omega, E[batch], eps[batch], basis.alpha)
                sums[:, batch, :-1] = K @ weights[:, :-1]
                sums[:, batch, -1] = np.square(K) @ weights[:, -1]
        return sums[..., :-1], sums[..., -1]

    def _kernel(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, alpha: float
    ) -> np.ndarray:
        """Return e^{αω/2} K, as (part, point, ω). It serves every channel."""
        key = omega.tobytes(), E.tobytes(), eps.tobytes(), alpha

        def sample() -> np.ndarray:
            at = np.tile(omega, (E.size, 1)), E[:, None], eps[:, None]
            with np.errstate(all="ignore"):
                K = np.array(self.target.parts(*at, alpha / 2))
                return K if np.isfinite(K.sum()) else np.where(np.isfinite(K), K, 0)

        if key not in self._sampled:
            if len(self._sampled) == _KEPT_BATCHES:
                self._sampled.popitem()
            self._sampled[key] = sampled_once(self.target, key, sample)
        return self._sampled[key]
