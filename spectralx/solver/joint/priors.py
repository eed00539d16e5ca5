"""The two priors of a joint reconstruction, white and smooth, each with its learned profiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from spectralx.solver.frame import Frame, mesh
from spectralx.solver.joint.model import ARTEFACTS, STRAYS, Model, Ratio, to_differences
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.profile import middles
from spectralx.solver.ridge.projection import Kernels, Projection
from spectralx.solver.ridge.residuals import Residuals
from spectralx.solver.smooth.assumption import Assumption
from spectralx.solver.smooth.learning import (
    Hyperprior,
    Learned,
    SmoothEvidence,
    Term,
    contradiction,
    learn,
)
from spectralx.solver.smooth.prior import Prior, Root
from spectralx.solver.smooth.solve import drawn, projected, split_residuals

# Of ρ₀'s amplitude, since the artefacts' profiles take up some of its variation. Closure tests set
# it, on other seeds than those of docs/validation.md.
_LEAST_ROOM = 1.3
_LAST_SEEN = 2.0  # in 1/a above threshold: the second time slice suppresses that by e⁻⁴
_STEP = 1e-6  # of log ω, for a derivative
#: From g to independent sets of draws of what it misses, as (component, part, point, draw), and to
#: the changes under the shape's unknowns, as (unknown, component, part, point).
Missed = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class WhitePrior:
    """White noises, whose variances are `profiles`: (ρ₀, artefacts and strays; bin)."""

    model: Model
    profiles: np.ndarray
    doubt, strays = None, STRAYS

    @property
    def steps(self) -> np.ndarray:
        """The profile of ρ₀, relative to its largest."""
        return self.profiles[0] / self.profiles[0].max()

    @property
    def stray_size(self) -> float:
        """The mean of log(w_strays/w₀)."""
        return float(np.mean(np.log(self.profiles[2] / self.profiles[0])[:-1]))

    def root(self, profile: int, power: int) -> np.ndarray:
        """Return the root of a term's covariance, as (independent mode, column)."""
        omega = mesh(self.model.basis).omega
        bins = np.searchsorted(self.model.basis.breaks, omega, side="right")
        return np.sqrt(self.profiles[profile, bins, None]) * self.model.functions(power)

    def tail(self, omega: np.ndarray) -> np.ndarray:
        """Return the |ρ| that it states beyond the cutoff, which is none."""
        return np.zeros(omega.shape)

    def project(
        self, Q: np.ndarray, target: Target, E: np.ndarray, eps: np.ndarray
    ) -> tuple[Projection, Missed]:
        """Project the kernels onto a frame of the modes of ρ₀."""
        basis, variance = self.model.basis, self.profiles[0].max()
        heights = replace(basis, steps=(tuple(self.steps),)).heights(mesh(basis).edges)
        relative = Kernels(target, basis, E, eps).onto(Frame(heights, Q, np.zeros(0)))

        def missed(g: np.ndarray, components: int) -> tuple[np.ndarray, np.ndarray]:
            draws = Residuals(target).draws(basis, self.steps[None], E, eps, g, components)[0]
            return draws, np.zeros((0, components, *g.shape[:2]))

        coordinates = np.sqrt(variance) * relative.coordinates
        return Projection(E, eps, coordinates, variance * relative.remainder), missed


@dataclass(frozen=True)
class SmoothPrior:
    """Smooth functions that all follow the shape. `roots` is for ρ₀, artefacts and strays.

    The artefacts have no constant factor on a term. It would be fitted to the end of ρ at each
    lattice's cutoff, and carry that to low energies as a false slope in a². Artefacts and strays
    change a pole's energy by as large a fraction as its weight.
    """

    model: Model
    roots: list[Root]
    doubt: str | None
    # Larger than the white ones: a mistuning that happens to follow a² cannot be seen, and with
    # a smooth prior no other error hides it. Closure tests set it.
    strays = Ratio(-11.5, 3, 0.7)

    @classmethod
    def learned(cls, model: Model, assumption: Assumption) -> "SmoothPrior":
        """Learn the profiles, and test the assumption."""
        learned, *rivals = (_learned(model, x) for x in (assumption, *assumption.rivals()))
        prior = learned.root.prior
        others = [
            Root(x, amplitudes, np.zeros((0, x.modes.shape[1])))
            for x, amplitudes in zip((prior.without_constants, prior), learned.others, strict=False)
        ]
        root = replace(learned.root, room=np.maximum(learned.root.room, _LEAST_ROOM))
        return cls(model, [root, *others], contradiction(learned, rivals))

    @property
    def steps(self) -> np.ndarray:
        basis, root = self.model.basis, self.roots[0]
        variance = root.prior.profile(
            root.room * root.amplitudes, middles(np.r_[basis.E_th, basis.breaks])
        )
        return variance / (variance.max() or 1)

    @property
    def stray_size(self) -> float:
        return float(2 * np.mean(np.log(self.roots[2].amplitudes / self.roots[0].amplitudes)))

    def root(self, profile: int, power: int) -> np.ndarray:
        prior, root = self.roots[0].prior, self.roots[profile]
        functions = self._functions * self.model.artefact(prior.sites, power)
        rows = root.against(prior.seen_by_data(self.model.ensemble), functions)
        if not (profile and prior.poles):
            return rows
        of_poles = root.amplitudes[-prior.poles :, None]
        return np.vstack([rows, of_poles * _moved_poles(self.model, prior, power)])

    def tail(self, omega: np.ndarray) -> np.ndarray:
        """Return |ρ| beyond the cutoff, if it follows the shape on from where the data end."""
        root, assumption = self.roots[0], self.roots[0].prior.assumption
        if not assumption.shapes:
            return np.zeros(omega.shape)
        last_seen = np.abs(root.prior.sites - assumption.threshold - _LAST_SEEN * assumption.cutoff)
        factor = np.linalg.norm(root.estimate[:, last_seen.argmin()])
        return factor * np.abs(assumption.shapes[0].density(omega))

    def project(
        self, Q: np.ndarray, target: Target, E: np.ndarray, eps: np.ndarray
    ) -> tuple[Projection, Missed]:
        kernels = self.roots[0].of_kernels(target, E, eps)

        def missed(g: np.ndarray, components: int) -> tuple[np.ndarray, np.ndarray]:
            by_unknown, rest = split_residuals(self.roots[0], kernels - g @ self.root(0, 0).T)
            return np.array([drawn(rest, stream) for stream in range(components)]), by_unknown

        return projected(kernels, Q, E, eps), missed

    @cached_property
    def _functions(self) -> np.ndarray:
        return self.model.basis(self.roots[0].prior.sites)


JointPrior = WhitePrior | SmoothPrior


def _moved_poles(model: Model, prior: Prior, power: int) -> np.ndarray:
    """Return ∂b_t/∂log ω at each pole, times the `artefact`, as (pole, column)."""
    poles = np.array(prior.assumption.outlines[0].poles, float)
    slopes = (model.basis(poles * (1 + _STEP)) - model.basis(poles)) / _STEP
    return slopes * model.artefact(poles, power) * (poles <= prior.basis.E_max)[:, None]


def _learned(model: Model, assumption: Assumption) -> Learned:
    prior, modes = Prior(assumption, model.basis), model.informative_modes
    seen, functions = prior.seen_by_data(model.ensemble), model.basis(prior.sites)

    def loadings(power: int, columns: np.ndarray | bool = True) -> np.ndarray:
        weighted = seen[0] * functions * model.artefact(prior.sites, power) * columns
        return (prior.without_constants if power else prior).loadings(weighted @ modes.to_modes)

    def with_moved_poles(power: int, columns: np.ndarray | bool = True) -> np.ndarray:
        """Give the knot of each pole a second mode."""
        fixed = loadings(power, columns)
        if not prior.poles:
            return fixed
        moved = (_moved_poles(model, prior, power) * columns) @ modes.to_modes
        on_its_knot = np.eye(len(fixed))[:, -prior.poles :, None]
        return np.concatenate([fixed, on_its_knot * moved], axis=1)

    plain = loadings(0)
    terms, hyperprior = [[Term(plain)]], Hyperprior.of(prior, plain, modes.data)
    if len(model.lattices) > 1:
        artefacts = [Term(with_moved_poles(2, x)) for x in model.variants]
        artefacts += [Term(with_moved_poles(4, x), modes.same_ensemble) for x in model.variants]
        terms += [artefacts, [Term(with_moved_poles(0), modes.same_ensemble)]]
        hyperprior = _with_ratios(hyperprior, prior.poles)
    return learn(
        prior,
        SmoothEvidence(terms, modes.noise, modes.data),
        hyperprior,
        lambda root: root.variations(seen, functions) @ modes.to_modes,
    )


def _with_ratios(of_rho: Hyperprior, poles: int) -> Hyperprior:
    """Extend the prior of ρ₀'s profile by those of the artefacts and the strays, relative to it."""
    knots, ratios = of_rho.centre.size, (ARTEFACTS, SmoothPrior.strays)
    each = [block_diag(x.prior(knots - poles)[1], np.eye(poles) / x.width**2) for x in ratios]
    differences = to_differences(knots)
    return Hyperprior(
        np.concatenate([of_rho.centre, *(of_rho.centre + x.mean for x in ratios)]),
        differences.T @ block_diag(of_rho.precision, *each) @ differences,
    )
