"""Options of an extrapolator that have errors, such as a resonance's mass.

The limit is taken at their central values, and again at the nodes of each random number in them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import held_shifts
from spectralx.errors import InputError
from spectralx.estimate.inputs import Uncertain, as_input, has_error, quoted_by
from spectralx.estimate.origin import require_same_samples
from spectralx.estimate.shifts import NODE, NODES, Shifts, named, size_of
from spectralx.results.dataset import from_samples
from spectralx.results.states import estimate_of
from spectralx.results.stored import drawn_errors
from spectralx.results.tables import with_error
from spectralx.steps.widths.fitting import mapped


@dataclass(frozen=True)
class _Option:
    given: Uncertain
    #: Of a fitted one: its samples less their mean, in units of its statistical error.
    pulls: xr.DataArray | None = None
    statistics: str | None = None  # the shift that stands for those

    def at(self, name: str, node: int) -> Any:
        value, changes = self.given.value, self.given.shifts.changes
        if name in changes:
            moved = value.variable + changes[name].isel({NODE: node})
            # A mass or a width that is not negative does not become so.
            moved = moved.where((moved >= 0) | (value.variable < 0), 0)
            value = value.copy(data=moved.transpose(*value.dims).values)
        return value if value.ndim or value.attrs else value.item()


class UncertainOptions:
    def __init__(self, options: dict[str, Any], result: xr.Dataset) -> None:
        self._uncertain: list[_Option] = []

        def noted(given: Any) -> Any:
            if isinstance(given, xr.Dataset):
                self._uncertain.append(_fitted(given, result, len(self._uncertain)))
            elif has_error(given):
                self._uncertain.append(_Option(as_input("option", given)))
            else:
                return given
            return self._uncertain[-1]

        self._options = mapped(options, object, noted)

    @property
    def quoted(self) -> tuple[str, ...]:
        return quoted_by(x.given for x in self._uncertain)

    def at(self, name: str = "", node: int = 0) -> dict[str, Any]:
        """As plain numbers: the central ones, or those at one node of one random number."""
        return mapped(self._options, _Option, lambda option: option.at(name, node))

    def carried_to(
        self, limit: xr.Dataset, value_with: Callable[[dict[str, Any]], xr.Variable]
    ) -> tuple[xr.Dataset, Shifts]:
        """The limit, whose samples now follow any fitted option, and its shifts under the rest."""
        names = dict.fromkeys(name for x in self._uncertain for name in x.given.shifts.changes)
        changes = {}
        for name in names:
            moved = [value_with(self.at(name, node)) for node in range(NODES.size)]
            # A point that loses its limit at a node is at the edge of a fit, not of its model.
            change = (xr.Variable.concat(moved, NODE) - limit.variables["value"]).fillna(0)
            changes[name] = change.transpose(..., NODE)
        for option in self._uncertain:
            if option.pulls is not None and option.statistics:
                change = changes.pop(option.statistics)
                slope = np.sign(Shifts({"": change}).slopes[""]) * size_of(change)
                pulls = Uncertain(option.pulls).matched("M", limit, limit.dims)[0]
                samples = limit["samples"].copy(
                    data=(limit.variables["samples"] + slope * pulls).data
                )
                estimate = from_samples(samples)
                limit = limit.assign({x: estimate.variables[x] for x in ("samples", "stat")})
        return limit, Shifts(changes)


def _fitted(state: xr.Dataset, result: xr.Dataset, number: int) -> _Option:
    """The energy of a fitted state, or any other real result on the same samples."""
    estimate = estimate_of(state).compute()
    require_same_samples(result["samples"], estimate["samples"])
    estimate = estimate.sel(parameter="energy") if "energy" in state else estimate
    estimate = estimate.squeeze("state") if estimate.sizes.get("state") == 1 else estimate
    value, stat = (estimate[name].reset_coords(drop=True) for name in ("value", "stat"))
    if value.isnull().any():
        raise InputError("The fit gives no state for some channels. Select the others, in both.")
    statistics = named("statistics", number)
    drawn = {named(line, f"option {number}"): x for line, x in drawn_errors(estimate).items()}
    shifts = held_shifts(estimate) + Shifts.linear(
        {statistics: stat.variable} | {name: x for name, x in drawn.items() if x.any()}
    )
    words = ", ".join(map(with_error, value.values.flat, estimate["error"].values.flat))
    pulls = (estimate["samples"].reset_coords(drop=True) - value) / stat.where(stat > 0, np.inf)
    given = Uncertain(value.drop_attrs(), shifts, (f"the fitted energy {words}",))
    return _Option(given, pulls, statistics)
