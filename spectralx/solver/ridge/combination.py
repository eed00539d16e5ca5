"""Step 3, combine: from a projection and a factorised correlator to H and its errors.

See docs/method.md#its-solution, and #held-out-errors.
"""

from dataclasses import replace

import numpy as np

from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver.factorisation import Factors, Modes
from spectralx.solver.legendre import squared_norms
from spectralx.solver.ridge.problem import Problem
from spectralx.solver.ridge.projection import Projection
from spectralx.solver.ridge.rules import Rule
from spectralx.solver.tradeoff import Curves

UNRESOLVED_MISFIT = 0.1
_VANISHING_NORM = 1e-250
_UNIT_ROUNDING = 2.0**-53

#: Arrays with the grid point as the last axis.
Solution = dict[str, np.ndarray]


def combine(
    problem: Problem, factors: Factors, projection: Projection, rule: Rule
) -> tuple[Solution, np.ndarray]:
    """The solution, and each point's float64 rounding error in units of `stat`."""
    factors = rule.usable(problem, factors)
    modes = factors.modes
    # A part that vanishes has g = 0 at any λ.
    alive = projection.norm > _VANISHING_NORM
    if not alive.all():
        projection = replace(projection, coordinates=projection.coordinates * alive[..., None])
    area = None if projection.area is None else projection.area * alive
    in_modes, remainder = projection.coordinates @ modes.U, projection.remainder
    if problem.basis.constant:  # it has taken one mode, so g cannot reach all of the frame
        remainder = remainder + squared_norms(projection.coordinates - in_modes @ modes.U.T)
    curves = Curves(modes, factors.mean, in_modes, remainder, area)
    norm = np.where(alive, projection.norm, 1.0)
    mu, stable = rule.choose(problem, curves, np.where(alive, norm / problem.scale, np.nan))

    h, A = curves.h(mu), curves.A(mu)
    H, g = h @ curves.mean.T, h @ modes.to_g.T
    fluctuations = _fluctuations(problem, factors, projection, mu, g)
    stat = _spread(fluctuations, problem.samples.variance_factor)
    variance, mu_syst = A[..., None] * _prior_variances(problem, factors), mu
    rounding = _rounding(curves, mu, h, A, norm)
    if problem.noisy and rule.uses_kappa:
        variance, mu_syst, stable = rule.kappa_error(curves, mu, stable, variance, stat)
        # An error bar needs a digit less than the value does.
        there = _rounding(curves, mu_syst, curves.h(mu_syst), curves.A(mu_syst), norm)
        rounding = np.maximum(rounding, there / 10)

    value = amplitude(np.moveaxis(H, -1, 0))
    syst = np.sqrt(amplitude(np.moveaxis(variance, -1, 0), sign=1))
    if problem.exact is not None:
        syst = np.hypot(syst, 16 * _UNIT_ROUNDING * np.abs(value))
    flags = np.full(norm.shape, sum(problem.doubts), dtype=FLAG_DTYPE)
    flags[alive & ~stable] |= Flag.NO_PLATEAU
    flags[A > UNRESOLVED_MISFIT * norm] |= Flag.UNRESOLVED
    if len(factors.mean) == 2:
        flags = np.broadcast_to(np.bitwise_or.reduce(flags), value.shape).copy()
    fluctuations += value
    to_lam = alive * problem.scale / norm
    solution = {
        "samples": fluctuations,
        "value": value,
        "stat": stat,
        "syst": syst,
        "error": np.hypot(stat, syst),
        "g": np.moveaxis(g, -1, 0),
        "lam": mu * to_lam if isinstance(rule.lam, str) else rule.lam.copy(),
        "misfit": A / norm,
        "flags": flags,
    }
    if rule.uses_kappa:
        solution |= {"lam_syst": mu_syst * to_lam, "misfit_syst": curves.A(mu_syst) / norm}
    return solution, np.where(alive, rounding, 0).max(axis=0)


def amplitude(x: np.ndarray, sign: int = -1) -> np.ndarray:
    """Re and Im of (g_re + i g_im)·(C_re + i C_im), from (..., component, part, point).

    With sign=1 it adds the variances of the terms instead.
    """
    if x.shape[-3] == 1:
        return x[..., 0, :, :]
    if x.shape[-2] == 1:
        return x[..., 0, :]
    real = x[..., 0, 0, :] + sign * x[..., 1, 1, :]
    return np.stack([real, x[..., 0, 1, :] + x[..., 1, 0, :]], axis=-2)


def component_mixing(reconstructed: np.ndarray) -> np.ndarray:
    """Return M, as (component, set), for which M·ξ has the phase and the spread of (Re ρ, Im ρ).

    They share the prior's variance, and are correlated as their reconstructions are.
    """
    reconstructed = reconstructed + 1e-150
    padded = np.vstack([reconstructed.T, 0 * reconstructed.T])
    return np.linalg.qr(padded).R.T / np.linalg.norm(reconstructed)


def _spread(fluctuations: np.ndarray, factor: float) -> np.ndarray:
    return np.sqrt(factor * np.einsum("i...,i...->...", fluctuations, fluctuations))


def _fluctuations(
    problem: Problem, factors: Factors, projection: Projection, mu: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """Each sample's H minus the mean, as (sample, part, point)."""
    samples = problem.samples
    if not factors.held_out:
        return _apply(samples.deviations, g)
    p = projection.coordinates
    if mu.ndim == 0 and projection.area is None:
        rows = np.concatenate([(x * m.filter(mu)) @ m.U.T for m, x in factors.held_out])
        held_out = _apply(rows - rows.mean(axis=0), p)
    else:
        held_out = np.concatenate(
            [_apply(x, m.solution(p @ m.U, mu, projection.area)) for m, x in factors.held_out]
        )
        held_out -= held_out.mean(axis=0)
    if not samples.bootstrap:
        return held_out
    # The held-out rows only stand in for measurements: keep the bootstrap's own, at their size.
    in_sample = _apply(samples.deviations, g)
    wanted = _spread(held_out, (len(held_out) - 1) / len(held_out))
    return in_sample * (wanted / np.maximum(_spread(in_sample, samples.variance_factor), 1e-300))


def _apply(rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    size = rows.shape[-1]
    product = rows.reshape(-1, size) @ coefficients.reshape(-1, size).T
    return amplitude(product.reshape(*rows.shape[:2], *coefficients.shape[:2]))


def _prior_variances(problem: Problem, factors: Factors) -> np.ndarray:
    """τ, shared between Re ρ and Im ρ as their reconstructed power is."""
    if not problem.noisy:
        return np.square(factors.mean / factors.modes.s).mean(axis=1)
    power = np.square(factors.mean * factors.modes.filter(1 / problem.tau)).sum(axis=1)
    return problem.tau * (power / power.sum() if power.any() else 1 / power.size + power)


def _rounding(
    curves: Curves, mu: np.ndarray, h: np.ndarray, A: np.ndarray, norm: np.ndarray
) -> np.ndarray:
    """First-order effect on H of rounding the kernel and the basis, over the statistical error.

    With h the solution and z = c/(s² + μ), δH = (s z)·(δk - δM h) + residual·δM z.
    """
    modes: Modes = curves.modes
    with np.errstate(over="ignore", invalid="ignore"):
        # The noise in c counts as well as the signal, as it shifts the samples.
        c = np.sqrt(1 + np.square(curves.mean).sum(axis=0))
        z = c * modes.filter(mu) / modes.s
        on_kernel = np.sqrt(norm) * 4 + np.linalg.norm(h * modes.magnitude, axis=-1)
        shift = np.linalg.norm(z * modes.s, axis=-1) * on_kernel
        shift = shift + np.sqrt(A) * np.linalg.norm(z * modes.magnitude, axis=-1)
        ratio = 2 * _UNIT_ROUNDING * shift / np.maximum(np.linalg.norm(h, axis=-1), 1e-300)
    return np.nan_to_num(ratio, nan=np.inf)
