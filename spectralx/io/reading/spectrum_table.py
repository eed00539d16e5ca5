"""A spectrum from a table of ω and the density."""

import os
import re

from spectralx.errors import InputError, warn
from spectralx.io.files import existing
from spectralx.io.reading.formats.text.cells import (
    Lines,
    is_number,
    parse,
    read_lines,
    separator_of,
    split,
)
from spectralx.io.reading.formats.text.preamble import names_above
from spectralx.spectra import Spectrum, table

_UNIT = r"(\s*[(\[].*|[_/ ]\(?[GM]eV.*)?"
_OMEGA = re.compile(rf"(?i)(omega|ω|w|e|energy|sqrt\W*s\)?){_UNIT}")
_DENSITY = re.compile(rf"(?i)((spectral.)?density|rho|ρ|r(had)?|spf|value){_UNIT}")
_WORD = re.compile(r"(?i)(?!(n/?a|nan|null|none|inf)$)[^\W\d]")


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    try:
        return _spectrum(read_lines(existing(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _spectrum(lines: Lines) -> Spectrum:
    start = _first_row(lines)
    separator = separator_of(lines.content[start])
    width = len(split(lines.content[start], separator))
    headers = (_named(names) for names, _ in names_above(lines, start) if len(names) == width)
    omega, density = next(filter(None, headers), (0, 1) if width == 2 else (None, None))
    if omega is None or density is None:
        raise lines.error(
            start, f"there are {width} columns. Name two of them omega and density, in a header."
        )
    others = sorted(set(range(width)) - {omega, density})
    numbers = parse(lines, range(start, len(lines.content)), separator, width, others).numbers
    if others:
        warn("Only omega and density are read. `known` needs no errors: the data correct it.")
    return table(numbers[:, omega], numbers[:, density])


def _first_row(lines: Lines) -> int:
    """Find the first row below titles and header. A damaged one counts, so it is refused."""
    for start, line in enumerate(lines.content):
        cells = split(line, separator_of(line))
        if not _WORD.match(cells[0]) or sum(map(is_number, cells)) > 1:
            return start
        if _named(cells) and start + 1 < len(lines.content):
            return start + 1
    raise lines.error(0, "no rows of numbers follow. Give ω and the density in each.")


def _named(names: list[str]) -> tuple[int, int] | None:
    """The columns of ω and the density. Of only two, one name is enough."""
    omega, density = (
        {c for c, x in enumerate(names) if y.fullmatch(x)} for y in (_OMEGA, _DENSITY)
    )
    if len(names) == 2 and all(re.fullmatch(rf"\w+{_UNIT}", x) for x in names):
        omega, density = omega or {0, 1} - density, density or {0, 1} - omega
    return (*omega, *density) if len(omega) == len(density) == 1 else None  # type: ignore[return-value]
