"""Turns a labelled correlator and its options into plain units of work. It solves nothing."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.analyses.assumption import Statements, require_box, resolution_warning
from spectralx.analyses.known import Known, known_as_text, known_for
from spectralx.analyses.matching import covariance_for, settings_for
from spectralx.analyses.orderings import by_distance, is_first, owns_slice_zero, slice_zero
from spectralx.analyses.tasks import Case
from spectralx.correlators.gate import Gate, slices_in_use, tabulate
from spectralx.correlators.lattice_errors import relative_scale_error, with_larger_spacing
from spectralx.correlators.model import fact, require_few_enough
from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.job import Index, Region
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import require_free
from spectralx.interfaces.bases import as_basis, as_family
from spectralx.interfaces.dimensions import PARTS
from spectralx.interfaces.grid import Grid, Points
from spectralx.interfaces.kernels.builtin import LatticeCauchy
from spectralx.interfaces.kernels.goals import (
    UNIT,
    Smearing,
    Weighting,
    as_kernel,
    stays_bounded,
)
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import energy_attrs, to_lattice
from spectralx.results.held import held, kernel_energy
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.result import described
from spectralx.results.variables import RESERVED, SETTINGS
from spectralx.solver.basis import NormedBasis, ProfileFunction
from spectralx.solver.divergence import fall_of
from spectralx.solver.quadrature import Target
from spectralx.solver.ridge.profile import lower_edges
from spectralx.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from spectralx.analyses.joint.plan import JointPlan

_SMALLEST_EPS_L = 2.0  # the paper asks for εL ≫ 1
# A shape sharpens the result, which then feels the levels. Closure tests covered from here on.
_SMALLEST_EPS_L_WITH_SHAPE = 12.0
#: What ρ is integrated against.
Goal = Smearing | Weighting
#: It gets each warning of an analysis. None is for a repeat, whose first run has warned.
Report = Callable[[str], Any] | None


class Plan:
    """A grid of E and ε, and a `Case` for each channel and each value of a `scanned` option."""

    def __init__(
        self,
        corr: xr.DataArray,
        goal: Goal,
        grid: Grid,
        options: Options,
        scanned: dict[str, np.ndarray],
    ) -> None:
        require_free(corr, RESERVED | {*SETTINGS, "threshold"}.intersection(corr.dims))
        require_free(xr.Dataset(coords=grid.labels), RESERVED | {*SETTINGS, "threshold", "a"})
        self.grid, self.options, self.scanned = grid, options, scanned
        self.goal, self.first = goal, is_first(options.ordering)
        #: Where the kernel is taken.
        self.kernel_E = kernel_energy(grid.E, options.ordering)
        corr = by_distance(corr, options.ordering)
        self.slice_zero = slice_zero(corr) if owns_slice_zero(options.ordering, goal) else None
        if (
            self.slice_zero is not None
            and getattr(options.basis, "name", options.basis) == "staggered"
        ):
            raise InputError(
                "The first ordering adds C(0), which holds both kinds of staggered states and a "
                'contact term. Use kernel="cauchy", which needs no such slice.'
            )
        corr = corr.sel(t=slice(1, None)) if self.first and corr["t"].values[-1] > 0 else corr
        self.extra: dict[Hashable, int] = {name: x.size for name, x in scanned.items()}
        require_few_enough(corr, math.prod(self.extra.values()))
        self.gate = Gate(corr, partial(slices_in_use, options.t_range))
        self.profile = options.chosen_profile(noise_free=self.gate.data.dtype == object)
        self.basis = as_basis(options.basis)
        self.family = as_family(self.basis, options.oscillating)
        self._weight = ProfileFunction(options.profile) if callable(options.profile) else None
        self.case_sizes = self.extra | self.gate.cases
        self.settings = settings_for(corr, options, scanned)
        facts = {"unit": to_lattice(corr), "L": fact(corr, "L", np.inf)}
        widths = grid.eps.values[grid.eps.values > 0]
        if (widths * facts["unit"].values.min() < limits.SMALLEST_EPS).any():
            raise InputError(
                f"eps={widths.min():g} is below the limit of "
                f"{limits.SMALLEST_EPS:g} in lattice units. No data resolve that: use a larger "
                "eps, or eps=0 below threshold."
            )
        self.known = None
        if options.known is not None:
            self.known = facts["known"] = known_for(options.known, corr, self.settings["E_th"])
        with_threshold = corr.assign_coords(threshold=self.settings["threshold"])
        self.statements = Statements.of(options, with_threshold, grid.E, self.settings["E_th"])
        if self.statements:
            facts["stated"] = self.statements.of_cases
        self.arguments = goal.arguments(with_threshold)
        self._arguments = tabulate(self.gate.cases, self.arguments)
        # Cases with equal ones get the same object, and so share the work on it.
        self._target = cache(lambda arguments: goal.target(dict(arguments)))
        self._known = cache(partial(Known, is_complex=self.gate.is_complex))
        table = tabulate(self.case_sizes, self.settings | facts)
        self.cases = {
            index: self._case(corr, self.in_correlator(index), at) for index, at in table.items()
        }
        self._units = {index: case.unit for index, case in self.cases.items()}  # at the true `a`

    def points(self, index: Index, region: Region) -> Points:
        """Return the kernel's E and ε in one block of one case, in lattice units."""
        E, eps = self.grid.points(self.by_dim(index), region)
        E_unit, eps_unit = (
            self._units[index] if name in self.grid.in_lattice_units else self.cases[index].unit
            for name in Points._fields
        )
        return Points(kernel_energy(E, self.options.ordering) * E_unit, eps * eps_unit)

    def narrow_points(self, index: Index, region: Region) -> np.ndarray:
        """Return which points of that block may resolve the levels of the box."""
        eps, case = self.grid.points(self.by_dim(index), region).flat().eps, self.cases[index]
        return too_narrow(eps, case.unit * case.L, self.options)

    def by_dim(self, index: Index) -> dict[Hashable, int]:
        """Name the dimensions of a case's index."""
        return dict(zip(self.case_sizes, index, strict=True))

    def in_correlator(self, index: Index) -> Index:
        """Return a case's position in the correlator."""
        return index[len(self.extra) :]

    def at_larger_spacing(self, corr: xr.DataArray) -> "Plan | None":
        """Return the plan at a + `a_error`, if there is such an error.

        E, ε and the weight stay the same in the units in which they were given. The spectrum and
        its settings stay the same in lattice units.
        """
        if (relative := relative_scale_error(corr)) is None:
            return None
        labels = corr.assign_coords(threshold=self.settings["threshold"])
        labels = with_larger_spacing(labels, 1 + relative)
        arguments = tabulate(self.gate.cases, self.goal.arguments(labels))
        units, moved = self.gate.table(unit=to_lattice(labels)), copy.copy(self)
        moved.cases = {
            index: replace(
                case,
                unit=units[self.in_correlator(index)]["unit"],
                target=self._target(tuple(arguments[self.in_correlator(index)].items())),
            )
            for index, case in self.cases.items()
        }
        return moved

    def case_with(self, arguments: dict[str, Any]) -> Case:
        """Find the first case in which the coordinates that the goal names have these values."""
        target = self._target(tuple(arguments.items()))
        return next(case for case in self.cases.values() if case.target is target)

    def _case(self, corr: xr.DataArray, index: Index, at: dict[str, Any]) -> Case:
        series, data = self.gate.series[index], self.gate.data
        if self.basis.staggered and (series.period or 0) % 2:
            raise InputError(
                f"(-1)^t does not repeat after period={series.period}. Check `period`."
            )
        if self.options.constant:
            self._require_free_constant(series.t.size)
        bins = lower_edges(*(at[name] * at["unit"] for name in ("threshold", "E_th", "E_max")))
        basis = NormedBasis(
            t=tuple(series.t.tolist()),
            E_th=at["E_th"] * at["unit"],
            E_max=at["E_max"] * at["unit"],
            alpha=at["alpha"],
            period=series.period,
            parity=series.parity,
            family=self.family,
            area=self.options.constraint == "area",
            weight=self._weight,
            breaks=tuple(bins[1:].tolist()) if self.profile == "learned" else (),
            constant=bool(self.options.constant),
        )
        if (
            isinstance(data, np.ndarray)
            and data.dtype != object
            and self.options.chunks is not None
        ):
            series.require_usable(data[index])  # at once, and not when computed
        covariance = covariance_for(self.options.covariance, corr, index, series)
        arguments = tuple(self._arguments[index].items())
        known = self._known(at["known"], at["unit"]) if "known" in at else None
        target = self._target(arguments)
        unit, assumption = at["unit"], None
        if self.statements:
            boxes = [require_box(at["L"]) * unit] if self.options.box else []
            unknowns, cases = self.statements.unknowns, math.prod(self.gate.cases.values())
            assumption = at["stated"].for_solver(at["threshold"], unit, 1.0, boxes, unknowns, cases)
        return Case(series, basis, covariance, bins, unit, at["L"], target, known, assumption)

    def _require_free_constant(self, slices: int) -> None:
        if slices < 2:
            raise InputError("A constant takes up one time slice, and none is left. Widen t_range.")
        if self.slice_zero is not None or self.gate.data.dtype == object:
            raise InputError(
                "A constant cannot be left free in a noise-free correlator, nor in the C(0) of the "
                'first ordering. Subtract it; or, for the latter, use kernel="cauchy".'
            )

    @property
    def smallest_box(self) -> float:
        """The least L of any case, in the inverse of the user's unit of energy."""
        return min(case.unit * case.L for case in self.cases.values())

    def described(self, result: xr.Dataset, kind: str, **recipe: Any) -> xr.Dataset:
        """Give a result its record. `recipe` holds the options that the plan does not know."""
        gate, case = self.gate, next(iter(self.cases.values()))
        # Its largest E may lie below the first case's threshold, and above another's.
        E = max(self.kernel_E.values.max() * case.unit, case.bins[2] + 0.1)
        targets = list({id(x.target): x.target for x in self.cases.values()}.values())
        quantity = quantity_of_goal(self.goal, targets, E, case.basis.E_th)
        quantity = self.of_these_data(quantity)
        if isinstance(self.goal, Weighting):
            recipe |= recipe_of_weight(self.goal, self.arguments)
            result = without_grid(result)
        recipe |= gate.recipe | {"constraint": self.options.constraint}
        recipe |= {"constant": bool(self.options.constant) or None}
        recipe |= self.statements.recipe if self.statements else {}
        return described(result, Record.of_analysis(result, kind, quantity, **recipe))

    def of_these_data(self, quantity: Quantity) -> Quantity:
        """Add to a goal's quantity what the correlator, the basis and the grid say of it."""
        if self.gate.is_complex and quantity.eps_parity:  # a complex ρ mixes the parts of K
            quantity = replace(quantity, eps_parity=False)
        quantity = replace(
            quantity,
            complex_correlator=self.gate.is_complex,
            basis=registry.recorded_name("basis", self.basis),
            oscillating=self.options.oscillating or None,
            **self.grid.recorded,
        )
        return quantity.of_first_ordering() if self.first else quantity

    def labelled(self, variables: dict[str, Any]) -> xr.Dataset:
        """Label the computed variables, and add the input as it was used."""
        used = self.gate.used()
        variables = variables | {"correlator": held(used)}
        if not isinstance(self.options.covariance, str):
            variables["covariance"] = self._given_covariances()
        if "profile" in variables:
            edges = np.array([case.bins / case.unit for case in self.cases.values()]).T
            edges = edges.reshape(-1, *self.case_sizes.values())
            attrs = energy_attrs(used, "lower edge of the profile's bin")
            variables["profile_omega"] = (("bin", *self.case_sizes), edges, attrs)
        coords: dict[Any, Any] = {
            **self.grid.coords(used),
            **({"part": PARTS} if "part" in variables["flags"][0] else {}),
            **({"lam": self.scanned["lam"]} if "lam" in self.scanned else {}),
            **(
                {"sector": self._sectors()}
                if "profile" in variables and self.basis.staggered
                else {}
            ),
            **self.settings,
            **({} if self.known is None else {"known": known_as_text(self.known)}),
            **(self.statements.labels if self.statements else {}),
        }
        inherited = {name: x for name, x in used.coords.variables.items() if name not in coords}
        return xr.Dataset(variables, coords | inherited)

    def _sectors(self) -> list[str]:
        return ["plain" if sign > 0 else "oscillating" for sign in self.family.signs]

    def _given_covariances(self) -> xr.Variable:
        times = self.gate.times
        matrices = np.zeros((times.size, times.size, *self.gate.cases.values()))
        for index, case in self.cases.items():
            used = np.searchsorted(times, case.series.t)
            where: tuple = (used[:, None], used, *self.in_correlator(index))
            matrices[where] = case.covariance
        return xr.Variable(("t", "t2", *self.gate.cases), matrices)


def too_narrow(eps: np.ndarray, L: float, options: Options) -> np.ndarray:
    """Return which widths may resolve the levels of a box. Without `Delta`, 0 is below them."""
    reaches_levels = (eps > 0) | (options.Delta is not None)
    is_empty = isinstance(options.shape, Spectrum) and options.shape == Spectrum()
    smallest = _SMALLEST_EPS_L if options.shape is None or is_empty else _SMALLEST_EPS_L_WITH_SHAPE
    return reaches_levels & (eps < smallest / L) & (not options.box)


def report_narrow_widths(plan: "Plan | JointPlan", report: Report) -> None:
    """Warn of widths that resolve the box, or that ask for more than the smooth prior resolves."""
    grid, options = plan.grid, plan.options
    for message in (
        _volume_warning(grid, plan.smallest_box, options),
        resolution_warning(plan.statements, grid, options.ordering, plan.settings["threshold"]),
    ):
        if report and message:
            report(message)


def _volume_warning(grid: Grid, L: float, options: Options) -> str | None:
    """Word the warning about such widths, if there are any."""
    if not too_narrow(eps := grid.eps.values, L, options).any():
        return None
    if options.Delta is not None:
        return (
            "The data come from a box, where ρ has levels and is not smooth. Allow for that with "
            "box=True and a `p_wave` in the `shape`. Or leave `Delta` and `shape` out, and use "
            f"eps ≥ {_SMALLEST_EPS_L / L:.3g}."
        )
    return (
        f"εL is not well above 1: it is {eps[eps > 0].min() * L:.2g} at the smallest eps, so the "
        "smearing may resolve the finite volume's levels. Near and above threshold, use "
        f"eps ≥ {_SMALLEST_EPS_L / L:.3g} or compare volumes."
    )


def at_zero_spacing(goal: Goal) -> Goal:
    """Return a goal's limit a → 0: `lattice_cauchy` becomes `cauchy`, and any other is its own."""
    if isinstance(goal, Smearing) and type(goal.kernel) is LatticeCauchy:
        return replace(goal, kernel=as_kernel("cauchy"))
    return goal


def quantity_of_goal(goal: Goal, targets: Sequence[Target], E: float, E_th: float) -> Quantity:
    """Say what a goal measures, from the targets of its cases. `E` must lie above threshold."""
    is_step = stays_bounded(targets[0], E, E_th) if isinstance(goal, Smearing) else None
    if (limit := at_zero_spacing(goal)) is not goal:
        targets = [limit.target({})]
    with one_blas_thread():
        falls = [fall_of(x, np.array([E]), np.array([E / 4])).ravel() for x in targets]
    falls_as = np.min(falls, axis=0).round(2).tolist()
    return Quantity(**goal.recorded(), eps_step=is_step, falls_as=falls_as)


def recipe_of_weight(goal: Weighting, arguments: dict[str, xr.Variable]) -> dict[str, Any]:
    named = " ".join(name for name in arguments if name != UNIT)
    return {"from_plugin": goal.from_plugin, "named_coordinates": named or None}


def without_grid(result: xr.Dataset) -> xr.Dataset:
    """Drop the single E and ε at which an integral is computed, since they mean nothing."""
    return result.isel(E=0, eps=0, drop=True).drop_vars("known_limit", errors="ignore")
