"""Finds out what each point of a result is, whatever has been selected, masked or joined."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.model import LATTICE_ERRORS
from spectralx.estimate.origin import NAMES, SEGMENTS
from spectralx.results.entries import LOWEST_SERIAL, SERIAL, SERIALS, Entry, attached_to
from spectralx.results.old_formats import record_from_attrs
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record

#: Labels that only an analysis can give. Where a point has none, another's is not its own.
_FROM_ANALYSIS = {
    *("known", "weight_table", "period", "parity", "E_th", "E_max", "alpha"),
    *("smeared_threshold", "first_threshold"),
    *NAMES,
    "exact_covariance",
    SEGMENTS,
    *LATTICE_ERRORS,
}
#: Those that later steps need, and which come back if a selection has dropped them.
_NEEDED = {"threshold", "a", "ensemble", *_FROM_ANALYSIS} - set(NAMES)
#: Those that an analysis gives `units`. Without these, the user has assigned them since.
_WITH_UNITS = {"E", "eps", "threshold"}
_ENDS = ("E_lowest", "E_highest")


@dataclass(frozen=True)
class Patchwork:
    """The distinct records of some points, and the number of each point's. It is NaN if masked."""

    records: Sequence[Record]
    number: xr.Variable

    @classmethod
    def of(cls, record: Record) -> "Patchwork":
        return cls([record], xr.Variable((), 0.0))

    @classmethod
    def pointwise(cls, step: Callable[..., Record], *inputs: "Patchwork") -> "Patchwork":
        """`step` makes each point's record from those that the inputs have there."""
        sizes = {dim: size for x in inputs for dim, size in x.number.sizes.items()}
        rows = np.stack([x.number.set_dims(sizes).values.ravel() for x in inputs], axis=-1)
        masked = np.isnan(rows).any(axis=-1)
        rows[masked] = np.nan_to_num(rows[masked.argmin()])
        distinct, number = np.unique(rows.astype(int), axis=0, return_inverse=True)
        records = [
            step(*(x.records[i] for x, i in zip(inputs, row, strict=True))) for row in distinct
        ]
        return cls(records, xr.Variable(tuple(sizes), number.reshape(tuple(sizes.values()))))

    def along(self, dim: Hashable | None) -> list["Patchwork"]:
        """One for each position; or itself alone, if the records do not vary along `dim`."""
        if dim not in self.number.dims:
            return [self]
        positions = range(self.number.sizes[dim])
        return [Patchwork(self.records, self.number.isel({dim: i})) for i in positions]


class Ledger:
    """The entries behind a result's points.

    It has none if the result is of an old format, or if its serial numbers are not `legible`.
    The attrs must then do.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.serial = result, result.variables.get(SERIAL, xr.Variable((), np.nan))
        self.attached, self.legible = attached_to(self.serial), True
        self.entries: list[Entry] = []
        #: The labels that were mended, although the user may have assigned them.
        self.ambiguous: list[str] = []
        lowest, highest = _ends(self.serial)
        self.altered = bool(lowest < LOWEST_SERIAL or highest > LOWEST_SERIAL + 2 * SERIALS)
        while lowest <= highest:
            entry = next((x for x in self.attached if x.first <= lowest < x.end), None)
            if not (entry := entry or Entry.explaining(lowest)):
                self.entries, self.legible = [], False
                return
            self.entries.append(entry)
            lowest = np.inf if highest < entry.end else self._next_after(entry)
        self.entries = self.entries or self.attached[:1]  # if all points are masked

    def _next_after(self, entry: Entry) -> float:
        return self._in_order[0][np.searchsorted(self._in_order[0], entry.end)]

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The serial numbers, and their positions."""
        serials = self.serial.values.ravel()
        positions = np.argsort(serials)
        return serials[positions], positions

    def looked_up(self, table_of: Callable[[Entry], xr.Variable]) -> xr.Variable:
        """At each point, the number in its entry's table; along the dimensions where it varies."""
        (serials, positions), numbers = self._in_order, np.full(self.serial.size, np.nan)
        for entry in self.entries:
            its_points = slice(*np.searchsorted(serials, [entry.first, entry.end]))
            table = table_of(entry).set_dims(entry.sizes).values
            numbers[positions[its_points]] = table.flat[
                (serials[its_points] - entry.first).astype(int)
            ]
        return collapsed(xr.Variable(self.serial.dims, numbers.reshape(self.serial.shape)))

    def recorded(self, *names: str) -> xr.Variable:
        """At each point, the first of these numeric labels that its entry has; or else NaN."""

        def table(entry: Entry) -> xr.Variable:
            tables = entry.labels | entry.hidden
            return next((tables[x] for x in names if x in tables), xr.Variable((), np.nan))

        return self.looked_up(table)

    @cached_property
    def patchwork(self) -> Patchwork:
        if not self.entries:
            return Patchwork.of(record_from_attrs(self.result))
        distinct = {repr(x): x for entry in self.entries for x in entry.records}
        if len(distinct) == 1:
            return Patchwork.of(self.entries[0].records[0])
        number_of = {text: i for i, text in enumerate(distinct)}

        def numbers(entry: Entry) -> xr.Variable:
            overall = np.array([number_of[repr(x)] for x in entry.records])
            return entry.record_numbers.copy(data=overall[entry.record_numbers.values])

        number, records = self.looked_up(numbers), list(distinct.values())
        in_use = np.unique(number.values[~np.isnan(number.values)]).astype(int)
        renumbered = number.copy(data=np.searchsorted(in_use, number.values)).where(
            number.notnull()
        )
        return Patchwork([records[i] for i in in_use] or records[:1], renumbered)

    def with_true_labels(self) -> xr.Dataset:
        """`xr.concat(..., compat="override")` gives all points the first operand's labels."""
        if not self.entries:
            return self.result
        result, recorded = self.result, {name for entry in self.entries for name in entry.labels}
        present = {
            k for k, x in result.coords.variables.items() if set(x.dims) <= {*self.serial.dims}
        }
        of_others = {name for entry in self.attached for name in entry.labels} or _FROM_ANALYSIS
        wanted = (recorded & (present | _NEEDED - set(result.coords))) - set(result.dims)
        mended = {name: self._true_label(str(name)) for name in sorted(wanted, key=str)}
        result = result.drop_vars((of_others & present) - recorded - set(result.dims))
        return result.assign_coords({name: x for name, x in mended.items() if x is not None})

    def _true_label(self, name: str) -> xr.Variable | None:
        """None if the result has it already. A value that no entry has is the user's, and stays."""
        present, absent = self.result.coords.variables.get(name), xr.Variable((), None)
        if present is not None and name in _WITH_UNITS and "units" not in present.attrs:
            return self._assigned_threshold(present) if name == "threshold" else None
        tables = [x.labels.get(name, absent) for x in dict.fromkeys(self.entries + self.attached)]
        if present is not None and len(tables) == 1 and set(tables[0].dims) <= set(present.dims):
            return None
        values = pd.Index([x for y in tables for x in y.values.ravel().tolist()], object).unique()
        if present is not None and len(values) == 1 and self.attached:
            return None

        def numbered(label: xr.Variable) -> xr.Variable:
            numbers = values.get_indexer(pd.Index(label.values.ravel().tolist(), object))
            return xr.Variable(label.dims, numbers.reshape(label.shape))

        true = self.looked_up(lambda entry: numbered(entry.labels.get(name, absent)))
        if present is not None:
            given = numbered(present)
            if not ((given != true) & true.notnull() & ((given >= 0) | (not self.attached))).any():
                return None
            if name in ("k", "channel") and self.entries == self.attached[:1]:
                self.ambiguous.append(name)
        blank: Any = "" if any(isinstance(x, str) for x in values) else np.nan
        choices = np.array([blank if x is None else x for x in values])
        chosen = choices[true.fillna(np.nanmin(true.values)).values.astype(int)]
        return xr.Variable(true.dims, chosen, None if present is None else present.attrs)

    def _assigned_threshold(self, assigned: xr.Variable) -> xr.Variable | None:
        """It may have been meant for a join's first operand alone, so it cannot raise another's."""
        if all(entry in self.attached for entry in self.entries):
            return None
        of_others = self.looked_up(
            lambda entry: (entry.labels if entry not in self.attached else {}).get(
                "threshold", xr.Variable((), np.nan)
            )
        )
        return assigned.where(~(of_others < assigned), of_others)


def patchwork_of(result: xr.Dataset) -> Patchwork:
    return Ledger(result).patchwork


def record_of(result: xr.Dataset) -> Record:
    """What holds for all of its points. `pieces.by_piece` is for steps that need more."""
    return Record.joined(patchwork_of(result).records)


def quantity_of(result: xr.Dataset) -> Quantity:
    return record_of(result).quantity


def with_dropped_grid(result: xr.Dataset) -> xr.Dataset:
    """With the E and eps that a selection has dropped. Sums need them gone, but draws need them."""
    ledger = Ledger(result)
    for name in ("E", "eps") if ledger.entries else ():
        if name not in result.coords and all(name in entry.labels for entry in ledger.entries):
            result = result.assign_coords({name: ledger.recorded(name)})
    return result


def energies_behind(result: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """The lowest and the highest E on which each point rests. H(0.1) - H(0.7) has two."""
    ledger = Ledger(result)
    label = result.variables.get("E", xr.Variable((), np.nan)).to_base_variable()
    hidden = any(_ENDS[0] in entry.hidden for entry in ledger.entries)
    if not (hidden or (ledger.entries and "E" not in result.coords)):
        return label, label
    return ledger.recorded(_ENDS[0], "E"), ledger.recorded(_ENDS[1], "E")


def resting_on(
    result: xr.Dataset | xr.DataArray, ranges: Sequence[tuple[xr.Variable, xr.Variable]]
) -> dict[str, xr.Variable]:
    """What the entry of `result` must hold, if its points rest on all these ranges of E."""
    label = result.coords.variables.get("E", xr.Variable((), np.nan)).to_base_variable()
    if all(end.broadcast_equals(label) for ends in ranges for end in ends):
        return {}
    hidden = {}
    for name, extreme, ends in zip(
        _ENDS, (np.fmin, np.fmax), zip(*ranges, strict=True), strict=True
    ):
        end: Any = reduce(extreme, ends)  # type: ignore[arg-type]
        lost = [dim for dim in end.dims if dim not in result.dims]
        hidden[name] = collapsed(end.reduce(extreme.reduce, lost) if lost else end)
    return hidden


def collapsed(variable: xr.Variable, dims: Iterable[Hashable] | None = None) -> xr.Variable:
    """Without those of these dimensions along which it is constant, wherever it is not NaN."""
    for dim in [d for d in variable.dims if variable.size and (dims is None or d in dims)]:
        axis, others = variable.get_axis_num(dim), [d for d in variable.dims if d != dim]
        highest = np.fmax.reduce(variable.values, axis)
        if np.array_equal(highest, np.fmin.reduce(variable.values, axis), equal_nan=True):
            variable = xr.Variable(others, highest, variable.attrs)
    return variable


def _ends(serial: xr.Variable) -> tuple[float, float]:
    """NaN if there are no points, or if all are masked."""
    if not serial.size:
        return np.nan, np.nan
    if serial.chunks:
        return float(serial.min()), float(serial.max())
    return np.fmin.reduce(serial.values, None), np.fmax.reduce(serial.values, None)
