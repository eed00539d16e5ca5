"""`integral`: Σ_n A_n·weight(E_n). It is `smear` at a single point, which needs no E and no ε."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.bounds import bounds
from spectralx.analyses.options import Options
from spectralx.analyses.plan import Plan
from spectralx.analyses.smear import recipe_of, solved
from spectralx.correlators.gate import tabulate
from spectralx.errors import InputError, warn
from spectralx.interfaces import registry
from spectralx.interfaces.kernels.parameters import with_parameters
from spectralx.interfaces.kernels.piecewise import Piecewise
from spectralx.interfaces.kernels.weights import UNIT, Weighting, WeightLike
from spectralx.results.ledger import record_of
from spectralx.solver.basis import NormedBasis
from spectralx.solver.positivity.region import Level
from spectralx.solver.quadrature import landmarks

TABLE = "weight_table"
# The table reaches below E_th, for an analysis with a lower one, and up to this in lattice units.
_BELOW, _HIGHEST = 0.75, 1e4


def integral(
    corr: xr.DataArray,
    weight: WeightLike | Weighting,
    options: Options,
    report: Callable[[str], Any] | None = warn,
) -> xr.Dataset:
    goal = as_goal(weight, options)
    plan = Plan(corr, goal, 0, 0, options, {})
    result, lowest = solved(plan, corr, report), float(plan.settings["E_th"].min())
    tables = tables_of(goal, plan.arguments, lowest, lambda at: plan.case_with(at).basis)
    result = result.assign_coords({TABLE: tables})
    return plan.described(result, "integral", **recipe_of(plan))


def as_goal(weight: WeightLike | Weighting, options: Options) -> Weighting:
    if options.kernel != Options.kernel:
        raise InputError("An integral has its weight in place of a `kernel`. Leave that out.")
    return weight if isinstance(weight, Weighting) else Weighting.of(weight)


def integral_bounds(
    corr: xr.DataArray,
    weight: WeightLike | Weighting,
    options: Options,
    level: Level,
    report: Callable[[str], Any] | None = warn,
) -> xr.Dataset:
    goal = weight if isinstance(weight, Weighting) else Weighting.of(weight)
    return bounds(corr, goal, 0, 0, options, level, report)


def tables_of(
    goal: Weighting,
    arguments: dict[str, xr.Variable],
    E_th: float,
    basis_for: Callable[[dict[str, Any]], NormedBasis],
) -> xr.Variable:
    """The weight of each case as text, along the dimensions on which its `arguments` vary."""
    sizes = {dim: n for x in arguments.values() for dim, n in x.sizes.items()}
    texts = np.empty(tuple(sizes.values()), object)
    for index, at in tabulate(sizes, arguments).items():
        known_steps = landmarks(goal.target(at), basis_for(at)) / at[UNIT]
        table = Piecewise.of(
            partial(goal.values, at), _BELOW * E_th, _HIGHEST / at[UNIT], known_steps
        )
        texts[index] = table.to_text()
    return xr.Variable(tuple(sizes), texts)


def weight_of(result: xr.Dataset) -> Weighting:
    """The weight that made a result: its plugin's, or else the table that the result holds."""
    record = record_of(result)
    name, parameters = str(record.quantity.integrand), record.quantity.parameters
    if name in registry.current().entries["weight"] and record.recipe.get("from_plugin"):
        return Weighting(
            with_parameters(registry.find("weight", name), json.loads(parameters or "{}"))
        )
    if TABLE not in result.coords:
        raise InputError(
            f"This result has lost its coordinate {TABLE!r}. Select without drop=True."
        )
    return Tabulated(
        _from_table,
        result.variables[TABLE],
        name,
        record.recipe.get("named_coordinates", "").split(),
    )


@dataclass(frozen=True)
class Tabulated(Weighting):
    """A weight from its tables."""

    tables: xr.Variable
    original_name: str
    named: list[str]  # the coordinates that it took

    @property
    def name(self) -> str:
        return self.original_name

    def arguments(self, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
        return super().arguments(data) | {"table": self.tables}


def _from_table(omega: np.ndarray, **named: str) -> np.ndarray:
    return _parsed(named["table"])(omega)


_parsed = lru_cache(maxsize=32)(Piecewise.from_text)
