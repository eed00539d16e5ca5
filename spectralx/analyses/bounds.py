"""`bounds`: what positivity alone says about a smeared amplitude or density."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from spectralx.analyses.plan import Goal, Plan, Report, report_narrow_widths
from spectralx.analyses.tasks import Case, on_all_slices
from spectralx.correlators.energies import real_valued
from spectralx.correlators.lattice_errors import factor_shifts, scale_shifts
from spectralx.correlators.model import is_exact
from spectralx.errors import InputError
from spectralx.estimate.shifts import Shifts, in_quadrature
from spectralx.execution.blocks import execute
from spectralx.execution.job import Doubts, Index, Region, Stage, Tasks
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.arguments import number
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.goals import Smearing
from spectralx.interfaces.kernels.piecewise import Piecewise
from spectralx.interfaces.options import Options
from spectralx.solver import ansatz
from spectralx.solver.basis import NormedBasis
from spectralx.solver.constant import less_the_last_slice, with_last_slice
from spectralx.solver.covariance import Samples, shrunk_noise
from spectralx.solver.positivity import bounds as solver
from spectralx.solver.positivity.attained import attained
from spectralx.solver.positivity.region import Cone, Level
from spectralx.solver.quadrature import Target, landmarks
from spectralx.solver.sampling import other_covariance

_FARTHEST_KINK, _KINK_WIDTH = 10, 0.003  # in lattice units
_COST = 8  # of a point, in those of `smear`
_MESSAGES = {
    Flag.UNBOUNDED: "Some bounds are infinite: the kernel falls more slowly in ω than the first "
    "time slice does, so the data cannot limit its tail. Give `E_max`, if ρ vanishes above some "
    "energy.",
    Flag.UNFINISHED: "Some bounds are valid but wider than they could be, since their solve did "
    "not finish. A shorter t_range makes it easier.",
}


@dataclass(frozen=True)
class _Prepared:
    region: solver.Region | None  # None if no ρ of one sign fits
    chi2: float
    doubts: Doubts


def bounds(
    corr: xr.DataArray,
    goal: Goal,
    grid: Grid,
    options: Options,
    level: Level,
    report: Report,
) -> xr.Dataset:
    if not 0 < number("confidence", level.confidence) < 1:
        raise InputError(f"`confidence` must lie between 0 and 1, not at {level.confidence}.")
    corr = real_valued(
        corr,
        "A complex ρ is not positive, so it has no bounds. Take corr.real or corr.imag, if that "
        "has a density of one sign.",
    )
    if is_exact(corr):
        raise InputError("Bounds need errors. For a mean, use sx.correlator(mean, covariance=...).")
    plan = Plan(corr, goal, grid, replace(options, profile="flat"), {})
    if plan.basis.staggered:
        raise InputError(
            "The oscillating states of a staggered correlator have weights of no known sign, so "
            'positivity gives no bounds. Use `density` with basis="staggered".'
        )
    if options.constant and (plan.settings["E_th"] == 0).any():
        raise InputError(
            "A state near ω = 0 passes for the constant, so the data do not limit its weight, and "
            "there are no bounds. If ρ vanishes below some energy, give that as `threshold`. If "
            "not, use `smear`, `density` or `integral`."
        )
    is_unsmeared = (grid.eps == 0) & (plan.kernel_E >= plan.settings["E_th"])
    if isinstance(goal, Smearing) and is_unsmeared.any():
        raise InputError("With eps=0, E must lie below E_th. Use eps > 0.")
    points = ("part",) * (goal.parts - 1) + grid.dims

    variables: dict[str, Any] = dict.fromkeys(("lower", "upper", "flags"), points)
    variables |= dict.fromkeys(("g_lower", "g_upper"), (*points, "t"))
    variables |= dict.fromkeys(("chi2", "radius", "sign"), ())

    def solved(plan: Plan, report: Report) -> dict[str, Any]:
        job = plan.gate.job(variables, partial(_tasks, plan, level), grid=grid.sizes, cost=_COST)
        return execute(job, options.chunks, report)

    result, moved = plan.labelled(solved(plan, report)), plan.at_larger_spacing(corr)
    at_larger_spacing = solved(moved, None) if moved else None

    def of_the_lattice(name: str) -> Shifts:
        finite = result.variables[name].where(np.isfinite(result.variables[name]))
        shifts = factor_shifts(corr) * finite
        if at_larger_spacing:
            shifts += scale_shifts(corr, xr.Variable(*at_larger_spacing[name]) - finite)
        return shifts

    report_narrow_widths(plan, report)
    return plan.described(
        widened(result, of_the_lattice, level.confidence),
        "bounds",
        covariance=options.recorded()["covariance"],
        automatic=options.recorded()["automatic"],
        confidence=float(level.confidence),
        simultaneous=bool(level.simultaneous),
    )


def _tasks(plan: Plan, level: Level, index: Index, region: Region) -> Tasks:
    case, points = plan.cases[index], plan.points(index, region).flat()
    narrow = plan.narrow_points(index, region)
    block = partial(_block, case, level, plan.goal.parts, *points, narrow, plan.gate.times)
    return Tasks(Stage(index, partial(_prepare, case, level)), block)


def widened(
    result: xr.Dataset, shifts_of: Callable[[str], Shifts], confidence: float
) -> xr.Dataset:
    """Move each bound out by the error that its shifts give it, at its confidence."""
    sigmas = ndtri((1 + confidence) / 2)
    for name, outward in (("lower", -sigmas), ("upper", sigmas)):
        if shifts := shifts_of(name):
            error = in_quadrature(x.fillna(0) for x in shifts.lines.values())
            result = result.assign({name: result.variables[name] + outward * error})
    return result


def _prepare(case: Case, level: Level, values: np.ndarray) -> _Prepared:
    series, admitted = case.series, case.series.admit(values)
    samples = admitted.samples
    with series.explaining(admitted):
        series.require_noise(samples)
        cone = _cone(case.basis, samples, case.covariance)
        region = solver.Region.of(cone, cone.radius(level)) if cone.fits else None
        shrunk = shrunk_noise(samples, hold_out=False)
        doubts = {
            Flag.ANSATZ_MISMATCH: ansatz.mismatch(
                ansatz.Hypothesis.of(case.basis, samples, shrunk), case.unit
            ),
            Flag.NOT_POSITIVE: None if region else _not_positive(case, samples, cone.chi2),
            Flag.MISMATCHED_COVARIANCE: other_covariance(case.covariance, samples),
        }
    return _Prepared(region, cone.chi2, series.located(doubts) | admitted.doubts)


def _cone(basis: NormedBasis, samples: Samples, covariance: str | np.ndarray) -> Cone:
    if basis.constant:
        return Cone.best(*less_the_last_slice(basis, samples, covariance))
    return Cone.best(basis, samples, covariance)


def _not_positive(case: Case, samples: Samples, chi2: float) -> str:
    t, remedy = case.basis.t, "Use `smear` or `density`, which allow ρ to change sign."
    for first in range(1, min(len(t) // 2, 12)):
        later = slice(first, None)
        covariance = (
            case.covariance if isinstance(case.covariance, str) else case.covariance[later, later]
        )
        if _cone(replace(case.basis, t=t[later]), samples.only(later), covariance).fits:
            remedy = (
                f"One does from t={t[first]} on. If you know that ρ is positive but for lattice "
                f"artefacts, as of an improved action, use t_range=({t[first]}, {t[-1]})."
            )
            break
    return (
        f"No positive ρ fits the data, and no negative one: χ² = {chi2:.6g} for {len(t)} slices. "
        f"The bounds are NaN. {remedy}"
    )


def _with_hint(case: Case) -> Target:
    """Tell the mesh where to crowd for a weight: around its kink or its step."""
    target, zero = case.target, np.zeros((1, 1))
    if not target.of_weight:
        return target
    reach = min(case.basis.E_max, case.basis.E_th + _FARTHEST_KINK)
    table = Piecewise.of(
        lambda omega: target.parts(omega, zero, zero, 0)[0],
        case.basis.E_th,
        reach,
        landmarks(target, case.basis),
    )
    return replace(target, feature=lambda *_: (np.array(table.sharpest), np.array(_KINK_WIDTH)))


def _block(
    case: Case,
    level: Level,
    parts: int,
    E: np.ndarray,
    eps: np.ndarray,
    narrow: np.ndarray,
    times: np.ndarray,
    prepared: _Prepared,
) -> dict[str, Any]:
    region, shape = prepared.region, (parts, E.size)
    solution: dict[str, Any] = {name: np.full(shape, np.nan) for name in ("lower", "upper")}
    solution |= dict.fromkeys(("g_lower", "g_upper"), np.full((*shape, case.series.t.size), np.nan))
    solution |= {"flags": np.zeros(shape, FLAG_DTYPE), "radius": np.nan, "sign": np.nan}
    if region:
        if level.from_inside:
            solution |= attained(region, case.target, E, eps)
        else:
            solution |= solver.bounds(region, _with_hint(case), E, eps)
            if case.basis.constant:
                solution |= {g: with_last_slice(solution[g]) for g in ("g_lower", "g_upper")}
        solution |= {"radius": region.radius, "sign": float(region.cone.sign)}
    doubts = {flag: text for flag, text in _MESSAGES.items() if (solution["flags"] & flag).any()}
    solution["flags"] |= sum(prepared.doubts) | (narrow * Flag.FINITE_VOLUME).astype(FLAG_DTYPE)
    for name in ("g_lower", "g_upper"):
        solution[name] = on_all_slices(solution[name], case.basis.t, times)
    return solution | {"chi2": prepared.chi2, "doubts": prepared.doubts | doubts}
