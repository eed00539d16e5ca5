"""What is written down when a result is made: its records and its labels, point by point.

Each point gets a serial number, which xarray carries along like any other number. The *entry* that
explains these numbers is a line of their legend.
"""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.results.legend import hashed, with_legend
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
        labels = {
            name: x
            for name, x in result.coords.variables.items()
            if set(x.dims) <= set(sizes)
            and (name not in result.dims or name in ("E", "eps", "part", "k", "channel"))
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
