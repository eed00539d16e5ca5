"""From rows, labelled by columns or comments, to a complete array or to the row that spoils it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.rows import (
    ROW,
    SOURCE,
    STREAM,
    natural,
    not_repeated,
    repeat_in_a_row,
    repeat_seldom,
)
from spectralx.errors import warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.io.reading.formats.text.cells import Lines, carries_data, is_number
from spectralx.io.reading.names import Field, compound_labels, varying

_WORD = re.compile(r"(?:[^\s=:,;#%!]|(?<=\d):(?=\d))+")
_NUMBERED = re.compile(r"([^\W\d_]+)_?(\d+)")
_DATE = re.compile(
    r"(?i)mon|tue|wed|thu|fri|sat|sun|jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|[ap]m"
)


def assemble(
    lines: Lines,
    rows: np.ndarray,
    keys: Mapping[str, np.ndarray],
    values: np.ndarray,
    t: list[int] | None,
) -> xr.DataArray:
    """Put rows on a full grid. `values` is (row,) if t is among the `keys`, else (row, t)."""
    labels, codes = {}, {}
    for name, column in keys.items():
        labels[name], codes[name] = _levels(lines, rows, name, column)
    if not set(keys) & set(SAMPLE_DIMS):
        codes = {"config": _repeats(lines, rows, labels, codes), **codes}
    dim = next(dim for dim in SAMPLE_DIMS if dim in codes)
    along = _rows(lines, rows, dim, labels, codes)
    shape = tuple(int(code.max()) + 1 for code in codes.values())

    def place(position: int) -> str:
        at = zip(codes, np.unravel_index(position, shape), strict=True)
        return ", ".join(f"{name}={labels[name][i] if name in labels else i}" for name, i in at)

    flat = np.ravel_multi_index(tuple(codes.values()), shape)
    if np.prod(shape, dtype=float) != flat.size or (np.bincount(flat) != 1).any():
        repeated = np.flatnonzero(pd.Index(flat).duplicated())
        if repeated.size:
            i, first = repeated[0], np.argmax(flat == flat[repeated[0]])
            raise lines.error(
                rows[i],
                f"{place(int(flat[i]))} is repeated; line "
                f"{lines.number(rows[first])} has it already. Remove or relabel one of them.",
            )
        order = np.argsort(flat)
        gap = int(np.argmax(np.r_[flat[order] != np.arange(flat.size), True]))
        raise lines.error(
            rows[order[max(gap - 1, 0)]],
            f"the row for {place(gap)} is missing near here. "
            "Add it, or remove the incomplete configuration.",
        )
    grid = np.empty_like(values)
    grid[flat] = values
    if np.iscomplexobj(grid) and not grid.imag.any():
        grid = grid.real
    dims = [*codes, "t"][: len(shape) + values.ndim - 1]
    coords = (
        {k: x for k, x in labels.items() if k in codes}
        | along
        | ({} if t is None else {"t": np.array(t)})
    )
    corr = xr.DataArray(grid.reshape(shape + values.shape[1:]), coords, dims)
    return corr.transpose(*SAMPLE_DIMS, "t", "k", "channel", missing_dims="ignore")


def _rows(
    lines: Lines,
    rows: np.ndarray,
    dim: str,
    labels: dict[str, np.ndarray],
    codes: dict[str, np.ndarray],
) -> dict[str, Any]:
    """Make each stream's configurations, and each source on those, a row along `dim`.

    It changes `labels` and `codes` to that, and gives the rows' other coordinates.
    """
    if not {"replica", "source"} & codes.keys():
        return {}
    cells = pd.DataFrame(codes)
    if "source" in cells:
        if (repeated := cells.duplicated().to_numpy()).any():
            raise lines.error(
                rows[repeated.argmax()], "this row's labels are repeated. Remove one."
            )
        # Sources may move between configurations and channels, so they are counted, not named.
        others = [x for x in cells if x != "source"]
        cells["source"] = cells.sort_values("source", kind="stable").groupby(others).cumcount()
    kinds = [x for x in ("replica", dim, "source") if x in cells]
    row = cells.groupby(kinds).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    along = {x: codes.pop(x)[first] for x in kinds}
    along = {x: labels[x][code] if x in labels else code for x, code in along.items()}
    codes[dim] = row
    if dim in labels:
        labels[dim] = along.pop(dim)
    names = {"replica": STREAM, "source": SOURCE, dim: ROW}
    return {names[x]: (dim, y.astype(str) if x == "replica" else y) for x, y in along.items()}


def _levels(
    lines: Lines, rows: np.ndarray, name: str, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A key's sorted labels, and each row's position among them."""
    codes, distinct = pd.factorize(column.real if column.dtype.kind == "c" else column)
    if column.dtype.kind in "OU":
        distinct = np.array([label.strip().strip('"') for label in distinct])
        numeric = np.array([is_number(label) for label in distinct])
        free = name in ("channel", "replica", "source")
        if not free and numeric.all():
            distinct = np.char.replace(distinct, ",", ".").astype(float)
        elif (distinct == "").any() or (not free and numeric.any()):
            odd = int(np.argmax(distinct == "" if (distinct == "").any() else ~numeric))
            raise lines.error(
                rows[np.argmax(codes == odd)],
                f"{name} is {str(distinct[odd])!r}, unlike in the other rows. Correct it, or "
                "comment it out.",
            )
        else:
            note_guessed_labels(lines, distinct.tolist())
    if distinct.dtype.kind == "f" and name != "k" and (distinct % 1 == 0).all():
        distinct = distinct.astype(int)
    if name == "t" and distinct.dtype.kind != "i":
        odd = int(np.argmax(distinct % 1 != 0))
        raise lines.error(rows[np.argmax(codes == odd)], f"t={distinct[odd]} is not an integer.")
    labels, merged = np.unique(distinct, return_inverse=True)
    if labels.dtype.kind == "U":
        order = np.array(sorted(range(labels.size), key=lambda i: natural(labels[i])))
        labels, merged = labels[order], np.argsort(order)[merged]
    return labels, merged[codes]


def note_guessed_labels(lines: Lines, labels: list[str]) -> None:
    odd = [label for label in labels if not label.isascii()]
    if odd and lines.guessed_encoding:
        warn(
            f"The file is not UTF-8, so the label {odd[0]!r} was read as Windows-1252 and may be "
            "misspelled. The numbers are unaffected. Save the file as UTF-8 to be sure."
        )


def _repeats(
    lines: Lines,
    rows: np.ndarray,
    labels: Mapping[str, np.ndarray],
    codes: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Number the configurations: the n-th row with the same labels belongs to the n-th."""
    if not codes:
        return np.arange(rows.size)
    flat = np.ravel_multi_index(tuple(codes.values()), [x.size for x in labels.values()])
    repeat = pd.Series(flat).groupby(flat).cumcount().to_numpy()
    if list(codes) == ["t"] and (np.diff(flat) < 0).any():
        n_t = labels["t"].size
        astray = np.flatnonzero(repeat != np.arange(flat.size) // n_t)
        if astray.size:
            raise lines.error(
                rows[astray[0]],
                f"t={labels['t'][flat[astray[0]]]} comes again before its block has all {n_t} time "
                "slices, so a line is missing or repeated. Complete or remove that block.",
            )
    return repeat


@dataclass(frozen=True)
class Blocks:
    """The runs of rows between comments or blank lines."""

    of_row: np.ndarray
    labels: dict[str, np.ndarray]  # by role, for each row


def blocks_of(lines: Lines, rows: np.ndarray) -> Blocks:
    """Find the blocks, and what the comments between them say about the rows below."""
    before = lines.number(int(rows[0])) - 1
    if len(lines.every) - before <= len(lines.content) - rows[0] + 1:
        return Blocks(np.zeros(rows.size, dtype=int), {})
    numbers = np.flatnonzero(carries_data(lines.every))
    previous, current = np.r_[-1, numbers][rows], numbers[rows]
    starts = np.flatnonzero((current - previous > 1) | (np.arange(rows.size) == 0))
    of_row = np.searchsorted(starts, np.arange(rows.size), side="right") - 1
    comments = [[x for x in lines.every[previous[i] + 1 : current[i]] if x.strip()] for i in starts]
    # A comment holds until the next one, across blank lines.
    spoken = np.flatnonzero(list(map(len, comments)))
    if spoken.size < 2 or spoken[0]:
        return Blocks(of_row, {})
    depth = min(len(comments[i]) for i in spoken)
    under = np.searchsorted(spoken, of_row, side="right") - 1
    texts = [" ".join(comments[i][-depth:]) for i in spoken]
    return Blocks(
        of_row,
        {kind: x[under] for kind, x in _labels_in_comments(texts, np.bincount(under)).items()},
    )


def _labels_in_comments(texts: list[str], sizes: np.ndarray) -> dict[str, np.ndarray]:
    words = [_WORD.findall(text) for text in texts]
    if len(set(map(len, words))) > 1:  # remarks, unless a few of them keep coming back
        bare = Field(np.array([re.sub(r"\b\d+\b", "", x).strip("#%!/ ") for x in texts]), None)
        regular = np.unique(bare.values, return_counts=True)[1].min() > 2 and not np.ptp(sizes)
        return {"channel": bare.values} if regular else {}
    by_kind: dict[str, list[Field]] = {}
    before = [""] * len(words)
    for column in zip(*words, strict=True):
        numbered = [_NUMBERED.fullmatch(word) for word in column]
        fields = varying([x.groups() for x in numbered if x]) if all(numbered) else None
        if not fields or len(fields) > 1 or not fields[0].role:
            fields = varying([[before[0], word] for word in column])
        for field in fields or ():
            if kind := field.role or _guess(field, sizes):
                by_kind.setdefault(kind, []).append(field)
        before = list(column)
    return {kind: compound_labels(fields) for kind, fields in by_kind.items()}


def _guess(field: Field, sizes: np.ndarray) -> str | None:
    """Take names for channels, and numbers too if they recur regularly, unlike counters."""
    labels, counts = np.unique(field.values.astype(str), return_counts=True)
    stems = {re.sub(r"[\W\d_]", "", label) for label in labels}
    if all(map(_DATE.fullmatch, stems)):
        return None
    if len(stems) > 1:
        return "channel" if counts.max() > 1 or not np.ptp(sizes) else None
    return (
        "channel"
        if counts.min() > 1 and np.ptp(counts) <= 1 and field.distinct**2 < 4 * counts.sum()
        else None
    )


def assembled(
    lines: Lines,
    rows: np.ndarray,
    keys: dict[str, np.ndarray],
    values: np.ndarray,
    t: list[int] | None,
) -> xr.DataArray:
    """Assemble the rows, adding the labels that the comments give and the columns do not."""
    labels = blocks_of(lines, rows).labels
    dim = next((dim for dim in SAMPLE_DIMS if dim in labels | keys), None)
    if dim in keys:
        kept = not_repeated(pd.DataFrame(labels | keys), values)
        labels, keys = ({name: x[kept] for name, x in y.items()} for y in (labels, keys))
        rows, values = rows[kept], values[kept]
        labels = labels if pd.DataFrame(keys).duplicated().any() else {}  # else these are enough
    elif dim and "source" not in labels | keys:
        labels = _with_repeats_told_apart(labels, keys, dim)
    return assemble(lines, rows, labels | keys, values, t)


def _with_repeats_told_apart(labels: dict, keys: dict, dim: str) -> dict[str, np.ndarray]:
    """Label blocks under one number as sources; or as streams, if the numbers start again."""
    table = pd.DataFrame(labels | keys)
    if not (turn := table.groupby(list(table)).cumcount().to_numpy()).any():
        return labels
    numbers = table.assign(turn=turn).drop_duplicates([dim, "turn"])[dim].to_numpy()
    if turn.max() >= np.unique(numbers).size:  # then each comment heads many configurations
        return {kind: x for kind, x in labels.items() if kind != dim}
    are_sources = repeat_in_a_row(numbers) or repeat_seldom(numbers) or "replica" in table
    return labels | {"source" if are_sources else "replica": turn}
