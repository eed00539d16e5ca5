"""Options of an extrapolator that have errors, such as a resonance's mass.

The limit is taken at their central values, and again at the nodes of each unknown in them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.inputs import Uncertain, as_input, has_error, quoted_by
from spectralx.estimate.origin import require_same_samples
from spectralx.estimate.segments import SAME_SAMPLES
from spectralx.estimate.shifts import NODE, NODES, Shifts, Unknown, in_quadrature
from spectralx.interfaces.arguments import along
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.notation import with_error
from spectralx.results.budget import STATISTICS
from spectralx.results.result import Result
from spectralx.steps.widths.fitting import mapped


@dataclass(frozen=True)
class _Option:
    """One option that has an error."""

    given: Uncertain
    #: Of a fitted one: the unknown that stands for its samples, and those in units of their spread.
    statistics: Unknown | None = None
    pulls: xr.DataArray | None = None

    def at(self, unknown: Unknown | None, node: int) -> Any:
        value, changes = self.given.value, self.given.shifts.by_unknown
        if unknown and unknown in changes:
            moved = value.variable + changes[unknown].isel({NODE: node})
            # A mass or a width that is not negative does not become so.
            moved = moved.where((moved >= 0) | (value.variable < 0), 0)
            value = value.copy(data=moved.transpose(*value.dims).values)
        return value if value.ndim or value.attrs else value.item()


class UncertainOptions:
    """All options of one call, with those that have errors set apart."""

    def __init__(self, options: dict[str, Any], result: Result) -> None:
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

    def at(self, unknown: Unknown | None = None, node: int = 0) -> dict[str, Any]:
        """Return them as plain numbers: the central ones, or those at one node of one unknown."""
        return mapped(self._options, _Option, lambda option: option.at(unknown, node))

    def carried_to(
        self,
        limit: Estimate,
        central: xr.Variable,
        value_at: Callable[[Unknown, int], xr.Variable],
        further: Iterable[Unknown],
    ) -> Estimate:
        """Add their errors to a limit, and those of `further` unknowns that move its model.

        Its fit gives `central`, or `value_at` one node of one unknown.
        """
        changes, unknowns = {}, [x for y in self._uncertain for x in y.given.shifts.unknowns]
        for unknown in dict.fromkeys([*unknowns, *further]):
            moved = [value_at(unknown, node) for node in range(NODES.size)]
            # A point that loses its limit at a node is at the edge of a fit, not of its model.
            changes[unknown] = (xr.Variable.concat(moved, NODE) - central).fillna(0)
        for option in self._uncertain:
            if option.statistics and option.pulls is not None:
                change = Shifts({option.statistics: changes.pop(option.statistics)})
                slope = np.sign(change.slopes[option.statistics]) * in_quadrature(
                    change.lines.values()
                )
                samples = limit.labelled(limit.samples)
                pulls = xr.DataArray(along("M", option.pulls, samples, samples.dims))
                limit = Estimate.total(
                    [limit, Estimate.of_samples(pulls).linear(slope)], SAME_SAMPLES
                )
        return limit.with_errors(shifts=Shifts(changes))


def _fitted(given: xr.Dataset, result: Result, number: int) -> _Option:
    """Make an option of a fitted state's energy, or of any real result on the same samples."""
    state = Result.open_estimate(given).compute()
    estimate = state.estimate
    require_same_samples(
        result.estimate.labelled(result.estimate.samples), estimate.labelled(estimate.samples)
    )
    if state.holds_states:
        estimate = estimate.linear(
            label_of(estimate.labels, "parameter") == "energy", ["parameter"]
        )
    if estimate.value.sizes.get("state") == 1:
        estimate = estimate.linear(1.0, ["state"])
    value = estimate.labelled(estimate.value).reset_coords(drop=True)
    if value.isnull().any():
        raise InputError("The fit gives no state for some channels. Select the others, in both.")
    words = ", ".join(map(with_error, value.values.flat, estimate.error.values.flat))
    statistics = Unknown(STATISTICS, str(number))
    drawn = {Unknown(line, words): x.syst for line, x in estimate.biases.items() if x.syst.any()}
    shifts = estimate.shifts + Shifts.linear({statistics: estimate.stat} | drawn)
    pulls = (estimate.samples - estimate.value) / estimate.stat.where(estimate.stat > 0, np.inf)
    quoted = (f"the fitted energy {words}",)
    return _Option(
        Uncertain(value, shifts, quoted),
        statistics,
        estimate.labelled(pulls).reset_coords(drop=True),
    )
