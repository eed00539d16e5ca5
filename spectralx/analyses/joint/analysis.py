"""`smear`, `density` and `integral` at a = 0: from the plan to a labelled result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from spectralx.analyses.integral import TABLE, tables_of
from spectralx.analyses.joint import held
from spectralx.analyses.joint.given import Given
from spectralx.analyses.joint.plan import REGULARISATION, USED, JointPlan
from spectralx.analyses.known import as_text
from spectralx.analyses.lattices import Ensemble, labels_of, segments_along
from spectralx.analyses.options import Options
from spectralx.analyses.plan import Goal, quantity_of_goal, recipe_of_weight, without_grid
from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.errors import warn
from spectralx.estimate.draws import DRAW, TERM, Draws, fingerprint, number_for
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import Shifts, in_quadrature
from spectralx.execution.blocks import execute
from spectralx.execution.labelled import applied
from spectralx.interfaces.kernels.target import Smearing
from spectralx.interfaces.kernels.weights import Weighting
from spectralx.interfaces.units import HBAR_C, energy_attrs
from spectralx.results.dataset import PARTS, described
from spectralx.results.record import Record
from spectralx.results.residuals import CORRELATOR_ID, identify, unknown_of
from spectralx.results.stored import (
    CONTINUUM,
    RECONSTRUCTION,
    Systematics,
    with_systematics,
)
from spectralx.results.terms import KNOWN, as_known
from spectralx.solver.basis import NormedBasis
from spectralx.steps.continuum.errors import volume_shifts

JOINT = "ensembles"  # the kind of its results
Report = Callable[[str], Any] | None


def analysed(
    given: Given, goal: Goal, E: Any, eps: Any, options: Options, report: Report = warn
) -> xr.Dataset:
    plan = JointPlan(given, goal, E, eps, options)
    solved = {k: xr.Variable(*x) for k, x in execute(plan.job(), options.chunks, report).items()}
    messages = (plan.plans[x.name].finite_volume() for x in given.used)
    if report and (message := next(filter(None, messages), None)):
        report(message)
    used = {name: x.gate.used() for name, x in plan.plans.items()}
    kept = ("samples", "value", "stat", "flags", "profile", "profile_omega")
    result = xr.Dataset({name: solved[name] for name in kept}, _labels(plan, used))
    result["profile_omega"].attrs = energy_attrs(result, "lower edge of the profile's bin")
    if plan.known is not None:
        result = result.assign(as_known(*(solved[name] for name in KNOWN)))
    ids = [_id_of(used[x.name], given.shared) for x in given.used]
    result[CORRELATOR_ID] = _joined_ids(ids[:1]).set_dims(result["value"].sizes)
    shifts = _of_the_lattices(plan, solved) + _of_the_volumes(plan)
    systematics = Systematics(_draws(plan, solved, result, ids), shifts)
    result["syst"] = systematics.syst.set_dims(result["value"].sizes)
    result["error"] = in_quadrature(result.variables[x] for x in ("stat", "syst"))
    result = held.with_correlators(with_systematics(result, systematics), used)
    return _described(plan, result)


def each_alone(
    given: Given, goal: Goal, E: Any, eps: Any, options: Options
) -> dict[str, xr.Dataset]:
    """Each ensemble's own result, in GeV and for the continuum's kernel."""
    return {x.name: analysed(given.alone(x), goal, E, eps, options, None) for x in given.members}


def _labels(plan: JointPlan, used: dict[str, xr.DataArray]) -> dict[Any, Any]:
    given, labels = plan.given, plan.labels
    in_use = [
        Ensemble(x.name, xr.Dataset({"samples": used[x.name].isel(t=0)}), x.a, x.L)
        for x in given.used
    ]
    return {
        **labels.coords.variables,
        "E": ("E", plan.E, energy_attrs(labels, "energy")),
        "eps": ("eps", plan.eps, energy_attrs(labels, "smearing width")),
        **({"part": PARTS} if plan.goal.parts == 2 else {}),
        **plan.settings,
        **({} if plan.known is None else {"known": as_text(plan.known)}),
        **labels_of(given.members),
        **CommonSamples(segments_along(in_use, given.shared)).labels(),
    }


def _id_of(used: xr.DataArray, shared: str | None) -> xr.Variable:
    return identify(xr.Dataset({"correlator": used.variable.isel({shared: 0} if shared else {})}))


def _joined_ids(ids: list[xr.Variable], text: Any = JOINT) -> xr.Variable:
    inputs = {f"id {i}": x for i, x in enumerate(ids)}
    return applied(lambda **each: fingerprint(*each.values(), number_for(text)), **inputs)


def _draws(
    plan: JointPlan, solved: dict[str, xr.Variable], result: xr.Dataset, ids: list[xr.Variable]
) -> dict[str, Draws]:
    """The residuals' unknown is ρ₀. The artefacts are drawn in modes of this very analysis."""
    of_rho = unknown_of(result)
    slices = [x.gate.times.tolist() for x in plan.plans.values()]
    settings = slices, plan.options.profile == "flat", plan.options.covariance, plan.given.dimension
    settings += ("constant",) * plan.options.constant  # type: ignore[assignment]
    bounds = (plan.settings[name] for name in ("E_th", "E_max"))
    sources = {RECONSTRUCTION: of_rho, CONTINUUM: _joined_ids([of_rho, *ids, *bounds], settings)}
    draws = {}
    for line, source in sources.items():
        values = solved[f"{line}_draws"].transpose(..., DRAW)
        values = values.set_dims((*values.dims[:-1], TERM, DRAW))
        draws[line] = Draws(values, source.set_dims((*source.dims, TERM))).scaled_to(
            solved[line], source
        )
    return draws


def _of_the_lattices(plan: JointPlan, solved: dict[str, xr.Variable]) -> Shifts:
    shifts, shared = Shifts(), plan.given.shared
    for i, member in enumerate(plan.given.used):
        for variant in range(solved["by_factor"].sizes[REGULARISATION]):
            corr = member.corr.isel({shared: variant} if shared else {})
            shifts += factor_shifts(corr) * solved["by_factor"][{USED: i, REGULARISATION: variant}]
        if (relative := relative_scale_error(corr)) is not None:
            shifts += scale_shifts(corr, relative * solved["by_scale"][{USED: i}])
    return shifts


def _of_the_volumes(plan: JointPlan) -> Shifts:
    given = plan.given
    spacings = {x.a for x in given.members if x not in given.used}
    compared = [x for x in given.members if x.a in spacings]
    alone = each_alone(replace(given, members=compared), plan.goal, plan.E, plan.eps, plan.options)
    ensembles = [Ensemble(x.name, alone[x.name], x.a, x.L) for x in compared]
    return volume_shifts(
        ([x for x in ensembles if x.a == a] for a in sorted(spacings)), 0, given.shared
    )


def _described(plan: JointPlan, result: xr.Dataset) -> xr.Dataset:
    goal, given, options = plan.goal, plan.given, plan.options
    recipe = {
        "profile": "flat" if options.profile == "flat" else "learned",
        "covariance": options.covariance,
        "constant": bool(options.constant) or None,
        "shared": given.shared,
        "dimension_of_C": given.dimension,
    }
    first = {name: x.values.item(0) for name, x in plan.arguments.items()}
    lowest = float(plan.settings["E_th"].min())
    quantity = quantity_of_goal(
        goal, goal.target(first), max(plan.E.max(), 1.2 * lowest + 0.1), lowest
    )
    quantity = replace(quantity, dimension=given.dimension - isinstance(goal, Smearing))
    if isinstance(goal, Weighting):
        recipe |= recipe_of_weight(goal, plan.arguments)
        span = NormedBasis((given.members[0].a / HBAR_C, 1 / max(lowest, 0.1)), lowest)  # type: ignore[arg-type]
        result = result.assign_coords(
            {TABLE: tables_of(goal, plan.arguments, lowest, lambda _: span)}
        )
        result = without_grid(result)
    record = Record.of_analysis(result, JOINT, quantity, **recipe)
    return described(result, record)
