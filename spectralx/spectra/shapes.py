"""The terms of a spectrum, and the integral of any function against each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

#: The position and the width of something sharp.
Feature = tuple[float, float]
Integrand = Callable[[np.ndarray], np.ndarray]
ALMOST_ZERO = 1e-8  # a width
_DOUBLING = 2.0 ** np.arange(-1, 45)
_AROUND = np.r_[-_DOUBLING, 0, _DOUBLING, np.arange(-7, 8)]  # edges, in a feature's widths
_P_WAVE_END = 100  # times M. It falls only as 1/ω, and by then has passed any lattice's cutoff
_NARROW = 0.03  # of its energy: the full width of a peak that may fall between a mesh's nodes
_MOST_PEAKS = 8  # of a table, as many as quarkonia have. A noisy one has hundreds
_TOLERANCE, _BISECTIONS, _MOST_ROUGH = 1e-9, 36, 4000


class Shape(ABC):
    """A weight per unit of energy, from `low` to `high`."""

    order: ClassVar[int] = 12  # of the Gauss-Legendre rule on each panel

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @abstractmethod
    def density(self, omega: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _edges(self) -> np.ndarray:
        """Return the edges of panels on which `density` is smooth."""

    @property
    def breaks(self) -> tuple[float, ...]:
        """The energies at which a mesh must be cut, since bisection might never find them."""
        return self.support

    def states(self, ceiling: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return energies and weights that stand for the shape in a smooth function like C(t)."""
        low, high = self._panels(around((self.support[0], 1e-3 * self.support[1] / 64)), ceiling)
        x, w = _gauss(max(self.order, 8))
        omega = low[:, None] + (high - low)[:, None] * x
        return omega.ravel(), ((high - low)[:, None] * w * self.density(omega)).ravel()

    def integral(self, f: Integrand, edges: np.ndarray, ceiling: float = np.inf) -> Any:
        """∫dω density·f. Panels are bisected where f has a kink or a step between the `edges`."""
        low, high = self._panels(edges, ceiling)
        (x, w), (x_check, w_check) = _gauss(self.order), _lobatto(self.order + 1)
        total = size = 0.0
        for bisections_left in reversed(range(_BISECTIONS)):
            width = (high - low)[:, None]
            omega = low[:, None] + width * np.r_[x, x_check]
            values = f(omega) * (self.density(omega) * width)
            each, check = values[..., : x.size] @ w, values[..., x.size :] @ w_check
            size = size or np.abs(each).sum()
            rough = np.atleast_2d(np.abs(each - check) > _TOLERANCE * size).any(axis=0)
            if not (bisections_left and 0 < rough.sum() < _MOST_ROUGH):
                break
            total, middle = total + each[..., ~rough].sum(axis=-1), (low + high)[rough] / 2
            low, high = np.r_[low[rough], middle], np.r_[middle, high[rough]]
        return total + each.sum(axis=-1)

    def _panels(self, of_integrand: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.support
        edges = [self._edges(), np.linspace(low, high, 24), of_integrand]
        cuts = np.unique(np.clip(np.concatenate(edges), low, max(low, min(high, ceiling))))
        return cuts[:-1], cuts[1:]


@dataclass(frozen=True)
class Pole:
    energy: float

    @property
    def support(self) -> tuple[float, float]:
        return self.energy, self.energy

    def states(self, ceiling: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.energy]), np.array([float(self.energy <= ceiling)])

    def integral(self, f: Integrand, _: np.ndarray, ceiling: float = np.inf) -> Any:
        return f(np.array([[self.energy]]))[..., 0, 0] * (self.energy <= ceiling)


@dataclass(frozen=True)
class Resonance(Shape):
    M: float
    Gamma: float
    threshold: float

    @property
    def support(self) -> tuple[float, float]:
        return self.threshold, 20 * max(self.M, self.threshold)

    def density(self, omega: np.ndarray) -> np.ndarray:
        return self.Gamma / np.pi / ((omega - self.M) ** 2 + self.Gamma**2)

    def _edges(self) -> np.ndarray:
        return around((self.M, self.Gamma))


@dataclass(frozen=True)
class Continuum(Shape):
    onset: float
    power: float
    cutoff: float

    @property
    def support(self) -> tuple[float, float]:
        return self.onset, self.onset + 2.6 * self.cutoff  # e^{-2.6⁴} is lost to rounding

    def density(self, omega: np.ndarray) -> np.ndarray:
        velocity = np.sqrt(np.abs(1 - (self.onset / omega) ** 2))
        return velocity * omega**self.power * np.exp(-((omega / self.cutoff) ** 4))

    def _edges(self) -> np.ndarray:
        return around((self.onset, ALMOST_ZERO))


@dataclass(frozen=True)
class Table(Shape):
    omega: tuple[float, ...]
    values: tuple[float, ...]
    order: ClassVar[int] = 4  # it has many panels, and is linear on each

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.array([self.omega, self.values])

    @cached_property
    def support(self) -> tuple[float, float]:
        filled = np.flatnonzero(self.values)
        first, last = (filled[0] - 1, filled[-1] + 1) if filled.size else (len(self.omega),) * 2
        low, high = self._columns[0].take([first, last], mode="clip")
        return float(low), float(high)

    @cached_property
    def breaks(self) -> tuple[float, ...]:
        """Its ends, and both sides of its heaviest narrow peaks, which may have no tails."""
        from scipy.signal import find_peaks

        omega, values = self._columns
        peaks: list[tuple[float, float, float]] = []  # weight, and ends at half height
        for sign in (1, -1):
            of_peaks = find_peaks(sign * values, prominence=0, width=0)[1]
            left, right = (
                np.interp(of_peaks[x], range(omega.size), omega) for x in ("left_ips", "right_ips")
            )
            peaks += zip(of_peaks["prominences"] * (right - left), left, right, strict=True)
        narrow = [(weight, x, y) for weight, x, y in peaks if y - x < _NARROW * y]
        sides = [
            side for _, x, y in sorted(narrow)[-_MOST_PEAKS:] for side in (2 * x - y, 2 * y - x)
        ]
        return (*self.support, *sides)

    def density(self, omega: np.ndarray) -> np.ndarray:
        return np.interp(omega, self._columns[0], self._columns[1])

    def _edges(self) -> np.ndarray:
        return self._columns[0]


@dataclass(frozen=True)
class PWave(Shape):
    """(2ω/π)·MΓ/((ω² - M²)² + M²Γ²), with Γ(ω) = width·(p/p_M)³·M/ω."""

    M: float
    width: float
    mass: float
    above: float = 0.0  # it is left out below this, where a box has levels instead

    @property
    def support(self) -> tuple[float, float]:
        return max(2 * self.mass, self.above), _P_WAVE_END * self.M

    def density(self, omega: np.ndarray) -> np.ndarray:
        M_Gamma = self._M_Gamma(omega)
        return 2 * omega / np.pi * M_Gamma / ((omega**2 - self.M**2) ** 2 + M_Gamma**2)

    def phase_shift(self, omega: np.ndarray) -> np.ndarray:
        """Return the δ with tan δ = MΓ/(M² - ω²), from 0 to π."""
        return np.arctan2(self._M_Gamma(omega), self.M**2 - omega**2)

    def _M_Gamma(self, omega: np.ndarray) -> np.ndarray:
        p2, at_peak = (x**2 / 4 - self.mass**2 for x in (omega, self.M))
        return self.M**2 / omega * self.width * (np.maximum(p2, 0) / at_peak) ** 1.5

    def _edges(self) -> np.ndarray:
        return np.r_[around((self.M, self.width / 2)), around((2 * self.mass, 1e-4 * self.mass))]


@dataclass(frozen=True)
class Levels:
    """The states of a box. Unlike poles, they stand for a continuum."""

    energies: tuple[float, ...]
    weights: tuple[float, ...]

    @property
    def support(self) -> tuple[float, float]:
        return self.energies[0], self.energies[-1]

    def states(self, ceiling: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        energies = np.array(self.energies)
        return energies, np.array(self.weights) * (energies <= ceiling)

    def integral(self, f: Integrand, _: np.ndarray, ceiling: float = np.inf) -> Any:
        energies, weights = self.states(ceiling)
        return f(energies[None])[..., 0, :] @ weights


#: By the names that archives give them.
SHAPES = {
    "pole": Pole,
    "resonance": Resonance,
    "continuum": Continuum,
    "table": Table,
    "p_wave": PWave,
    "levels": Levels,
}
NAMES = {shape: name for name, shape in SHAPES.items()}


def around(feature: Feature) -> np.ndarray:
    return feature[0] + feature[1] * _AROUND


@cache
def _gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    x, w = leggauss(order)
    return (x + 1) / 2, w / 2


@cache
def _lobatto(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Lobatto rule. It includes the ends, so no step hides beyond a node."""
    polynomial = Legendre.basis(points - 1)
    x = np.r_[-1, polynomial.deriv().roots().real, 1]
    return (x * (1 - 1e-12) + 1) / 2, 1 / (points * (points - 1) * polynomial(x) ** 2)
