"""What is assumed of ρ, in the solver's units, and a mesh on which that is a polynomial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from spectralx.solver.legendre import DEFECT, ORDER, POINTS, ROOT_WEIGHTS, squared_norms

Density = Callable[[np.ndarray], np.ndarray]
# In 1/a above threshold. Wilson quarks have no states beyond 2·log 7, and C(1) hardly sees any.
_FADING, _END = 3.5, 8.0
# Δ is at least the distance to threshold over this. The data resolve ten times less, and the
# number of modes grows only with the logarithm of 1/Δ.
MOST_RESOLVED = 50
_RISE = 6  # without a shape, ρ may rise from threshold within Δ over this
_LARGEST_OFFSET = 0.08  # in 1/a, so that a large Δ leaves the profile its knots near threshold
_KNOT_SPACING = 0.35  # in log(ω - threshold + offset), about what precise data resolve
_PANEL_IN_Y, _PANEL_IN_KNOTS = 4, 2  # on which 20 nodes interpolate the modes to 10⁻⁴
_SHAPE_TOLERANCE, _BISECTIONS, _MOST_ROUGH = 3e-3, 14, 12  # a noisy table is rough everywhere
_FINER = 3  # the rival's Δ is so many times smaller


@dataclass(frozen=True, eq=False)
class Outline:
    """A shape as arrays and functions."""

    densities: Sequence[Density] = ()  # its continuous terms, each zero outside its support
    ends: Sequence[float] = ()  # of those supports, and of any narrow peaks
    poles: Sequence[float] = ()  # their weights are free
    levels: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # energies and weights

    def density(self, omega: np.ndarray) -> np.ndarray:
        return sum((term(omega) for term in self.densities), np.zeros(omega.shape))


@dataclass(frozen=True, eq=False)
class Assumption:
    """ρ = shape·e^u·f, where f changes little over Δ, and the profile u is left to the data.

    Attributes:
        threshold: Where ρ begins, if it has no shape.
        cutoff: 1/a.
        Delta: Rows of ω and of Δ there.
        shapes: The shape, and then that at -1σ and +1σ of each unknown in turn. Empty for none.
        in_boxes: The same as each ensemble's data see it, if they see another.
        dropped: Shapes of which only the poles are kept.
        displaced: The same assumption, with the peaks of its shape moved.
        finer: A divisor of Δ for f alone. The profile keeps its knots, so that evidences compare.
        tested_on: The number of correlators in this call, on each of which rivals get a chance.
    """

    threshold: float
    cutoff: float
    Delta: np.ndarray
    shapes: Sequence[Outline] = ()
    in_boxes: Sequence[Sequence[Outline]] = ()
    dropped: Sequence[Outline] = ()
    displaced: Sequence["Assumption"] = ()
    finer: float = 1
    tested_on: int = 1

    @cached_property
    def outlines(self) -> Sequence[Outline]:
        """The shapes; without any, a step at threshold."""
        step, of_poles = partial(np.less, self.threshold), self.dropped or [Outline()]
        return self.shapes or [Outline([step], [self.threshold], x.poles) for x in of_poles]

    @property
    def end(self) -> float:
        return self.threshold + _END * self.cutoff

    def rivals(self) -> list["Assumption"]:
        """List what the data may favour instead: a smaller Δ with no shape, or other peaks."""
        shapeless = Assumption(
            self.threshold, self.cutoff, self.Delta, dropped=self.shapes, finer=_FINER
        )
        return [shapeless, *self.displaced]

    def envelope(self, omega: np.ndarray) -> np.ndarray:
        """Return the factor by which ρ fades beyond the lattice's cutoff."""
        return (1 + ((omega - self.threshold) / (_FADING * self.cutoff)) ** 8) ** -0.5

    def y(self, omega: np.ndarray) -> np.ndarray:
        """Return ∫dω/Δ from threshold, the energy in units of the smoothness."""
        return np.interp(omega - self.threshold, *self._table_of_y)

    def z(self, omega: np.ndarray) -> np.ndarray:
        """Return the energy in units of the profile's knots, which lie geometrically."""
        return np.log1p(np.maximum(omega - self.threshold, 0) / self._offset) / _KNOT_SPACING

    def distance(self, z: np.ndarray) -> np.ndarray:
        """Return the ω - threshold at these z."""
        return self._offset * np.expm1(z * _KNOT_SPACING)

    def edges(self, low: float, high: float) -> np.ndarray:
        """Return the edges of panels from `low` to `high` that resolve f, u and the shapes."""
        x, y = self._table_of_y
        z = np.arange(0, float(self.z(np.array(high))), _PANEL_IN_KNOTS)
        of_f = np.interp(np.arange(0, y[-1], _PANEL_IN_Y), y, x)
        of_u = self.distance(z)
        ends = [end for outline in self.outlines for end in outline.ends]
        edges = np.r_[low, high, self.threshold + np.r_[of_f, of_u], ends]
        edges = np.unique(np.clip(edges, low, high))
        for density in dict.fromkeys(x for outline in self.shapes for x in outline.densities):
            edges = _resolving(density, edges)
        return edges

    @cached_property
    def _offset(self) -> float:
        return min(float(np.interp(self.threshold, *self.Delta)), _LARGEST_OFFSET * self.cutoff)

    @cached_property
    def _table_of_y(self) -> tuple[np.ndarray, np.ndarray]:
        x = np.r_[0, np.geomspace(self._offset / 1000, _END * self.cutoff, 4000)]
        middle = (x[1:] + x[:-1]) / 2
        # Between two stated values the smaller one weighs more.
        inverse = self.finer * np.interp(self.threshold + middle, self.Delta[0], 1 / self.Delta[1])
        y = np.r_[0, np.cumsum(np.diff(x) / np.hypot(1 / inverse, middle / MOST_RESOLVED))]
        return x, y if self.shapes else y + np.log1p(_RISE * x / self._offset)


def _resolving(density: Density, edges: np.ndarray) -> np.ndarray:
    """Bisect the panels on which a density is far from a polynomial, the worst ones first."""
    for _ in range(_BISECTIONS):
        width = np.diff(edges)[:, None]
        values = density(edges[:-1, None] + width * POINTS) * ROOT_WEIGHTS
        size = squared_norms(values[:, :ORDER])
        defect = squared_norms(values @ DEFECT) / (size + 1e-300)
        rough = np.argsort(-defect)[: min(_MOST_ROUGH, (defect > _SHAPE_TOLERANCE**2).sum())]
        if not rough.size:
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    return edges
