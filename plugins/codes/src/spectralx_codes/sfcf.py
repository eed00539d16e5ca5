"""sfcf's three layouts: a file for each configuration, for each correlator, or for each pair."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Configuration, Table


class Sfcf(sx.Reader):
    name = "sfcf"

    def detect(self, path: Path, head: bytes) -> bool:
        return re.match(rb"(?s)\s*\[run\].*gauge_name", files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        """Correlators from boundary to boundary have no t, and are left out."""
        table, lines = Table(t_start=1), files.lines(path)
        starts = [i for i, line in enumerate(lines) if line.startswith("[")]
        config = None
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            rows = [(i + 1, lines[i].strip()) for i in range(start + 1, end) if lines[i].strip()]
            facts = {
                key: ",".join(rest) for key, *rest in (x.split() for _, x in rows if x[0].isalpha())
            }
            if lines[start].strip() == "[run]":
                number = re.search(r"(\d+)\D*$", facts.get("gauge_name", ""))
                config = Configuration(int(number[1]) if number else start)
            elif "corr_t" in facts:
                slices = np.reshape(
                    [files.numbers(x, n, 3) for n, x in rows if x[0].isdigit()], (-1, 3)
                )
                if (slices[:, 0] != np.arange(1, len(slices) + 1)).any():
                    raise sx.InputError(
                        f"line {start + 1}: the slices below do not count from 1. Write it again."
                    )
                del facts["corr_t"]
                labels = {"kind": facts.pop("name", ""), **facts}
                table.add(labels, slices[:, 1:] @ [1, 1j], f"line {end}", config)
            elif "corr" not in facts:
                raise files.truncated(f"line {end}")
        return table.correlator()
