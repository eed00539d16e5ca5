"""What is assumed of the ensembles' densities, and how its sizes are learned from the data.

With x = a√(Λ² + ω²), the density on the ensemble e is

    ρ_e = ρ₀ + x²/(1 + x²)·ρ₂ + x⁴/(1 + x⁴)·η_e + ζ_e.

Each of these is a noise, white or smooth, with a profile: one for the continuum's ρ₀, one for
the artefacts ρ₂ and η_e, and one for the *strays* ζ_e, which stand for mistuned masses and volumes.
Each regularisation has its own artefacts, and each staggered correlator its own other states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spectralx.solver.basis import Family, NormedBasis
from spectralx.solver.frame import mesh
from spectralx.solver.joint.lattice import Lattice
from spectralx.solver.ridge import profile
from spectralx.solver.ridge.profile import BINS, Evidence

LAMBDA = 0.5  # in GeV: the scale of artefacts at low energies


class Ratio(NamedTuple):
    """The prior of log(w/w₀): a walk along the bins, whose mean is Gaussian."""

    mean: float
    width: float
    step: float

    def prior(self, count: int = BINS - 1) -> tuple[np.ndarray, np.ndarray]:
        """Return (b, P) in the prior's -log probability, ½ dᵀPd - b·d, for so many bins."""
        steps, average = np.diff(np.eye(count), axis=0) / self.step, np.full(count, 1 / count)
        of_mean = average / self.width**2
        return self.mean * of_mean, steps.T @ steps + np.outer(average, of_mean)


class InformativeModes(NamedTuple):
    """The data from which profiles are learned. A flat profile gives each mode the variance 1."""

    to_modes: np.ndarray  # (column, mode)
    data: np.ndarray  # (component, mode)
    noise: np.ndarray  # with the errors of the scale and the factors, and any other states
    same_ensemble: np.ndarray  # (mode, mode)


# Both were set by closure tests, on other seeds than those of docs/validation.md.
ARTEFACTS, STRAYS = Ratio(0, 2, 0.7), Ratio(-15, 4, 0.7)
# ρ in GeV spans more decades than on one lattice, so the descent needs longer, and a lower floor.
_ITERATIONS, _FLOOR = 24, 1e-13
_INFORMATIVE = 1e-2  # the least signal-to-noise ratio, squared, of a mode that is learned from
#: The ensembles from which profiles are learned by default. The cost goes as the cube of this.
MOST_TEACHERS = 8


def joint_basis(
    lattices: Sequence[Lattice], threshold: float, E_th: float, E_max: float
) -> NormedBasis:
    """Make all ensembles' columns functions of ω in GeV. The finest sets the bins."""
    a = min(x.a for x in lattices)
    edges = profile.lower_edges(threshold * a, E_th * a, E_max * a) / a
    bases = [(x.a, y.basis) for x in lattices for y in x.regularisations]
    periods = [a * basis.period for a, basis in bases if basis.period]
    return NormedBasis(
        t=tuple(np.concatenate([x.times for x in lattices]).tolist()),
        E_th=E_th,
        E_max=E_max,
        period=int(np.ceil(max(periods))) if periods else None,  # for the mesh alone
        family=Family(tuple(bases), partial(_columns, bases)),
        breaks=tuple(edges[1:].tolist()),
    )


def _columns(bases: list[tuple[float, NormedBasis]], omega: np.ndarray, *_: Any) -> np.ndarray:
    return np.concatenate(
        [basis(omega[..., 0] * a) * basis.signs[0] for a, basis in bases], axis=-1
    )


@dataclass(frozen=True)
class Model:
    lattices: Sequence[Lattice]
    basis: NormedBasis
    #: (direction, column): changes of the data by one σ of a scale or a normalisation
    directions: np.ndarray
    teachers: int  # so many ensembles at most, spread over all spacings, set the profiles

    @property
    def finest(self) -> Lattice:
        """The ensemble with the smallest spacing."""
        return min(self.lattices, key=lambda lattice: lattice.a)

    @cached_property
    def columns(self) -> list[slice]:
        """The columns of each ensemble."""
        edges = accumulate((x.times.size for x in self.lattices), initial=0)
        return list(starmap(slice, pairwise(edges)))

    @cached_property
    def ensemble(self) -> np.ndarray:
        """The index of each column's ensemble."""
        return np.concatenate([np.full(x.times.size, i) for i, x in enumerate(self.lattices)])

    @cached_property
    def regularisation(self) -> np.ndarray:
        return np.concatenate([x.regularisation for x in self.lattices])

    @cached_property
    def variants(self) -> list[np.ndarray]:
        """Which columns belong to each regularisation."""
        return [self.regularisation == i for i in np.unique(self.regularisation)]

    @cached_property
    def variance(self) -> float:
        """That of a flat profile, averaged over the ensembles."""
        return float(np.exp(np.mean([np.log(x.variance) for x in self.lattices])))

    def artefact(self, omega: np.ndarray, power: int) -> np.ndarray | float:
        """Return x^power/(1 + x^power) as (ω, column), or 1 for the power 0."""
        if not power:
            return 1.0
        a = np.array([x.a for x in self.lattices])
        x = np.outer(np.hypot(LAMBDA, omega), a) ** power
        return (x / (1 + x))[:, self.ensemble]

    def functions(self, power: int) -> np.ndarray:
        """Return b_t times the `artefact` on the mesh, as (node, column)."""
        nodes = mesh(self.basis)
        return nodes.sampled * self.artefact(nodes.omega, power)

    @cached_property
    def informative_modes(self) -> InformativeModes:
        each = [x.to_modes(x.factors.modes, _INFORMATIVE) for x in self.lattices]
        teachers = np.linspace(0, len(each) - 1, min(self.teachers, len(each))).round()
        each = [x if i in teachers else x[:, :0] for i, x in enumerate(each)]
        to_modes = block_diag(*each)
        scale = 1 / np.sqrt(1 + self.variance * np.square(self.functions(0) @ to_modes).sum(axis=0))
        to_modes = to_modes * scale
        of_mode = np.concatenate([np.full(x.shape[1], i) for i, x in enumerate(each)])
        other_states = block_diag(*(x.other_states for x in self.lattices))
        disturbances = np.vstack([self.directions, other_states]) @ to_modes
        return InformativeModes(
            to_modes,
            np.hstack([x.unknown for x in self.lattices]) @ to_modes,
            np.diag(scale**2) + disturbances.T @ disturbances,
            of_mode[:, None] == of_mode,
        )

    def learn(self, flat: bool = False) -> np.ndarray:
        """Learn the white variances of ρ₀, of the artefacts and of the strays, as (3, bin).

        One ensemble alone has only the first, which is then that of its own ρ.
        """
        variance = self.variance
        evidence, walk = self._evidence(), profile.FLAT if flat else self._walk()
        linear, precision = walk.prior()
        start = np.zeros(BINS - 1)
        if len(self.lattices) > 1:
            linear, precision = _with_ratios(linear, precision)
            start = np.repeat([0, ARTEFACTS.mean, STRAYS.mean], BINS - 1)
        log_w = profile.descend(evidence, linear, precision, start, _ITERATIONS)
        if flat:
            w = np.exp(log_w).reshape(-1, BINS - 1)
            return variance * np.column_stack([w, w[:, -1]])
        w = profile.leaked(profile.restored(evidence, log_w).reshape(-1, BINS - 1))
        w[0] = np.exp(walk.inflation) * (w[0] + _FLOOR)
        return variance * profile.with_tail(w)

    def _walk(self) -> profile.Walk:
        """Return the prior of log w₀, which lets a ρ of the dimension d grow as ω^d."""
        walk = profile.walk_for(float(np.mean([x.sign_excess() for x in self.lattices])))
        return replace(walk, drift=walk.drift * np.clip(self.lattices[0].dimension - 1, 1, 2))

    def _evidence(self) -> Evidence:
        to_modes, data, noise, same_ensemble = self.informative_modes
        starts = np.searchsorted(mesh(self.basis).omega, self.basis.breaks)

        def grams(power: int, columns: Any = True) -> np.ndarray:
            modes = (self.functions(power) * columns) @ to_modes
            return self.variance * profile.grams_of(modes[None], starts)

        sectors = [grams(0)]
        if len(self.lattices) > 1:
            sectors.append(sum(grams(2, x) + same_ensemble * grams(4, x) for x in self.variants))  # type: ignore[arg-type]
            sectors.append(same_ensemble * sectors[0])
        return Evidence(np.concatenate(sectors), noise, data)


def to_differences(count: int) -> np.ndarray:
    """Return the map from (u₀, u₁, u₂) to (u₀, u₁ - u₀, u₂ - u₀), with so many numbers in each."""
    return np.kron([[1, 0, 0], [-1, 1, 0], [-1, 0, 1]], np.eye(count))


def _with_ratios(linear: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make the prior of (u₀, u₁, u₂), from those of u₀ and of the differences u_i - u₀."""
    priors = [(linear, precision), ARTEFACTS.prior(), STRAYS.prior()]
    differences = to_differences(BINS - 1)
    linear, precision = np.concatenate([b for b, _ in priors]), block_diag(*(P for _, P in priors))
    return linear @ differences, differences.T @ precision @ differences
