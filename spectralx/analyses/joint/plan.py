"""Turns the ensembles and the options of `smear` into units of work. It solves nothing."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.assumption import UNKNOWN, Statement, Statements, require_box
from spectralx.analyses.joint import tasks
from spectralx.analyses.joint.data import JointData
from spectralx.analyses.known import Known, known_for
from spectralx.analyses.lattices import Ensemble
from spectralx.analyses.matching import settings_for
from spectralx.analyses.orderings import by_distance
from spectralx.analyses.plan import Goal, Plan, too_narrow
from spectralx.correlators.gate import tabulate
from spectralx.correlators.lattice_errors import (
    factor_shifts,
    relative_scale_error,
    with_larger_spacing,
)
from spectralx.errors import InputError
from spectralx.estimate.draws import DRAW
from spectralx.execution.job import Index, Job, Region, Stage, Tasks
from spectralx.flags import FLAG_DTYPE
from spectralx.interfaces.arguments import require_free, window
from spectralx.interfaces.bases import Thermal, as_basis
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.grid import Grid, Points
from spectralx.interfaces.notation import span
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import HBAR_C
from spectralx.results.held import kernel_energy
from spectralx.results.variables import KNOWN
from spectralx.solver.joint.model import MOST_TEACHERS
from spectralx.solver.ridge.profile import BINS
from spectralx.solver.smooth.assumption import Assumption
from spectralx.solver.white_noise import DRAWS

USED, REGULARISATION = "ensemble in use", "its regularisation"  # dimensions of the job alone
#: The options that must have their defaults, each with the reason.
_FIXED = {
    "lam": "λ follows from the learned profiles",
    "constraint": "no one lattice has the kernel's area",
    "alpha": "the profiles take the place of e^(alpha ω)",
    "precision": "noise keeps it within float64",
}
_SAME_TEMPERATURE = 0.03  # relative; about as well as spacings are tuned
_COST = 2  # of a point, in those of `smear`


class JointPlan:
    """A `Plan` for each ensemble, and the settings that hold at a = 0."""

    def __init__(self, data: JointData, goal: Goal, grid: Grid, options: Options) -> None:
        _require_supported(options)
        self.data, self.goal, self.options, self.labels = data, goal, options, data.labels()
        require_free(self.labels, ["ensemble_sample", "ensemble_labels"])
        self.grid, self.cases = grid, dict(self.labels.sizes)
        by_member = [settings_for(x.content, options, {}) for x in data.members]
        self.settings = {
            name: self._over_all([x[name] for x in by_member], extreme)
            for name, extreme in (("threshold", np.min), ("E_th", np.min), ("E_max", np.max))
        }
        with_threshold = self.labels.assign_coords(threshold=self.settings["threshold"])
        self.arguments, self.known = goal.arguments(with_threshold), None
        if options.known is not None:
            like_data = with_threshold.astype(complex if data.is_complex else float)
            self.known = known_for(options.known, like_data, self.settings["E_th"])
        self.statements = Statements.of(options, with_threshold, grid.E, self.settings["E_th"])
        self.plans = {x.name: self._plan_of(x) for x in data.members}
        family = next(iter(self.plans.values())).family
        #: The mass dimension of ∫dω ρ.
        self.dimension = data.dimension - family.dimension
        if isinstance(as_basis(options.basis), Thermal):
            _require_one_temperature(data)
        # More ensembles would cost much, and tell little more of the profiles.
        is_chosen = options.profile != "auto" and options.Delta is None
        self.teachers = len(data.used) if is_chosen else MOST_TEACHERS
        self._target = cache(lambda arguments: goal.target(dict(arguments)))

    def _over_all(self, settings: list[xr.Variable], extreme: Any) -> xr.Variable:
        """Take the extreme of a setting over the ensembles and their regularisations."""
        stacked = xr.Variable.concat(settings, USED)
        return stacked.reduce(
            extreme, [d for d in stacked.dims if d not in self.cases], keep_attrs=True
        )

    def _plan_of(self, member: Ensemble) -> Plan:
        t_range = self.options.t_range
        if isinstance(t_range, Mapping):
            t_range = {str(name): x for name, x in t_range.items()}.get(member.name)
        elif t_range is not None:  # one range for all may reach past the shorter ones
            first, last = window(t_range)
            end = int(by_distance(member.content, self.options.ordering)["t"].max())
            t_range = first, min(last, max(first, end))
        known = None if self.known is None else xr.DataArray(self.known)
        options = replace(self.options, t_range=t_range, known=known, profile="learned")
        options = replace(options, Delta=None, shape=None, box=False)  # they are of the whole
        if known is not None:  # it may begin below this ensemble's own threshold
            options = replace(options, E_th=xr.DataArray(self.settings["E_th"]))
        try:
            return Plan(member.content, self.goal, self.grid, options, {})
        except InputError as error:
            raise InputError(f"On {member.name!r}: {error}") from None

    @property
    def has_parts(self) -> bool:
        return self.goal.parts == 2 or self.data.is_complex

    @property
    def smallest_box(self) -> float:
        """The least L among the ensembles in use, in 1/GeV."""
        return min(self.plans[x.name].smallest_box for x in self.data.used)

    def target_with(self, arguments: Mapping[str, Any]) -> Any:
        return self._target(tuple(arguments.items()))

    def job(self) -> Job:
        """List the work: one task learns from each case, and one solves each block of it."""
        used = [self.plans[x.name] for x in self.data.used]
        cases, shared = self._joint_cases(), self.data.shared

        def work(index: Index, region: Region) -> Tasks:
            case = cases[index]
            E, eps = self.grid.points(dict(zip(self.cases, index, strict=True)), region)
            points = Points(kernel_energy(E, self.options.ordering), eps)
            narrow = too_narrow(points.flat().eps, self.smallest_box, self.options)
            block = partial(tasks.solve_block, case, points, narrow)
            return Tasks(Stage(index, partial(tasks.learn, case)), block)

        points = ("part",) * self.has_parts + self.grid.dims
        variables = dict.fromkeys(("value", "stat", "flags", "reconstruction", "continuum"), points)
        variables |= dict.fromkeys(("reconstruction_draws", "continuum_draws"), (DRAW, *points))
        variables |= {
            "samples": ("jackknife", *points),
            "by_scale": (USED, *points),
            "by_factor": (USED, REGULARISATION, *points),
            "profile": ("bin",),
            "profile_omega": ("bin",),
        }
        if self.known is not None:
            variables |= dict.fromkeys(KNOWN, points)
        if unknowns := self.statements.unknowns if self.statements else []:
            variables["by_unknown"] = (UNKNOWN, *points)
        sizes: dict[Hashable, int] = {
            UNKNOWN: len(unknowns),
            "jackknife": sum(x.gate.data.shape[-2] for x in used),
            "part": 2,
            "bin": BINS,
            DRAW: DRAWS,
            USED: len(used),
            REGULARISATION: used[0].gate.cases[shared] if shared else 1,
        }
        flattened = [x.gate.data.reshape(*x.gate.data.shape[:-2], -1) for x in used]
        return Job(
            data=np.concatenate(flattened, axis=-1),
            data_cases=len(self.cases),
            cases=self.cases,
            grid=self.grid.sizes,
            sizes=sizes,
            variables=variables,
            tasks=work,
            dtypes={"flags": FLAG_DTYPE},
            cost=_COST,
        )

    def _joint_cases(self) -> dict[Index, tasks.JointCase]:
        """Gather each case's data on all ensembles, with its settings in GeV."""
        known = {} if self.known is None else {"known": self.known}
        stated = {"stated": self.statements.of_cases} if self.statements else {}
        settings, arguments = (
            tabulate(self.cases, self.settings | known | stated),
            tabulate(self.cases, self.arguments),
        )
        on_ensembles = [self._on_ensemble(x) for x in self.data.used]
        labels = self.labels.assign_coords(threshold=self.settings["threshold"])
        larger = with_larger_spacing(labels, xr.Variable((), 1 + tasks.SCALE_STEP))
        moved = tabulate(self.cases, self.goal.arguments(larger))
        uncertain = any(relative_scale_error(x.content) is not None for x in self.data.used)
        return {
            index: tasks.JointCase(
                [x[index] for x in on_ensembles],
                self.dimension,
                at["threshold"],
                at["E_th"],
                at["E_max"],
                self.options.profile == "flat",
                self.teachers,
                self.target_with(arguments[index]),
                Known(at["known"], 1.0, self.data.is_complex) if known else None,
                self._assumption(at["stated"], at["threshold"]) if stated else None,
                self.target_with(moved[index])
                if uncertain and moved[index] != arguments[index]
                else None,
            )
            for index, at in settings.items()
        }

    def _assumption(self, statement: Statement, threshold: float) -> Assumption:
        used = self.data.used
        boxes = [require_box(x.L, f" on {x.name!r}") * x.a / HBAR_C for x in used if statement.box]
        unknowns = self.statements.unknowns if self.statements else []
        cutoff = HBAR_C / used[0].a
        return statement.for_solver(threshold, 1.0, cutoff, boxes, unknowns, self.labels.size)

    def _on_ensemble(self, member: Ensemble) -> dict[Index, tasks.OnEnsemble]:
        """Gather one ensemble's regularisations and errors, for each case."""
        plan, shared = self.plans[member.name], self.data.shared
        relative = relative_scale_error(member.content)
        scale = plan.gate.table(error=xr.Variable((), 0.0) if relative is None else relative)
        slopes = factor_shifts(member.content).slopes
        factors = tabulate(plan.gate.cases, {unknown.name: x for unknown, x in slopes.items()})
        variants = [(i,) for i in range(plan.gate.cases[shared])] if shared else [()]
        return {
            index: tasks.OnEnsemble(
                member.name,
                [plan.cases[index + x] for x in variants],
                plan.gate.data.shape[-2:],
                scale[index + variants[0]]["error"],
                {
                    name: np.array([factors[index + x][name] for x in variants])
                    for name in factors[index + variants[0]]
                },
            )
            for index in np.ndindex(*self.cases.values())
        }


def _require_one_temperature(data: JointData) -> None:
    """Refuse thermal correlators whose densities differ by more than their artefacts."""
    extents = [x.a * label_of(x.content, "period") for x in data.members]
    if any((abs(x / extents[0] - 1) > _SAME_TEMPERATURE).any() for x in extents):
        lengths = span(np.concatenate([x.values.ravel() for x in extents]))
        raise InputError(
            f"The ensembles have different temperatures: a·period is {lengths} "
            "fm. Take the limit for one temperature at a time."
        )


def _require_supported(options: Options) -> None:
    """Refuse the options that a joint reconstruction cannot take, each with its reason."""
    refused = {name: reason for name, reason in _FIXED.items() if not options.is_default(name)}
    if callable(options.profile):
        refused["profile"] = 'it learns its profiles, or takes "flat"'
    if not isinstance(options.covariance, str):
        refused["covariance"] = "each ensemble has its own; use sx.correlator(mean, covariance=...)"
    for name, reason in refused.items():
        raise InputError(
            f"sx.ensembles cannot take this `{name}`: {reason}. Leave it out, or analyse each "
            "ensemble and use sx.continuum_limit."
        )
