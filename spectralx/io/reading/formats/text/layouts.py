"""The layouts of text files, and how to tell them apart."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.rows import SOURCE
from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io.reading.formats.text.cells import Lines, is_integer, parse, read_lines, split
from spectralx.io.reading.formats.text.columns import body, with_columns, with_header
from spectralx.io.reading.formats.text.grid import assemble, assembled, note_guessed_labels
from spectralx.io.reading.formats.text.keys import (
    FEW_VALUES,
    NO_LABELS,
    Keys,
    with_repeats_told_apart,
)
from spectralx.io.reading.formats.text.preamble import (
    Preamble,
    find_preamble,
    is_long_header,
    is_tag,
)
from spectralx.io.reading.formats.text.unnamed import (
    NAME_THE_COLUMNS,
    count_labels,
    from_parts,
    with_unnamed_labels,
)
from spectralx.io.reading.names import TAKEN, role
from spectralx.io.reading.offers import (
    Ambiguous,
    Option,
    axes_of,
    columns_of,
    is_counter,
    require_plausible,
)

#: "text" detects one of the others.
LAYOUTS = ("text", "matrix", "numbered", "gvar", "blocks", "lsdensities", "table")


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
            return with_header(lines, top, top.header, hints)
        margin = next(i for i, cell in enumerate(top.first) if cell)
        if layout == "gvar" or (layout == "text" and is_tag(top.first[margin])):
            return _tagged(lines, top, margin, hints, layout == "text")
        cells = body(lines, top, len(top.first), range(margin))
        numbers = cells.numbers[:, margin:]
        _require_no_split_decimals(lines, top)
        if hints.dims:
            _require_plain_rows(lines, cells.rows, numbers, hints)
            return numbers.ravel() if len(hints.dims) == 1 and 1 in numbers.shape else numbers
        if layout == "text":
            if hints.one_of_many and _is_one_configuration(numbers, hints.period):
                return with_columns(
                    lines, top, replace(hints, columns=("re", "im")[: numbers.shape[1]])
                )
            count = count_labels(numbers, top.first[margin:])
            if count > 1:
                return with_unnamed_labels(lines, top, cells.rows, numbers, count, hints)
            layout = _detect(lines, top, numbers, count, hints)
        corr = _headerless(lines, top, cells.rows, numbers, layout, hints)
        _require_counts(lines, top, corr, layout)
        return corr


def _require_plain_rows(lines: Lines, rows: np.ndarray, numbers: np.ndarray, hints: Hints) -> None:
    """Refuse `dims` that would take channels or sources for samples."""
    if hints.dims and (samples := role(hints.dims[0] or "")) in SAMPLE_DIMS:
        corr = assembled(lines, rows, {}, numbers, None, hints)
        if "channel" in corr.dims or SOURCE in corr.coords:
            raise InputError(
                f"The comments tell the rows apart ({'; '.join(corr.attrs[TAKEN])}), and `dims` "
                f'would merge them. Give format="matrix" and samples="{samples}" in its place. '
                + NO_LABELS
            )


def _is_one_configuration(numbers: np.ndarray, period: int | None) -> bool:
    """Return whether this is one column of values, or Re and Im as the period confirms."""
    counting = not (numbers[:, 0].real % 1).any()
    return not counting and (numbers.shape[1] == 1 or numbers.shape == (period, 2))


def _detect(lines: Lines, top: Preamble, numbers: np.ndarray, labels: int, hints: Hints) -> str:
    """Name the layout of a table with no column of labels, or with one."""
    if not labels:
        require_plausible(numbers, hints.period, _options(numbers), NAME_THE_COLUMNS)
        _warn_of_a_constant_column(numbers)
        return "matrix"
    leading = numbers[:, 0].real
    is_one_block = hints.one_of_many and leading[0] in (0, 1) and (np.diff(leading) == 1).all()
    repeats = np.unique(leading).size < leading.size
    if (repeats or is_one_block) and numbers.shape[1] in (2, 3):
        return "blocks"
    raise Ambiguous(
        f"line {lines.number(top.start)}: the file is ambiguous: is the first column "
        f"({leading[0]:g}, ...) a configuration number, t or C(0)",
        _options(numbers),
        _if_it_is_a_label(numbers) if repeats else NAME_THE_COLUMNS,
    )


def _warn_of_a_constant_column(numbers: np.ndarray) -> None:
    """Doubt a first column that alone has no noise, unless it is a normalised or vanishing C(0)."""
    is_constant = (numbers == numbers[0]).all(axis=0)
    is_alone = is_constant[0] and not is_constant.all() and len(numbers) > FEW_VALUES
    if is_alone and abs(numbers[0, 0]) not in (0, 1):
        warn(
            f"The first column is {numbers[0, 0]:g} in every row, and was taken for C(0). "
            + _if_it_is_a_label(numbers)
        )


def _if_it_is_a_label(numbers: np.ndarray) -> str:
    slices = numbers.shape[1] - 1
    return (
        f'If it is a label, such as a mass, give columns=["channel"] + [f"t{{t}}" for t in '
        f'range({slices})]. If it is C(0), give format="matrix".'
    )


def _options(numbers: np.ndarray) -> Iterator[Option]:
    yield from (("format", name) for name in ("numbered", "table", "matrix"))
    yield from columns_of(numbers)
    if not any(map(is_counter, numbers.real.T)):
        yield from axes_of(numbers)


def _headerless(
    lines: Lines, top: Preamble, rows: np.ndarray, numbers: np.ndarray, layout: str, hints: Hints
) -> xr.DataArray:
    if layout == "matrix":
        return assembled(lines, rows, {}, numbers, None, hints)
    if layout == "numbered":
        return assembled(lines, rows, {"config": numbers[:, 0]}, numbers[:, 1:], None, hints)
    names = ["config", "t"] if layout == "table" else ["t"]
    values = numbers[:, len(names) :]
    if values.shape[1] not in (1, 2):
        raise lines.error(
            top.start,
            f"format={layout!r} needs the columns {' '.join(names)} value [imag], but there are "
            f"{numbers.shape[1]}. Check `format`.",
        )
    named = dict(zip(names, numbers.T, strict=False))
    return assembled(lines, rows, named, from_parts(values), None, hints)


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


def _tagged(
    lines: Lines, top: Preamble, margin: int, hints: Hints, guessed: bool
) -> dict[str, Any]:
    """Read gvar's rows: a tag, then one configuration's values, in brackets or not."""
    groups: dict[str, list[int]] = defaultdict(list)
    content = lines.content
    separator = None if content[top.start].rstrip().endswith("]") else top.separator
    for i in range(top.start, len(content)):
        if content[i].rstrip().endswith("]"):
            tag, _, values = content[i].rstrip()[:-1].rpartition("[")
            content[i] = f"{tag} {values.replace(',', ' ')}"
    tags: dict[str, str] = {}
    every_row = np.arange(top.start, len(content))
    keys = Keys.of(lines, every_row, [], {}, hints)
    labels = keys.labels({})
    in_comments = labels.pop("channel", None)
    for i in every_row.tolist():
        start = content[i].split(separator, margin + 1)[margin : margin + 1] or [""]
        if start[0] not in tags or '"' in start[0]:
            tags[start[0]] = (split(content[i][:1000], separator)[margin:] or [""])[0]
        groups[tags[start[0]]].append(i)
    if in_comments is not None:
        groups = _split_by(groups, dict(zip(every_row.tolist(), in_comments, strict=True)))
    for tag, rows in groups.items():
        if len(rows) == 1 and len(groups) > 1:
            raise lines.error(
                rows[0],
                f"the tag {tag[:40]!r} has this one row alone. If the first column names "
                'configurations, add a header that calls it "config"; if not, correct the row.',
            )
    note_guessed_labels(lines, list(groups))
    by_tag: dict[str, Any] = {}
    for tag, rows in groups.items():
        first = split(content[rows[0]], separator)
        by_tag[tag] = parse(lines, rows, separator, len(first), range(margin + 1)).numbers[
            :, margin + 1 :
        ]
        if guessed and by_tag[tag].size and count_labels(by_tag[tag], first[margin + 1 :]):
            columns = columns_of(by_tag[tag], before=(*[None] * margin, "channel"))
            raise Ambiguous(
                f"line {lines.number(rows[0])}: the file is ambiguous: is the column after the tag "
                "a configuration number, t or C(0)",
                columns,
                'Name the columns with `columns`, or give format="gvar" if it is C(0).',
            )
        of_tag = {kind: x[np.array(rows) - top.start] for kind, x in labels.items()}
        if dim := next((dim for dim in SAMPLE_DIMS if dim in labels), None):
            of_tag, _ = with_repeats_told_apart(of_tag, dim, keys.by_role[dim][0].key)
        if "source" in of_tag:
            by_tag[tag] = assemble(lines, np.array(rows), of_tag, by_tag[tag], None)
    return by_tag


def _split_by(groups: dict[str, list[int]], labels: dict[int, Any]) -> dict[str, list[int]]:
    """Split the rows of each tag that the comments give several labels."""
    split_groups = defaultdict(list)
    for tag, rows in groups.items():
        has_several = len({labels[i] for i in rows}) > 1
        for i in rows:
            split_groups[f"{tag}_{labels[i]}" if has_several else tag].append(i)
    return split_groups
