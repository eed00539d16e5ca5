"""Finds the blocks of rows, and the keys in their comments, as in `# cfg 12, m = 0.02`."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from spectralx.io.reading.formats.text.cells import Lines, carries_data, is_number, remark_of
from spectralx.io.reading.names import (
    MOST_PARAMETERS,
    Field,
    field_of,
    names_a_parameter,
    role,
    tokens,
    varying,
)

_LETTERS = r"[^\s=:,;#%!|\"'()\[\]]+"
_WORD = re.compile(rf"(?<!'){_LETTERS}'?|{_LETTERS}")  # eta' keeps its prime, unless it is quoted
_TIME_STAMP = re.compile(
    r"\b\d{4}-\d\d-\d\dT?|\b\d\d?[./]\d\d?[./]\d{4}\b|\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun)\b"
    r"|(\d\d?:\d\d:\d\d(\.\d+)?|\d\d:\d\d|\d:\d\d(?= ?[AP]M))( ?[AP]M)?"
    r"|\b(Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct|Nov|Dec)\b( +\d\d?\b)?(?=.*(\d{4}|\d:\d\d))"
)
_UNSTATED = "-"  # the label of blocks that lack a comment which others have
_FIRST_ROWS = 4096  # a file with no remark in so many has none that label, and is not searched
_WIDE_ROW = 5  # numbers, which is more than a heading without names has

Words = tuple[str, ...]


@dataclass(frozen=True)
class Blocks:
    """The runs of rows between comments or blank lines."""

    of_row: np.ndarray
    comments: list[list[Words]]  # above each block

    @classmethod
    def of(cls, lines: Lines, rows: np.ndarray) -> "Blocks":
        before = lines.number(int(rows[0])) - 1
        if len(lines.every) - before <= rows.size + 1:  # nothing stands between the rows
            numbers = before + np.arange(rows.size)
        else:
            numbers = np.flatnonzero(carries_data(lines.every))[rows]
        previous = np.r_[-1, numbers[:-1]]
        is_start = np.r_[True, np.diff(numbers) > 1]
        width = len(_words(lines.every[before]))
        gaps = [*zip(previous[is_start], numbers[is_start], strict=True), (numbers[-1], None)]
        between = (
            [_words(x) for x in lines.every[i + 1 : j] if not carries_data([x])[0]] for i, j in gaps
        )
        comments = [_without_rows(gap, width) for gap in between]
        return cls(np.cumsum(is_start) - 1, _with_footers(comments))

    @classmethod
    def of_remarks(cls, lines: Lines, rows: np.ndarray) -> "Blocks | None":
        """Return the runs of rows that the remarks at the rows' ends label, if there are any.

        Remarks at even steps each stand for their step's rows, be they on its first or its last.
        Of uneven ones only a parameter counts, from its row on.
        """
        if not any(remark_of(lines.content[i]) for i in rows[:_FIRST_ROWS]):
            return None
        every = (_words(remark_of(lines.content[i]).lstrip("/")) for i in rows)
        remarks = {row: words for row, words in enumerate(every) if words}
        step = rows.size // max(len(remarks), 1)
        if any([*remarks] == [*range(first, rows.size, step)] for first in (0, step - 1)):
            above = {row - row % step: [words] for row, words in remarks.items()}
        else:
            above = {0: []} | {row: [x] for row, x in remarks.items() if _parameters(x)}
        is_start = np.isin(np.arange(rows.size), list(above))
        return cls(np.cumsum(is_start) - 1, list(above.values()))

    def fields(self) -> list[Field]:
        """Return the comments' numbers and varying names, with a value for each block.

        A comment holds until one like it takes its place, so an outer heading need not be repeated.
        """
        sizes, fields = np.bincount(self.of_row), []
        for heading in _headings(self.comments):
            heading = _without_remarks(heading)
            if 0 not in heading:  # these lines only took the place of a title, and are remarks
                continue
            under = np.searchsorted(list(heading), np.arange(sizes.size), side="right") - 1
            fields += [
                x.at(under) for x in _fields(list(heading.values()), np.bincount(under, sizes))
            ]
        names = (name for x in fields if x.values.dtype.kind == "U" for name in set(x.values))
        in_names = {word for name in names for word in name.split()}
        return fields + [x for x in self._late_parameters() if x.key not in in_names]

    def _late_parameters(self) -> Iterator[Field]:
        """Yield each parameter that the first block does not state, and a later one does."""
        stated = [{k: x for line in lines for k, x in _parameters(line)} for lines in self.comments]
        for key in dict.fromkeys(key for block in stated for key in block if key not in stated[0]):
            values = pd.Series([block.get(key) for block in stated]).ffill().fillna(_UNSTATED)
            yield Field(values.to_numpy(str), None, key=key)


def _parameters(words: Words) -> list[tuple[str, str]]:
    """List the masses, momenta and the like that a comment states, with their values."""
    return [(key, x) for key, x in pairwise(words) if names_a_parameter(key) and is_number(x)]


def _with_footers(gaps: list[list[Words]]) -> list[list[Words]]:
    """Give each block the comments above it, and those below it that close every block."""
    closing = set(map(_form, gaps[-1])) - set(map(_form, gaps[0]))
    closing = {form for form in closing if all(form in map(_form, gap) for gap in gaps[1:])}
    if not closing or len(gaps) < 3:
        return gaps[:-1]
    return [
        [x for x in above if _form(x) not in closing] + [x for x in below if _form(x) in closing]
        for above, below in pairwise(gaps)
    ]


def _words(comment: str) -> Words:
    return tuple(_WORD.findall(_TIME_STAMP.sub(" ", comment.strip().lstrip("/"))))


def _without_rows(comments: list[Words], width: int) -> list[Words]:
    """Drop blank lines, and a configuration that was commented out: a wide row, or many narrow."""
    numbers = [sum(map(is_number, x)) if len(x) == width else 0 for x in comments]
    least = width if numbers.count(width) >= _WIDE_ROW else max(_WIDE_ROW, width - 2)
    return [x for x, count in zip(comments, numbers, strict=True) if x and count < least]


def _form(words: Words) -> Words:
    return tuple("0" if is_number(x) else re.sub(r"\d+", "0", x) for x in words)


def _headings(comments: list[list[Words]]) -> list[dict[int, Words]]:
    """Follow each comment line of the first block through the file: what it says, by block."""
    headings = [{0: line} for line in comments[0]]
    forms, further = list(map(_form, comments[0])), {}
    for block, lines in enumerate(comments[1:], 1):
        free, unlike = list(reversed(range(len(forms)))), []
        for line in reversed(lines):
            form = _form(line)
            if alike := [i for i in free if forms[i] == form]:
                headings[alike[0]][block] = line
                free.remove(alike[0])
            else:
                unlike.append(line)
        if len(unlike) > len(free):
            further[block] = unlike[-1]
        for line in unlike[: len(free)]:  # it has other names, such as kaon for pion
            count = _form(line).count("0")
            nearest = min(
                free, key=lambda i: (forms[i].count("0") != count, len(forms[i]) != len(line))
            )
            headings[nearest][block] = line
            free.remove(nearest)
    steps = set(np.diff(list(further)))
    if len(steps) == 1 and steps.pop() * len(further) == len(comments):  # as "smeared" on every 2nd
        headings.append({block: further.get(block, (_UNSTATED,)) for block in range(len(comments))})
    return headings


def _without_remarks(heading: dict[int, Words]) -> dict[int, Words]:
    """Drop a line that is unlike all the others, where those keep coming back."""
    forms = {block: _form(line) for block, line in heading.items()}
    counts = Counter(forms.values())
    usual, count = counts.most_common(1)[0]
    return {
        block: heading[block]
        for block, form in forms.items()
        if counts[form] > 1 or count <= 2 or (len(form), "0" in form) == (len(usual), "0" in usual)
    }


def _fields(lines: list[Words], sizes: np.ndarray) -> Iterator[Field]:
    """Yield the fields of one heading's lines, which stand above so many rows each."""
    unevenness = int(np.ptp(list(map(len, lines))))
    if unevenness:
        lines = _aligned(lines)
    key = ""
    for i, column in enumerate(zip(*lines, strict=True)):
        is_further = i > 0 and is_number(lines[0][i - 1])
        if all(map(is_number, column)):
            field = field_of(column, key)
            if is_further and field.is_parameter and field.distinct > MOST_PARAMETERS:
                field = replace(field, key="")
            yield field
            key *= field.is_parameter or field.role == "source"  # as in p = 1 0 0
        elif len(set(column)) == 1:
            key = column[0]
        else:
            names, key = field_of(column, key), ""
            if not names.is_parameter and (numbers := _numbers_within(column)):
                yield from numbers
            elif _are_labels(names.values, sizes, unevenness):
                yield names


def _aligned(lines: list[Words]) -> list[Words]:
    """Give lines of different lengths one form: all names as one, then each key and its number."""
    in_all = set.intersection(*(set(form) for form in set(map(_form, lines))))
    numbers = {
        x
        for line in lines
        for x, y in zip(line, _form(line), strict=True)
        if "0" in y and y in in_all
    }
    pairs = [[x for x in pairwise(("", *line)) if x[1] in numbers] for line in lines]
    if len(set(map(len, pairs))) > 1:
        return [(" ".join(line),) for line in lines]
    keys = [x[0][0] if len(dict(x)) == 1 else "" for x in zip(*pairs, strict=True)]
    aligned = []
    for line, its_pairs in zip(lines, pairs, strict=True):
        words = [" ".join(x for x in line if x not in numbers and x not in keys)]
        for key, (_, number) in zip(keys, its_pairs, strict=True):
            words += [key, number]
        aligned.append(tuple(words))
    return aligned


def _numbers_within(words: Words) -> list[Field]:
    """Return the numbers by which words such as conf.100 or r0n100 differ, if by nothing else."""
    fields = varying(list(map(tokens, words))) or []
    if not all(x.numeric for x in fields):
        return []
    if len(fields) == 1:
        return [replace(fields[0], role=field_of(["0"], fields[0].key).role, text=np.array(words))]
    return fields if any(x.role for x in fields) else []


def _are_labels(names: np.ndarray, sizes: np.ndarray, unevenness: int) -> bool:
    """Return whether names recur, have equally many words, or head equally many rows.

    `unevenness` is the difference of their lines in words. A title and a remark do none of that.
    """
    _, which, counts = np.unique(names, return_inverse=True, return_counts=True)
    rows = np.bincount(which, sizes)
    is_stream = "replica" in map(role, " ".join(names).split())  # as in "second stream"
    return bool(np.median(counts) >= 2 or not unevenness or not (np.ptp(rows) or is_stream))
