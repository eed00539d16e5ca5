"""The smooth prior as a sum over modes: ρ = Σ_m root_m(ω)·ξ_m, with independent unit Gaussians ξ.

It lives on *sites*: the nodes of a mesh, and then the poles and levels of the shapes.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from spectralx import limits
from spectralx.errors import InputError
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import mesh
from spectralx.solver.quadrature import Target, refine
from spectralx.solver.ridge.projection import coarsen
from spectralx.solver.smooth.assumption import Assumption

# These were set by closure tests, on other worlds than those of docs/validation.md.
_CONSTANT = 1.0  # with a shape, the variance of f's constant part over that of the rest
_STEP, _GROWTH = 0.6, 0.08  # of u from the first knot to the next, and its rise with each knot
_SEEN = 4  # e-folds by which the first slice may suppress a state, and still size its profile
_MARGIN = 4  # modes beyond each end, so that f has its whole variance there
_BATCH = 256  # points whose kernels are held at once


class Prior:
    """All of the prior but its profile.

    Attributes:
        basis: With the mesh on which the prior is a polynomial.
        sites: Their energies.
        weights: The shape's on each site, as (view, variation, site). The kernel has the first
            view. Each ensemble's data have a later one, or else the same.
        modes: f as (site, mode). A pole has a mode to itself.
        knots: The share of each knot's amplitude e^u, as (site, knot). A pole has a knot to itself.
    """

    def __init__(self, assumption: Assumption, basis: NormedBasis) -> None:
        self.assumption, high = assumption, min(basis.E_max, assumption.end)
        breaks = tuple(assumption.edges(basis.E_th, high)[1:-1].tolist())
        self.basis = replace(basis.flat(), E_max=high, breaks=breaks)
        self._nodes = mesh(self.basis)
        self.poles = len(assumption.outlines[0].poles)
        self.sites, self.weights, of_pole = self._on_sites()
        is_continuous = ~of_pole.any(axis=1, keepdims=True)
        self.modes = np.hstack([of_pole, self._modes_of_f() * is_continuous])
        self.knots = np.hstack([self._splines() * is_continuous, of_pole])

    def _on_sites(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sites, the weights, and which pole each site is, as (site, pole)."""
        views = [self.assumption.outlines, *self.assumption.in_boxes]
        outlines, omega = [outline for view in views for outline in view], self._nodes.omega
        on_mesh = [x.density(omega) * self._nodes.root_weights**2 for x in outlines]
        discrete = block_diag(*(np.r_[np.ones(self.poles), x.levels[1]][None] for x in outlines))
        sites = np.concatenate([omega, *(np.r_[x.poles, x.levels[0]] for x in outlines)])
        of_pole = [np.eye(self.poles + x.levels.shape[1], self.poles) for x in outlines]
        weights = np.hstack([on_mesh, discrete]) * (sites <= self.basis.E_max)
        if not weights[0].any():
            raise InputError("`shape` has no weight below E_max and the cutoff. Check its units.")
        return (
            sites,
            weights.reshape(len(views), -1, sites.size),
            np.vstack([np.zeros((omega.size, self.poles)), *of_pole]),
        )

    def _modes_of_f(self) -> np.ndarray:
        """Return a constant and Breit-Wigner peaks, which give ⟨f f'⟩ = 1/(1 + (y - y')²/4)."""
        y, last = self.assumption.y(self.sites), self.assumption.y(np.array(self.assumption.end))
        peaks = np.sqrt(2 / np.pi) / (1 + (y[:, None] - np.arange(-_MARGIN, last + _MARGIN)) ** 2)
        return np.column_stack([np.sqrt(_CONSTANT) * self._shares_of_terms(), peaks])

    def _shares_of_terms(self) -> np.ndarray:
        """Return as (site, term) the modes that scale the shape, or one of its terms alone."""
        shapes = self.assumption.shapes
        terms = np.array([density(self.sites) for x in shapes[:1] for density in x.densities])
        if len(terms) < 2:
            return np.ones((self.sites.size, len(shapes[:1])))
        return (np.abs(terms) / (np.abs(terms).sum(axis=0) + 1e-300)).T

    def _splines(self) -> np.ndarray:
        last = np.ceil(self.assumption.z(np.array(self.assumption.end)) + 1e-9)
        z = np.minimum(self.assumption.z(self.sites), last)
        splines = BSpline.design_matrix(z, np.arange(-2, last + 3), 2).toarray()
        return splines * self.assumption.envelope(self.sites)[:, None]

    @cached_property
    def steps(self) -> np.ndarray:
        """The walk's steps in units of their scale, from u, as (step, knot)."""
        count = self.knots.shape[1] - self.poles
        scale = _STEP * (1 + _GROWTH * np.arange(count - 1))
        return np.diff(np.eye(count, count + self.poles), axis=0) / scale[:, None]

    @property
    def is_uncertain(self) -> bool:
        """Whether the shape has parameters with errors."""
        seen = self.weights[0]
        poles = np.ptp([x.poles for x in self.assumption.outlines], axis=0)
        return bool(poles.any() or np.ptp(seen[:, : self._nodes.omega.size], axis=0).any())

    @property
    def unseen_growth(self) -> np.ndarray:
        """The factor on each knot by which ρ may grow beyond what the first time slice sees.

        A vector channel grows as ω², and as ω³ against a P wave's tail. A pole's factor is 1.
        """
        distance = self.assumption.distance(np.arange(self.knots.shape[1] - self.poles) - 0.5)
        beyond = np.maximum(distance * min(self.basis.t) / _SEEN, 1)
        return np.r_[beyond ** (2 + bool(self.assumption.shapes)), np.ones(self.poles)]

    @cached_property
    def without_constants(self) -> "Prior":
        """The same prior without the modes that scale whole terms of the shape."""
        other, constants = copy.copy(self), self._shares_of_terms().shape[1]
        other.modes = np.delete(self.modes, self.poles + np.arange(constants), axis=1)
        return other

    def seen_by_data(self, ensemble: np.ndarray | int) -> np.ndarray:
        """Return the weights behind columns of these ensembles, as (variation, site, column)."""
        view = 1 + np.atleast_1d(ensemble) if len(self.weights) > 1 else [0]
        return np.moveaxis(self.weights[view], 0, -1)

    def loadings(self, functions: np.ndarray) -> np.ndarray:
        """Integrate each knot's modes against (site, column), to (knot, mode, column)."""
        return np.array(
            [self.modes[x > 0].T @ (x[x > 0, None] * functions[x > 0]) for x in self.knots.T]
        )

    def profile(self, amplitudes: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Return the variance of ρ without its poles at these energies, up to a factor."""
        on_mesh = slice(self._nodes.omega.size)
        size = self.assumption.outlines[0].density(self._nodes.omega) * (
            self.knots[on_mesh] @ amplitudes
        )
        return np.interp(omega, self._nodes.omega, size**2)

    def kernels(self, target: Target, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Return what stands for K on each site, as (part, point, site)."""
        batches = (slice(start, start + _BATCH) for start in range(0, E.size, _BATCH))
        return np.concatenate([self._kernels(target, E[x], eps[x]) for x in batches], axis=1)

    def _kernels(self, target: Target, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Take K's polynomial part on the mesh, which is all that ρ sees, and K itself elsewhere.

        That part has a limit ε → 0 even where K has a pole: the principal value, and iπρ(E).
        """
        width = np.maximum(eps, limits.SMALLEST_EPS * self.assumption.cutoff)
        on_mesh = self._polynomial_part(target, E, width)
        if not (target.feature or target.of_weight) and (lost := ~on_mesh.any(axis=(0, 2))).any():
            hinted = replace(target, feature=partial(_peak_of, target, self.basis))
            on_mesh[:, lost] = self._polynomial_part(hinted, E[lost], width[lost])
        has_weight, count = self.weights[0].any(axis=0), self._nodes.omega.size

        def on_sites(eps: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                K = target.parts(np.tile(self.sites, (E.size, 1)), E[:, None], eps[:, None], 0.0)
            return np.where(has_weight, K, 0)

        plain = on_sites(eps)
        if not np.isfinite(plain[..., count:]).all():
            raise InputError(
                f"{target.name!r} is infinite on a pole of `shape`. Move E off it, or use eps > 0."
            )
        if (vanishes := ~np.nan_to_num(plain).any(axis=-1) & (eps == 0)).any():
            # Where the kernel's pole meets no ρ, Im H is zero, and not only of the order of that
            # width. Elsewhere the polynomial part has the pole, which the nodes alone miss.
            with_pole = np.abs(on_mesh * has_weight[:count]).sum(axis=-1)
            at_nodes = np.abs(on_sites(width)[..., :count])
            without = at_nodes.sum(axis=-1) - at_nodes.max(axis=-1)  # one may lie beside the pole
            on_mesh[vanishes & (with_pole < 10 * without)] = 0
        return np.concatenate([on_mesh, plain[..., count:]], axis=-1)

    def _polynomial_part(self, target: Target, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        on_panels = coarsen(refine(target, self.basis, E, eps))[0]
        return on_panels.reshape(len(on_panels), E.size, -1) / self._nodes.root_weights


def _peak_of(
    target: Target, basis: NormedBasis, E: np.ndarray, eps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find a narrow peak that has no tails and lies away from E, by following it as ε shrinks."""
    centre, span = np.full(E.size, (basis.E_th + basis.E_max) / 2), basis.E_max - basis.E_th
    while span > eps.min():
        omega = centre[:, None] + span * np.linspace(-0.5, 0.5, 65)
        with np.errstate(all="ignore"):
            K = target.parts(omega, E[:, None], np.maximum(span / 32, eps[:, None]), 0.0)
        centre = omega[np.arange(E.size), np.nan_to_num(np.abs(K)).sum(axis=0).argmax(axis=1)]
        span /= 8
    return centre, eps


@dataclass(frozen=True, eq=False)
class Root:
    """The prior with its learned profile. Its rows are the modes, in this order:

    - for each unknown, the change of ρ̂ at +1σ, where ρ̂ is a first estimate of ρ;
    - for each unknown, the second order of that change;
    - the change of ρ̂ under each step of the profile's walk, which averages over the profile;
    - the poles, and the modes of f.

    Those made from ρ̂ come once for each of its components, Re and Im.
    """

    prior: Prior
    amplitudes: np.ndarray  # e^u on each knot
    xi: np.ndarray  # ρ̂ in the modes of f, as (component, mode)
    room: np.ndarray | float = 1.0  # a factor on the amplitudes of the prior, but not of ρ̂

    @property
    def of_unknowns(self) -> int:
        """The number of its first rows that are linear in the unknowns."""
        return len(self.xi) * (self.prior.weights.shape[1] // 2)

    def against(self, seen: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Integrate each row against (site, column). `seen` is (variation, site, column or 1)."""
        return np.vstack([self.variations(seen, functions), self._rest.T @ (seen[0] * functions)])

    def variations(self, seen: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Integrate only the rows of the unknowns. z²/2 has the root mean square √3/2."""
        central, lower, upper = seen[0], seen[1::2], seen[2::2]
        changes = [*(upper - lower) / 2, *(upper + lower - 2 * central) * np.sqrt(3) / 2]
        rows = [self.estimate @ (change * functions) for change in changes]
        return np.reshape(rows, (-1, functions.shape[1]))

    def of_kernels(self, target: Target, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Integrate each row against the kernels, to (part, point, row)."""
        kernels, seen = self.prior.kernels(target, E, eps), self.prior.weights[0, ..., None]
        return np.array([self.against(seen, part.T).T for part in kernels])

    @cached_property
    def estimate(self) -> np.ndarray:
        """ρ̂ over the shape, as (component, site)."""
        return self.xi @ self.prior.modes.T * (self.prior.knots @ self.amplitudes)

    @cached_property
    def _rest(self) -> np.ndarray:
        """The rows of the walk and of f, over the shape, as (site, row)."""
        prior = self.prior
        walk = prior.knots * self.amplitudes @ np.linalg.pinv(prior.steps)
        by_component = [walk * f[:, None] for f in self.xi @ prior.modes.T]
        return np.hstack(
            [*by_component, prior.modes * (prior.knots @ (self.room * self.amplitudes))[:, None]]
        )
