"""The layouts of text files, and how to tell them apart."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io.reading.formats.text.cells import Lines, is_integer, parse, read_lines, split
from spectralx.io.reading.formats.text.columns import body, with_columns, with_header
from spectralx.io.reading.formats.text.grid import assembled, note_guessed_labels
from spectralx.io.reading.formats.text.preamble import (
    Preamble,
    find_preamble,
    is_long_header,
    is_tag,
)
from spectralx.io.reading.offers import (
    ROW_FOR_EACH_T,
    Ambiguous,
    Option,
    axes_of,
    columns_of,
    is_counter,
    require_plausible,
)

#: "text" detects one of the others.
LAYOUTS = ("text", "matrix", "numbered", "gvar", "blocks", "lsdensities", "table")
_NAME_THE_COLUMNS = (
    "Give `period`, and name the columns with `columns` or the layout with `format`. "
    + ROW_FOR_EACH_T
)


class TextReader(HintedReader):
    def __init__(self, layout: str) -> None:
        self.name = layout

    def read_with(self, path: Path, hints: Hints) -> Any:
        lines = read_lines(path)
        top, layout = find_preamble(lines, hints.columns), self.name
        if hints.columns:
            return with_columns(lines, top, hints)
        if top.header and (
            layout in ("text", "table") or (layout != "gvar" and not is_long_header(top.header))
        ):
            return with_header(lines, top, top.header)
        margin = next(i for i, cell in enumerate(top.first) if cell)
        if layout == "gvar" or (layout == "text" and is_tag(top.first[margin])):
            return _tagged(lines, top, margin)
        cells = body(lines, top, len(top.first), range(margin))
        numbers = cells.numbers[:, margin:]
        _require_no_split_decimals(lines, top)
        if hints.dims:
            return numbers.ravel() if len(hints.dims) == 1 and 1 in numbers.shape else numbers
        if layout == "text":
            if hints.one_of_many and _is_one_configuration(numbers, hints.period):
                return with_columns(
                    lines, top, replace(hints, columns=("re", "im")[: numbers.shape[1]])
                )
            layout = _detect(lines, top, numbers, top.first[margin:], hints)
        corr = _headerless(lines, top, cells.rows, numbers, layout)
        _require_counts(lines, top, corr, layout)
        return corr


def _is_one_configuration(numbers: np.ndarray, period: int | None) -> bool:
    """Return whether this is one column of values, or Re and Im as the period confirms."""
    counting = not (numbers[:, 0].real % 1).any()
    return not counting and (numbers.shape[1] == 1 or numbers.shape == (period, 2))


def _detect(
    lines: Lines, top: Preamble, numbers: np.ndarray, first: list[str], hints: Hints
) -> str:
    whole = (numbers.real % 1 == 0).all(axis=0)
    leading, width = numbers[:, 0].real, numbers.shape[1]
    steps = np.diff(leading)
    # Large values in few digits are whole too, but they are neither written so nor in order.
    counting = (
        whole[0]
        and steps.any()
        and (is_integer(first[0]) or np.abs(leading).max() < 1e5 or (steps >= 0).all())
    )
    repeats = counting and np.unique(leading).size < leading.size
    if not counting or (whole.all() and width > 4 and not (steps > 0).all()):
        if width in (3, 4) and whole[1] and is_integer(first[1]) and not whole[2]:
            repeats = True  # a single configuration of a long table
        else:
            require_plausible(numbers, hints.period, _options(numbers), _NAME_THE_COLUMNS)
            return "matrix"
    # One configuration, whose first column counts the slices.
    repeats |= hints.one_of_many and leading[0] in (0, 1) and (steps == 1).all()
    if repeats and width in (2, 3) and not (width == 3 and whole[1]):
        return "blocks"
    cause = f"is the first column ({first[0]}, ...) a configuration number, t or C(0)"
    if repeats and width in (3, 4) and whole[1]:
        cause = "it has two columns of integers, and no header to say which is t"
    raise Ambiguous(
        f"line {lines.number(top.start)}: the file is ambiguous: {cause}",
        _options(numbers),
        _NAME_THE_COLUMNS,
    )


def _options(numbers: np.ndarray) -> Iterator[Option]:
    yield from (("format", name) for name in ("numbered", "table", "matrix"))
    yield from columns_of(numbers)
    if not any(map(is_counter, numbers.real.T)):
        yield from axes_of(numbers)


def _headerless(
    lines: Lines, top: Preamble, rows: np.ndarray, numbers: np.ndarray, layout: str
) -> xr.DataArray:
    if layout == "matrix":
        return assembled(lines, rows, {}, numbers, None)
    if layout == "numbered":
        return assembled(lines, rows, {"config": numbers[:, 0]}, numbers[:, 1:], None)
    names = ["config", "t"] if layout == "table" else ["t"]
    values = numbers[:, len(names) :]
    if values.shape[1] not in (1, 2):
        raise lines.error(
            top.start,
            f"format={layout!r} needs the columns {' '.join(names)} value [imag], but there are "
            f"{numbers.shape[1]}. Check `format`.",
        )
    values = values[:, 0] + 1j * values[:, 1] if values.shape[1] == 2 else values[:, 0]
    return assembled(lines, rows, dict(zip(names, numbers.T, strict=False)), values, None)


def _require_counts(lines: Lines, top: Preamble, corr: xr.DataArray, layout: str) -> None:
    """Check the numbers of configurations and of slices that start lsdensities' header."""
    if top.counts is None and layout == "lsdensities":
        raise lines.error(
            top.start, 'the header "configurations slices" is missing. Leave `format` out.'
        )
    if top.counts is not None and tuple(top.counts[:2]) != corr.shape:
        raise lines.error(
            top.start - 1,
            f"count mismatch: the header promises {top.counts[0]} configurations of "
            f"{top.counts[1]} "
            f"time slices, but the file holds {corr.shape[0]} of {corr.shape[1]}. Restore the "
            "missing data, or correct the header.",
        )


def _require_no_split_decimals(lines: Lines, top: Preamble) -> None:
    line, cells = lines.content[top.start], top.first
    if top.separator != "," or '"' in line or "." in line or len(cells) < 4 or len(cells) % 2:
        return
    if all(is_integer(x) and len(x) < len(y) for x, y in zip(cells[::2], cells[1::2], strict=True)):
        raise lines.error(
            top.start,
            "the file is ambiguous: commas seem to separate both columns and decimals. "
            "Save it with semicolons, or with decimal points.",
        )


def _tagged(lines: Lines, top: Preamble, margin: int) -> dict[str, np.ndarray]:
    """Read gvar's rows: a tag, then one configuration's values, in brackets or not."""
    groups = defaultdict(list)
    content = lines.content
    separator = None if content[top.start].rstrip().endswith("]") else top.separator
    for i in range(top.start, len(content)):
        if content[i].rstrip().endswith("]"):
            tag, _, values = content[i].rstrip()[:-1].rpartition("[")
            content[i] = f"{tag} {values.replace(',', ' ')}"
    tags: dict[str, str] = {}
    for i in range(top.start, len(content)):
        start = content[i].split(separator, margin + 1)[margin : margin + 1] or [""]
        if start[0] not in tags or '"' in start[0]:
            tags[start[0]] = (split(content[i][:1000], separator)[margin:] or [""])[0]
        groups[tags[start[0]]].append(i)
    for tag, rows in groups.items():
        if len(rows) == 1 and len(groups) > 1:
            raise lines.error(
                rows[0],
                f"the tag {tag[:40]!r} has this one row alone. If the first column names "
                'configurations, add a header that calls it "config"; if not, correct the row.',
            )
    note_guessed_labels(lines, list(groups))
    return {
        tag: parse(
            lines, rows, separator, len(split(content[rows[0]], separator)), range(margin + 1)
        ).numbers[:, margin + 1 :]
        for tag, rows in groups.items()
    }
