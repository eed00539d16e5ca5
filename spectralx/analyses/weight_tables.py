"""The weight of an integral as a table, since a result can hold no code."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.matching import settings_for, threshold_for
from spectralx.correlators.gate import tabulate
from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.kernels.goals import UNIT, Weighting
from spectralx.interfaces.kernels.parameters import with_parameters
from spectralx.interfaces.kernels.piecewise import Piecewise
from spectralx.interfaces.options import Options
from spectralx.results.result import Result
from spectralx.solver.basis import NormedBasis
from spectralx.solver.quadrature import landmarks

TABLE = "weight_table"
# The table reaches below E_th, for an analysis with a lower one, and up to this in lattice units.
_BELOW, _HIGHEST = 0.75, 1e4


def tables_of(
    goal: Weighting,
    arguments: dict[str, xr.Variable],
    E_th: float,
    basis_for: Callable[[dict[str, Any]], NormedBasis],
) -> xr.Variable:
    """Tabulate each case's weight as text, along the dimensions on which `arguments` vary."""
    sizes = {dim: n for x in arguments.values() for dim, n in x.sizes.items()}
    texts = np.empty(tuple(sizes.values()), object)
    for index, at in tabulate(sizes, arguments).items():
        known_steps = landmarks(goal.target(at), basis_for(at)) / at[UNIT]
        table = Piecewise.of(
            partial(goal.values, at), _BELOW * E_th, _HIGHEST / at[UNIT], known_steps
        )
        texts[index] = table.to_text()
    return xr.Variable(tuple(sizes), texts)


def weight_of(result: Result) -> Weighting:
    """Return the weight that made a result: its plugin's, or else the table that it holds."""
    record, labels = result.record, result.dataset.coords
    name, parameters = str(record.quantity.integrand), record.quantity.parameters
    if name in registry.current().entries["weight"] and record.recipe.get("from_plugin"):
        return Weighting(
            with_parameters(registry.find("weight", name), json.loads(parameters or "{}"))
        )
    if TABLE not in labels:
        raise InputError(
            f"This result has lost its coordinate {TABLE!r}. Select without drop=True."
        )
    return Tabulated(
        _from_table,
        labels.variables[TABLE],
        name,
        record.recipe.get("named_coordinates", "").split(),
    )


@dataclass(frozen=True)
class Tabulated(Weighting):
    """A weight that is evaluated from its tables."""

    tables: xr.Variable
    original_name: str
    named: list[str]  # the coordinates that it took

    @property
    def name(self) -> str:
        return self.original_name

    def require_covering(self, options: Options, corr: xr.DataArray) -> None:
        """Refuse options under which the weight is needed where, or as, it was not tabulated."""
        threshold = threshold_for(corr, options.threshold)
        E_th = settings_for(corr, options, {})["E_th"]
        starts = [_parsed(text).edges[0] for text in self.tables.values.flat]
        has_moved = "threshold" in self.named and (threshold != label_of(corr, "threshold")).any()
        if has_moved or E_th.min() < min(starts):
            raise InputError("The result holds its weight only as a table, for its own threshold.")

    def arguments(self, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
        return super().arguments(data) | {"table": self.tables}


def _from_table(omega: np.ndarray, **named: str) -> np.ndarray:
    return _parsed(named["table"])(omega)


_parsed = lru_cache(maxsize=32)(Piecewise.from_text)
