"""The three units of work behind `smear`, on plain arrays."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spectralx.analyses.known import Known, sign_doubt
from spectralx.correlators.missing import Presence
from spectralx.correlators.series import Admitted, Series
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.interfaces.grid import Points
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import frame
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.problem import Problem, analyse, analyse_exact
from spectralx.solver.ridge.profile import tabulated
from spectralx.solver.ridge.projection import Kernels, Projection
from spectralx.solver.ridge.rules import Rule
from spectralx.solver.ridge.solve import solve
from spectralx.solver.smooth.assumption import Assumption
from spectralx.solver.smooth.solve import SmoothProblem, smooth_problem, solve_smoothly

_NO_PLATEAU = (
    "Some points have no plateau in λ: H never settles within its statistical error. Look at "
    'corr.hlt.scan, and use a larger eps, more time slices, or lam="auto".'
)


@dataclass(frozen=True)
class Case:
    """One correlator, with its settings in lattice units."""

    series: Series
    basis: NormedBasis
    covariance: str | np.ndarray
    bins: np.ndarray  # the lower edges of those on which a profile is learned or recorded
    unit: float  # lattice units per user's unit
    L: float
    target: Target  # with this case's values of the coordinates that the kernel names
    known: Known | None
    assumption: Assumption | None


@dataclass(frozen=True)
class Block:
    """What a block of the result needs besides its correlator and its projection."""

    target: Target
    rule: Rule
    digits: int | None
    times: np.ndarray  # the result's t, which may be more than one channel uses
    finite_volume: np.ndarray  # by point
    bins: np.ndarray | None  # their lower edges, if the profile is to be recorded


def project_block(
    target: Target, basis: NormedBasis, points: Points, shared: bool
) -> Projection | Kernels:
    """Project the kernels as far as is possible without the correlators, and worth sharing."""
    kernels = Kernels(target, basis, *points.flat())
    if not basis.breaks:
        return kernels.onto(frame(basis))
    return kernels.keep() if shared else kernels


def analyse_series(case: Case, values: np.ndarray) -> tuple[Problem, Presence]:
    admitted = case.series.admit(values)
    return _problem(case, admitted), admitted.presence


def _problem(case: Case, admitted: Admitted) -> Problem:
    series = case.series
    if admitted.exact is not None:
        if not admitted.exact.any():
            raise InputError(f"The correlator{series.where} is zero. Leave it out.")
        return analyse_exact(case.basis, admitted.exact, case.covariance)
    with series.explaining(admitted):
        series.require_noise(admitted.samples)
        known = case.known.correlator(case.basis) if case.known else None
        prior = partial(smooth_problem, case.assumption) if case.assumption else None
        problem = analyse(case.basis, admitted.samples, case.covariance, case.unit, known, prior)
    doubts = ({} if known is None else sign_doubt(known, admitted.samples)) | problem.doubts
    # The gate knows the more basic cause.
    return replace(problem, doubts=series.located(doubts) | admitted.doubts)


def solve_block(
    block: Block,
    analysed: tuple[Problem, Presence],
    projection: Projection | Kernels,
    known: dict | None = None,
) -> dict[str, Any]:
    """The block's variables in their final shapes, and its `doubts`."""
    problem, presence = analysed
    if isinstance(problem, SmoothProblem):
        solution = solve_smoothly(problem, block.target, projection.E, projection.eps)
    else:
        solution = solve(problem, block.target, projection, block.rule, block.digits)
    solution["samples"] = presence.spread_over_all(solution["samples"])
    if known:
        for name in ("value", "samples"):
            solution[name] = solution[name] + known["known_value"].reshape(solution["stat"].shape)
        solution |= known
    solution["flags"][..., block.finite_volume] |= Flag.FINITE_VOLUME
    solution["g"] = on_all_slices(np.moveaxis(solution["g"], 0, -1), problem.basis.t, block.times)
    if block.bins is not None:
        solution["profile"] = tabulated(problem.basis, block.bins)
    doubts = dict(problem.doubts)
    chosen = isinstance(block.rule.lam, str) and Flag.ANSATZ_MISMATCH not in doubts
    if chosen and (solution["flags"] & Flag.NO_PLATEAU).any():
        doubts[Flag.NO_PLATEAU] = _NO_PLATEAU
    return solution | {"doubts": doubts}


def on_all_slices(g: np.ndarray, used: tuple[int, ...], times: np.ndarray) -> np.ndarray:
    """Pad g with zeros for the slices that only other cases use."""
    padded = np.zeros((*g.shape[:-1], times.size))
    padded[..., np.searchsorted(times, used)] = g
    return padded
