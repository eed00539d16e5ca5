"""The best estimate of ∫Kρ₀ under a `Model`, as linear maps of the kernel's coordinates p.

With √w₀·b_t = QR₀ and p = Qᵀ√w₀K, the coefficients g of all ensembles' slices minimise

    |p - R₀g|² + |R_artefacts g|² + σ²|R_strays g|² + gᵀ Cov g.

Only ρ₀ and ρ₂ couple the ensembles, and a few dozen rows span those. Every other term is made
diagonal on its own ensemble, so the cost is linear in their number.

A few ensembles cannot tell the strays' size σ, so the solution is averaged over it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import ndtr, softmax, stdtrit

from spectralx.solver.joint.model import Model
from spectralx.solver.joint.priors import JointPrior

_RANK = 1e-15
_VISIBLE = 1e-5  # the least signal-to-noise ratio of a shared direction that is kept
_PROPORTIONAL = 0.2  # the prior size of that part of ρ₂ which is a multiple of ρ₀
_SIGMAS = np.linspace(-3.5, 4.5, 33)  # the strays' sizes that are tried, in their prior's width
# The least probabilities of a size that still count: for the errors, and for a fold's g alone.
_NEGLIGIBLE, _NEGLIGIBLE_IN_FOLD = 1e-12, 1e-5


@dataclass(frozen=True)
class Estimator:
    """The best estimate of ∫Kρ₀, as linear maps with the coordinate p as their last axis."""

    Q: np.ndarray  # the frame, as (mode of the prior, p)
    g: np.ndarray  # (column, p)
    value: np.ndarray  # (component, p)
    #: For each ensemble, the deviations of its samples or stand-ins, as (sample, component, p).
    held_out: list[np.ndarray | None]
    missed: np.ndarray  # |missed·p|² is the reconstruction's variance, besides the remainder's
    artefacts: np.ndarray  # the same for the continuum's

    @classmethod
    def of(cls, prior: JointPrior) -> "Estimator":
        """Solve the model, with the profiles that `prior` has learned."""
        model, terms = prior.model, _Terms.of(prior)
        to_modes = [x.to_modes(x.factors.modes) for x in model.lattices]
        if len(model.lattices) > 1:
            first = _System.of(terms, to_modes)
            in_frame = first.data_of(model) @ first.solution(1.0)
            terms = replace(terms, proportional=_proportional(prior, in_frame @ terms.Q.T))
        system = _System.of(terms, to_modes)
        data = system.data_of(model)
        sizes, shares = _stray_sizes(prior, system, data)
        solutions = np.array([system.solution(size) for size in sizes])
        mean = np.tensordot(shares, solutions, 1)
        g = system.g(mean)

        # Averaged over σ: Σ_k P_k [Var_k + (H_k - H)²], less what g costs in the other terms.
        excess = solutions - mean
        of_strays = np.sqrt(sizes)[:, None, None] * system.strays[:, None] * solutions
        of_average = np.hstack([of_strays, excess, system.shared.T @ excess, data @ excess])
        of_average = (np.sqrt(shares)[:, None, None] * of_average).reshape(-1, g.shape[1])

        def on_each(roots: Sequence[np.ndarray]) -> list[np.ndarray]:
            return [root @ g[columns] for root, columns in zip(roots, model.columns, strict=True)]

        artefacts = [terms.second @ g, *on_each(terms.fourth), terms.proportional @ g, of_average]
        missed = [np.eye(g.shape[1]) - terms.target @ g, *on_each(terms.other_states)]
        return cls(
            terms.Q,
            g,
            data @ mean,
            _held_out(model, terms, sizes, shares),
            np.vstack(missed),
            np.asarray(np.linalg.qr(np.vstack(artefacts), mode="r")),
        )


@dataclass(frozen=True)
class _Terms:
    """The roots of the covariances of the model's terms, as (row, column).

    A list has one root for each ensemble, over its own columns.
    """

    model: Model
    Q: np.ndarray
    target: np.ndarray  # ρ₀
    second: np.ndarray  # ρ₂
    proportional: np.ndarray  # its part that is a multiple of ρ₀
    fourth: list[np.ndarray]  # η
    strays: list[np.ndarray]  # ζ
    other_states: list[np.ndarray]  # of staggered quarks

    @classmethod
    def of(cls, prior: JointPrior) -> "_Terms":
        model = prior.model
        Q, target = _compressed(prior.root(0, 0))
        none, other_states = target[:0], [x.other_states for x in model.lattices]
        if len(model.lattices) == 1:
            return cls(model, Q, target, none, none, [none], [none], other_states)
        fourth, strays, variant = prior.root(1, 4), prior.root(2, 0), model.regularisation
        return cls(
            model,
            Q,
            target,
            _apart(prior.root(1, 2), variant),
            none,
            [_apart(fourth[:, columns], variant[columns]) for columns in model.columns],
            [_compressed(strays[:, columns])[1] for columns in model.columns],
            other_states,
        )

    @property
    def shared(self) -> np.ndarray:
        """The rows of all that couples the ensembles, with those of ρ₀ first."""
        return np.vstack([self.target, self.second, self.proportional, self.model.directions])


def _apart(functions: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the covariance's root for a noise that each group of columns has alone."""
    rows = []
    for member in (group == i for i in np.unique(group)):
        root = _compressed(functions[:, member])[1]
        rows.append(np.zeros((len(root), group.size)))
        rows[-1][:, member] = root
    return np.vstack(rows)


def _proportional(prior: JointPrior, xi: np.ndarray) -> np.ndarray:
    """Return ρ₂ as a multiple of ρ₀'s first estimate, for each regularisation and component.

    Such an artefact adds up over all energies, where a noise mostly cancels.
    """
    rows = _PROPORTIONAL * xi @ prior.root(0, 2)
    return np.vstack([rows * columns for columns in prior.model.variants])


def _compressed(functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factorise `functions` as QR. However many exponentials there are, a few dozen span them."""
    norms = np.linalg.norm(functions, axis=0) + 1e-300
    U, s, _ = np.linalg.svd(functions / norms, full_matrices=False)
    Q = U[:, s >= _RANK * s[0]]
    return Q, Q.T @ functions


@dataclass(frozen=True)
class _System:
    """One whitening's problem, in modes where the covariance is 1 + σ²·strays² + shared·sharedᵀ."""

    to_g: list[np.ndarray]  # for each ensemble, (its column, its mode)
    strays: np.ndarray  # (mode,)
    shared: np.ndarray  # (mode, direction): those combinations of the shared rows that data see
    target: np.ndarray  # (direction, p): the kernel in them

    @classmethod
    def of(cls, terms: _Terms, to_modes: Sequence[np.ndarray]) -> "_System":
        """Make each ensemble's own terms diagonal. `to_modes` whitens its noise."""
        to_g, strays = [], []
        for i, whitening in enumerate(to_modes):
            identity = np.eye(whitening.shape[1])
            fixed = np.vstack([terms.fourth[i], terms.other_states[i]]) @ whitening
            R = np.linalg.qr(np.vstack([fixed, identity]), mode="r")
            to_white = solve_triangular(R, whitening.T, trans="T", check_finite=False).T
            rows = np.vstack([terms.strays[i] @ to_white, 0 * identity])
            _, s, Vt = np.linalg.svd(rows, full_matrices=False)
            to_g.append(to_white @ Vt.T)
            strays.append(s)
        shared = terms.shared
        in_modes = [shared[:, x] @ y for x, y in zip(terms.model.columns, to_g, strict=True)]
        U, s, Vt = np.linalg.svd(np.hstack(in_modes).T, full_matrices=False)
        seen = s >= min(_VISIBLE, s[0])
        return cls(to_g, np.concatenate(strays), (U * s)[:, seen], Vt[seen, : len(terms.target)])

    def data_of(self, model: Model) -> np.ndarray:
        """Return the correlators less their known parts, as (component, mode)."""
        return np.hstack([x.unknown @ y for x, y in zip(model.lattices, self.to_g, strict=True)])

    def g(self, solution: np.ndarray) -> np.ndarray:
        """Take a solution from the modes to the columns."""
        ends = np.cumsum([x.shape[1] for x in self.to_g])[:-1]
        return np.vstack([x @ y for x, y in zip(self.to_g, np.split(solution, ends), strict=True)])

    def solution(self, size: float) -> np.ndarray:
        """Return g at this σ², as (mode, p). With [Y; 1] = [Q₁; Q₂]R, Y(1 + YᵀY)⁻¹ is Q₁Q₂ᵀ."""
        weight, Q, _ = self._factorised(size)
        of_modes, of_rows = np.split(Q, [weight.size])
        return weight[:, None] * of_modes @ (of_rows.T @ self.target)

    def cost(self, size: float, data: np.ndarray) -> float:
        """Return -2·log of the data's likelihood at this σ², which is log det Cov + χ²."""
        weight, Q, R = self._factorised(size)
        padded = np.pad(data * weight, ((0, 0), (0, len(R))))
        chi2 = np.square(padded - padded @ Q @ Q.T).sum()
        return float(2 * (np.log(np.abs(np.diag(R))).sum() - np.log(weight).sum()) + chi2)

    def _factorised(self, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights that whiten the strays, and QR of [Y; 1] for Y = weight·shared."""
        weight = 1 / np.sqrt(1 + size * self.strays**2)
        stacked = np.vstack([weight[:, None] * self.shared, np.eye(self.shared.shape[1])])
        return weight, *qr(stacked, mode="economic", check_finite=False)


def _student(ensembles: int) -> float:
    """Return the factor for σ² that makes 2σ cover, when σ comes from a line through few points.

    A mistuned mass moves many modes at once, which white noise takes for as many measurements of σ.
    """
    return float(stdtrit(max(ensembles - 2, 2), ndtr(2)) / 2) ** 2


def _stray_sizes(prior: JointPrior, system: _System, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the σ² that count, and their posterior probabilities."""
    if (ensembles := len(prior.model.lattices)) == 1:
        return np.zeros(1), np.ones(1)
    sizes = np.exp(prior.strays.mean + prior.strays.width * _SIGMAS - prior.stray_size)
    shares = softmax(-(np.array([system.cost(size, data) for size in sizes]) + _SIGMAS**2) / 2)
    return _likeliest(_student(ensembles) * sizes, shares, _NEGLIGIBLE)


def _likeliest(sizes: np.ndarray, shares: np.ndarray, least: float) -> tuple[np.ndarray, ...]:
    counts = shares > least
    return sizes[counts], shares[counts] / shares[counts].sum()


def _held_out(
    model: Model, terms: _Terms, sizes: np.ndarray, shares: np.ndarray
) -> list[np.ndarray | None]:
    """Return each ensemble's deviations, each under the g that was found without its fold."""
    lattices, (sizes, shares) = model.lattices, _likeliest(sizes, shares, _NEGLIGIBLE_IN_FOLD)
    deviations: list[list[np.ndarray]] = [[] for _ in lattices]
    for fold in range(max(len(x.factors.held_out) for x in lattices)):
        having = [i for i, x in enumerate(lattices) if fold < len(x.factors.held_out)]
        to_modes = [
            x.to_modes(x.factors.held_out[fold][0] if i in having else x.factors.modes)
            for i, x in enumerate(lattices)
        ]
        system = _System.of(terms, to_modes)
        g = system.g(np.tensordot(shares, [system.solution(size) for size in sizes], 1))
        for i in having:
            rows = lattices[i].noise.held_out[fold][1]
            deviations[i].append(lattices[i].to_physical * rows @ g[model.columns[i]])
    return [np.vstack(x) if x else None for x in deviations]
