"""One ensemble, as it enters a joint reconstruction: a few modes of its correlator, in GeV."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gamma

from spectralx.solver.ansatz import Hypothesis
from spectralx.solver.basis import NormedBasis
from spectralx.solver.constant import blind_noise
from spectralx.solver.covariance import Noise, Samples, noise_of
from spectralx.solver.divergence import effective_power, power_of_C
from spectralx.solver.factorisation import Factors, Modes, factorise
from spectralx.solver.frame import frame, mesh
from spectralx.solver.ridge import profile

_VISIBLE = 1e-7  # the least signal-to-noise ratio, squared, of a mode that is kept
_STEP = 1e-6  # of log t, for a derivative


@dataclass(frozen=True)
class Regularisation:
    """One correlator on an ensemble, in lattice units."""

    basis: NormedBasis  # with the `breaks` of its own profile
    flat: Hypothesis
    known: np.ndarray | float  # C₀

    @property
    def mean(self) -> np.ndarray:
        """C as (component, t)."""
        return self.flat.samples.mean

    @cached_property
    def states(self) -> tuple[np.ndarray, np.ndarray]:
        """The smooth curve that a flat profile lays through the data.

        That is its energies, and its weights as (sector, component, energy).
        """
        basis, factors, nodes = self.flat.basis, self.flat.factors, mesh(self.flat.basis)
        in_frame = factors.modes.U @ (factors.modes.filter(1 / self.flat.tau) * factors.mean).T
        on_nodes = (frame(basis).Q @ in_frame).reshape(len(basis.signs), nodes.omega.size, -1)
        return nodes.omega, nodes.root_weights * on_nodes.swapaxes(1, 2)

    def smooth(self, t: np.ndarray) -> np.ndarray:
        """Return that curve at any times, without the states that the kernel does not act on."""
        (omega, weights), family = self.states, self.basis.family
        # States that go around the lattice would make ensembles differ by their extents alone.
        period = None if family.is_exponential else self.basis.period
        return weights[0] @ family.values(omega[:, None], t, period, self.basis.parity, 0.0)

    def slope(self) -> np.ndarray:
        """Return the change of that curve when all energies grow by one e-fold: t·dC/dt."""
        omega, weights = self.states
        later, earlier = (self.basis(omega * (1 + x)) for x in (_STEP, -_STEP))
        return (weights @ (later - earlier) * self.basis.signs[:, None]).sum(axis=0) / (2 * _STEP)

    def other_states(self) -> np.ndarray:
        """Return the root of the prior of a staggered correlator's other sector, as (row, t).

        Nothing is said of it across ensembles, so its profile is learned from this one alone.
        """
        if len(self.basis.signs) == 1:
            return np.zeros((0, len(self.basis.t)))
        variance = profile.learn(self.basis, self.flat.factors, self.flat.tau)[1]
        nodes = mesh(self.basis)
        bins = np.searchsorted(self.basis.breaks, nodes.omega, side="right")
        rows = np.sqrt(variance[bins, None]) * nodes.sampled * self.basis.signs[1]
        return np.linalg.qr(rows).R


@dataclass(frozen=True)
class Lattice:
    """One ensemble, whose *columns* are the time slices of each regularisation in turn."""

    a: float  # in 1/GeV
    dimension: float  # of ∫dω ρ: that of C, less that of the basis
    regularisations: Sequence[Regularisation]
    samples: Samples  # less the known part, in lattice units
    noise: Noise
    factors: Factors
    tau: float  # the variance of a flat profile, in lattice units

    @classmethod
    def of(
        cls, a: float, dimension: float, each: Sequence[Regularisation], covariance: str
    ) -> "Lattice":
        samples = replace(
            each[0].flat.samples,
            mean=np.hstack([x.flat.samples.mean - x.known for x in each]),
            deviations=np.concatenate([x.flat.samples.deviations for x in each], axis=-1),
        )
        R = block_diag(*(frame(x.flat.basis).R for x in each))
        noise = noise_of(samples, covariance)
        if each[0].basis.constant:  # each regularisation has its own
            counts = [len(x.basis.t) for x in each]
            for its_columns in np.repeat(np.eye(len(each)), counts, axis=1):
                noise = blind_noise(noise, its_columns)
        factors = factorise(R, noise, samples.mean)
        return cls(a, dimension, each, samples, noise, factors, max(x.flat.tau for x in each))

    @property
    def to_physical(self) -> float:
        return float(self.a**-self.dimension)

    @property
    def basis_dimension(self) -> int:
        return self.regularisations[0].basis.family.dimension

    @cached_property
    def other_states(self) -> np.ndarray:
        """The root of the covariance of a staggered correlator's other sector, in GeV."""
        return self.to_physical * block_diag(*(x.other_states() for x in self.regularisations))

    @property
    def regularisation(self) -> np.ndarray:
        """The index of each column's regularisation."""
        counts = [len(x.basis.t) for x in self.regularisations]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def times(self) -> np.ndarray:
        """The time of each column, in 1/GeV."""
        return self.a * np.concatenate([x.basis.t for x in self.regularisations])

    @property
    def variance(self) -> float:
        """The variance of a flat profile of the whole ρ, in GeV."""
        return self.tau * self.a * self.to_physical**2

    @property
    def mean(self) -> np.ndarray:
        """The whole correlator in GeV, as (component, column)."""
        return self.to_physical * np.hstack([x.mean for x in self.regularisations])

    @property
    def unknown(self) -> np.ndarray:
        """The same, less the known part."""
        return self.to_physical * self.samples.mean

    def response_to_scale(self) -> np.ndarray:
        """Return d/d log a of C(τ) = a^-D C(τ/a), at fixed τ and fixed data."""
        slope = self.to_physical * np.hstack([x.slope() for x in self.regularisations])
        return -self.dimension * self.mean - slope

    def to_modes(self, modes: Modes, least: float = _VISIBLE) -> np.ndarray:
        """Return the map (column, mode) from C in GeV to its visible modes of unit noise."""
        visible = self.tau * modes.s**2 > min(least, self.tau * modes.s[0] ** 2 / 2)
        return modes.to_g[:, visible] / self.to_physical

    @cached_property
    def first_slices(self) -> tuple[np.ndarray, np.ndarray]:
        """The first four t, and C there as (component, t), without other states or a constant."""
        first = self.regularisations[0]
        t = np.array(first.basis.t[:4])
        is_plain = len(first.basis.signs) == 1 and not first.basis.constant
        return t, first.mean[:, :4] if is_plain else first.smooth(t)

    def power(self) -> float:
        """Return the whole p in ρ ∝ ω^(p - 1) at high energies, or NaN if ρ dies out."""
        of_C = power_of_C(*self.first_slices, self.dimension + self.basis_dimension)
        return of_C - self.basis_dimension

    def growth(self) -> tuple[float, float] | None:
        """Return (c, p) for |ρ| ≈ c·ω^(p - 1) in GeV, if C ≈ c·Γ(p)/τ^p from the second slice."""
        t, C = (x[..., 1:] for x in self.first_slices)
        if not (powers := effective_power(t, C)) or t[0] > 6 or powers[0] < 0.75:
            return None
        power = min(powers[0], self.dimension + self.basis_dimension)
        in_GeV = np.linalg.norm(C[:, 0]) * self.to_physical / self.a**self.basis_dimension
        return in_GeV * (self.a * t[0]) ** power / gamma(power), power - self.basis_dimension

    def sign_excess(self) -> float:
        """Measure how clearly the whole ρ has both signs. Less a known part, it always would."""
        return max(
            profile.sign_excess(x.basis, x.flat.factors, x.flat.tau) for x in self.regularisations
        )
