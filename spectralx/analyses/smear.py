"""`smear`, `density`, `integral` and `scan`: from a correlator to a labelled result."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses import tasks
from spectralx.analyses.assumption import UNKNOWN, shape_shifts
from spectralx.analyses.matching import lam_for
from spectralx.analyses.orderings import with_slice_zero
from spectralx.analyses.plan import Goal, Plan, Report, report_narrow_widths
from spectralx.analyses.weight_tables import TABLE, tables_of
from spectralx.correlators.lattice_errors import factor_shifts, scale_shifts
from spectralx.correlators.model import require_few_enough
from spectralx.errors import InputError, warn
from spectralx.estimate.draws import DRAW, Draws, source_for
from spectralx.estimate.shifts import Shifts
from spectralx.execution.blocks import execute
from spectralx.execution.job import Index, Job, Region, Stage, Tasks
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import axis, energies
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.goals import Weighting
from spectralx.interfaces.options import Options
from spectralx.results.held import applied_to_mean, with_ids
from spectralx.results.record import Record
from spectralx.results.residuals import Drawing, source_of_residuals
from spectralx.results.result import Result, described
from spectralx.results.stored import with_lattice_errors
from spectralx.results.terms import KnownPart
from spectralx.results.variables import KNOWN
from spectralx.solver.ridge.profile import BINS
from spectralx.solver.ridge.rules import Rule
from spectralx.solver.white_noise import DRAWS

_DEFAULT_SCAN = np.geomspace(1e4, 1e-8, 37)
_MULTIPRECISION_COST = 512  # a guess at how many float64 points one in mpmath is worth


def reconstruct(
    corr: xr.DataArray,
    goal: Goal,
    grid: Grid,
    options: Options,
    report: Report,
    scanned: Mapping[str, np.ndarray] = {},
) -> xr.Dataset:
    """Integrate ρ against a kernel or a weight. `scanned` has options that become dimensions."""
    plan = Plan(corr, goal, grid, options, dict(scanned))
    variables = execute(_job(plan, corr), options.chunks, report)
    report_narrow_widths(plan, report)
    of_prior = {
        x: xr.Variable(*variables.pop(x)) for x in ("draws", "by_unknown") if x in variables
    }
    result = plan.labelled({name: x for name, x in variables.items() if name not in plan.scanned})
    by_scale = _of_the_scale(plan, corr, result)
    if plan.slice_zero is not None:
        result = with_slice_zero(result, plan.slice_zero)
    result, draws = with_ids(result), None
    if plan.known is not None:
        result = result.assign(
            KnownPart(*(result.variables[name] for name in KNOWN)).as_variables()
        )
    if plan.statements:
        source = source_for(source_of_residuals(result), options.oscillating)
        draws = Draws.of_one_source(of_prior["draws"], source)
    # An archive holds no code, so the draws could not be computed later.
    elif not (plan.scanned or (goal.by_name and registry.is_registered("basis", plan.basis))):
        drawing = Drawing(goal, plan.family, plan.gate.is_complex, plan.profile != "function")
        draws = drawing.of(result, {x: label_of(result, x) for x in ("E", "eps")}, options.ordering)
    shifts = (
        _of_the_factors(plan, corr, result) + by_scale + shape_shifts(plan.statements, of_prior)
    )
    result = with_lattice_errors(result, shifts, draws)
    kind = "density" if goal.parts == 1 else "smear"
    if isinstance(goal, Weighting):
        kind, lowest = "integral", float(plan.settings["E_th"].min())
        tables = tables_of(goal, plan.arguments, lowest, lambda at: plan.case_with(at).basis)
        result = result.assign_coords({TABLE: tables})
    return plan.described(result, kind, **options.recorded() | {"profile": plan.profile})


def _of_the_factors(plan: Plan, corr: xr.DataArray, result: xr.Dataset) -> Shifts:
    """Return the shifts under the factors of C, which multiply g·C̄ but no known part."""
    if not (shifts := factor_shifts(corr)):
        return shifts
    if plan.known is None:
        return shifts * result.variables["value"]
    return shifts * applied_to_mean(result, real_kernel=plan.goal.parts == 1)


def _of_the_scale(plan: Plan, corr: xr.DataArray, result: xr.Dataset) -> Shifts:
    """Return the shifts under the scale, for which it solves again at another spacing."""
    if not (moved := plan.at_larger_spacing(corr)):
        return Shifts()
    again = xr.Variable(*execute(_job(moved, corr), plan.options.chunks, None)["value"])
    return scale_shifts(corr, again - result.variables["value"])


def _job(plan: Plan, corr: xr.DataArray) -> Job:
    """List the work: a task to factorise each case, to project each block, and to combine both."""
    options, gate, density = plan.options, plan.gate, plan.goal.parts == 1
    lam = lam_for(corr, options.lam, plan.grid, plan.case_sizes, plan.scanned, density)

    def projection_of(index: Index) -> Hashable:
        """Return what cases must have in common to share the work on their kernels."""
        case = plan.cases[index]
        return case.basis, case.unit, id(case.target), plan.grid.position(plan.by_dim(index))

    users = Counter(map(projection_of, plan.cases))

    def work(index: Index, region: Region) -> Tasks:
        case, points = plan.cases[index], plan.points(index, region)
        narrow, lams = plan.narrow_points(index, region), lam
        if not isinstance(lam, str):
            lams = lam[index][:, *region.values()].reshape(-1, narrow.size)
        bins = None if plan.profile == "flat" else case.bins
        rule, target, basis = Rule(lams, float(options.kappa)), case.target, case.basis
        block = tasks.Block(target, rule, options.digits, gate.times, narrow, bins)
        alike, start = projection_of(index), tuple(x.start for x in region.values())
        is_shared = users[alike] > 1 and not plan.statements  # a smooth prior has its own mesh
        project = partial(tasks.project_block, target, basis, points, is_shared)
        stages = [Stage((alike, start), project)]
        if case.known:
            smeared = partial(case.known.smeared, target, points, basis)
            stages.append(Stage((case.known, alike, start), smeared))
        problem = Stage((plan.in_correlator(index), basis), partial(tasks.analyse_series, case))
        return Tasks(problem, partial(tasks.solve_block, block), tuple(stages))

    tiny = not isinstance(lam, str) and lam.min() < 1e-16
    cost = _MULTIPRECISION_COST if tiny or options.digits or gate.data.dtype == object else 1
    unknowns = plan.statements.unknowns if plan.statements else []
    return gate.job(
        _variables(plan, density),
        work,
        grid=plan.grid.sizes,
        sizes={"bin": BINS, "sector": 2, DRAW: DRAWS, UNKNOWN: len(unknowns)},
        scanned=plan.extra,
        cost=cost,
    )


def _variables(plan: Plan, density: bool) -> dict[str, tuple[Hashable, ...]]:
    """Name the variables that the tasks return, each with its dimensions before the cases'."""
    of_kernel = plan.grid.dims if density else ("part", *plan.grid.dims)
    of_result = ("part", *plan.grid.dims) if plan.gate.is_complex else of_kernel
    variables: dict[str, tuple[Hashable, ...]] = {
        "samples": (plan.gate.dim, *of_result),
        "g": (*of_kernel, "t"),
    }
    variables |= dict.fromkeys(["value", "stat", "syst", "error", "flags"], of_result)
    if plan.known is not None:
        variables |= dict.fromkeys(KNOWN, of_result)
    if plan.statements:
        variables["draws"] = (DRAW, *of_result)
        variables |= {"by_unknown": (UNKNOWN, *of_result)} if plan.statements.unknowns else {}
    if plan.profile != "flat":
        variables["profile"] = ("sector", "bin") if plan.basis.staggered else ("bin",)
    names = ["lam", "misfit"]
    if Rule(plan.options.recorded()["lam"], plan.options.kappa).uses_kappa:
        names += ["lam_syst", "misfit_syst"]
    return variables | dict.fromkeys(names, of_kernel)


def scan(corr: xr.DataArray, goal: Goal, grid: Grid, options: Options, lam: Any) -> xr.Dataset:
    """Reconstruct at each λ, beside what the stability analysis chooses."""
    if isinstance(goal, Weighting):
        raise InputError("An integral has no scan. Compute it with several values of `lam`.")
    scanned = {
        name: axis(name, given) if name == "alpha" else energies(name, given, corr)
        for name, given in (("alpha", options.alpha), ("E_th", options.E_th))
        if np.ndim(given) and not (isinstance(given, xr.DataArray) and name not in given.dims)
    }
    with_lam = {"lam": axis("lam", _DEFAULT_SCAN if lam is None else lam), **scanned}
    analyse = partial(reconstruct, corr, goal, grid)
    require_few_enough(corr, math.prod(values.size for values in with_lam.values()))
    chosen = analyse(replace(options, lam="stability"), warn, scanned)
    result = analyse(replace(options, lam=1.0), None, with_lam)
    for name in ("value", "error", "lam", "misfit"):
        result[f"{name}_opt"] = chosen[name].variable
    for name in ("lam_syst", "misfit_syst"):
        result[name] = chosen[name].variable
    record = Result(result).record
    recipe = {**record.recipe, "lam": "scanned"}
    return described(result, Record.of_analysis(result, "scan", record.quantity, **recipe))
