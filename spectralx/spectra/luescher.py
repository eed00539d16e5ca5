"""Two particles at rest in a periodic box, after Lüscher, Nucl. Phys. B 354 (1991) 531.

With q = pL/2π, a P wave has its levels where δ(p) + φ(q) = nπ, for n = 1, 2, ...
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import hyp1f1

#: The levels end here, at about the fiftieth. That is above 2 GeV in a box of up to 10 fm.
HIGHEST_Q = 8.0
# Ewald's parameter λ. Its sum over images is below e^{λq² - π²/λ} < 10⁻¹⁰, and is left out.
_SPLIT = 0.25
_REACH = 15  # of each component of n, at which e^{λ(q² - n²)} is lost to rounding
_BISECTIONS = 50
_TABLE = 8000  # values of q, between which φ is a cubic spline


def zeta(q2: np.ndarray) -> np.ndarray:
    """Compute Z₀₀(1; q²) for q ≤ HIGHEST_Q.

    Z₀₀ = Σ_n e^{λ(q² - n²)}/(n² - q²)/√4π - π/√λ·₁F₁(-½; ½; λq²), over integer vectors n.
    """
    squares = np.arange(-_REACH, _REACH + 1) ** 2
    n2, count = np.unique(np.add.outer(np.add.outer(squares, squares), squares), return_counts=True)
    distance = n2 - np.asarray(q2, float)[..., None]
    lattice_sum = np.exp(-_SPLIT * distance) / distance @ count / np.sqrt(4 * np.pi)
    return lattice_sum - np.pi / np.sqrt(_SPLIT) * hyp1f1(-0.5, 0.5, _SPLIT * np.asarray(q2))


@cache
def box_phase() -> CubicSpline:
    """Return the φ(q) with tan φ = -π^{3/2} q/Z₀₀(1; q²) that rises from φ(0) = 0."""
    q = (np.arange(_TABLE) + 0.5) * HIGHEST_Q / _TABLE  # no q² is an integer, where Z₀₀ has a pole
    phase = np.unwrap(np.arctan(-(np.pi**1.5) * q / zeta(q**2)), period=np.pi)
    return CubicSpline(np.r_[0, q], np.r_[0, phase])


def levels(
    phase_shift: Callable[[np.ndarray], np.ndarray], mass: float, L: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the levels, the stretch of energy that each stands for, and where the last one's ends.

    The stretch is π/(d(δ + φ)/dω). By Lellouch and Lüscher, a level's weight is that times the
    density in infinite volume. L is in the inverse of the energy's unit.
    """

    def count(omega: np.ndarray) -> np.ndarray:
        q = np.sqrt(np.maximum(omega**2 / 4 - mass**2, 0)) * L / (2 * np.pi)
        return (phase_shift(omega) + box_phase()(q)) / np.pi

    highest = 2 * np.hypot(mass, 2 * np.pi * HIGHEST_Q / L)
    n = np.arange(1, np.floor(count(highest) - 0.5) + 1)
    wanted = np.r_[n, n[-1] + 0.5]
    low, high = np.full(wanted.size, 2 * mass), np.full(wanted.size, highest)
    for _ in range(_BISECTIONS):
        is_above = count(middle := (low + high) / 2) > wanted
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    omega, end, step = low[:-1], float(low[-1]), 1e-6 * (low[0] - 2 * mass)
    return omega, 2 * step / (count(omega + step) - count(omega - step)), end
