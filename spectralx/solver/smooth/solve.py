"""One correlator under the smooth prior: the same ridge problem, in the frame of its modes."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from spectralx.flags import Flag
from spectralx.solver import white_noise
from spectralx.solver.ansatz import Hypothesis
from spectralx.solver.basis import NormedBasis
from spectralx.solver.covariance import Noise, Samples
from spectralx.solver.factorisation import factorise
from spectralx.solver.frame import Frame, frame
from spectralx.solver.legendre import squared_norms
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.combination import Solution, amplitude, combine, component_mixing
from spectralx.solver.ridge.problem import Problem
from spectralx.solver.ridge.profile import middles, visible_modes
from spectralx.solver.ridge.projection import Projection
from spectralx.solver.ridge.rules import Rule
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

_NO_SMOOTHNESS = 1e-3  # in 1/a: the Δ of a staggered correlator's other states


@dataclass(frozen=True, kw_only=True)
class SmoothProblem(Problem):
    """A problem whose frame is that of a `Root`. The other sector's rows come after the root's."""

    root: Root
    on_data: np.ndarray  # each row's correlator, as (row, t)


def smooth_problem(
    assumption: Assumption, basis: NormedBasis, samples: Samples, noise: Noise, flat: Hypothesis
) -> SmoothProblem:
    """Learn the profile from these samples, test the assumption, and factorise."""
    white = factorise(frame(flat.basis).R, Noise(noise.whitening), samples.mean)
    visible, scale = visible_modes(white, flat.tau)
    to_modes = white.modes.to_g[:, visible] * scale
    unassumed = Assumption(basis.E_th, 1.0, np.array([[0.0], [_NO_SMOOTHNESS]]))
    others = [(Prior(unassumed, basis), signs) for signs in basis.signs[1:]]

    def learned_with(prior: Prior) -> Learned:
        sectors, data = [(prior, basis.signs[0]), *others], samples.mean @ to_modes
        functions = [basis(x.sites) * signs @ to_modes for x, signs in sectors]
        loadings = [
            x.loadings(x.seen_by_data(0)[0] * b)
            for (x, _), b in zip(sectors, functions, strict=True)
        ]
        each = (Hyperprior.of(x, y, data) for (x, _), y in zip(sectors, loadings, strict=True))
        return learn(
            prior,
            SmoothEvidence([[Term(x)] for x in loadings], np.diag(scale**2), data),
            reduce(Hyperprior.beside, each),
            lambda root: root.variations(prior.seen_by_data(0), functions[0]),
        )

    learned, *rivals = (learned_with(Prior(x, basis)) for x in (assumption, *assumption.rivals()))
    roots = [learned.root] + [
        Root(prior, amplitudes, np.zeros((0, prior.modes.shape[1])))
        for (prior, _), amplitudes in zip(others, learned.others, strict=True)
    ]
    on_data = np.vstack(
        [
            x.against(x.prior.seen_by_data(0), basis(x.prior.sites) * signs)
            for x, signs in zip(roots, basis.signs, strict=True)
        ]
    )
    Q, R = np.linalg.qr(on_data)
    doubt = contradiction(learned, rivals)
    return SmoothProblem(
        replace(basis, steps=_steps(roots, basis)),
        Frame(np.ones(()), Q, R),
        samples,
        noise,
        factorise(R, noise, samples.mean),
        tau=1.0,
        largest_tau=1.0,
        doubts={Flag.ANSATZ_MISMATCH: doubt} if doubt else {},
        root=learned.root,
        on_data=on_data,
    )


def _steps(roots: list[Root], basis: NormedBasis) -> tuple[tuple[float, ...], ...]:
    """Tabulate the prior's variance on the bins on which a result records its profile."""
    omega = middles(np.array([basis.E_th, *basis.breaks]))
    variance = np.array([x.prior.profile(x.room * x.amplitudes, omega) for x in roots])
    return tuple(map(tuple, (variance / (variance.max() or 1)).tolist()))


def solve_smoothly(
    problem: SmoothProblem, target: Target, E: np.ndarray, eps: np.ndarray
) -> Solution:
    """Solve for H at these points. `syst` leaves out the shape's errors, which are `by_unknown`."""
    root, factors = problem.root, problem.factors
    kernels = root.of_kernels(target, E, eps)
    kernels = np.pad(kernels, ((0, 0), (0, 0), (0, len(problem.on_data) - kernels.shape[-1])))
    projection = projected(kernels, problem.frame.Q, E, eps)
    with np.errstate(over="ignore", invalid="ignore"):
        solution = combine(problem, factors, projection, Rule("auto", np.nan))[0]
    missed = kernels - np.moveaxis(solution["g"], 0, -1) @ problem.on_data.T
    by_unknown, missed = split_residuals(root, missed)

    mixing = component_mixing(factors.mean * factors.modes.filter(1.0))
    independent = [drawn(missed, stream) for stream in range(len(mixing))]
    draws = amplitude(np.einsum("ci,ipqd->dcpq", mixing, independent))
    variance = squared_norms(mixing)[:, None, None] * squared_norms(missed)
    syst = np.sqrt(amplitude(variance, sign=1))
    return solution | {
        "syst": syst,
        "error": np.hypot(solution["stat"], syst),
        "draws": draws,
        "by_unknown": amplitude(by_unknown),
    }


def projected(kernels: np.ndarray, Q: np.ndarray, E: np.ndarray, eps: np.ndarray) -> Projection:
    """Project kernels (part, point, row) onto a frame."""
    coordinates = kernels @ Q
    return Projection(E, eps, coordinates, squared_norms(kernels - coordinates @ Q.T))


def split_residuals(root: Root, missed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split (part, point, row) into (unknown, component, part, point) and the other rows."""
    count = root.of_unknowns
    linear, second_order, rest = np.split(missed, [count, 2 * count], axis=-1)
    by_unknown = np.moveaxis(linear, -1, 0).reshape(-1, len(root.xi), *missed.shape[:-1])
    # Each mode keeps its place, and so its random number, however many unknowns there are.
    return by_unknown, np.concatenate([rest, second_order], axis=-1)


def drawn(missed: np.ndarray, stream: int = 0) -> np.ndarray:
    """Draw ξ for residuals (..., row), and return δH as (..., draw)."""
    return missed @ white_noise.mixing(missed.shape[-1]) @ white_noise.stream(2 * stream)
