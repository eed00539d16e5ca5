"""From a kernel's projection and an `Estimator` to H at a = 0, with each of its errors."""

import numpy as np

from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver import white_noise
from spectralx.solver.covariance import variance_factor
from spectralx.solver.joint.estimator import Estimator
from spectralx.solver.joint.lattice import Lattice
from spectralx.solver.joint.priors import JointPrior
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.combination import UNRESOLVED_MISFIT, amplitude, component_mixing

_NOT_KNOWN = 0.1  # of ρ above the cutoff, even where a known part stands for it
_STREAM = 6  # of the white noise, with the next. Those before are the residuals' and the waves'


def solve(
    prior: JointPrior, estimator: Estimator, target: Target, E: np.ndarray, eps: np.ndarray
) -> dict:
    """Solve for H and its errors as (..., part, point), with `deviations` listed by ensemble."""
    model, (projection, missed_by) = prior.model, prior.project(estimator.Q, target, E, eps)
    p = projection.coordinates
    g, artefacts = p @ estimator.g.T, p @ estimator.artefacts.T
    missed = projection.remainder + squared_norms(p @ estimator.missed.T)
    mixing = component_mixing(estimator.value)
    residuals, by_unknown = missed_by(g, len(mixing))
    of_rest = np.maximum(missed - np.square(by_unknown).sum(axis=(0, 1)), 0)
    streams = np.array([white_noise.stream(_STREAM + i) for i in range(len(mixing))])
    of_artefacts = artefacts[..., : streams.shape[1]] @ streams[:, None, : artefacts.shape[-1]]
    unresolved = missed > UNRESOLVED_MISFIT * projection.norm
    if len(mixing) > 1:  # each part of H then has both parts of K
        unresolved = np.repeat(unresolved.any(axis=0, keepdims=True), 2, axis=0)

    each = [(lattice, g[..., x]) for lattice, x in zip(model.lattices, model.columns, strict=True)]
    solution = {
        "value": _applied(estimator.value, p),
        "deviations": [
            _deviations(lattice, its_g, held_out, p)
            for (lattice, its_g), held_out in zip(each, estimator.held_out, strict=True)
        ],
        "by_unknown": amplitude(by_unknown),
        "by_scale": np.array([_applied(x.response_to_scale(), its_g) for x, its_g in each]),
        "by_factor": np.array([_applied(_by_regularisation(x), its_g) for x, its_g in each]),
        "flags": (unresolved * Flag.UNRESOLVED).astype(FLAG_DTYPE),
    }
    for line, variance, draws in (
        ("reconstruction", of_rest, residuals),
        ("continuum", squared_norms(artefacts), of_artefacts),
    ):
        solution[line], solution[f"{line}_draws"] = _error_of_H(variance, draws, mixing)
    return solution


def _applied(data: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Apply g (part, point, column) to data (..., component, column), and return H's parts."""
    return amplitude(np.tensordot(data, g, (-1, -1)))


def _by_regularisation(lattice: Lattice) -> np.ndarray:
    """Split the correlator into (regularisation, component, column), with zeros elsewhere."""
    variants = np.arange(len(lattice.regularisations))
    return lattice.mean * (lattice.regularisation == variants[:, None, None])


def _error_of_H(
    variance: np.ndarray, draws: np.ndarray, mixing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one line's error of H, and its draws with their axis first.

    Args:
        variance: That of each part of K against a real ρ, as (part, point).
        draws: Independent sets of its draws, as (set, part, point, draw), of any size.
        mixing: How much of each set Re ρ and Im ρ have, as (component, set).
    """
    if len(mixing) == 1:
        return np.sqrt(variance), np.moveaxis(draws[0], -1, 0)
    sized = draws * np.sqrt(variance / (np.square(draws).mean(axis=-1) + 1e-300))[..., None]
    by_set = amplitude(np.einsum("cs,spqd->sdcpq", mixing, sized))
    return np.sqrt(np.square(by_set).mean(axis=1).sum(axis=0)), by_set.sum(axis=0)


def _deviations(
    lattice: Lattice, g: np.ndarray, held_out: np.ndarray | None, p: np.ndarray
) -> np.ndarray:
    """Return the deviations of H on one ensemble's own samples, as (sample, part, point)."""
    samples = lattice.samples

    def centred(rows: np.ndarray, to: np.ndarray) -> np.ndarray:
        return _applied(rows - rows.mean(axis=0), to)

    if held_out is not None and not samples.bootstrap:
        return centred(held_out, p)
    in_sample = centred(lattice.to_physical * samples.deviations, g)
    if held_out is None:
        return in_sample
    # The held-out rows only stand in for measurements: keep the bootstrap's own, at their size.
    wanted = variance_factor(len(held_out), False) * np.square(centred(held_out, p)).sum(axis=0)
    present = samples.variance_factor * np.square(in_sample).sum(axis=0)
    return in_sample * np.sqrt(wanted / np.maximum(present, 1e-300))


def beyond_the_cutoff(
    prior: JointPrior,
    target: Target,
    E: np.ndarray,
    eps: np.ndarray,
    known: tuple[np.ndarray, ...] | None,
) -> np.ndarray:
    """Return |∫Kρ| over the two octaves above π/a, as (part, point), if ρ goes on as it has.

    No lattice has any weight there, so the learned profile does not expect any. `known` holds the
    energies and the weights of a known part.
    """
    model, finest = prior.model, prior.model.finest
    start, end = np.pi / finest.a, min(4 * np.pi / finest.a, model.basis.E_max)
    if len(model.lattices) == 1 or end <= start:
        return np.zeros(1)
    omega = np.geomspace(start, end, 32)
    size, power = finest.growth() or (0.0, 0.0)
    weights = size * omega ** (power - 1) * np.gradient(omega)
    if known and abs(known[1][(known[0] > start) & (known[0] < end)].sum()) > weights.sum() / 2:
        weights *= _NOT_KNOWN
    weights = np.maximum(weights, prior.tail(omega) * np.gradient(omega))
    with np.errstate(all="ignore"):
        K = np.array(target.parts(np.tile(omega, (E.size, 1)), E[:, None], eps[:, None], 0.0))
    by_part = np.abs(np.nan_to_num(K) @ weights)
    return np.linalg.norm(by_part, axis=0) if len(finest.mean) > 1 else by_part
