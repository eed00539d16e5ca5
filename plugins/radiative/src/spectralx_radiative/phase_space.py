"""The phase space of four leptons, and quasi-random points that integrate over it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import spectralx as sx
from spectralx_radiative.amplitude import dot
from spectralx_radiative.constants import ELECTRON, MUON, TAU

_PARTICLES = ("lepton", "neutrino", "plus", "minus")
_SYMBOLS = {"e": ELECTRON, "μ": MUON, "τ": TAU}
_SAME_LEPTON = 0.05  # relative; masses that are closer are one lepton's, rounded in two ways
# The lepton's propagator d is sampled evenly in this power of it. The point-like part would like
# log d, and the form factors d itself.
_POWER = 0.25


class Events:
    """Decays of a meson at rest, as a `cut` sees them.

    The particles are `"lepton"` and `"neutrino"` from the weak current, and `"plus"` and `"minus"`
    from the photon. `"plus"` has the meson's charge.
    """

    def __init__(self, momenta: np.ndarray) -> None:
        self._momenta = momenta  # (particle, μ, event)

    def energy(self, *particles: str) -> np.ndarray:
        """Return the total energy of these particles in each event, in GeV."""
        return self._total(particles)[0]

    def mass(self, *particles: str) -> np.ndarray:
        """Return the invariant mass of these particles in each event, in GeV."""
        total = self._total(particles)
        return np.sqrt(np.maximum(dot(total, total), 0))

    def _total(self, particles: tuple[str, ...]) -> np.ndarray:
        if not particles or not {*particles} <= {*_PARTICLES}:
            raise sx.InputError(f"Name some of the particles {_PARTICLES}, and not {particles}.")
        return self._momenta[[_PARTICLES.index(name) for name in particles]].sum(axis=0)


Cut = Callable[[Events], np.ndarray]


class Points(NamedTuple):
    """Events that have passed the cuts. The sum of weight·|A|² is the width."""

    momenta: np.ndarray  # (particle, μ, event)
    weight: np.ndarray


@dataclass(frozen=True)
class Channel:
    """The masses of a decay's particles, and its cuts."""

    M: float
    lepton: float
    pair: float
    above: float
    cut: Cut | None

    def __post_init__(self) -> None:
        for name in ("lepton", "pair", "above"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise sx.InputError(f"`{name}` must be a mass in GeV, and not {value!r}.")
        if self.cut is not None and not callable(self.cut):
            raise sx.InputError('`cut` must be a function, as lambda x: x.energy("lepton") > 0.02.')
        if self.lightest == 0:
            raise sx.InputError("The width diverges for a massless pair. Give `pair` or `above`.")
        if self.lightest >= self.heaviest:
            raise sx.InputError(
                f"No phase space is left: a pair needs {self.lightest:g} GeV, and a meson of "
                f"{self.M:g} GeV leaves it {self.heaviest:g}. Give all masses in GeV."
            )
        if 0 < abs(self.lepton - self.pair) < _SAME_LEPTON * self.pair:
            raise sx.InputError(
                f"lepton={self.lepton} and pair={self.pair} differ slightly. Give the same number "
                "for identical leptons, whose amplitudes interfere."
            )

    @property
    def is_identical(self) -> bool:
        return self.lepton == self.pair

    @property
    def lightest(self) -> float:
        """The least mass of a pair."""
        return max(2 * self.pair, self.above)

    @property
    def heaviest(self) -> float:
        """The largest mass of a pair."""
        return self.M - self.lepton

    @property
    def name(self) -> str:
        """The final state, as μνee."""
        lepton, pair = map(_symbol, (self.lepton, self.pair))
        return f"{lepton}ν{pair}{pair}"

    def largest_momentum(self, mass: np.ndarray | float) -> np.ndarray:
        """Return the largest |k| of a pair of this mass, at which q² = m²."""
        E = (self.M**2 + np.square(mass) - self.lepton**2) / (2 * self.M)
        return np.sqrt(np.maximum(E**2 - np.square(mass), 0))

    def contains(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return which points lie strictly inside the phase space."""
        mass = x * self.M
        allowed = (self.lightest < mass) & (mass < self.heaviest)
        return allowed & (k > 0) & (k < self.largest_momentum(mass))

    def points(self, edges: np.ndarray, count: int, seed: int) -> Points:
        """Place `count` Sobol points between each two masses of the pair, and apply the cuts."""
        rng = np.random.default_rng(seed)
        cubes = [qmc.Sobol(5, seed=rng).random(count) for _ in edges[1:]]
        low, high = (np.repeat(x, count) for x in (edges[:-1], edges[1:]))
        momenta, weight = self._from_cube(np.concatenate(cubes).T, low, high)
        passed = (weight > 0) & self._passes_cut(momenta)
        if self.is_identical:
            passed &= self._passes_cut(exchanged(momenta))
        return Points(momenta[..., passed], weight[passed] / count)

    def _passes_cut(self, momenta: np.ndarray) -> np.ndarray:
        if self.cut is None:
            return np.array(True)
        passed = np.asarray(self.cut(Events(momenta)))
        if passed.dtype != bool or passed.shape != momenta.shape[-1:]:
            raise sx.InputError("`cut` must return True or False for each event.")
        return passed

    def _from_cube(self, u: np.ndarray, low: np.ndarray, high: np.ndarray) -> Points:
        """Map the unit cube to P → γ*W, W → ℓν and γ* → ℓ'ℓ', with the weight dΦ/2M.

        dΦ = dk²/2π · dq²/2π · Π β/8π · dΩ/4π, with β = 2|p|/√s of each decay. The points are even
        in log k² and in the photon's rapidity y, which flattens the peaks of light and soft pairs.
        """
        M, m = self.M, self.lepton
        mass = low * (high / low) ** u[0]
        dk2 = 2 * mass**2 * np.log(high / low)
        largest_y = np.arcsinh(self.largest_momentum(mass) / mass)
        E, k = mass * np.cosh(largest_y * u[1]), mass * np.sinh(largest_y * u[1])
        dq2, q2 = 2 * M * k * largest_y, (M - E) ** 2 - k**2

        beta_W, beta_pair = 1 - m**2 / q2, np.sqrt(1 - (2 * self.pair / mass) ** 2)
        # In the frame of the W, the propagator is d = (l + k)² - m² = middle - half·cos θ.
        middle, half = mass**2 + (2 - beta_W) * (M * E - mass**2), beta_W * M * k
        first, last = (middle - half) ** _POWER, (middle + half) ** _POWER
        root = first + (last - first) * u[2]
        cos = np.clip((middle - root ** (1 / _POWER)) / half, -1, 1)
        dcos = (last - first) * root ** (1 / _POWER - 1) / (_POWER * half)

        lepton, neutrino = _decay(M - E, -k, q2, (m, 0), beta_W, cos, 0 * cos)
        pair_at = partial(_decay, E, k, mass**2, (self.pair,) * 2, beta_pair, 2 * u[3] - 1)
        largest_phi = self._largest_azimuth(lepton, pair_at(0 * cos)[1])
        decays = 2 * k / M * beta_W * dcos / 2 * beta_pair * largest_phi / np.pi / (8 * np.pi) ** 3
        weight = dk2 * dq2 / (2 * np.pi) ** 2 * decays / (2 * M)
        return Points(np.array([lepton, neutrino, *pair_at(largest_phi * u[4])]), weight)

    def _largest_azimuth(self, lepton: np.ndarray, minus: np.ndarray) -> np.ndarray:
        """Return the φ up to which the pair may turn, from the momenta at φ = 0.

        A reflection changes no rate that is summed over spins, so φ ≤ π serves. The other pair of
        identical leptons has the squared mass A + B cos φ. To end at its cut avoids a step.
        """
        if not self.is_identical:
            return np.array(np.pi)
        B = -2 * lepton[1] * minus[1]
        A = dot(lepton + minus, lepton + minus) - B
        return np.arccos(np.clip((self.above**2 - A) / (B + 1e-300), -1, 1))


def exchanged(momenta: np.ndarray) -> np.ndarray:
    """Swap the two leptons of the same charge."""
    return momenta[[2, 1, 0, 3]]


def _decay(
    E: np.ndarray,
    momentum: np.ndarray,
    s: np.ndarray,
    masses: tuple[float, float],
    beta: np.ndarray,
    cos: np.ndarray,
    phi: np.ndarray,
) -> list[np.ndarray]:
    """Return the two daughters of a parent that moves along z. The angles are in its own frame."""
    mass = np.sqrt(s)
    size, sin = beta * mass / 2, np.sqrt(1 - cos**2)
    daughters = []
    for m, p in zip(masses, (size, -size), strict=True):
        energy, z = np.hypot(m, p), p * cos
        boosted = (E * energy + momentum * z) / mass, (E * z + momentum * energy) / mass
        daughters.append([boosted[0], p * sin * np.cos(phi), p * sin * np.sin(phi), boosted[1]])
    return list(np.array(daughters))


def _symbol(mass: float) -> str:
    known = (name for name, x in _SYMBOLS.items() if abs(mass - x) < _SAME_LEPTON * x)
    return next(known, f"ℓ({mass:g})")
