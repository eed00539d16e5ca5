"""The three units of work behind `smear`, on plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spectralx.correlators.gate import Series
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.solver.basis import Basis
from spectralx.solver.combination import Rule
from spectralx.solver.problem import Problem, analyse, analyse_exact
from spectralx.solver.projection import Projection, project
from spectralx.solver.quadrature import Target
from spectralx.solver.solve import solve

_NO_PLATEAU = (
    "Some points have no plateau in λ: H never settles within its statistical error. Look at "
    'corr.hlt.scan, and use a larger eps, more time slices, or lam="auto".'
)


@dataclass(frozen=True)
class Case:
    """One correlator, with its settings in lattice units."""

    series: Series
    basis: Basis
    covariance: str | np.ndarray
    unit: float  # lattice units per user's unit
    L: float


@dataclass(frozen=True)
class Block:
    """What a block of the result needs besides its correlator and its projection."""

    target: Target
    rule: Rule
    digits: int | None
    times: np.ndarray  # the result's t, which may be more than one channel uses
    finite_volume: np.ndarray  # by point


def project_block(target: Target, basis: Basis, E: np.ndarray, eps: np.ndarray) -> Projection:
    return project(target, basis, np.repeat(E, eps.size), np.tile(eps, E.size))


def analyse_series(case: Case, values: np.ndarray) -> Problem:
    series, admitted = case.series, case.series.admit(values)
    if admitted.exact is not None:
        if not admitted.exact.any():
            raise InputError(f"The correlator{series.where} is zero. Leave it out.")
        return analyse_exact(case.basis, admitted.exact, case.covariance)
    with series.explaining(admitted):
        series.require_noise(admitted.samples)
        problem = analyse(case.basis, admitted.samples, case.covariance, case.unit)
    # The gate knows the more basic cause.
    return replace(problem, doubts=series.located(problem.doubts) | admitted.doubts)


def solve_block(block: Block, problem: Problem, projection: Projection) -> dict[str, Any]:
    """The block's variables in their final shapes, and its `doubts`."""
    solution = solve(problem, block.target, projection, block.rule, block.digits)
    solution["flags"][..., block.finite_volume] |= Flag.FINITE_VOLUME
    g = np.zeros((*solution["g"].shape[1:], block.times.size))
    g[..., np.searchsorted(block.times, problem.basis.t)] = np.moveaxis(solution["g"], 0, -1)
    solution["g"] = g
    doubts = dict(problem.doubts)
    chosen = isinstance(block.rule.lam, str) and Flag.ANSATZ_MISMATCH not in doubts
    if chosen and (solution["flags"] & Flag.NO_PLATEAU).any():
        doubts[Flag.NO_PLATEAU] = _NO_PLATEAU
    return solution | {"doubts": doubts}
