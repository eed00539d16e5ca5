"""`smear`, `density` and `integral` at a = 0: from the plan to a labelled result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from spectralx.analyses.assumption import shape_shifts
from spectralx.analyses.joint.data import JointData, with_correlators
from spectralx.analyses.joint.plan import REGULARISATION, USED, JointPlan
from spectralx.analyses.known import known_as_text
from spectralx.analyses.lattices import Ensemble, labels_at_zero, largest_volumes, volume_shifts
from spectralx.analyses.orderings import by_distance
from spectralx.analyses.plan import (
    Goal,
    Report,
    at_zero_spacing,
    quantity_of_goal,
    recipe_of_weight,
    report_narrow_widths,
    without_grid,
)
from spectralx.analyses.weight_tables import TABLE, tables_of
from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.estimate.draws import CONTINUUM, RECONSTRUCTION, Draws, number_for, source_for
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import Shifts
from spectralx.execution.blocks import execute
from spectralx.execution.labelled import warned_where
from spectralx.flags import Flag
from spectralx.interfaces.dimensions import PARTS, sample_dim
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.goals import Smearing, Weighting, mass_dimension
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import HBAR_C, energy_attrs
from spectralx.results.held import held, identify, kernel_energy
from spectralx.results.record import Record
from spectralx.results.residuals import source_of_residuals
from spectralx.results.result import Result, described
from spectralx.results.stored import as_dataset
from spectralx.results.terms import KnownPart
from spectralx.results.variables import CORRELATOR_ID, KNOWN
from spectralx.solver.basis import NormedBasis

JOINT = "ensembles"  # the kind of its results
_CONTACT_TERM = (
    "C(0) holds a contact term that does not vanish with a, and sx.ensembles leaves that slice "
    "out. Smear each ensemble with the default kernel, add both orderings, and use "
    "sx.continuum_limit. If you do not want that term, drop t = 0."
)


def reconstruct_jointly(
    data: JointData, goal: Goal, grid: Grid, options: Options, report: Report
) -> xr.Dataset:
    """Integrate the continuum's ρ against a kernel or a weight, from all ensembles at once."""
    plan = JointPlan(data, at_zero_spacing(goal), grid, options)
    solved = {k: xr.Variable(*x) for k, x in execute(plan.job(), options.chunks, report).items()}
    report_narrow_widths(plan, report)
    used = {name: x.gate.used() for name, x in plan.plans.items()}
    first_variant = {data.shared: 0} if data.shared else {}
    inputs = {x.name: (x.a, used[x.name].isel(first_variant)) for x in data.used}
    ids = [identify(held(corr)) for _, corr in inputs.values()]

    details = xr.Dataset(
        {x: solved[x] for x in ("profile", "profile_omega")}, _labels(plan, inputs)
    )
    details["profile_omega"].attrs = energy_attrs(details, "lower edge of the profile's bin")
    details[CORRELATOR_ID] = source_for(ids[0], number_for(JOINT)).set_dims(solved["value"].sizes)
    if plan.known is not None:
        details = details.assign(KnownPart(*(solved[name] for name in KNOWN)).as_variables())
    estimate = Estimate(
        details.coords.to_dataset(),
        solved["value"],
        solved["samples"],
        solved["stat"],
        _draws(plan, solved, source_of_residuals(details), ids),
        _of_the_lattices(plan, solved)
        + _of_the_volumes(plan)
        + shape_shifts(plan.statements, solved),
        solved["flags"],
    )
    estimate = estimate.with_errors(flags=_of_contact_term(plan, estimate, report))
    result = as_dataset(estimate).assign(details.data_vars.variables)
    return _described(plan, with_correlators(result, used))


def _labels(plan: JointPlan, inputs: Mapping[str, tuple[float, xr.DataArray]]) -> dict[Any, Any]:
    labels, samples = plan.labels, {name: (a, x.isel(t=0)) for name, (a, x) in inputs.items()}
    return {
        **labels.coords.variables,
        **plan.grid.coords(labels),
        **({"part": PARTS} if plan.has_parts else {}),
        **plan.settings,
        **({} if plan.known is None else {"known": known_as_text(plan.known)}),
        **(plan.statements.labels if plan.statements else {}),
        **labels_at_zero(plan.data.members),
        **CommonSamples.end_to_end(samples).labels,
    }


def _draws(
    plan: JointPlan, solved: dict[str, xr.Variable], of_rho: xr.Variable, ids: list[xr.Variable]
) -> dict[str, Draws]:
    """Give the draws their sources: ρ for the residuals, and this analysis for the artefacts."""
    slices = [x.gate.times.tolist() for x in plan.plans.values()]
    settings = slices, plan.options.profile == "flat", plan.options.covariance, plan.data.dimension
    settings += ("constant",) * plan.options.constant  # type: ignore[assignment]
    if plan.options.oscillating:  # those states have another ρ
        of_rho = source_for(of_rho, number_for("oscillating"))
    ends = (plan.settings[name] for name in ("E_th", "E_max"))
    sources = {
        RECONSTRUCTION: of_rho,
        CONTINUUM: source_for(of_rho, *ids, *ends, number_for(settings)),
    }
    return {
        line: Draws.of_one_source(solved[f"{line}_draws"], source).scaled_to(solved[line], source)
        for line, source in sources.items()
    }


def _of_the_lattices(plan: JointPlan, solved: dict[str, xr.Variable]) -> Shifts:
    """Return the shifts under each ensemble's factors and under its scale."""
    shifts, shared = [], plan.data.shared
    for i, member in enumerate(plan.data.used):
        for variant in range(solved["by_factor"].sizes[REGULARISATION]):
            corr = member.content.isel({shared: variant} if shared else {})
            shifts += [
                factor_shifts(corr) * solved["by_factor"][{USED: i, REGULARISATION: variant}]
            ]
        if (relative := relative_scale_error(corr)) is not None:
            shifts += [scale_shifts(corr, relative * solved["by_scale"][{USED: i}])]
    return Shifts.total(shifts)


def _of_contact_term(plan: JointPlan, estimate: Estimate, report: Report) -> Any:
    """Flag a first ordering whose C(0), which it leaves out, has a share that outlasts a → 0."""
    is_amplitude = isinstance(plan.goal, Smearing) and not plan.goal.density
    if plan.options.ordering != "first" or not is_amplitude or len(plan.data.used) < 2:
        return 0
    excesses = []
    for member in (plan.data.used[0], plan.data.used[-1]):
        corr = by_distance(member.content, "first")
        if not {0, 1, 2, 3} <= {*corr["t"].values}:
            return 0
        mean = corr.sel(t=[0, 1, 2, 3]).variable.mean(sample_dim(corr))
        beyond_smooth = abs((mean * xr.Variable("t", [1, -3, 3, -1])).sum("t"))
        in_GeV = beyond_smooth * member.to_physical(plan.data.dimension - 1)
        excesses.append(in_GeV.max({plan.data.shared} & {*in_GeV.dims}))
    finest, coarsest = excesses
    stays = finest > coarsest * plan.data.used[0].a / plan.data.used[-1].a
    doubtful = stays & (finest > estimate.error)
    doubtful = warned_where(doubtful, _CONTACT_TERM) if report else doubtful
    return doubtful * Flag.ANSATZ_MISMATCH.value


def _of_the_volumes(plan: JointPlan) -> Shifts:
    """Return the shift between two volumes, each of which is analysed alone."""

    def alone(member: Ensemble) -> Ensemble[Result]:
        arguments = plan.goal, plan.grid, plan.options, None
        return replace(
            member, content=Result(reconstruct_jointly(plan.data.alone(member), *arguments))
        )

    compared = [
        group for group in plan.data.by_volume if len(largest_volumes([group])) < len(group)
    ]
    return volume_shifts((list(map(alone, group)) for group in compared), 0, plan.data.shared)


def _described(plan: JointPlan, result: xr.Dataset) -> xr.Dataset:
    """Give the result its record, and an integral the table of its weight."""
    goal, data, options = plan.goal, plan.data, plan.options
    from_some = plan.teachers < len(data.used)
    recipe = {
        "profile": "auto" if from_some else "flat" if options.profile == "flat" else "learned",
        "covariance": options.covariance,
        "constant": bool(options.constant) or None,
        "shared": data.shared,
        "dimension_of_C": data.dimension,
        "automatic": options.recorded()["automatic"],
        **(plan.statements.recipe if plan.statements else {}),
    }
    target = goal.target({name: x.values.item(0) for name, x in plan.arguments.items()})
    lowest = float(plan.settings["E_th"].min())
    highest = kernel_energy(plan.grid.E.values, options.ordering).max()
    above = max(highest, 1.2 * lowest + 0.1)  # the threshold, where the kernel is tested
    of_kernel = mass_dimension(target, above) if isinstance(goal, Smearing) else 0
    quantity = quantity_of_goal(goal, [target], above, lowest)
    quantity = next(iter(plan.plans.values())).of_these_data(quantity)
    quantity = replace(quantity, dimension=plan.dimension + of_kernel)
    if isinstance(goal, Weighting):
        recipe |= recipe_of_weight(goal, plan.arguments)
        reach = NormedBasis((data.members[0].a / HBAR_C, 1 / max(lowest, 0.1)), lowest)  # type: ignore[arg-type]
        tables = tables_of(goal, plan.arguments, lowest, lambda _: reach)
        result = without_grid(result.assign_coords({TABLE: tables}))
    return described(result, Record.of_analysis(result, JOINT, quantity, **recipe))
