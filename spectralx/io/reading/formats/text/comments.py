"""What the comments between a file's rows say about the rows below them."""

import re
from dataclasses import dataclass

import numpy as np

from spectralx.io.reading.formats.text.lines import Lines, carries_data
from spectralx.io.reading.labels import Field, compound_labels, varying

_WORD = re.compile(r"(?:[^\s=:,;#%!]|(?<=\d):(?=\d))+")
_NUMBERED = re.compile(r"([^\W\d_]+)_?(\d+)")
_DATE = re.compile(
    r"(?i)mon|tue|wed|thu|fri|sat|sun|jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|[ap]m"
)


@dataclass(frozen=True)
class Blocks:
    """The runs of rows between comments or blank lines."""

    of_row: np.ndarray
    labels: dict[str, np.ndarray]  # by role, for each row


def blocks_of(lines: Lines, rows: np.ndarray) -> Blocks:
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
        of_row, {kind: x[under] for kind, x in _labels(texts, np.bincount(under)).items()}
    )


def _labels(texts: list[str], sizes: np.ndarray) -> dict[str, np.ndarray]:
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
