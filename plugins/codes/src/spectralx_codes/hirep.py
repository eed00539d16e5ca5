"""HiRep's logs, with one line for each meson on each configuration."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Configuration, Table

_CONFIGURATION = re.compile(r"\[\w+\]\[\d+\]Configuration from (?:\S*/)?(\S*?)n?(\d+)\s*")
#: A configuration's file is named by its run, and then by the lattice and its action.
_RUN = re.compile(r"(?P<stream>.*?)_?(?P<ensemble>\d+x\d+x\d+x\d+.*|)")
_MESON = re.compile(
    r"\[\w+\]\[\d+\]conf #(?P<count>\d+) mass=(?P<mass>\S+) (?P<kind>.*?) ?(?P<gamma>\S+?)"
    r"(?:_(?P<part>re|im))?(?: momentum\((?P<momentum>[-\d,]+)\))?=(?P<values>.*)"
)


class HiRep(sx.Reader):
    name = "hirep"

    def detect(self, path: Path, head: bytes) -> bool:
        return re.search(rb"(?m)^\[[A-Z_]+\]\[\d+\]", files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        parts: dict[tuple, dict[str, list]] = defaultdict(lambda: defaultdict(list))
        lines, ensembles = files.lines(path), set()
        config: Configuration | None = None
        for number, line in enumerate(lines, 1):
            if heading := _CONFIGURATION.fullmatch(line):
                run: Any = _RUN.fullmatch(heading[1])
                config = Configuration(int(heading[2]), run["stream"])
                ensembles.add(run["ensemble"])
            elif meson := _MESON.fullmatch(line):
                labels = (
                    meson["gamma"],
                    "_".join(meson["kind"].split()),
                    float(meson["mass"]),
                    meson["momentum"] or "0,0,0",
                )
                key = labels, config or Configuration(int(meson["count"]))
                parts[key][meson["part"] or "re"].append(files.numbers(meson["values"], number))
        if len(ensembles) > 1:
            raise sx.InputError(
                f"The log holds several ensembles: {', '.join(sorted(ensembles))}. Split it."
            )
        table = Table()
        for (labels, its_config), by_part in parts.items():
            real, imag = by_part["re"], by_part["im"] or [0 * x for x in by_part["re"]]
            if len(real) == len(imag) + 1 > 1 and np.array_equal(real[0], real[-1]):
                real = real[1:]  # a job ended between the parts, and was restarted
            if [x.size for x in real] != [x.size for x in imag]:
                raise files.truncated(f"line {len(lines)}, and {its_config} lacks a part")
            named: dict[str, Any] = dict(
                zip(("gamma", "smearing", "mass", "momentum"), labels, strict=True)
            )
            for x, y in zip(real, imag, strict=True):
                table.add(named, x + 1j * y, f"line {len(lines)}", its_config)
        return table.correlator()
