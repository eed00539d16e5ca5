"""Draws of what g misses: δH = ∫dω √(w e^{αω}) (K - Σ g_t b_t) ξ(ω), for white noise ξ.

See docs/method.md#the-draws.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from spectralx.solver import white_noise
from spectralx.solver.basis import NormedBasis
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target
from spectralx.solver.sharing import sampled_once

_POINTS_AT_ONCE = 32  # on the coarsest cells, so that they stay in the processor's cache
_KEPT_BATCHES = 64
_CELLS_PER_BIN = 4  # at least, so that the narrow bin at threshold is resolved


@dataclass(frozen=True)
class _Cells:
    """The noise's cells from E_th to E_max, of which none crosses a step of the profile."""

    omega: np.ndarray
    width: np.ndarray
    noise: np.ndarray  # (cell, mode)
    functions: np.ndarray  # e^{αω/2} b_t, (cell, t)


@lru_cache(maxsize=8)
def _cells(basis: NormedBasis, level: int) -> _Cells:
    steps = np.array([basis.E_th, *basis.breaks])
    cuts = np.r_[np.linspace(steps[:-1], steps[1:], _CELLS_PER_BIN + 1).ravel(), steps, basis.E_max]
    noise = white_noise.noise(level).refined(cuts, seed=0)
    omega = (noise.edges[1:] + noise.edges[:-1]) / 2
    inside = (omega > basis.E_th) & (omega < basis.E_max)
    functions = basis(omega[inside], basis.alpha / 2)
    return _Cells(omega[inside], np.diff(noise.edges)[inside], noise.modes[inside], functions)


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
            wanted = np.empty((*g.shape[:2], cells.noise.shape[1]))
            size = max(_POINTS_AT_ONCE >> level, 1)
            for batch in np.split(points, range(size, points.size, size)):
                K = self._kernel(basis, level, E[batch], eps[batch])
                norm[:, batch] = np.square(K) @ w[0]
                wanted[:, batch] = K @ weighted_noise[0]
            for sector, sign in enumerate(basis.family.signs):
                modes = (wanted[:, points] if sector == 0 else 0) - g[:, points] @ fitted[sector]
                for component in range(components):
                    stream = white_noise.stream(2 * component + (sign < 0))
                    draws[component][:, points] += modes @ stream
        return draws, squared_norms(draws[0]) / white_noise.DRAWS / np.maximum(norm, 1e-300)

    def _kernel(self, basis: NormedBasis, level: int, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Return e^{αω/2} K on the cells, as (part, point, cell). It serves every channel."""
        cells = basis.E_th, basis.E_max, basis.breaks, level
        key = cells, basis.alpha, E.tobytes(), eps.tobytes()

        def sample() -> np.ndarray:
            omega = np.tile(_cells(basis, level).omega, (E.size, 1))
            with np.errstate(all="ignore"):
                K = np.array(self.target.parts(omega, E[:, None], eps[:, None], basis.alpha / 2))
                return K if np.isfinite(K.sum()) else np.where(np.isfinite(K), K, 0)

        if key not in self._sampled:
            if len(self._sampled) == _KEPT_BATCHES:
                self._sampled.popitem()
            self._sampled[key] = sampled_once(self.target, key, sample)
        return self._sampled[key]
