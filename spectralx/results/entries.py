"""What is written down when a result is made: its records and its labels, point by point.

Each point gets a serial number, which xarray carries along like any other number. The *entry* that
explains these numbers is a text in their attrs. A join keeps the first operand's attrs alone, so
the process remembers each entry that it has made or opened. An entry's serial numbers follow from
its text, so they can never lead to another.
"""

import bisect
import hashlib
import json
import math
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.results.record import Record

SERIAL = "serial_number"
#: float64 holds these exactly, and arithmetic on a whole result throws them out of this range.
LOWEST_SERIAL, SERIALS = 2**52, 2**46
MOST_IN_MEMORY = 2**22  # of a lazy result's serial numbers
_REMEMBERED: list[tuple[int, bytes]] = []  # each entry's first serial number and text, in order


@dataclass(frozen=True, eq=False)
class Entry:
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
        cls, result: xr.Dataset, records: Sequence[Record], hidden: Mapping[str, xr.Variable]
    ) -> "Entry":
        sizes = result["flags"].sizes
        labels = {
            name: x
            for name, x in result.coords.variables.items()
            if set(x.dims) <= set(sizes)
            and (name not in result.dims or name in ("E", "eps", "part", "k", "channel"))
            and (x.dtype.kind in "biufU" or all(isinstance(y, str) for y in x.values.flat))
        }
        content = {
            "sizes": [[str(dim), size] for dim, size in sizes.items()],
            "records": [record.as_plain() for record in records],
            "labels": _as_plain(labels),
            "hidden": _as_plain(hidden),
            "variables": sorted({SERIAL, *map(str, result.data_vars)}),
            "t": result["t"].values.tolist() if "t" in result.dims else [],
        }
        return cls.read(json.dumps(content, sort_keys=True, default=lambda x: x.tolist()))

    @staticmethod
    @lru_cache(maxsize=256)
    def read(text: str) -> "Entry":
        digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
        first = LOWEST_SERIAL + int.from_bytes(digest) % SERIALS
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
        place = bisect.bisect(_REMEMBERED, (first,))
        if place == len(_REMEMBERED) or _REMEMBERED[place][0] != first:
            bisect.insort(_REMEMBERED, (first, zlib.compress(text.encode(), 1)))
        return Entry(text, first, sizes, records, labels, hidden, variables, t)

    @classmethod
    def explaining(cls, serial: float) -> "Entry | None":
        """Among those that this process remembers."""
        place = bisect.bisect(_REMEMBERED, (serial + 1,)) - 1
        entry = cls.read(zlib.decompress(_REMEMBERED[place][1]).decode()) if place >= 0 else None
        return entry if entry and serial < entry.end else None

    @property
    def end(self) -> int:
        return self.first + math.prod(self.sizes.values())

    @property
    def record_numbers(self) -> xr.Variable:
        """Which of the records each point has."""
        return self.hidden.get("record", xr.Variable((), 0))

    def serial_numbers(self, like: xr.Variable) -> xr.Variable:
        """They are known at once, also where the points are lazy, unless they are too many."""
        arange: Any = np.arange if not like.chunks or like.size <= MOST_IN_MEMORY else da.arange
        serial, stride = xr.Variable((), float(self.first)), like.size
        for axis, (dim, size) in enumerate(like.sizes.items()):
            stride //= size
            chunks = {} if arange is np.arange else {"chunks": like.data.chunks[axis]}
            serial = serial + xr.Variable([dim], arange(size, **chunks) * float(stride))
        return xr.Variable(serial.dims, serial.data, attrs_for([self]))


class _Text(str):
    """Entries that this process remembers, as will one that unpickles them.

    So two of them never conflict: xarray may keep either when it combines their attrs.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Text) or super().__eq__(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remembered, (str(self),)


def _remembered(text: str) -> _Text:
    attached_to(xr.Variable((), 0, {"entries": text}))
    return _Text(text)


def attrs_for(entries: Sequence[Entry]) -> dict[str, str]:
    text = _Text("\n".join(entry.text for entry in entries))
    return {"long_name": "number of the point in the entries", "entries": text}


def attached_to(serial: xr.Variable) -> list[Entry]:
    return list(map(Entry.read, str(serial.attrs.get("entries", "")).splitlines()))


def _as_plain(variables: Mapping[Hashable, xr.Variable] | Mapping[str, xr.Variable]) -> dict:
    return {str(k): [list(map(str, x.dims)), x.values.tolist()] for k, x in variables.items()}
