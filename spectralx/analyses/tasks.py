"""The three units of work, on plain arrays. They run directly or as Dask tasks."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from spectralx.correlators.folding import Fold
from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.flags import Flag
from spectralx.solver.basis import Basis
from spectralx.solver.combination import Rule
from spectralx.solver.covariance import Samples, variance_factor
from spectralx.solver.problem import Problem, analyse, analyse_exact
from spectralx.solver.projection import Projection, project
from spectralx.solver.quadrature import Target
from spectralx.solver.solve import solve

_NO_PLATEAU = (
    "Some points have no plateau in λ: H never settles within its statistical error. Look at "
    'corr.hlt.scan, and use a larger eps, more time slices, or lam="auto".'
)


@dataclass(frozen=True)
class Series:
    """How to read and analyse one (sample, t) slice of a correlator."""

    basis: Basis
    fold: Fold
    raw_t: np.ndarray
    sample_dim: str
    sample_labels: np.ndarray
    n_config: int | None
    covariance: str | np.ndarray
    is_complex: bool
    where: str


@dataclass(frozen=True)
class Block:
    """What a block of the result needs besides its correlator and its projection."""

    target: Target
    rule: Rule
    digits: int | None
    shapes: dict[str, tuple[int, ...]]
    times: np.ndarray  # the result's t, which may be more than one channel uses
    finite_volume: np.ndarray  # by point


def project_block(target: Target, basis: Basis, E: np.ndarray, eps: np.ndarray) -> Projection:
    with one_blas_thread():
        return project(target, basis, np.repeat(E, eps.size), np.tile(eps, E.size))


def analyse_series(series: Series, values: np.ndarray) -> Problem:
    values = values.reshape(values.shape[-2:])
    parity = series.basis.parity
    with one_blas_thread():
        if values.dtype == object:
            parts = ("real", "imag") if series.is_complex else ("real",)
            exact = np.array([[_fraction(x, part) for x in values[0]] for part in parts])
            folded = np.add(*series.fold.halves(exact, parity)) / 2
            if not folded.any():
                raise InputError(f"The correlator{series.where} is zero. Leave it out.")
            return analyse_exact(series.basis, folded, series.covariance)
        first, second = checked_halves(series, values)
        samples = _samples(series, (first + second) / 2)
        try:
            problem = analyse(series.basis, samples, series.covariance)
        except InputError as error:
            raise InputError(f"{error}{series.where and ' Found' + series.where + '.'}") from None
    doubts = problem.doubts | _asymmetry(series, samples, _samples(series, (first - second) / 2))
    found = series.where and f" Found{series.where}."
    return replace(problem, doubts={flag: message + found for flag, message in doubts.items()})


def checked_halves(series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slices in use and their mirror images, once they are known to be finite and noisy."""
    used = np.union1d(series.fold.first, series.fold.second)
    bad = np.argwhere(~np.isfinite(values[:, used]))
    if bad.size:
        sample, column = bad[0][0], used[bad[0][1]]
        raise InputError(
            f"The correlator{series.where} has {values[sample, column]} at {series.sample_dim}="
            f"{series.sample_labels[sample]}, t={series.raw_t[column]} ({len(bad)} NaN or inf in "
            "all). Drop that sample, or leave the slice out with t_range."
        )
    first, second = series.fold.halves(values, series.basis.parity)
    folded = first + second
    size = np.abs(first).max(axis=0)
    constant = np.abs(folded - folded[0]).max(axis=0) <= 4e-16 * size
    if constant.any():
        raise InputError(
            f"The correlator{series.where} has zero variance at t={series.fold.t[constant][0]}. "
            "Leave that slice out with t_range or drop_sel, and check `parity` if it is folded. "
            "Give a noise-free correlator as mpmath numbers."
        )
    if size.max() > 1e100 or size.min() < 1e-130:
        raise InputError(
            f"The correlator{series.where} runs from {size.max():.1e} to {size.min():.1e}, so its "
            "covariance leaves float64's range. Rescale it, or end t_range earlier."
        )
    return first, second


def _fraction(number: Any, part: str) -> Fraction:
    sign, mantissa, exponent, _ = getattr(number, part)._mpf_
    return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)


def _samples(series: Series, values: np.ndarray) -> Samples:
    values = np.stack([values.real, values.imag] if series.is_complex else [values], axis=1)
    mean = values.mean(axis=0)
    deviations = (values - mean) / (1 - len(values) if series.sample_dim == "config" else 1)
    return Samples(mean, deviations, series.sample_dim == "bootstrap", series.n_config)


def _asymmetry(series: Series, kept: Samples, cancelled: Samples) -> dict[Flag, str]:
    """Folding must cancel noise alone."""
    factor = variance_factor(len(kept.deviations), kept.bootstrap)
    noise = factor * np.square(cancelled.deviations).sum(axis=(0, 1))
    lost = np.square(cancelled.mean).sum(axis=0)
    lopsided = (lost > 100 * noise) & (lost > 1e-3 * np.square(kept.mean).sum(axis=0))
    if not lopsided.any():
        return {}
    return {
        Flag.ANSATZ_MISMATCH: "The data do not fit the ansatz: C(period - t) is far from "
        f"parity·C(t) at t={series.fold.t[lopsided][0]}. Check `period`, `parity` and the first t."
    }


def solve_block(block: Block, problem: Problem, projection: Projection) -> dict[str, Any]:
    """The block's variables in their final shapes, and its `doubts`."""
    with one_blas_thread():
        solution = solve(problem, block.target, projection, block.rule, block.digits)
    solution["flags"][..., block.finite_volume] |= Flag.FINITE_VOLUME
    g = np.zeros((*solution["g"].shape[1:], block.times.size))
    g[..., np.searchsorted(block.times, problem.basis.t)] = np.moveaxis(solution["g"], 0, -1)
    solution["g"] = g
    doubts = dict(problem.doubts)
    chosen = isinstance(block.rule.lam, str) and Flag.ANSATZ_MISMATCH not in doubts
    if chosen and (solution["flags"] & Flag.NO_PLATEAU).any():
        doubts[Flag.NO_PLATEAU] = _NO_PLATEAU
    shaped = {name: solution[name].reshape(shape) for name, shape in block.shapes.items()}
    return shaped | {"doubts": doubts}
