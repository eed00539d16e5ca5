"""The best estimate of ∫Kρ₀ under a `Model`, as linear maps of the kernel's coordinates p.

With √w₀·b_t = QR₀ and p = Qᵀ√w₀K, the coefficients g of all ensembles' slices minimise

    |p - R₀g|² + |R_artefacts g|² + σ²|R_strays g|² + gᵀ Cov g.

A few ensembles cannot tell the strays' size σ, so the solution is averaged over it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import ndtr, softmax, stdtrit

from spectralx.solver.joint.model import Model
from spectralx.solver.joint.priors import JointPrior

_RANK = 1e-15
_PROPORTIONAL = 0.2  # the prior size of that part of ρ₂ which is a multiple of ρ₀
_SIGMAS = np.linspace(
    -3.5, 4.5, 33
)  # the sizes of the strays that are tried, in their prior's width


@dataclass(frozen=True)
class Estimator:
    """The best estimate of ∫Kρ₀, as linear maps with the coordinate p as their last axis."""

    Q: np.ndarray  # the frame, as (mode of the prior, p)
    g: np.ndarray  # (column, p)
    value: np.ndarray
    held_out: list[
        np.ndarray | None
    ]  # for each ensemble, the deviations of its samples or stand-ins
    missed: np.ndarray  # |missed·p|² is the reconstruction's variance, besides the remainder's
    artefacts: np.ndarray  # the same for the continuum's

    @classmethod
    def of(cls, prior: JointPrior) -> "Estimator":
        model, sectors = prior.model, _Sectors.of(prior)
        to_modes = block_diag(*(x.to_modes(x.factors.modes) for x in model.lattices))
        unknown = np.concatenate([x.unknown for x in model.lattices])
        if len(model.lattices) > 1:
            first = _System.of(sectors, to_modes)
            in_frame = (unknown @ first.to_g / (1 + first.strays**2)) @ first.kernel
            proportional = _proportional(prior, sectors.Q @ in_frame)
            sectors = replace(sectors, artefacts=np.vstack([sectors.artefacts, proportional]))
        system = _System.of(sectors, to_modes)
        data = unknown @ system.to_g
        sizes, shares = _stray_sizes(prior, system, data)
        filters = 1 / (1 + np.outer(sizes, system.strays**2))
        mean_filter = np.minimum(shares @ filters, 1)
        g = system.g(mean_filter)
        # Averaged over σ: Σ_k P_k [Var_k + (H_k - H)²], less what g costs in the other sectors.
        of_strays = np.sqrt(mean_filter * (1 - mean_filter))[:, None] * system.kernel
        spread = np.sqrt(shares)[:, None] * ((filters - mean_filter) * data) @ system.kernel
        artefacts = np.linalg.qr(np.vstack([sectors.artefacts @ g, of_strays, spread])).R
        return cls(
            sectors.Q,
            g,
            (mean_filter * data) @ system.kernel,
            [np.vstack(x) if x else None for x in _held_out(model, sectors, sizes, shares)],
            np.eye(g.shape[1]) - sectors.target @ g,
            artefacts,
        )


@dataclass(frozen=True)
class _Sectors:
    """The roots of the covariances of the model's terms, as (row, column)."""

    Q: np.ndarray
    target: np.ndarray
    artefacts: np.ndarray
    strays: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, prior: JointPrior) -> "_Sectors":
        model = prior.model
        Q, target = _compressed(prior.root(0, 0))
        if len(model.lattices) == 1:
            return cls(Q, target, 0 * target[:1], 0 * target[:1], model.directions)

        def apart(functions: np.ndarray, group: np.ndarray) -> np.ndarray:
            """Return the covariance's root for a noise that each group of columns has alone."""
            rows = []
            for member in (group == i for i in np.unique(group)):
                root = _compressed(functions[:, member])[1]
                rows.append(np.zeros((len(root), group.size)))
                rows[-1][:, member] = root
            return np.vstack(rows)

        each_correlator = model.ensemble * (model.regularisation.max() + 1) + model.regularisation
        second = apart(prior.root(1, 2), model.regularisation)
        fourth = apart(prior.root(1, 4), each_correlator)
        strays = apart(prior.root(2, 0), model.ensemble)
        return cls(Q, target, np.vstack([second, fourth]), strays, model.directions)


def _proportional(prior: JointPrior, xi: np.ndarray) -> np.ndarray:
    """Return ρ₂ as a multiple of ρ₀'s first estimate `xi`, as (regularisation, column).

    Such an artefact adds up over all energies, where a noise mostly cancels.
    """
    return np.array(prior.model.variants) * (_PROPORTIONAL * xi @ prior.root(0, 2))


def _compressed(functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and R with QR = `functions`. However many exponentials there are, a few dozen span them."""
    norms = np.linalg.norm(functions, axis=0) + 1e-300
    U, s, _ = np.linalg.svd(functions / norms, full_matrices=False)
    Q = U[:, s >= _RANK * s[0]]
    return Q, Q.T @ functions


@dataclass(frozen=True)
class _System:
    """One whitening's problem, in the modes where the data's covariance is 1 + σ²·strays²."""

    to_g: np.ndarray  # (column, mode)
    kernel: np.ndarray  # (mode, p)
    strays: np.ndarray

    @classmethod
    def of(cls, sectors: _Sectors, to_modes: np.ndarray) -> "_System":
        count = to_modes.shape[1]
        fixed = np.vstack([sectors.target, sectors.artefacts, sectors.directions]) @ to_modes
        Q, R = np.linalg.qr(np.vstack([fixed, np.eye(count)]))
        to_white = solve_triangular(R, to_modes.T, trans="T").T
        strays = np.vstack([sectors.strays @ to_white, np.zeros((count, count))])
        _, s, Vt = np.linalg.svd(np.linalg.qr(strays).R)
        return cls(to_white @ Vt.T, Vt @ Q[: len(sectors.target)].T, s)

    def g(self, kept: np.ndarray) -> np.ndarray:
        return self.to_g @ (kept[:, None] * self.kernel)


def _student(ensembles: int) -> float:
    """The factor for σ² that makes 2σ cover, when σ comes from a line through so few points.

    A mistuned mass moves many modes at once, which white noise takes for as many measurements of σ.
    """
    return float(stdtrit(max(ensembles - 2, 2), ndtr(2)) / 2) ** 2


def _stray_sizes(prior: JointPrior, system: _System, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the σ² that are tried, and their posterior probabilities."""
    if (ensembles := len(prior.model.lattices)) == 1:
        return np.zeros(1), np.ones(1)
    sizes = np.exp(prior.strays.mean + prior.strays.width * _SIGMAS - prior.stray_size)
    variances = 1 + np.outer(sizes, system.strays**2)
    cost = (np.log(variances) + data**2 / variances).sum(axis=1) + _SIGMAS**2
    return _student(ensembles) * sizes, softmax(-cost / 2)


def _held_out(
    model: Model, sectors: _Sectors, sizes: np.ndarray, shares: np.ndarray
) -> list[list[np.ndarray]]:
    """Return each ensemble's and fold's deviations under the g found without that fold."""
    lattices = model.lattices
    deviations: list[list[np.ndarray]] = [[] for _ in lattices]
    for fold in range(max(len(x.factors.held_out) for x in lattices)):
        folds = {
            i: x.factors.held_out[fold]
            for i, x in enumerate(lattices)
            if fold < len(x.factors.held_out)
        }
        to_modes = [
            x.to_modes(folds[i][0] if i in folds else x.factors.modes)
            for i, x in enumerate(lattices)
        ]
        system = _System.of(sectors, block_diag(*to_modes))
        g = system.g(shares @ (1 / (1 + np.outer(sizes, system.strays**2))))
        for i in folds:
            rows = lattices[i].noise.held_out[fold][1][:, 0]
            deviations[i].append(lattices[i].to_physical * rows @ g[model.ensemble == i])
    return deviations
