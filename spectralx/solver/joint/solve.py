"""From a kernel's projection and an `Estimator` to H at a = 0, with each of its errors."""

import numpy as np

from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver import white_noise
from spectralx.solver.covariance import variance_factor
from spectralx.solver.joint.estimator import Estimator
from spectralx.solver.joint.lattice import Lattice
from spectralx.solver.joint.model import Model
from spectralx.solver.joint.priors import JointPrior
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.combination import UNRESOLVED_MISFIT

_NOT_KNOWN = 0.1  # of ρ above the cutoff, even where a known part stands for it
_STREAM = 6  # of the white noise; the residuals and the waves in E have those before it


def solve(
    prior: JointPrior, estimator: Estimator, target: Target, E: np.ndarray, eps: np.ndarray
) -> dict:
    """Solve for H and its errors as (..., part, point), with `deviations` listed by ensemble."""
    model, (projection, missed_by) = prior.model, prior.project(estimator.Q, target, E, eps)
    p = projection.coordinates
    g, artefacts = p @ estimator.g.T, p @ estimator.artefacts.T
    missed = projection.remainder + squared_norms(p @ estimator.missed.T)
    residuals, by_unknown = missed_by(g)
    by_ensemble = [g[..., model.ensemble == i] for i in range(len(model.lattices))]
    unresolved = missed > UNRESOLVED_MISFIT * projection.norm
    modes = white_noise.stream(_STREAM)
    return {
        "value": p @ estimator.value,
        "deviations": [
            _deviations(lattice, its_g, held_out, p)
            for lattice, its_g, held_out in zip(
                model.lattices, by_ensemble, estimator.held_out, strict=True
            )
        ],
        "reconstruction": np.sqrt(np.maximum(missed - np.square(by_unknown).sum(axis=0), 0)),
        "by_unknown": by_unknown,
        "continuum": np.sqrt(squared_norms(artefacts)),
        "reconstruction_draws": np.moveaxis(residuals, -1, 0),
        "continuum_draws": np.moveaxis(
            artefacts[..., : len(modes)] @ modes[: artefacts.shape[-1]], -1, 0
        ),
        "by_scale": np.array(
            [x @ y.response_to_scale() for x, y in zip(by_ensemble, model.lattices, strict=True)]
        ),
        "by_factor": np.array(
            [
                [x @ (y.mean * (y.regularisation == i)) for i in range(len(y.regularisations))]
                for x, y in zip(by_ensemble, model.lattices, strict=True)
            ]
        ),
        "flags": (unresolved * Flag.UNRESOLVED).astype(FLAG_DTYPE),
    }


def _deviations(
    lattice: Lattice, g: np.ndarray, held_out: np.ndarray | None, p: np.ndarray
) -> np.ndarray:
    """Return the deviations of H on one ensemble's own samples, as (sample, part, point)."""
    samples = lattice.samples

    def applied(rows: np.ndarray, to: np.ndarray) -> np.ndarray:
        return np.tensordot(rows - rows.mean(axis=0), to, (1, -1))

    if held_out is not None and not samples.bootstrap:
        return applied(held_out, p)
    in_sample = applied(lattice.to_physical * samples.deviations[:, 0], g)
    if held_out is None:
        return in_sample
    # The held-out rows only stand in for measurements: keep the bootstrap's own, at their size.
    wanted = variance_factor(len(held_out), False) * np.square(applied(held_out, p)).sum(axis=0)
    present = samples.variance_factor * np.square(in_sample).sum(axis=0)
    return in_sample * np.sqrt(wanted / np.maximum(present, 1e-300))


def beyond_the_cutoff(
    model: Model,
    target: Target,
    E: np.ndarray,
    eps: np.ndarray,
    known: tuple[np.ndarray, ...] | None,
) -> np.ndarray:
    """|∫Kρ| over the two octaves above π/a, as (part, point), if ρ goes on growing as it does.

    No lattice has any weight there, so the learned profile does not expect any. `known` holds the
    energies and the weights of a known part.
    """
    finest = min(model.lattices, key=lambda lattice: lattice.a)
    start, end = np.pi / finest.a, min(4 * np.pi / finest.a, model.basis.E_max)
    if len(model.lattices) == 1 or end <= start or not (growth := finest.growth()):
        return np.zeros(1)
    omega = np.geomspace(start, end, 32)
    weights = growth[0] * omega ** (growth[1] - 1) * np.gradient(omega)
    if (
        known
        and np.real(known[1][(known[0] > start) & (known[0] < end)].sum()) / weights.sum() > 0.5
    ):
        weights *= _NOT_KNOWN
    with np.errstate(all="ignore"):
        K = np.array(target.parts(np.tile(omega, (E.size, 1)), E[:, None], eps[:, None], 0.0))
    return np.abs(np.nan_to_num(K) @ weights)
