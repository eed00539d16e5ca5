"""tmLQCD's `onlinemeas` files: three correlators of one configuration."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Table

#: By the number in the first column: the name, and the sign in C(T - t) = ±C(t).
_KINDS = {1: ("PP", 1), 2: ("PA", -1), 6: ("PV", -1)}
_START = rb"\s*1\s+1\s+0\s+\S+\s+[-+]?0(\.0*)?(e[-+]00)?\s*\n\s*1\s+1\s+1\s+\S+\s+\S+\s*\n"


class TmLqcd(sx.Reader):
    name = "tmlqcd"

    def detect(self, path: Path, head: bytes) -> bool:
        return re.match(_START, files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        """The columns are the kind, a 1, t, C(t) and C(T - t). t runs from 0 to T/2."""
        lines, table = files.lines(path), Table()
        rows = np.array([files.numbers(x, n, 5) for n, x in enumerate(lines, 1) if x.strip()])
        kinds = list(dict.fromkeys(rows[:, 0].astype(int))) if rows.size else []
        for kind in kinds:
            t, forward, backward = rows[rows[:, 0] == kind, 2:].T
            if kind not in _KINDS or (t != np.arange(t.size)).any():
                raise sx.InputError(
                    f"The rows that start with {kind} are not one of tmLQCD's online "
                    "correlators. If the file joins several configurations, read their own files."
                )
            if backward[-1] or t.size < 2:  # C(T/2) has no partner, and 0 stands for it
                raise files.truncated(f"line {len(lines)}")
            values = np.r_[forward, backward[-2:0:-1]]
            table.add({"kind": _KINDS[kind][0]}, values, f"line {len(lines)}")
        corr = table.correlator()
        parity = [_KINDS[kind][1] for kind in kinds]
        return corr.assign_coords(period=corr.sizes["t"], parity=("channel", parity))
