"""Finds out what each point of a result is, whatever has been selected, masked or joined."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import xarray as xr

from spectralx.interfaces.dimensions import collapsed
from spectralx.results.entries import LOWEST_SERIAL, MOST_IN_MEMORY, SERIALS, Entry
from spectralx.results.legend import legend_in_attrs, legend_of
from spectralx.results.record import Patchwork, Record
from spectralx.results.variables import SERIAL


class Ledger:
    """The entries behind some serial numbers.

    Attributes:
        entries: Those that the points have. There are none without serial numbers, or if these
            are not `legible`.
        attached: Those in the attrs. After a join they are the first operand's.
        legible: Whether the legend explains all serial numbers.
        altered: Whether arithmetic has changed the serial numbers.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.serial = dataset.variables.get(SERIAL, xr.Variable((), np.nan))
        if self.serial.size <= MOST_IN_MEMORY:
            self.serial = self.serial.compute(scheduler="synchronous")
        self.attached = list(map(Entry.read, legend_in_attrs(self.serial)))
        self.entries: list[Entry] = []
        self.legible = True
        lowest, highest = _ends(self.serial)
        self.altered = bool(lowest < LOWEST_SERIAL or highest > LOWEST_SERIAL + 2 * SERIALS)
        while lowest <= highest:
            if not (entry := _explaining(lowest, self.attached) or _explaining(lowest, self._all)):
                self.entries, self.legible = [], False
                return
            self.entries.append(entry)
            lowest = np.inf if highest < entry.end else self._next_after(entry)
        self.entries = self.entries or self.attached[:1]  # if all points are masked

    @cached_property
    def _all(self) -> list[Entry]:
        known = {entry.text: entry for entry in self.attached}
        return [known.get(line) or Entry.read(line) for line in legend_of(self.serial)]

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The serial numbers in order, and their positions."""
        serials = self.serial.values.ravel()
        positions = np.argsort(serials, kind="stable")
        return serials[positions], positions

    def _next_after(self, entry: Entry) -> float:
        return self._in_order[0][np.searchsorted(self._in_order[0], entry.end)]

    def looked_up(self, table_of: Callable[[Entry], xr.Variable]) -> xr.Variable:
        """Return each point's number in its entry's table, along the dimensions where it varies."""
        (serials, positions), numbers = self._in_order, np.full(self.serial.size, np.nan)
        for entry in self.entries:
            points = slice(*np.searchsorted(serials, [entry.first, entry.end]))
            table = table_of(entry).set_dims(entry.sizes).values
            numbers[positions[points]] = table.flat[(serials[points] - entry.first).astype(int)]
        return collapsed(xr.Variable(self.serial.dims, numbers.reshape(self.serial.shape)))

    def recorded(self, *names: str) -> xr.Variable:
        """Return at each point the first of these numeric labels that its entry has, or NaN."""

        def table(entry: Entry) -> xr.Variable:
            tables = entry.labels | entry.hidden
            numeric = (tables[x] for x in names if x in tables and tables[x].dtype.kind in "iuf")
            return next(numeric, xr.Variable((), np.nan))

        return self.looked_up(table)

    @cached_property
    def records(self) -> Patchwork:
        """The record of each point. There must be entries."""
        distinct = {repr(x): x for entry in self.entries for x in entry.records}
        if len(distinct) == 1:
            return Patchwork.of(self.entries[0].records[0])
        records, number = list(distinct.values()), self.numbered(repr_of=lambda _, x: repr(x))
        in_use = np.unique(number.values[~np.isnan(number.values)]).astype(int)
        renumbered = number.copy(data=np.searchsorted(in_use, number.values))
        return Patchwork(
            [records[i] for i in in_use] or records[:1], renumbered.where(number.notnull())
        )

    def numbered(self, repr_of: Callable[[Entry, Record], str]) -> xr.Variable:
        """Number the points, with equal numbers where their entry and record give equal texts."""
        numbers: dict[str, int] = {}
        tables = {}
        for entry in self.entries:
            of_records = [
                numbers.setdefault(repr_of(entry, x), len(numbers)) for x in entry.records
            ]
            at_points = np.array(of_records)[entry.record_numbers.values]
            tables[entry] = entry.record_numbers.copy(data=at_points)
        return self.looked_up(tables.__getitem__) if len(numbers) > 1 else xr.Variable((), 0.0)


def _explaining(serial: float, entries: Iterable[Entry]) -> Entry | None:
    return next((entry for entry in entries if entry.first <= serial < entry.end), None)


def _ends(serial: xr.Variable) -> tuple[float, float]:
    """Return the lowest and the highest serial number; NaN if no point has one."""
    if not serial.size:
        return np.nan, np.nan
    if serial.chunks:
        return float(serial.min()), float(serial.max())
    return np.fmin.reduce(serial.values, None), np.fmax.reduce(serial.values, None)
