"""Ties each point of a result to its record, whatever has been selected, masked or joined.

Each point gets a serial number, which xarray carries along like any other number. The *entry* that
explains these numbers is a line of their legend.
"""

import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.dimensions import collapsed
from spectralx.results.legend import hashed, legend_in_attrs, legend_of, with_legend
from spectralx.results.record import Patchwork, Record
from spectralx.results.variables import SERIAL

#: float64 holds these exactly, and arithmetic on a whole result throws them out of this range.
LOWEST_SERIAL, SERIALS = 2**52, 2**46
MOST_IN_MEMORY = 2**22  # of a lazy result's serial numbers, which then take 32 MB


@dataclass(frozen=True, eq=False)
class Entry:
    """All that one call has said of the points that it made."""

    text: str
    first: int  # serial number; the others count up from it, in the order of `sizes`
    sizes: dict[str, int]
    records: list[Record]
    #: The result's coordinates, and what it knows of each point beyond those, such as its record.
    labels: dict[str, xr.Variable]
    hidden: dict[str, xr.Variable]
    variables: list[str]
    t: list[int]

    @classmethod
    def write(
        cls, result: xr.Dataset, records: Patchwork, hidden: Mapping[str, xr.Variable]
    ) -> "Entry":
        """Write the entry of a new result."""
        if len(records.records) > 1:
            hidden = {"record": records.number.fillna(0).astype(int), **hidden}
        sizes = result["flags"].sizes
        noted_dims = (*records.records[0].quantity.grid_dims, "part", "k", "channel")
        labels = {
            name: x
            for name, x in result.coords.variables.items()
            if set(x.dims) <= set(sizes)
            and (name not in result.dims or name in noted_dims)
            and (x.dtype.kind in "biufU" or all(isinstance(y, str) for y in x.values.flat))
        }
        content = {
            "sizes": [[str(dim), size] for dim, size in sizes.items()],
            "records": [asdict(record) for record in records.records],
            "labels": _as_plain(labels),
            "hidden": _as_plain(hidden),
            "variables": sorted({SERIAL, *map(str, result.data_vars)}),
            "t": result["t"].values.tolist() if "t" in result.dims else [],
        }
        return cls.read(json.dumps(content, sort_keys=True, default=lambda x: x.tolist()))

    @staticmethod
    @lru_cache(maxsize=256)
    def read(text: str) -> "Entry":
        """Parse a line of the serial numbers' legend."""
        first = LOWEST_SERIAL + hashed(text) % SERIALS
        try:
            content = json.loads(text)
            records = list(map(Record.from_plain, content["records"]))
            labels, hidden = (
                {name: xr.Variable(*x) for name, x in content[part].items()}
                for part in ("labels", "hidden")
            )
            sizes, variables, t = dict(content["sizes"]), content["variables"], content["t"]
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("This result's record is damaged. Restore it from a copy.") from None
        return Entry(text, first, sizes, records, labels, hidden, variables, t)

    @property
    def end(self) -> int:
        """The serial number after its last."""
        return self.first + math.prod(self.sizes.values())

    @property
    def record_numbers(self) -> xr.Variable:
        """The position of each point's record among `records`."""
        return self.hidden.get("record", xr.Variable((), 0))

    def serial_numbers(self, like: xr.Variable) -> xr.Variable:
        """Number the points. The numbers of lazy points are in memory, unless they are too many."""
        arange: Any = np.arange if not like.chunks or like.size <= MOST_IN_MEMORY else da.arange
        serial, stride = xr.Variable((), float(self.first)), like.size
        for axis, (dim, size) in enumerate(like.sizes.items()):
            stride //= size
            chunks = {} if arange is np.arange else {"chunks": like.data.chunks[axis]}
            serial = serial + xr.Variable([dim], arange(size, **chunks) * float(stride))
        serial.attrs = {"long_name": "number of the point in the entries"}
        return with_legend(serial, [self.text])


def _as_plain(variables: Mapping[Hashable, xr.Variable] | Mapping[str, xr.Variable]) -> dict:
    return {str(k): [list(map(str, x.dims)), x.values.tolist()] for k, x in variables.items()}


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
