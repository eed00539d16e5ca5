"""Adaptive quadrature of a kernel: each grid point bisects the basis's panels as it needs.

All points advance together, one level of bisection at a time, but no decision for one point
looks at another. A panel with negative coordinates x is the mapped tail, ω = ω_last / |x|.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from spectralx import limits
from spectralx.errors import InputError
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import mesh
from spectralx.solver.legendre import DEFECT, ORDER, POINTS, ROOT_WEIGHTS, squared_norms

# On the interpolant, relative to the kernel's norm. Integrals converge as its square.
TOLERANCE = 2e-7
_TILE = 8192  # panels sampled at once, so that they stay in the processor's cache
_DEEPEST = 90
_SURVEYED = 1 / 32  # the widest panel on which a kernel without a hint is searched
_NARROWEST = 1e-13
_PHYSICAL_RANGE = 8.0  # in lattice units, up to which that search goes
_SCAN_STEP = 2.0**-15  # of the search for a weight that is zero on every node


@dataclass(frozen=True)
class Target:
    """The real functions of ω to approximate: the parts of a kernel."""

    name: str
    #: (omega, E, eps, rate) -> e^{rate·ω} times each part
    parts: Callable[[np.ndarray, np.ndarray, np.ndarray, float], tuple[np.ndarray, ...]]
    #: (E, eps) -> centre and width of the sharpest feature; None if the kernel gives no hint
    feature: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None
    #: (context, omega, E, eps) -> each part, in mpmath
    precise_parts: Callable[[Any, Any, Any, Any], tuple[Any, ...]] | None
    of_weight: bool = False  # whether it is that of an integral, and so has no E and ε
    is_smooth_far_away: bool = False  # at ω well above E + ε
    identity: Hashable = None  # equal for equal functions, if that is known

    def sharpest(self, E: np.ndarray, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `feature` at each point, or E and ε where the kernel gives no hint."""
        centre, width = self.feature(E, eps) if self.feature else (E, eps)
        return np.broadcast_to(centre, E.shape), np.broadcast_to(width, E.shape)

    def only(self, kept: tuple[int, ...]) -> "Target":
        """Keep some of the parts, in float64 only."""
        return Target(self.name, partial(_some, self.parts, kept), self.feature, None)


def _some(parts: Callable[..., tuple], kept: tuple[int, ...], *arguments: Any) -> tuple:
    all_parts = parts(*arguments)
    return tuple(all_parts[i] for i in kept)


@dataclass(frozen=True)
class Level:
    """Panels of one depth. The halves of those not `final` make the next level, in order."""

    point: np.ndarray
    low: np.ndarray
    width: np.ndarray
    final: np.ndarray
    values: np.ndarray  # (part, final panel, node)


def refine(
    target: Target, basis: NormedBasis, E: np.ndarray, eps: np.ndarray, tolerance: float = TOLERANCE
) -> list[Level]:
    """Bisect until the kernel at every (E[i], eps[i]) is a polynomial on each of its panels."""
    levels = _bisected(target, basis, E, eps, tolerance, np.zeros(0))
    if target.of_weight and not any(level.values.any() for level in levels):
        # A bin may have hidden between the nodes.
        omega, zero = np.arange(basis.E_th, _PHYSICAL_RANGE, _SCAN_STEP), np.zeros((1, 1))
        inside = omega[np.nan_to_num(target.parts(omega[None], zero, zero, 0.0)[0][0]) != 0]
        return _bisected(target, basis, E, eps, tolerance, inside)
    return levels


def _bisected(
    target: Target,
    basis: NormedBasis,
    E: np.ndarray,
    eps: np.ndarray,
    tolerance: float,
    spots: np.ndarray,
) -> list[Level]:
    """Bisect the panels, until those around `spots` are also no wider than the scan's step."""
    edges = mesh(basis).edges
    low, width = edges[:-1], np.diff(edges)
    if basis.E_max == np.inf:
        low, width = np.r_[low, -1.0], np.r_[width, 1.0]
    point = np.repeat(np.arange(E.size), low.size)
    low, width = np.tile(low, E.size), np.tile(width, E.size)
    too_coarse = _resolution_rule(target, E, eps, edges[-1])
    levels: list[Level] = []
    settled: np.ndarray | float = 0.0
    panels = np.zeros(E.size, dtype=int)
    while True:
        untried = too_coarse(point, low, width)
        if spots.size:
            has_spot = spots.searchsorted(low + width) > spots.searchsorted(low)
            untried |= has_spot & (width > _SCAN_STEP)
        tried = np.flatnonzero(~untried)
        owner = point[tried]
        values, norm, defect = _sample(
            target, basis, E[owner], eps[owner], low[tried], width[tried]
        )
        if not np.isfinite(norm + defect).all():
            i = tried[np.argmin(np.isfinite(norm + defect).all(axis=0))]
            _refuse_not_finite(target, basis, E[point[i]], eps[point[i]], low[i], width[i])
        total = settled + sum_by_owner(norm, owner, E.size)
        good = (defect <= tolerance**2 * total[:, owner] + 1e-290).all(axis=0)
        settled = settled + sum_by_owner(norm * good, owner, E.size)
        final = np.zeros(point.size, dtype=bool)
        final[tried[good]] = True
        levels.append(Level(point, low, width, final, values if good.all() else values[:, good]))
        if final.all():
            return levels
        point, low, width = point[~final], low[~final], width[~final] / 2
        panels += np.bincount(point, minlength=E.size)
        stuck = (width < 1e-15 * np.abs(low)) | (panels[point] > limits.PANELS_PER_POINT)
        if stuck.any() or len(levels) > _DEEPEST:
            i = int(np.argmax(stuck))
            crowded = panels[point[i]] > limits.PANELS_PER_POINT
            _refuse_unconverged(target, basis, E[point[i]], eps[point[i]], low[i], crowded)
        low = np.column_stack([low, low + width]).ravel()
        point, width = np.repeat(point, 2), np.repeat(width, 2)


def resolving_edges(target: Target, basis: NormedBasis, E: float, eps: float) -> np.ndarray:
    """Return the edges of the panels that resolve the kernel at one point, less the tail's."""
    levels = refine(target, basis, np.array([E]), np.array([eps]))
    edges = np.concatenate([level.low[level.final] for level in levels])
    return np.sort(edges[edges > 0])


def landmarks(weight: Target, basis: NormedBasis) -> np.ndarray:
    """Energies around each of a weight's steps and inside each narrow bin, which others miss."""
    edges = resolving_edges(weight, basis, 0, 0)
    width = np.diff(edges)
    return (edges[:-1] + width / 2)[(width < _SURVEYED / 4) & (width > _SURVEYED / 4096)]


def nodes(
    basis: NormedBasis, low: np.ndarray, width: np.ndarray, x: np.ndarray, root_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ω at the fractions x of each panel, and the square root of its quadrature weight."""
    omega = np.column_stack([low, width]) @ np.array([np.ones_like(x), x])
    root = np.sqrt(width)[:, None] * root_weights
    tail = np.flatnonzero(low < 0)
    last = mesh(basis).edges[-1]
    root[tail] *= np.sqrt(last) / -omega[tail]
    omega[tail] = last / -omega[tail]
    if basis.weight:  # capped, since the kernel may vanish where the weight overflows
        root *= np.sqrt(np.minimum(basis.weight(omega), 1e300))
    return omega, root


def _sample(
    target: Target,
    basis: NormedBasis,
    E: np.ndarray,
    eps: np.ndarray,
    low: np.ndarray,
    width: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted kernel at each panel's nodes, its squared norm, and its squared defect."""
    values = norm = defect = np.empty(0)
    for start in range(0, max(low.size, 1), _TILE):
        tile = slice(start, start + _TILE)
        omega, root = nodes(basis, low[tile], width[tile], POINTS, ROOT_WEIGHTS)
        with np.errstate(all="ignore"):
            parts = target.parts(omega, E[tile, None], eps[tile, None], basis.alpha / 2)
            if not start:
                values = np.empty((len(parts), low.size, POINTS.size))
                norm, defect = np.empty((2, len(parts), low.size))
            for part, out in zip(parts, values[:, tile], strict=True):
                np.multiply(part, root, out=out)
            norm[:, tile] = squared_norms(values[:, tile, :ORDER])
            defect[:, tile] = squared_norms(values[:, tile] @ DEFECT)
    return values[..., :ORDER], norm, defect


def sum_by_owner(values: np.ndarray, owner: np.ndarray, n: int) -> np.ndarray:
    """Sum (part, piece) to (part, n), where each piece belongs to one of n owners."""
    return np.array([np.bincount(owner, row, minlength=n) for row in values])


def _resolution_rule(
    target: Target, E: np.ndarray, eps: np.ndarray, last: float
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """Return a test for panels that are split untried, as a peak could hide between nodes."""
    centre, scale = target.sharpest(E, eps)
    scale = np.maximum(scale, _NARROWEST * np.maximum(1, np.abs(centre)))

    def too_coarse(point: np.ndarray, low: np.ndarray, width: np.ndarray) -> np.ndarray:
        high = low + width
        tail = low < 0
        with np.errstate(divide="ignore"):
            low, high = (np.where(tail, last / np.abs(x), x) for x in (low, high))
        distance = np.maximum(np.maximum(low - centre[point], centre[point] - high), 0)
        coarse = high - low > 3 * np.hypot(distance, scale[point])
        coarse &= np.isfinite(high) | (centre[point] > low / 2)
        if target.feature is None:
            # The kernel may have structure away from E, so survey the physical range as well.
            surveyed = ~tail & (low < _PHYSICAL_RANGE)
            coarse |= surveyed & (width > np.maximum(16 * scale[point], _SURVEYED))
        return coarse

    return too_coarse


def _place(target: Target, E: float, eps: float) -> str:
    if target.of_weight:
        return f"weight {target.name!r} (with ω in lattice units)"
    return f"kernel {target.name!r} at E={E:.6g}, eps={eps:.6g} (lattice units)"


def _refuse_not_finite(
    target: Target, basis: NormedBasis, E: float, eps: float, low: float, width: float
) -> NoReturn:
    omega = nodes(basis, np.array([low]), np.array([width]), POINTS, ROOT_WEIGHTS)[0]
    with np.errstate(all="ignore"):
        bare = np.array(target.parts(omega, np.array([[E]]), np.array([[eps]]), 0.0))
    finite = np.isfinite(bare).all(axis=0)
    if finite.all() or (eps == 0 and np.isclose(omega[~finite], E).all()):
        _refuse_unconverged(
            target, basis, E, eps, -1.0 if (basis.alpha > 0 or basis.weight) and eps else low, False
        )
    raise InputError(
        f"The {_place(target, E, eps)} returns NaN or inf at ω={omega[~finite].min():.6g}. "
        "It must be finite from E_th to E_max: avoid overflow in it, or set E_max."
    )


def _refuse_unconverged(
    target: Target, basis: NormedBasis, E: float, eps: float, low: float, crowded: bool
) -> NoReturn:
    place = _place(target, E, eps)
    if low < 0:
        raise InputError(
            f"A[0] diverges for the {place}: e^(alpha ω) K² with alpha={basis.alpha:g} does not "
            f"fall fast enough at large ω{' under this profile' if basis.weight else ''}. "
            "Set a finite E_max, or lower alpha."
        )
    if crowded:
        raise InputError(
            f"The quadrature of the {place} has not converged near ω={low:.6g} within the limit "
            f"of {limits.PANELS_PER_POINT} panels. The kernel must be piecewise smooth and "
            "accurate to float64; if it oscillates without end, set E_max."
        )
    raise InputError(
        f"The {place} has a pole on the contour, at ω={low:.6g}, so A[0] diverges. "
        f"Smear it with a width eps > 0, or keep the pole below E_th={basis.E_th:.6g}. For "
        "eps=0 above the threshold, say how smooth ρ is, with `Delta`."
    )
