"""Draws of what g misses: δH = ∫dω √(w e^{αω}) (K - Σ g_t b_t) ξ(ω), for white noise ξ.

See docs/method.md#the-draws.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise, starmap

import numpy as np

from spectralx.solver import white_noise
from spectralx.solver.basis import NormedBasis
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target

_POINTS_AT_ONCE = 1024  # on the coarsest cells
_KEPT_BATCHES = 4
_CELLS_PER_BIN = 4  # at least, so that the narrow bin at threshold is resolved


@dataclass(frozen=True)
class _Cells:
    """Those from E_th to E_max, of which none crosses a step of the profile."""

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
    """Of one kernel. It remembers its last values, since many channels have one grid."""

    target: Target
    _sampled: dict[tuple, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def draws(
        self,
        basis: NormedBasis,
        steps: np.ndarray,
        E: np.ndarray,
        eps: np.ndarray,
        g: np.ndarray,
        components: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """δH as (component of ρ, part, point, draw), and the A[g]/A[0] that they stand for.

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
            size = _POINTS_AT_ONCE >> level
            for batch in np.split(points, range(size, points.size, size)):
                of_kernel, norms = self._kernel_by_bin(basis, level, E[batch], eps[batch])
                norm[:, batch] = np.tensordot(steps[0, : len(norms)], norms, 1)
                wanted = np.tensordot(np.sqrt(steps[0, : len(norms)]), of_kernel, 1)
                for sector, sign in enumerate(basis.family.signs):
                    modes = (wanted if sector == 0 else 0) - g[:, batch] @ fitted[sector]
                    for component in range(components):
                        draws[component][:, batch] += modes @ white_noise.stream(
                            2 * component + (sign < 0)
                        )
        return draws, np.square(draws[0]).mean(axis=-1) / np.maximum(norm, 1e-300)

    def _kernel_by_bin(
        self, basis: NormedBasis, level: int, E: np.ndarray, eps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """∫dω e^{αω/2} K ξ as (bin, part, point, mode), and ∫dω e^{αω} K², on each bin.

        A profile is constant on a bin, so these serve every channel.
        """
        key = basis, level, E.tobytes(), eps.tobytes()
        if key not in self._sampled:
            if len(self._sampled) == _KEPT_BATCHES:
                self._sampled.popitem()
            cells = _cells(basis, level)
            omega = np.tile(cells.omega, (E.size, 1))
            with np.errstate(all="ignore"):
                K = np.array(self.target.parts(omega, E[:, None], eps[:, None], basis.alpha / 2))
            K = np.where(np.isfinite(K), K, 0.0) * np.sqrt(cells.width)
            edges = [0, *np.searchsorted(cells.omega, basis.breaks, "right"), cells.omega.size]
            of_kernel = np.empty((len(edges) - 1, *K.shape[:2], cells.noise.shape[1]))
            norms = np.empty(of_kernel.shape[:-1])
            for i, inside in enumerate(starmap(slice, pairwise(edges))):
                np.matmul(K[..., inside], cells.noise[inside], out=of_kernel[i])
                norms[i] = squared_norms(K[..., inside])
            self._sampled[key] = of_kernel, norms
        return self._sampled[key]
