"""nissa's meson contractions on one configuration. A contraction that comes again is a hit."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Table

_CONTRACTION = r"# Contraction of (\S+) \^ \\dag and ([^\s,]+)"
_OLDER_START = rb"# *m1=.*m2=.*\s+(.*=.*\s+)?# *([A-Z]+ )?[SPVATB]\d[SPVATB]\d\s"
_SETTING = re.compile(r"\w+=[^\s,]+")


class Nissa(sx.Reader):
    name = "nissa"

    def detect(self, path: Path, head: bytes) -> bool:
        start = files.start(head)
        return any(re.search(x, start) for x in (_CONTRACTION.encode(), _OLDER_START))

    def read(self, path: Path) -> xr.DataArray:
        table, lines, width = Table(), files.lines(path), 0
        labels: dict[str, str] = {}
        rows: list[np.ndarray] = []
        seen: Counter[str] = Counter()
        for number, line in enumerate([*lines, "#"], 1):
            line = line.strip()
            if line.startswith("#"):
                if rows or "gamma" in labels:
                    table.add(labels, np.array([complex(*x) for x in rows]), f"line {number - 1}")
                if heading := re.match(_CONTRACTION, line):
                    labels = {"propagators": f"{heading[1]},{heading[2]}"}
                elif "=" in line:  # the older heading, as in m1=0.004 r1=0 , m2=0.02 r2=0
                    labels = {"propagators": ",".join(_SETTING.findall(line))}
                else:  # a name that comes again under one heading is another contraction
                    seen[gamma := line[1:].strip()] += 1
                    gamma += f" #{seen[gamma]}" * (seen[gamma] > 1)
                    labels = {"propagators": labels.get("propagators", ""), "gamma": gamma}
                if "gamma" not in labels:
                    seen.clear()
                rows = []
            elif "=" in line and "propagators" in labels and "gamma" not in labels:
                labels["propagators"] += "," + ",".join(_SETTING.findall(line))  # its second line
            elif line:
                width = width or min(len(line.split()), 2)  # some write Re or Im alone
                rows.append(files.numbers(line, number, width))
        return table.correlator()
