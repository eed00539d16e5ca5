"""The text that MILC's spectrum codes write: one configuration, with YAML above each correlator."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.plugins import Reader
from spectralx.io.files import unpacked_head
from spectralx.io.reading.formats.text.cells import Lines, parse, read_lines


class MilcReader(Reader):
    name = "milc"

    def detect(self, path: Path, head: bytes) -> bool:
        head = unpacked_head(head).replace(b"\0", b"")  # as in UTF-16
        return b"---" in head and re.search(rb"[\r\n]correlator(_key)?: ", head) is not None

    def read(self, path: Path) -> dict[str, xr.DataArray]:
        """Read the correlators by key. A repeated key is another source on the configuration."""
        lines, sources = read_lines(path), defaultdict(list)
        facts: dict[str, str] = {}
        rows: list[int] = []
        for i, line in enumerate([*lines.content, "---"]):
            if line.lstrip()[0].isdigit():
                rows.append(i)
                continue
            if rows or (line.startswith("---") and "correlator" in facts):
                sources[_key(facts)].append(_block(lines, rows or [i - 1], facts))
                facts, rows = {k: x for k, x in facts.items() if "correlator" not in k}, []
            name, _, value = line.partition(":")
            facts[name.strip()] = value.strip().strip('"')
        if not sources:
            raise InputError("The file holds no correlator of MILC's. Check `format`.")
        if len({len(x) for x in sources.values()}) > 1:
            short = min(sources, key=lambda key: len(sources[key]))
            raise InputError(f"{short!r} has fewer sources than the others. Is the file truncated?")
        return {
            key: xr.DataArray(
                np.array(blocks), {"t": np.arange(blocks[0].size)}, ("source", "t")
            ).squeeze("source" if len(blocks) == 1 else [])
            for key, blocks in sources.items()
        }


def _key(facts: dict[str, str]) -> str:
    spelled = (
        x
        for k, x in facts.items()
        if k in ("correlator", "momentum") or k.endswith(("_label", "_mass"))
    )
    return facts.get("correlator_key") or "_".join(spelled)


def _block(lines: Lines, rows: list[int], facts: dict[str, str]) -> np.ndarray:
    extent = facts.get("lattice_size", "").rpartition(",")[2].strip()
    if extent.isdigit() and len(rows) != int(extent):
        raise lines.error(
            rows[-1],
            f"{_key(facts)!r} is truncated: the lattice has {extent} slices. Write it again.",
        )
    t, real, imag = parse(lines, rows, None, 3).numbers.T
    if (t != np.arange(t.size)).any():
        raise lines.error(rows[0], "the slices below do not count from t=0. Write the file again.")
    return real + 1j * imag if imag.any() else real
