"""From a region of spectra to bounds on ∫ρK, each with the g that proves it.

If Σ g_t b_t ≤ K everywhere, then H ≥ g·C. The best g is sought on some nodes, and checked on a much
finer mesh and between its nodes. Where it pokes through K, nodes are added and it is sought
again. Whatever pokes through in the end is removed with a function that is positive everywhere.
See docs/method.md#bounds.
"""

from dataclasses import dataclass

import numpy as np

from spectralx.errors import InputError
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver.positivity.interior import Rows, maximise
from spectralx.solver.positivity.region import NODES, STRIDE, Cone
from spectralx.solver.quadrature import Target

_GOAL, _UNFINISHED = 4e-3, 3e-2  # what a bound may give away, as a share of the width
_SAFETY = 1e-10  # of the kernel's size, for rounding and for the knees of its tails
_POINTS_AT_ONCE = 256
_AROUND = np.sinh(np.linspace(-3.2, 3.2, 161))  # a kernel's own nodes, in its widths
_PEAKS, _NEIGHBOURS = 8, np.arange(-2, 3)  # a round adds these nodes around so many peaks
_SPACINGS = (4, 1, 1, 1, 1, 1)  # of those nodes, in each round


@dataclass(frozen=True)
class Region:
    """A cone, scaled for the solver."""

    cone: Cone
    radius: float
    mass: np.ndarray  # about the largest weight that a state at each ω can have
    rows: np.ndarray
    lifts: np.ndarray  # (2, mode): each h gives a function that is positive everywhere

    @classmethod
    def of(cls, cone: Cone, radius: float) -> "Region":
        span = np.linalg.qr(cone.rows[cone.spectrum > 0].T)[0]
        unexplained = np.linalg.norm(cone.rows - cone.rows @ span @ span.T, axis=1)
        share = 1 / (1 + unexplained / (3 * radius))
        rows = cone.rows * share[:, None]
        # The sum of all slices, each over its size; and the cheapest function that exceeds 1/mass.
        plain = cone.in_modes(1 / cone.ceiling)
        some = Rows(rows[::4], np.zeros((1, 0, rows.shape[1])))
        with np.errstate(all="ignore"):
            tight = -maximise(
                some, -np.ones((1, len(some.shared))), cone.data, radius, 0.1, np.ones(1)
            )[0][0]
        lifts = np.array([plain, tight if (rows @ tight).min() > 0 else plain])
        if not (rows @ plain).min() > 0:
            raise InputError("The data hold too little signal for bounds. End t_range earlier.")
        return cls(cone, radius, cone.heaviest * share, rows, lifts)

    def bound(self, h: np.ndarray) -> np.ndarray:
        return h @ self.cone.data - self.radius * np.linalg.norm(h, axis=-1)


def bounds(region: Region, target: Target, E: np.ndarray, eps: np.ndarray) -> dict[str, np.ndarray]:
    """`lower`, `upper` and `flags` as (part, point), and `g_lower` and `g_upper` with t as well."""
    batches = (slice(i, i + _POINTS_AT_ONCE) for i in range(0, E.size, _POINTS_AT_ONCE))
    with np.errstate(all="ignore"):
        each = [_Batch(region, target, E[batch], eps[batch]).solve() for batch in batches]
    h, value, unfinished = (np.concatenate(x, axis=2) for x in zip(*each, strict=True))
    g, sign = h @ region.cone.to_g.T, region.cone.sign
    g[np.isinf(value)] = np.nan
    # For a negative ρ, a g that lies below K gives the upper bound.
    (lower, upper), (g_lower, g_upper) = (
        (sign * value[0], -sign * value[1])[::sign],
        (g[0], -g[1])[::sign],
    )
    flags = unfinished.any(axis=0) * Flag.UNFINISHED | np.isinf(value).any(axis=0) * Flag.UNBOUNDED
    solution = {"lower": lower + 0.0, "upper": upper + 0.0, "g_lower": g_lower, "g_upper": g_upper}
    return solution | {"flags": flags.astype(FLAG_DTYPE)}


class _Batch:
    """The problems of some points: for K and for -K, and for each part."""

    def __init__(self, region: Region, target: Target, E: np.ndarray, eps: np.ndarray) -> None:
        cone, self.region = region.cone, region
        centre, width = target.sharpest(E, eps)
        near = np.clip(centre[:, None] + width[:, None] * _AROUND, *cone.omega[[0, -1]])
        mass = np.exp(np.interp(near, cone.omega, np.log(region.mass)))
        self.near_rows = cone.basis(near, cone.rate) @ cone.to_g * mass[..., None]
        self.finer = _finer(cone.omega, near, centre, width)
        omega = np.hstack([np.broadcast_to(cone.omega, (E.size, NODES)), near])
        k = np.array(target.parts(omega, E[:, None], eps[:, None], cone.rate))
        if np.isnan(k).any() or np.isinf(k[:, omega < cone.omega[0] + 2]).any():
            raise InputError(f"Kernel {target.name!r} returns NaN or inf between E_th and E_max.")
        k = _across_jumps(np.array([k, -k]), self.finer)
        k[..., :NODES] *= region.mass
        k[..., NODES:] *= mass
        usual = np.abs(k * (omega < np.maximum(centre, cone.omega[0])[:, None] + 2).astype(float))
        usual = np.nanmax(usual, axis=-1).ravel()
        self.shape, k = k.shape[:3], k.reshape(usual.size, -1)
        self.point = np.arange(usual.size) % E.size
        # A K that falls more slowly than the first b_t has no g below -K.
        sinking = k[:, NODES - 1] < np.minimum(1.001 * k[:, NODES - 2], -1e-30 * usual)
        self.unbounded = np.isinf(k.min(axis=1)) & (k.min(axis=1) < 0)
        self.unbounded |= sinking & (cone.omega[-1] < cone.basis.E_max * (1 - 1e-9))
        self.scale = np.where(self.unbounded, 0, np.maximum(usual, -k.min(axis=1)))
        # A kernel that has all but died out before E_th needs no tight bound.
        at_centre = np.abs(target.parts(centre[:, None], E[:, None], eps[:, None], 0.0))[..., 0]
        self.slight = 1e-9 * np.tile(np.nan_to_num(at_centre, posinf=0).ravel(), 2) * region.mass[0]
        self.k = np.minimum(k / self.scale[:, None], 1e3)  # a lower K is as safe

    def solve(self) -> tuple[np.ndarray, ...]:
        """h, the lower bound, and whether that is unfinished; each as (side, part, point, ...)."""
        region, count = self.region, self.scale.size
        h, value, ideal = np.zeros((count, region.rows.shape[1])), np.zeros(count), np.zeros(count)
        todo = np.flatnonzero(self.scale > 0)
        value[todo], width = -np.inf, np.zeros(count)
        nodes = np.tile(NODES + np.arange(0, _AROUND.size, 8), (todo.size, 1))
        room: np.ndarray = np.zeros(nodes.shape)
        for attempt, spacing in enumerate(_SPACINGS if todo.size else ()):
            k = np.hstack([self.k[todo, :NODES:STRIDE], self.k[todo[:, None], nodes] - room])
            rows = Rows(region.rows[::STRIDE], self._rows(todo, nodes))
            floor = width[todo] / self.scale[todo] / 4 + 1e-6
            tolerance = _GOAL / 4 if attempt else 5 * _GOAL
            coefficients, gap, spectrum = maximise(
                rows, k, region.cone.data, region.radius, tolerance, floor
            )
            gap += (spectrum[:, -room.shape[1] :] * room).sum(axis=1)
            ideal[todo] = (region.bound(coefficients) + gap) * self.scale[todo]
            coefficients, peaks, bulges = self._repaired(todo, coefficients)
            coefficients *= self.scale[todo, None]
            better = region.bound(coefficients) > value[todo]
            h[todo[better]], value[todo[better]] = (
                coefficients[better],
                region.bound(coefficients[better]),
            )
            width = self._width(h, ideal)
            again = (ideal - value)[todo] > _GOAL * width[todo]
            added = np.clip(
                peaks[..., None] + spacing * _NEIGHBOURS, 0, self.k.shape[1] - 1
            ).reshape(todo.size, -1)
            # K is lowered on the new nodes by the most that g can rise between them.
            lowered = np.repeat(1.3 * (spacing**2 + 1) * bulges, _NEIGHBOURS.size, axis=1)
            room = np.hstack([0 * room, lowered])[again]
            todo, nodes = todo[again], np.hstack([nodes, added])[again]
            if not todo.size:
                break
        unfinished = (self.scale > 0) & ~(ideal - value <= _UNFINISHED * width)
        value[self.unbounded] = -np.inf
        return tuple(x.reshape(*self.shape, *x.shape[1:]) for x in (h, value, unfinished))

    def _width(self, h: np.ndarray, ideal: np.ndarray) -> np.ndarray:
        """Return the gap between the sides; or a side's error, if the other is far or infinite."""
        other = np.roll(np.arange(len(h)), len(h) // 2)
        both = -(ideal + ideal[other])
        alone = self.unbounded[other] | (self.scale[other] > 1e3 * self.scale) | ~(both > 0)
        statistical = 2 * self.region.radius * np.linalg.norm(h, axis=1) + 1e-6 * self.scale
        return np.where(alone, statistical, both) + self.slight

    def _rows(self, problems: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        near = self.near_rows[self.point[problems, None], np.maximum(nodes - NODES, 0)]
        return np.where((nodes < NODES)[..., None], self.region.rows[nodes % NODES], near)

    def _values(self, problems: np.ndarray, h: np.ndarray) -> np.ndarray:
        return Rows(self.region.rows, self.near_rows[self.point[problems]]).times(h)

    def _repaired(self, problems: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, ...]:
        """An h that is valid everywhere; and where the given one is worst, with its bulge."""
        region = self.region
        excess = self._values(problems, h) - self.k[problems]
        which, node, bulge = _maxima(excess, self.finer[self.point[problems]])
        height = excess[which, node] + bulge + _SAFETY
        needed = np.zeros((len(h), 2))

        def lift(which: np.ndarray, node: np.ndarray, height: np.ndarray) -> np.ndarray:
            lifted = self._rows(problems[which], node[:, None])[:, 0] @ region.lifts.T
            np.maximum.at(needed, which, amounts := height[:, None] / np.maximum(lifted, 1e-300))
            return amounts[:, 1]

        above = np.nonzero(excess > 0)
        lift(above[0], above[1], excess[above])
        urgency = lift(which, node, height)
        options = h[:, None] - 1.02 * needed[..., None] * region.lifts
        best = np.nan_to_num(region.bound(options), nan=-np.inf).argmax(axis=1)
        order = np.lexsort((-urgency, which))
        starts = np.searchsorted(which, np.arange(len(h)))
        counts = np.bincount(which, minlength=len(h))
        ranks = starts[:, None] + np.arange(_PEAKS) % np.maximum(counts, 1)[:, None]
        worst = order[np.minimum(ranks, node.size - 1)]
        return options[np.arange(len(h)), best], node[worst], bulge[worst]


def _across_jumps(k: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Take the lower value on both sides of a jump, which may lie anywhere between two nodes."""
    steps = np.abs(np.diff(k[0]))
    beside = np.maximum(steps[..., :-2], steps[..., 2:])
    jump = (steps[..., 1:-1] > 4 * beside) & counted[:, 1:-2]
    jump[..., NODES - 3 : NODES] = False
    part, point, left = np.nonzero(jump)
    lower = np.minimum(k[:, part, point, left + 1], k[:, part, point, left + 2]) - beside[jump]
    k[:, part, point, left + 1] = k[:, part, point, left + 2] = lower
    return k


def _finer(
    omega: np.ndarray, near: np.ndarray, centre: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Where each of the two meshes is to be trusted, with some overlap. As (point, node)."""
    step, shared = np.arcsinh(_AROUND[_AROUND.size // 2 + 1]), np.gradient(omega)
    centre, width = centre[:, None], width[:, None]
    outdone = step * np.hypot(omega - centre, width) < 0.6 * shared
    outdone &= np.abs(omega - centre) < 0.8 * _AROUND[-1] * width
    finer_than_shared = step * np.hypot(near - centre, width) < np.interp(near, omega, shared)
    return np.hstack([~outdone, finer_than_shared])


def _maxima(excess: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The problem, the node and the bulge of each local maximum, on both meshes.

    A maximum between two nodes exceeds the higher by at most an eighth of the second difference.
    That is taken on the smoother side, so that a jump in K does not pass for curvature.
    """
    rising = np.ones((len(excess), excess.shape[1] + 1), dtype=bool)
    np.greater(excess[:, 1:], excess[:, :-1], out=rising[:, 1:-1])
    rising[:, -1] = False
    peak = rising[:, :-1] & ~rising[:, 1:]
    peak[:, NODES - 1], peak[:, NODES] = rising[:, NODES - 1], ~rising[:, NODES + 1]
    which, node = np.nonzero(peak & counted)
    first, last = (
        np.where(node < NODES, 0, NODES),
        np.where(node < NODES, NODES, excess.shape[1]) - 1,
    )
    centres: np.ndarray = np.clip(node[:, None] + [-2, 0, 2], first[:, None] + 1, last[:, None] - 1)
    before, at, after = np.moveaxis(
        excess[which[:, None, None], centres[..., None] + [-1, 0, 1]], -1, 0
    )
    bend = np.abs(before - 2 * at + after)
    return which, node, 1.2 / 8 * np.minimum(bend[:, 1], 2 * bend.min(axis=1))
