"""Families of synthetic spectra and noise, for closure tests. They use no code of spectralx."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import wofz

import spectralx as sx

KERNELS = {
    "cauchy": lambda x, eps: 1 / (x - 1j * eps),
    "lattice_cauchy": lambda x, eps: 1 / np.expm1(x - 1j * eps),
    "gaussian": lambda x, eps: 1j * np.sqrt(np.pi / 2) / eps * wofz(-x / np.sqrt(2) / eps),
}


class Ensemble(NamedTuple):
    energies: np.ndarray
    weights: np.ndarray
    t: np.ndarray
    configs: np.ndarray
    period: int | None = None


def as_correlator(ensemble: Ensemble) -> xr.DataArray:
    coords = {"threshold": ensemble.energies[0]}
    return sx.correlator(ensemble.configs, t=ensemble.t, period=ensemble.period, coords=coords)


def _measured(
    rng: np.random.Generator,
    energies: np.ndarray,
    weights: np.ndarray,
    n_t: int,
    n: int,
    period: int | None = None,
    growth: tuple[float, float] = (0, 0.2),
) -> Ensemble:
    """One of three shapes of correlation in t; heavy tails in two draws of five."""
    t = np.arange(1, n_t + 1)
    decay = np.exp(-np.outer(t, energies))
    decay += np.exp(-np.outer(period - t, energies)) if period else 0
    gap, rough, common = abs(t[:, None] - t), 10 ** rng.uniform(-3, -1), rng.uniform(0.5, 0.97)
    smooth = (np.exp(-((gap / rng.uniform(3, 10)) ** 2)) + 1 / (1 + (gap / 10) ** 2)) / 2
    correlation = [
        np.exp(-gap / rng.uniform(1, 20)),
        (1 - rough) * smooth + rough * np.eye(n_t),
        common + (1 - common) * np.exp(-gap / rng.uniform(0.5, 4)),
    ][rng.integers(3)]
    noise = rng.standard_normal((n, n_t)) @ np.linalg.cholesky(correlation).T
    if rng.random() < 0.4:
        noise *= np.sqrt(3 / rng.chisquare(5, (n, 1)))
    size = 10 ** rng.uniform(-4, -2) * np.exp(rng.uniform(*growth) * t) * (decay @ abs(weights))
    return Ensemble(energies, weights, t, decay @ weights + np.sqrt(n) * size * noise, period)


def tower(seed: int, n: int) -> Ensemble:
    """3 to 14 finite-volume levels with growing weights, periodic; a third change sign."""
    rng = np.random.default_rng([1, seed])
    energies = (
        rng.uniform(0.15, 0.7) + np.r_[0, rng.uniform(0.05, 0.5, rng.integers(2, 14)).cumsum()]
    )
    weights = rng.lognormal(0, 0.8, energies.size) * (energies / energies[0]) ** rng.uniform(0, 2)
    weights *= rng.choice([-1, 1], energies.size) if seed % 3 == 0 else 1
    period = int(rng.choice([48, 64, 96]))
    return _measured(rng, energies, weights, period // 2, n, period)


def vector(seed: int, n: int) -> Ensemble:
    """No stable state: a P-wave onset, a ρ-like peak, and a continuum that grows as ω²."""
    rng = np.random.default_rng([2, seed])
    x = np.linspace(rng.uniform(0.1, 0.35), 5, 2500)
    mass = x[0] * rng.uniform(1.5, 3)
    peak = rng.uniform(3, 10) / (1 + ((x - mass) / (mass * rng.uniform(0.03, 0.15))) ** 2)
    shape = 0.25 + peak + 2 / (1 + np.exp((2 * mass - x) / 0.05))
    rho = x**2 * (1 - (x[0] / x) ** 2) ** 1.5 * shape * np.exp(-((x / 3.2) ** 4))
    return _measured(rng, x, rho * (x[1] - x[0]), rng.integers(19, 48), n)


def sparse(seed: int, n: int) -> Ensemble:
    """One to three states on 11 to 31 slices: as far from white noise as a spectrum gets."""
    rng = np.random.default_rng([3, seed])
    energies = rng.uniform(0.2, 0.8) + np.r_[0, np.sort(rng.uniform(0.1, 1, rng.integers(3)))]
    return _measured(rng, energies, rng.lognormal(0, 1, energies.size), rng.integers(11, 32), n)


def faint(seed: int, n: int) -> Ensemble:
    """Two strong states far apart, with states of 0.1 to 10% of their weight in the gap."""
    rng = np.random.default_rng([4, seed])
    ground, gap = rng.uniform(0.2, 0.6), rng.uniform(0.5, 0.9)
    hidden = np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 4)))
    energies = ground + gap * np.r_[0, hidden, 1, rng.uniform(1.4, 2.5)]
    weights = np.r_[1, 10 ** rng.uniform(-3, -1, hidden.size), rng.lognormal(0.5, 0.6, 2)]
    return _measured(rng, energies, weights, rng.integers(20, 40), n)


def baryon(seed: int, n: int) -> Ensemble:
    """A heavy state, weak two-particle levels and a steep continuum, soon lost in the noise."""
    rng = np.random.default_rng([5, seed])
    ground = rng.uniform(0.35, 0.9)
    levels = ground + rng.uniform(0.08, 0.2) * np.arange(1, 5) ** 0.8
    x = np.linspace(ground + rng.uniform(0.25, 0.45), 4.5, 800)
    rho = rng.uniform(3, 20) * (x - x[0]) ** rng.uniform(0.5, 3) * np.exp(-((x / 2.5) ** 4))
    energies = np.r_[ground, levels, x]
    weights = np.r_[1, rng.lognormal(-2.5, 0.7, 4), rho * (x[1] - x[0])]
    return _measured(rng, energies, weights, 24, n, growth=(0.2, 0.4))


def low_threshold(seed: int, n: int) -> Ensemble:
    """A tower whose threshold is set at 30 to 90% of its ground state."""
    found = tower(seed + 10**6, n)
    threshold = found.energies[0] * np.random.default_rng([6, seed]).uniform(0.3, 0.9)
    return found._replace(
        energies=np.r_[threshold, found.energies], weights=np.r_[0, found.weights]
    )


def signed(seed: int, n: int) -> Ensemble:
    """A three-point function: levels of either sign, some of them close."""
    rng = np.random.default_rng([7, seed])
    energies = rng.uniform(0.25, 0.6) + np.r_[0, (0.02 + rng.exponential(0.17, 9)).cumsum()]
    weights = rng.lognormal(0, 0.8, 10) * rng.choice([-1, 1], 10)
    return _measured(rng, energies, weights, rng.integers(20, 40), n)


FAMILIES = {
    family.__name__: family
    for family in (tower, vector, sparse, faint, baryon, low_threshold, signed)
}
