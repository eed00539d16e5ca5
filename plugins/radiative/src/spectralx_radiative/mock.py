"""A synthetic K⁺ with invented form factors, and its correlators on a lattice.

Each form factor is a vector meson's pole in q², plus the exchange of two pions and heavier states
in k². The correlators follow exactly from those singularities, at any mass of the meson.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

import spectralx as sx
from spectralx_radiative import tensor
from spectralx_radiative.constants import HBAR_C
from spectralx_radiative.meson import Meson

M_PI = 0.14
_OMEGA = 2 * M_PI + np.r_[np.arange(0, 1, 0.005), np.geomspace(1, 4, 60)]
_MASSES = np.linspace(0, 0.6, 1201)  # the values of √k² between which the exact answer is linear
_K1, _K_STAR = 1.27, 0.892
_T_W, _AFTER = 2.4, 3.3  # in fm: from the source to the weak current, and from there to T/2


class Ensemble(NamedTuple):
    """Measurements of one synthetic lattice."""

    #: Over (config, t, k, mu, nu), with renormalised Minkowski currents. Only the components with
    #: mu ≠ 0 that do not vanish are measured, and the others are NaN.
    three_point: xr.DataArray
    #: That of the axial charge, which is also the meson's source. Its weight is f²M/2.
    two_point: xr.DataArray
    #: The slice of the weak current.
    t_W: int


@dataclass(frozen=True)
class World:
    """One synthetic K⁺. Each `seed` gives other form factors, and other noise."""

    seed: int = 0

    @property
    def meson(self) -> Meson:
        """The physical meson."""
        return Meson(0.493677, 0.1557, 0.2243)

    @cached_property
    def rho(self) -> tuple[float, float]:
        """The mass and the width of its ρ meson."""
        rng = np.random.default_rng([0, self.seed])
        return rng.uniform(0.72, 0.85), rng.uniform(0.12, 0.18)

    def form_factors(self, k2: np.ndarray, q2: np.ndarray) -> np.ndarray:
        """Return the exact H1, H2, F_A and F_V, for `width`."""
        M = self.meson.M
        F = np.array([np.interp(np.sqrt(k2), _MASSES, x) for x in self._dispersive])
        F[1] *= (q2 - M**2) / M**2
        poles = [
            1 / (1 - q2 / _K1**2),
            1 + 0 * q2,
            1 / (1 - q2 / _K1**2),
            1 / (1 - q2 / _K_STAR**2),
        ]
        return F + [x * y for x, y in zip(self._residues, poles, strict=True)]

    def ensemble(self, a: float, k: Any, n: int = 100, noise: float = 1e-3) -> Ensemble:
        """Measure the correlators at a spacing in fm, with a slightly mistuned M and f.

        Args:
            a: The lattice spacing.
            k: The photon's momenta in GeV.
            n: The number of configurations.
            noise: The relative error next to the weak current. It grows by e in 0.8 fm, and all
                components share it. Each also has noise of its own, k/M times as large.
        """
        rng = np.random.default_rng([2, self.seed, round(1e4 * a)])
        M, f = np.array([self.meson.M, self.meson.f]) * (1 + rng.normal(0, 0.003, 2))
        f, unit = f * (1 + 2 * a**2), a / HBAR_C
        t_W, after = round(_T_W / a), round(_AFTER / a)
        t = xr.DataArray(np.arange(-t_W, after + 1), dims="t")
        momenta = xr.DataArray(np.asarray(k, float), dims="k")
        exact = unit * self._correlator(momenta, M, f, t, unit, artefact=1 + 5 * a**2)
        exact = exact.transpose("k", "mu", "nu", "t").where(tensor.MU > 0)
        exact = exact.where(abs(exact).max(["k", "t"]) > 0)

        apart = abs(t.values[:, None] - t.values) * a / 0.32
        root = np.linalg.cholesky(0.98 * (1 + apart) * np.exp(-apart) + 0.02 * np.eye(t.size))
        shared, separate = (
            rng.standard_normal((n, *x, t.size)) @ root.T for x in ((1, 1, 1), exact.shape[:-1])
        )
        relative = shared + separate * (momenta.values / M)[:, None, None, None]
        relative *= np.sqrt(n) * noise * np.exp(abs(t.values) * a / 0.8)

        period, weight = 2 * (t_W + after), f**2 * M * unit**3 / 2
        states = sx.spectra.pole(M, weight) + sx.spectra.pole(1.46, 0.2 * weight)
        settings: dict[str, Any] = {"period": period, "a": a}
        two_point = sx.mock.ensemble(
            states,
            range(period),
            n,
            noise=noise,
            growth=0,
            seed=int(rng.integers(2**31)),
            **settings,
        )
        overlap = np.sqrt(weight / (2 * M * unit)) * np.exp(-M * unit * t_W)
        three_point = sx.correlator(
            overlap * exact.values * (1 + relative),
            ("config", "k", "mu", "nu", "t"),
            t=t.values + t_W,
            coords={"k": momenta.values, "mu": range(4), "nu": range(4)},
            **settings,
        )
        two_point = two_point.drop_vars("threshold")
        return Ensemble(three_point.assign_attrs(source="synthetic"), two_point, t_W)

    @cached_property
    def _residues(self) -> np.ndarray:
        """The part of each form factor at k² = q² = 0 that does not depend on k²."""
        sizes = np.array([0.03, 0.15, 0.02, 0.04])
        return sizes * np.random.default_rng([3, self.seed]).normal(1, 0.15, 4)

    @cached_property
    def _densities(self) -> np.ndarray:
        """σ in each form factor's ∫dω σ/(ω² - k²): the ρ with a slow factor, and a second peak."""
        rng, (M, width) = np.random.default_rng([1, self.seed]), self.rho
        running = width * M**2 / _OMEGA * ((_OMEGA**2 / 4 - M_PI**2) / (M**2 / 4 - M_PI**2)) ** 1.5
        peak = 2 * _OMEGA / np.pi * running / ((_OMEGA**2 - M**2) ** 2 + running**2)
        drawn = rng.normal([1, 0, 0, 1.5], [0.15, 0.25, 0.2, 0.1], (4, 4))
        size, tilt, weight, position = drawn.T[..., None]
        second = 0.2 / np.pi / ((_OMEGA - position) ** 2 + 0.2**2) * expit((_OMEGA - 1.15) / 0.1)
        shape = peak * (1 + tilt * np.tanh((_OMEGA - M) / 0.6)) + weight * second * (peak > 0)
        sizes = np.array([[0.15], [-0.15], [0.025], [0.06]])
        return sizes * size * M**2 * shape * np.exp(-((_OMEGA / 2) ** 4))

    @cached_property
    def _dispersive(self) -> np.ndarray:
        """That integral, as (form factor, mass): 1/(ω² - m²) = [1/(ω - m) + 1/(ω + m)]/2ω."""
        return self._densities / (2 * _OMEGA) @ (_hats(_MASSES) + _hats(-_MASSES).real).T

    def _correlator(
        self, k: xr.DataArray, M: float, f: float, t: xr.DataArray, a: float, artefact: float
    ) -> xr.DataArray:
        """Return C^{μν}(t) in GeV, for `a` in 1/GeV."""

        def exchange(weights: Any, mass: Any, centre: float) -> xr.DataArray:
            def numerator(E: Any) -> xr.DataArray:
                return (tensor.structures(E, k, M) * weights).sum("form_factor")

            return tensor.in_time(numerator, centre, np.hypot(mass, k), t, a)

        H1, H2, F_A, F_V = self._residues
        in_q2 = (
            exchange(tensor.by_form_factor(H1, 0, F_A, 0) * _K1**2, _K1, M)
            + exchange(tensor.by_form_factor(0, -H2, 0, 0), M, M)
            + exchange(tensor.by_form_factor(0, 0, 0, F_V) * _K_STAR**2, _K_STAR, M)
        )
        sigma = [xr.DataArray(x * np.gradient(_OMEGA), dims="omega") for x in self._densities]
        sigma[1] = sigma[1] / M**2
        in_k2 = exchange(tensor.by_form_factor(*sigma), xr.DataArray(_OMEGA, dims="omega"), 0)
        return tensor.point_like_in_time(k, M, f, t, a) + artefact * (in_q2 + in_k2.sum("omega"))


def _hats(E: np.ndarray) -> np.ndarray:
    """Return ∫dω hat(ω)/(ω - E - i0) as (E, node), for a density that is 0 at both ends."""
    x = _OMEGA - E[:, None]
    primitive = x * np.log(abs(x) + 1e-300) + 1j * np.pi * np.maximum(x, 0)
    return np.pad(np.diff(np.diff(primitive) / np.diff(_OMEGA)), ((0, 0), (1, 1)))
