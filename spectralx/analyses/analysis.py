"""`Analysis`: a correlator or several, and all that is asked of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.assumption import options_stated_in
from spectralx.analyses.bounds import bounds
from spectralx.analyses.joint.data import CORRELATORS, JointData, joint_data_in
from spectralx.analyses.joint.smear import JOINT, reconstruct_jointly
from spectralx.analyses.known import known_of
from spectralx.analyses.lattices import Ensemble
from spectralx.analyses.plan import Goal, Report
from spectralx.analyses.smear import reconstruct, scan
from spectralx.analyses.standard import standard
from spectralx.analyses.uncertain_energy import with_error_of_E, with_its_error
from spectralx.analyses.weight_tables import Tabulated, weight_of
from spectralx.correlators.lattice_errors import powers_of_spacing, relative_scale_error
from spectralx.correlators.model import LATTICE_ERRORS
from spectralx.errors import InputError
from spectralx.estimate.inputs import as_input, has_error
from spectralx.execution.labelled import refused_where
from spectralx.interfaces.arguments import GIVEN_IN
from spectralx.interfaces.grid import POINTWISE, Grid
from spectralx.interfaces.kernels.goals import Smearing, Weighting, as_kernel
from spectralx.interfaces.options import OPTIONS, Options
from spectralx.interfaces.units import LATTICE, to_lattice
from spectralx.results.held import by_case, correlator_of
from spectralx.results.record import KINDS
from spectralx.results.result import Result
from spectralx.results.variables import ASSUMPTION, CORRELATOR_ID, SETTINGS
from spectralx.solver.positivity.region import Level
from spectralx.solver.ridge.profile import interpolated

# In the result's errors. A profile that was a function is held only as a coarse table.
_REPRODUCED, _REPRODUCED_FROM_TABLE = 0.02, 1.0
_NOT_REPRODUCED = (
    "Computed again from what it holds, this result comes out otherwise. If its kernel, weight or "
    "basis is your own, pass that kernel as `kernel=`, or register it under a name of its own. If "
    "results were joined or relabelled, use them as they were before."
)
_REPEATABLE = ("smear", "density", "integral", "standard", "bounds", JOINT)


class NotRepeatable(InputError):
    """The result does not hold all that made it."""


@dataclass(frozen=True)
class Analysis:
    """One call that leads from data to a result.

    Attributes:
        data: A correlator, or those of several ensembles.
        options: Those of `smear`.
        E: The energies, which may have an error.
        eps: The widths.
        weight: That of an integral, which then needs no E, no ε and no kernel.
        density: Whether to take Im K/π alone.
        method: "hlt", or "standard" for the sum over time slices, or "scan" for all λ.
        level: The confidence of bounds, which then take the place of an estimate.
        selection: The points to return: a position for a scalar `E` or `eps`, and those of `part`.
    """

    data: Any
    options: Options
    E: Any = 0
    eps: Any = 0
    weight: Weighting | None = None
    density: bool = False
    method: str = "hlt"
    level: Level | None = None
    selection: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, **replaced: Any) -> "Analysis":
        """Rebuild the analysis behind one call's result; for a limit ε → 0, behind its input.

        It refuses unless that gives the result again. A lazy one does so once it is computed.

        Args:
            result: It must hold its correlator.
            **replaced: A `kernel` or a `weight` in place of its own, which may be lost.
        """
        result.require_identity()
        name, quantity = result.record.history[0].name, result.quantity
        is_held = "correlator" in result.dataset or CORRELATORS in result.dataset
        if result.records.records[1:] or not (name in _REPEATABLE and result.recipe and is_held):
            raise NotRepeatable(
                "Only a result of smear, density, integral, standard or bounds can be computed "
                "again, and only with the correlator that it holds."
            )
        if result.has_lost_slices:
            raise NotRepeatable('This result has lost time slices. Give xr.align exclude="t".')
        try:
            goal = _goal_of(result)
        except InputError:
            if not replaced:
                raise
            goal = {}
        analysis = cls(
            joint_data_in(result) if name == JOINT else correlator_of(result),
            _options_of(result),
            density=quantity.is_density,
            method="standard" if name == "standard" else "hlt",
            level=Level(result.recipe["confidence"], bool(result.recipe["simultaneous"]))
            if name == "bounds"
            else None,
            **_grid_of(result),
        ).changed(**goal)
        can_check = name != "bounds" and (goal or not replaced)
        return (analysis._checked_against(result) if can_check else analysis).changed(**replaced)

    @property
    def is_joint(self) -> bool:
        return isinstance(self.data, JointData)

    @property
    def correlators(self) -> dict[str, xr.DataArray]:
        """By their ensembles' names. A single one has an empty name."""
        return {x.name: x.content for x in self.data.members} if self.is_joint else {"": self.data}

    @property
    def goal(self) -> Goal:
        if self.weight and self.options.kernel not in (Options.kernel, None):
            raise InputError("An integral has its weight in place of a `kernel`. Leave that out.")
        return self.weight or Smearing(as_kernel(self.options.kernel), self.density)

    def changed(self, **changes: Any) -> "Analysis":
        """Return the analysis with other options, or with other values of its own attributes."""
        attributes = {x.name: changes.pop(x.name) for x in fields(self) if x.name in changes}
        selection = {dim: x for dim, x in self.selection.items() if dim not in attributes}
        if changes.get("Delta", 0) is None:  # the others have no meaning without it
            changes = {"shape": None, "box": False} | changes
        options = replace(self.options, **changes)
        return replace(replace(self, selection=selection, options=options), **attributes)

    def run(self, report: Report = None, **changes: Any) -> Result:
        """Compute the result, with these changes. `report` gets each warning."""
        analysis = self.changed(**changes) if changes else self
        dataset = analysis._computed(analysis.grid, report)
        if has_error(analysis.E):
            dataset = analysis._with_error_of_E(Result(dataset))
        return Result(dataset.isel(analysis.selection, missing_dims="ignore"))

    @property
    def grid(self) -> Grid:
        """The points, at the central value of E."""
        if has_error(self.eps):
            raise InputError("`eps` is your choice, and has no error. Give its `.value`.")
        if isinstance(self.E, list | tuple) and any(map(has_error, self.E)):
            raise InputError(
                "A list of energies with errors would lose those. Multiply an input by a "
                'DataArray, as in M * xr.DataArray([0.3, 0.4], dims="x").'
            )
        labels = self.data.labels() if self.is_joint else self.data
        eps = None if self.method == "standard" else self.eps
        grid = Grid.of(_central(self.E), eps, labels)
        if self.is_joint and self.data.shared in grid.dims:
            raise InputError(f"At a = 0 there is no {self.data.shared!r}. Give all the same E.")
        return grid

    def _computed(self, grid: Grid, report: Report) -> xr.Dataset:
        data, options = self.data, self.options
        if self.method == "standard":
            t_max = options.t_range and options.t_range[1]
            return standard(data, grid, options.threshold, options.ordering, t_max, report)
        if self.method == "scan":
            return scan(data, self.goal, grid, options, None)
        if self.level:
            return bounds(data, self.goal, grid, options, self.level, report)
        solve = reconstruct_jointly if self.is_joint else reconstruct
        return solve(data, self.goal, grid, options, report)

    def _with_error_of_E(self, central: Result) -> xr.Dataset:
        moved = self.on_exact_lattices() if not self.level else self
        if isinstance(self.options.lam, xr.DataArray):  # its labels along E would no longer match
            moved = moved.changed(lam=xr.DataArray(central.dataset.variables["lam"]))
        return with_error_of_E(
            central,
            as_input("E", self.E),
            grid_at=lambda E: replace(self, E=E).grid,
            computed_on=partial(moved._computed, report=None),
        )

    def each_alone(self) -> list[Ensemble[Result]]:
        """Run it on each of its ensembles alone, in GeV and for the continuum's kernel."""
        results = ((x, self.run(data=self.data.alone(x))) for x in self.data.members)
        return [replace(x, content=result, points=result.points) for x, result in results]

    def with_correlators(self, change: Callable[[xr.DataArray], xr.DataArray]) -> "Analysis":
        """Return the analysis of correlators that were changed by this function."""
        if not self.is_joint:
            return replace(self, data=change(self.data))
        members = [replace(x, content=change(x.content)) for x in self.data.members]
        return replace(self, data=replace(self.data, members=members))

    def on_exact_lattices(self) -> "Analysis":
        """Leave out the errors of the scale, of the normalisation and of E, for one ensemble.

        They do not change its value, as they do that of several.
        """
        if self.is_joint:
            return self
        data = self.data.drop_vars(LATTICE_ERRORS, errors="ignore")
        return replace(self, data=data, E=_central(self.E))

    def require_movable_weight(self) -> None:
        """Refuse a weight's table, if a spacing with an error moves a coordinate that it names."""
        for corr in self.correlators.values():
            named = self.weight.named if isinstance(self.weight, Tabulated) else ()
            if relative_scale_error(corr) is not None and powers_of_spacing(corr).keys() & named:
                raise NotRepeatable("An archive holds no code for this weight.")

    def _checked_against(self, result: Result) -> "Analysis":
        """Return it with data that refuse unless they give this result."""
        again = self.on_exact_lattices().run()
        value, variables = result.estimate.value, result.dataset.variables
        if result.quantity.extrapolated:  # it has no smeared values, so its correlator must vouch
            own_id = again.dataset.variables[CORRELATOR_ID]
            wrong = (variables.get(CORRELATOR_ID, own_id) != own_id) & value.notnull()
        else:
            tolerance = _REPRODUCED_FROM_TABLE if callable(self.options.profile) else _REPRODUCED
            allowed = tolerance * variables["error"] + 1e-12 * abs(value)
            wrong = abs(again.estimate.value - value) > allowed
        zero = refused_where(wrong, _NOT_REPRODUCED).sum()
        if not zero.chunks:
            return self
        return self.with_correlators(lambda corr: corr.copy(data=(corr.variable + zero).data))


def _goal_of(result: Result) -> dict[str, Any]:
    """Return the weight or the kernel that made a result, as a change of an `Analysis`."""
    if result.quantity.integrand:
        return {"weight": weight_of(result)}
    return {"kernel": result.required_kernel()} if result.quantity.kernel else {}


def _grid_of(result: Result) -> dict[str, Any]:
    """Return the true E and ε of a result, and the selection that gives its shape."""
    parts = result.label("part")
    selection: dict[str, Any] = {}
    if "part" in result.points.coords and result.quantity.has_parts:
        selection["part"] = (parts == "imag").values.astype(int)
    quantity, points = result.quantity, result.points
    grid: dict[str, Any] = {"selection": selection}
    for name in () if quantity.integrand else ("E", "eps")[: 1 + bool(quantity.kernel)]:
        true, label = result.grid[name], result.label(name)
        is_fixed = name in (quantity.in_lattice_units or "").split()
        is_pointwise = name in quantity.pointwise_axes
        attrs: dict[str, Any] = {GIVEN_IN: LATTICE} if is_fixed else {}
        if name == "eps" and quantity.extrapolated:
            true = xr.Variable(name, np.asarray(result.recipe[name]))
        elif true.isnull().all() or ({*true.dims} - {name} and not is_pointwise):
            raise NotRepeatable("This result has lost its E or eps. Select without drop=True.")
        elif name in points.dims:
            true = true.set_dims({name: points.sizes[name]})
        elif is_pointwise and label.isnull().any():
            raise NotRepeatable(
                f"Some points have no {name}, as after an outer join or `reindex`. Redo the parts."
            )
        elif is_pointwise:
            true, attrs = true.set_dims({**label.sizes, **true.sizes}), attrs | {POINTWISE: True}
        else:
            selection[name] = 0
        labels = {
            dim: points[dim].variable for dim in {*true.dims} - {name} if dim in points.coords
        }
        grid[name] = xr.DataArray(true.values, labels, true.dims, attrs=attrs)
    return grid | ({"E": with_its_error(grid["E"], result)} if "E" in grid else {})


def _central(E: Any) -> Any:
    """Return energies without any error that they have."""
    return as_input("E", E).value if has_error(E) else E


def _options_of(result: Result) -> Options:
    """Rebuild the options: the recipe has the words among them, and the Dataset has the arrays."""
    dataset, quantity = result.dataset, result.quantity
    options: dict[str, Any] = {"ordering": quantity.ordering or "second"}
    if result.record.history[0].name == "standard":
        return Options(**options)
    words = {name: result.recipe[name] for name in OPTIONS if name in result.recipe}
    as_arrays = {"lam": "fixed", "covariance": "matrix", "profile": "function"}
    arrays = [name for name, word in as_arrays.items() if words.get(name) == word]
    settings = ["threshold", *SETTINGS[: 2 if result.kind == JOINT else None]]
    stated = [ASSUMPTION] * ("Delta" in words)
    if lost := [name for name in (*arrays, *settings, *stated) if name not in dataset.variables]:
        raise NotRepeatable(
            f"This result does not hold its `{lost[0]}`. Use what it was made from."
        )
    options |= {"profile": "flat"} | words | {x: by_case(dataset, x) for x in (*settings, *arrays)}
    options |= options_stated_in(dataset) if stated else {}
    if "profile" in arrays:
        table = dataset.isel({dim: 0 for dim in dataset["profile"].dims if dim != "bin"})
        omega = table["profile_omega"] * to_lattice(table)
        options["profile"] = interpolated(omega.values, table["profile"].values)
    t = dataset["t"].values
    options |= {
        "known": known_of(dataset),
        "basis": quantity.basis or Options.basis,
        "oscillating": bool(quantity.oscillating),
        "t_range": None if t[0] else (0, int(t[-1])),
        "precision": "auto",
        "chunks": "auto" if dataset[KINDS[result.kind].main[0]].chunks else None,
    }
    if result.kind == JOINT:
        members = joint_data_in(result).members
        options["t_range"] = {x.name: x.content["t"].values[[0, -1]] for x in members}
    return Options(**options)
