"""Tells titles and headers from data at the top of a file."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from spectralx.io.reading.formats.text.cells import (
    COMMENT_MARKS,
    Lines,
    is_integer,
    is_number,
    separator_of,
    split,
)
from spectralx.io.reading.names import role, time_slice

_LONGEST = 200  # lines of titles
_STARTS_AS_FRACTION = re.compile(r"[+-]?\d*[.,]\d{3}")


@dataclass(frozen=True)
class Preamble:
    start: int  # the first row of data, among the content lines
    separator: str | None
    first: list[str]  # its cells
    header: list[str] | None  # one name for each of them
    counts: list[int] | None  # a line of sizes just above the data


def _cells(line: str) -> list[str]:
    if line.rstrip().endswith("]") and re.search(r"\[\s*[-+]?\d[^]]*[,\s]", line):
        line = re.sub(r"[][,]", " ", line)  # gvar's other notation: tag [1.0, 2.0]
    return split(line, separator_of(line))


def is_tag(cell: str) -> bool:
    """Return whether a cell is a name, and not a number or what is left of a failed one."""
    return not is_number(cell) and cell.strip("*+-").lower() not in ("", "nan", "inf")


def is_long_header(names: list[str]) -> bool:
    return {"t", "re"} <= set(map(role, names))


def _is_header(names: list[str]) -> bool:
    roles = [role(name) for name in names]
    slices = [t for t in map(time_slice, names) if t is not None]
    numbers = [name for name in names if is_number(name)]
    if numbers:
        # Bare numbers name columns only if they count, as pandas' do.
        counting = len(slices) > 2 and slices == list(range(slices[0], slices[0] + len(slices)))
        return counting and len(numbers) == len(slices) >= len(names) - 4
    wide = len(slices) >= max(2, len(names) - 4)
    named = len(names) > 2 and roles[0] in ("config", "t")
    return wide or named or is_long_header(names) or {"config", "t"} <= set(roles)


def _has_no_fraction(cells: list[str]) -> bool:
    return all(is_integer(cell) for cell in cells if is_number(cell))


def _names_columns(cells: list[str], below: list[str]) -> bool:
    """Return whether a line is a header: 0 1 2 3 is one above fractions, not among integers."""
    return _is_header(cells) and not (all(map(is_number, cells)) and _has_no_fraction(below))


def _are_sizes(cells: list[str], below: list[str]) -> bool:
    """Return whether integers above the data are sizes, and not a first row such as "0 1"."""
    if len(cells) < 2 or not all(map(is_integer, cells)) or _has_no_fraction(below):
        return False
    return len(cells) != len(below) or (
        len(cells) <= 3 and int(cells[0]) > 1 and below[0] in ("0", "1")
    )


def _is_data(cells: list[str], following: list[str]) -> bool:
    """Return whether a line is data. A damaged row counts, so it is refused and not skipped."""
    cells = [cell for cell in cells if cell]
    numbers = [cell for cell in cells if is_number(cell)]
    fractions = sum(not is_integer(cell) for cell in numbers)
    if 2 * sum(bool(_STARTS_AS_FRACTION.match(cell)) for cell in cells) > max(len(cells), 2):
        return True
    if not numbers:
        return False
    if not is_tag(cells[0]):
        return 2 * len(numbers) > len(cells) or not re.search(r"[^\W\d]{4}", " ".join(cells))
    recurs = any(_cells(line)[:1] == cells[:1] for line in following)
    return (fractions >= 3 and 3 * len(numbers) > 2 * len(cells)) or (
        recurs and len(numbers) == len(cells) - 1
    )


def _fits(cells: list[str], columns: Sequence[str | None]) -> bool:
    numeric = (
        x
        for x, name in zip(cells, columns, strict=False)
        if name and role(name) in ("t", "re", "im", None)
    )
    return (
        len(cells) == len(columns)
        and all(map(is_number, numeric))
        and not all(map(is_integer, cells))
    )


def find_preamble(lines: Lines, columns: Sequence[str | None] | None = None) -> Preamble:
    """Find the first row, going down past titles, a header and a line of sizes."""
    counts = None
    for start, line in enumerate(lines.content[:_LONGEST]):
        cells, following = _cells(line), lines.content[start + 1 : start + 20]
        below = _cells(following[0]) if following else []
        if columns and _fits(cells, columns):
            header = _header_above(lines, start, cells)
            return Preamble(start, separator_of(line), cells, header, None)
        if _names_columns(cells, below):
            continue
        if counts is None and _are_sizes(cells, below):
            counts = [int(cell) for cell in cells]
            continue
        header = _header_above(lines, start, cells)
        if _is_announced(cells, header, columns) or _is_data(cells, following):
            _require_width_of_header(lines, start, cells, header)
            return Preamble(start, separator_of(line), cells, header, counts)
    raise lines.error(
        0, "no rows of numbers follow. The file must hold a correlator's measurements."
    )


def _is_announced(
    cells: list[str], header: list[str] | None, columns: Sequence[str | None] | None
) -> bool:
    """Return whether a line is a row, by a laxer test for named columns, which may hold text."""
    numbers = sum(map(is_number, cells))
    under_header = header is not None and is_long_header(header) and numbers > 0
    return under_header or (bool(columns) and 2 * numbers > len(cells))


def _require_width_of_header(
    lines: Lines, start: int, cells: list[str], header: list[str] | None
) -> None:
    if header and len(header) > len(cells) and not is_long_header(header):
        raise lines.error(
            start,
            f"this row has {len(cells)} columns, but the header names {len(header)}. "
            "Complete the row, or correct the header.",
        )


def names_above(lines: Lines, start: int) -> Iterator[tuple[list[str], bool]]:
    """The words of each line above the data, from the nearest up, and whether it is a comment."""
    for line in reversed(lines.every[: lines.number(start) - 1][-_LONGEST:]):
        bare = line.strip().lstrip(COMMENT_MARKS + "/").lstrip(" ")
        is_comment = bare != line.strip()
        bare = re.sub(r"(?i)^(columns?|format|fields)\s*:\s*", "", bare)
        if bare.strip(" \t;,"):
            separator = next((mark for mark in ";,|\t" if mark in bare.strip(" ")), None)
            yield split(bare.replace("#", " "), separator), is_comment


def _header_above(lines: Lines, start: int, cells: list[str]) -> list[str] | None:
    """The nearest line above the data that names its columns, be it a comment or not."""
    for names, is_comment in names_above(lines, start):
        if _is_header(names) and not (is_comment and abs(len(names) - len(cells)) > 1):
            # R and pandas leave the column of row names without a name.
            unnamed = len(names) == len(cells) - 1 and (
                is_integer(cells[0]) or not is_number(cells[0])
            )
            if unnamed and not is_long_header(names):
                return ["", *names]
            if len(names) == len(cells) or not is_comment:
                return names
    return None
