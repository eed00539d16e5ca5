"""What the correlators W_p are integrated against."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import expit

import spectralx as sx
from spectralx_inclusive.constants import G_FERMI, M_D_S

#: Γ/|V|² is this times ∫dk 2k² ∫dω X.
NORMALISATION = G_FERMI**2 / (24 * np.pi**3)
#: The coordinate that holds each sample's shift of the meson's mass, in GeV.
MASS_NOISE = "meson_mass_noise"
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_STEP = 0.02  # in GeV; it also rounds the kink at the end of the phase space


@dataclass(init=False)
class PhaseSpace(sx.Weight):
    """k^{2-p} d^p below the end point, in GeV². Its integrals add up to ∫dω X.

    Without a `mass` it takes the one that `ratio` has measured, or else that of the D_s.
    """

    mass: float
    measured: bool
    name = "semileptonic"
    optional = measured_energies = ("meson_mass",)

    def __init__(self, mass: float | None = None, measured: bool = False) -> None:
        self.mass = M_D_S if mass is None else mass
        self.measured = mass is None or (measured and mass == M_D_S)

    def __call__(  # type: ignore[override]
        self, omega: np.ndarray, k: float, power: int, meson_mass: float | None = None
    ) -> np.ndarray:
        mass = meson_mass if self.measured and meson_mass else self.mass
        distance = mass - k - omega
        return np.where(distance > 0, k ** (2 - power) * distance**power, 0)


class Smoothed(sx.Kernel):
    """The same in lattice units, with a step of width ε. Pass the meson's mass as E."""

    name = "semileptonic"
    powers = (2, 4)

    def __call__(  # type: ignore[override]
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, k: float, power: int
    ) -> np.ndarray:
        distance = E - k - omega
        return k ** (2 - power) * distance**power * expit(distance / eps)


class ShareOfRate(sx.Weight):
    """One momentum's share of Γ/|V|², with the integral over k done at fixed invariant mass m.

    A state's weight is smooth in k, like its form factors, but it leaves the phase space at
    k_m = (M² - m²)/2M. So only the weight is interpolated, by splines s_i with s_i(k_j) = δ_ij, and
    the phase space is integrated exactly. A state at ω = √(m² + k_i²) in the i-th correlator counts

        ∫₀^{k_m} dk 2k² · k^{2-p} (M - k - √(m² + k²))^p · s_i(k).

    That is continuous in ω, and so easier to reconstruct than the step in `PhaseSpace`.
    """

    name = "semileptonic_rate"
    optional = measured_energies = ("meson_mass",)

    def __init__(self, momenta: np.ndarray, mass: float, a: float, degree: int) -> None:
        """`mass` serves for a correlator that has no `meson_mass`."""
        self._momenta, self._mass, self._a = momenta, mass, a
        self._splines = [make_interp_spline(momenta, x, degree) for x in np.eye(momenta.size)]

    def __call__(  # type: ignore[override]
        self, omega: np.ndarray, k: float, power: int, a: float, meson_mass: float | None = None
    ) -> np.ndarray:
        i = int(np.abs(self._momenta - k).argmin())
        # For the error of the scale, all energies in GeV are moved by one factor.
        scale = self._a / a if a else k / self._momenta[i] if k else 1.0
        mass = meson_mass or scale * self._mass
        m_squared = np.maximum(omega**2 - k**2, 0)
        inside = m_squared < mass**2
        m_squared = m_squared[inside, None, None]
        # Gauss-Legendre between the spline's knots, as (ω, interval, node).
        knots = np.unique(np.r_[0, scale * self._splines[i].t, mass / 2])[:, None]
        edges = np.minimum(knots, (mass**2 - m_squared) / (2 * mass))
        half_width = np.diff(edges, axis=1) / 2
        q = edges[:, :-1] + half_width * (1 + _NODES)
        distance = mass - q - np.sqrt(m_squared + q**2)
        phase_space = 2 * q**2 * (q**2, q * distance, distance**2)[power]
        share = np.zeros(omega.shape)
        share[inside] = (half_width * phase_space * self._splines[i](q / scale) @ _WEIGHTS).sum(1)
        return NORMALISATION * share


class SlopeOfShare(ShareOfRate):
    """∂/∂M of that share, by which the noise of the meson's mass reaches the rate."""

    name = "semileptonic_slope"

    def __call__(  # type: ignore[override]
        self, omega: np.ndarray, k: float, power: int, a: float, meson_mass: float | None = None
    ) -> np.ndarray:
        share, mass = super().__call__, meson_mass or self._mass
        heavier, lighter = (share(omega, k, power, a, mass + x) for x in (_STEP, -_STEP))
        return (heavier - lighter) / (2 * _STEP)
