"""The one place where a file that no reader takes is told from a damaged one."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.io.files import unpacked_head
from spectralx.io.reading.formats.arrays import opened_hdf5
from spectralx.io.reading.formats.text.cells import is_number, read_lines, separator_of, split
from spectralx.io.reading.formats.text.preamble import find_preamble

#: How the text files of the lattice codes in plugins/codes begin, by the name of their reader.
_CODES = {
    "Chroma": rb"<(chroma|hadspec)>",
    "Hadrons": rb"(?s)<grid>.*<corr>",
    "HiRep": rb"(?m)^\[[A-Z_]+\]\[\d+\]",
    "nissa": rb"# Contraction of \S+ \^ \\dag|# m1=.*m2=.*\s+# [SPVATB]\d[SPVATB]\d\s",
    "sfcf": rb"(?s)\A\s*\[run\].*\[correlator\]",
    "LatAnalyze": rb"#L latan_begin",
    "sigmond": rb"Sigmond--(Bins|Samplings)File",
    "tmLQCD": rb"\A1  1  0  \S+  0\.0+e\+00\r?\n1  1  1  ",
}
_INSTALL = " The package spectralx-codes reads the lattice codes: `pip install ./plugins/codes`."
_SURVEYED = 500  # lines


def _is_installed(code: str) -> bool:
    return any(reader.name == code.lower() for reader in registry.every("reader"))


def _unknown(opening: str) -> InputError:
    return InputError(
        f"{opening} a format that no reader knows. Write one: `spectralx plugins` lists those that "
        f"are there.{_INSTALL * (not _is_installed('Chroma'))}"
    )


def refuse_known_code(code: str | None) -> None:
    """Refuse a known code's file that no plugin claimed: as numbers, it would be misread."""
    if code:
        odd = f' But it does not begin as those do. Copy it again, or try format="{code.lower()}".'
        raise InputError(
            f"This seems to be a file of {code}.{odd if _is_installed(code) else _INSTALL}"
        )


def code_of_text(head: bytes) -> str | None:
    head = unpacked_head(head)
    return next((code for code, start in _CODES.items() if re.search(start, head)), None)


def code_of_hdf5(path: Path) -> str | None:
    with opened_hdf5(path) as file:
        groups = map(file.get, islice(file, _SURVEYED))
        marks = {
            "sigmond": "Info/FIdentifier" in file,
            "LatAnalyze": any(map(_is_of_latanalyze, filter(None, groups))),
        }
    return next((code for code, is_marked in marks.items() if is_marked), None)


def _is_of_latanalyze(group: Any) -> bool:
    is_matrix = np.asarray(group.attrs.get("type", "")).dtype == np.int16 and hasattr(group, "keys")
    return "nSample" in group.attrs or (is_matrix and list(group) == ["data"])


def if_unknown(path: Path, head: bytes) -> InputError | None:
    """Return a refusal if a file that failed as a table is of an unknown format.

    Damage spoils a few lines, and a format many.
    """
    try:
        lines = read_lines(path)
    except InputError as error:
        binary = str(error).startswith("line 1: NUL") or _is_binary(unpacked_head(head))
        return _unknown("This is binary, in") if binary else None
    try:
        top = find_preamble(lines)
    except InputError:
        start, header = 0, None
    else:
        start, header = top.start, top.header
    surveyed = lines.content[start : start + _SURVEYED]
    foreign = sum(map(_is_no_row, surveyed))
    if header or foreign < max(3, len(surveyed) / 10):
        return None
    return _unknown("This text is no table of numbers, but")


def _is_binary(head: bytes) -> bool:
    """Return whether the bytes are binary, and not text that a crash has padded with NULs."""
    return b"\0" in head and re.search(rb"[\x01-\x08\x0e-\x19]", head[:256]) is not None


def _is_no_row(line: str) -> bool:
    """Return whether a line is unlike a row, which has numbers and at most a tag besides."""
    cells = split(line[:2000].replace("[", " ").replace("]", " "), separator_of(line[:2000]))
    words = [x for x in cells if not is_number(x) and re.search(r"[^\W\d]{2}|[<>={}]", x)]
    words = [x for x in words if x.lower().lstrip("+-") not in ("nan", "inf", "infinity")]
    return len(words) > 1 or len(words) == len(cells)
