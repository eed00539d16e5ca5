"""Solve in float64, and again in multiprecision wherever rounding could matter."""

from dataclasses import replace

import numpy as np

from spectralx import limits
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.solver.factorisation import factorise
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge import area
from spectralx.solver.ridge.combination import Solution, combine
from spectralx.solver.ridge.multiprecision import precise_frame, project_precisely
from spectralx.solver.ridge.problem import Problem
from spectralx.solver.ridge.projection import Kernels, Projection
from spectralx.solver.ridge.rules import Rule

ROUNDING_LIMIT = 1e-3  # of the statistical error
_FIRST_DIGITS = 28


def solve(
    problem: Problem, target: Target, kernels: Projection | Kernels, rule: Rule, digits: int | None
) -> Solution:
    """H at the kernels' points. `digits` forces multiprecision; None decides per point."""
    E, eps = kernels.E, kernels.eps
    if digits is not None or problem.exact is not None:
        return _solve_precisely(problem, target, E, eps, rule, digits)
    # The rounding of A[0] adds 10⁻¹⁵ τ A[0] to syst², and stat² is at least about A[0]/s².
    rough = rule.by_evidence and problem.tau * problem.factors.modes.s[0] ** 2 < 1e10
    with np.errstate(over="ignore", invalid="ignore"):
        solution, rounding = combine(
            problem, problem.factors, kernels.onto(problem.frame, rough), rule
        )
    again = np.flatnonzero(rounding > ROUNDING_LIMIT)
    # More digits cannot mend a λ that was chosen on data outside the ansatz.
    hopeless = isinstance(rule.lam, str) and Flag.ANSATZ_MISMATCH in problem.doubts
    if again.size and not hopeless:
        better = _solve_precisely(problem, target, E[again], eps[again], rule.at(again), None)
        for name, values in better.items():
            solution[name][..., again] = values
    return solution


def _solve_precisely(
    problem: Problem, target: Target, E: np.ndarray, eps: np.ndarray, rule: Rule, forced: int | None
) -> Solution:
    """Accept a number of digits once three quarters of them give the same answer."""
    if target.precise_parts is None:
        raise InputError(
            f"The point E={E[0]:.6g}, eps={eps[0]:.6g} (lattice units) needs multiprecision, but "
            f"kernel {target.name!r} has no multiprecision form. Subclass sx.Kernel and add "
            'mp(self, ctx, omega, E, eps), or use noisy data, a larger lam and precision="auto".'
        )
    digits = forced or _FIRST_DIGITS
    while True:
        rough, solution = (
            _at_digits(problem, target, E, eps, rule, digits, kept)
            for kept in (digits * 3 // 4, digits)
        )
        allowed = ROUNDING_LIMIT * np.where(solution["stat"] > 0, solution["stat"], np.inf)
        allowed = np.minimum(allowed, ROUNDING_LIMIT * solution["error"])
        allowed += 1e-13 * np.abs(solution["value"]).max(axis=0)
        change = np.maximum(*(np.abs(solution[v] - rough[v]) for v in ("value", "stat")))
        if (change <= allowed).all():
            solution["flags"] |= Flag.MULTIPRECISION
            return solution
        if forced or 2 * digits > limits.DIGITS:
            i = np.argmin((change <= allowed).all(axis=0))
            raise InputError(
                f"{digits} digits are not enough at E={E[i]:.6g}, eps={eps[i]:.6g} (lattice "
                'units). Use a larger lam, a shorter t_range, or precision="auto".'
            )
        digits *= 2


def _at_digits(
    problem: Problem,
    target: Target,
    E: np.ndarray,
    eps: np.ndarray,
    rule: Rule,
    frame_digits: int,
    digits: int,
) -> Solution:
    sigma = problem.samples.error + problem.samples.floor
    if not problem.basis.constant:
        sigma = np.linalg.norm(np.linalg.inv(problem.noise.whitening), axis=1)
    precise = precise_frame(problem.basis, sigma, frame_digits)
    factors = factorise(precise.R, problem.noise, problem.samples.mean, graded_rows=True)
    if factors.modes.s[-1] < 1e-140:
        raise InputError(
            "The coefficients g would overflow float64. Use a shorter t_range or a larger E_max."
        )
    if problem.exact is not None:
        mean = precise.density(problem.exact) @ factors.modes.U * factors.modes.s
        factors = replace(factors, mean=mean)
    projection = project_precisely(target, precise, E, eps, digits)
    if problem.basis.area:
        coordinates = precise.area()
        factors = factors.constrained(lambda modes: coordinates @ modes.U * modes.s)
        projection = replace(projection, area=area.of_kernels(target, problem.basis, E, eps))
    return combine(problem, factors, projection, rule)[0]
