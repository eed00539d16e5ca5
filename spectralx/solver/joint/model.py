"""What is assumed of the ensembles' densities, and how its sizes are learned from the data.

With x = a√(Λ² + ω²), the density on the ensemble e is

    ρ_e = ρ₀ + x²/(1 + x²)·ρ₂ + x⁴/(1 + x⁴)·η_e + ζ_e.

Each of these is a white noise with a profile: one for the continuum's ρ₀, one for the artefacts ρ₂
and η_e, and one for the *strays* ζ_e, which stand for mistuned masses and volumes. Each
regularisation has its own artefacts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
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

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (b, P) in the prior's -log probability, ½ dᵀPd - b·d."""
        steps, average = (
            np.diff(np.eye(BINS - 1), axis=0) / self.step,
            np.full(BINS - 1, 1 / (BINS - 1)),
        )
        return self.mean * average / self.width**2, steps.T @ steps + np.outer(
            average, average
        ) / self.width**2


# Both were set by closure tests, on other seeds than those of docs/validation.md.
ARTEFACTS, STRAYS = Ratio(0, 2, 0.7), Ratio(-15, 4, 0.7)
# ρ in GeV spans more decades than on one lattice, so the descent needs longer, and a lower floor.
_ITERATIONS, _FLOOR = 24, 1e-13
_INFORMATIVE = 1e-2  # the least signal-to-noise ratio, squared, of a mode that is learned from


def joint_basis(
    lattices: Sequence[Lattice], threshold: float, E_th: float, E_max: float
) -> NormedBasis:
    """The columns of all ensembles, as functions of ω in GeV. The finest sets the bins."""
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
    return np.concatenate([basis(omega[..., 0] * a) for a, basis in bases], axis=-1)


@dataclass(frozen=True)
class Model:
    lattices: Sequence[Lattice]
    basis: NormedBasis
    #: (direction, column): changes of the data by one σ of a scale or a normalisation
    directions: np.ndarray

    @cached_property
    def ensemble(self) -> np.ndarray:
        """The index of each column's ensemble."""
        return np.concatenate([np.full(x.times.size, i) for i, x in enumerate(self.lattices)])

    @cached_property
    def regularisation(self) -> np.ndarray:
        return np.concatenate([x.regularisation for x in self.lattices])

    def functions(self, power: int) -> np.ndarray:
        """x^power/(1 + x^power)·b_t on the mesh, as (node, column). The power 0 gives b_t."""
        nodes = mesh(self.basis)
        if not power:
            return nodes.sampled
        a = np.array([x.a for x in self.lattices])[self.ensemble]
        x = np.outer(np.hypot(LAMBDA, nodes.omega), a) ** power
        return nodes.sampled * x / (1 + x)

    def learn(self, flat: bool = False) -> np.ndarray:
        """The variances of ρ₀, of the artefacts and of the strays, as (3, bin).

        One ensemble alone has only the first, which is then that of its own ρ.
        """
        variance = float(np.exp(np.mean([np.log(x.variance) for x in self.lattices])))
        evidence, walk = self._evidence(variance), profile.FLAT if flat else self._walk()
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

    def _evidence(self, variance: float) -> Evidence:
        each = [x.to_modes(x.factors.modes, _INFORMATIVE) for x in self.lattices]
        to_modes = block_diag(*each)
        # In units in which a flat profile gives each mode the variance 1.
        scale = 1 / np.sqrt(1 + variance * np.square(self.functions(0) @ to_modes).sum(axis=0))
        to_modes = to_modes * scale
        of_mode = np.concatenate([np.full(x.shape[1], i) for i, x in enumerate(each)])
        same_ensemble = of_mode[:, None] == of_mode
        starts = np.searchsorted(mesh(self.basis).omega, self.basis.breaks)

        def grams(power: int, columns: Any = True) -> np.ndarray:
            return variance * profile.grams_of(
                ((self.functions(power) * columns) @ to_modes)[None], starts
            )

        sectors = [grams(0)]
        if len(self.lattices) > 1:
            variants = [self.regularisation == i for i in np.unique(self.regularisation)]
            sectors.append(sum(grams(2, x) + same_ensemble * grams(4, x) for x in variants))  # type: ignore[arg-type]
            sectors.append(same_ensemble * sectors[0])
        directions = self.directions @ to_modes
        data = np.concatenate([x.unknown for x in self.lattices]) @ to_modes
        return Evidence(
            np.concatenate(sectors), np.diag(scale**2) + directions.T @ directions, data[None]
        )


def _with_ratios(linear: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior of (u₀, u₁, u₂), from those of u₀ and of the differences u_i - u₀."""
    priors = [(linear, precision), ARTEFACTS.prior(), STRAYS.prior()]
    to_differences = np.kron([[1, 0, 0], [-1, 1, 0], [-1, 0, 1]], np.eye(BINS - 1))
    linear, precision = np.concatenate([b for b, _ in priors]), block_diag(*(P for _, P in priors))
    return linear @ to_differences, to_differences.T @ precision @ to_differences
