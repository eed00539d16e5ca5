"""A spectrum from a table of ω and the density."""

import os
import re

from spectralx.errors import InputError, warn
from spectralx.io.files import existing
from spectralx.io.reading.formats.text.cells import is_number, parse, separator_of, split
from spectralx.io.reading.formats.text.lines import Lines, read_lines
from spectralx.io.reading.formats.text.preamble import names_above
from spectralx.spectra import Spectrum, table

_NAMES = {
    "omega": re.compile(r"(?i)(omega|ω|w|e|energy|sqrt\W*s)(?![^\W_])"),
    "density": re.compile(r"(?i)(density|rho|ρ|r|value)(?![^\W_])(?!.*(err|unc|std|sigma))"),
}


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    try:
        return _spectrum(read_lines(existing(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _spectrum(lines: Lines) -> Spectrum:
    """A header may name the two columns. Without one there are two, and ω is the first."""
    cells = [split(line, separator_of(line)) for line in lines.content[:20]]
    start = next((i for i, x in enumerate(cells) if 2 * sum(map(is_number, x)) >= len(x)), 0)
    width, separator = len(cells[start]), separator_of(lines.content[start])
    columns = {0, 1} if width == 2 else set()
    omega, density = 0, 1
    for names in (x for x, _ in names_above(lines, start) if len(x) == width):
        named = [[c for c, x in enumerate(names) if y.match(x)] for y in _NAMES.values()]
        if list(map(len, named)) == [1, 1]:
            (omega,), (density,) = named
            columns = {omega, density}
            break
    if not columns:
        raise lines.error(
            start, f"there are {width} columns. Name two of them omega and density, in a header."
        )
    others = sorted(set(range(width)) - columns)
    numbers = parse(lines, range(start, len(lines.content)), separator, width, others).numbers
    if others:
        warn("Only omega and density are read. `known` needs no errors: the data correct it.")
    return table(numbers[:, omega], numbers[:, density])
