"""From lines to cells and numbers, whatever the separator and the decimal mark."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectralx.io.reading.formats.text.lines import Lines

_BATCH = 20_000
_REAL = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdDqQ][+-]?\d+)?"
_NUMBER = re.compile(rf"{_REAL}|[+-]?\d*[.,]\d+[+-]\d{{3}}", re.ASCII)
_COMPLEX = re.compile(rf"\(?({_REAL})\+?((?<=\+){_REAL}|(?=-){_REAL})[jJi]\)?", re.ASCII)
_REMARK = re.compile(
    r"""(?:(?<=[\s,;])|(?<=\d))(?:#(?!N/A|[A-Z/0]+[!?])|(?<!/0)!|//|(?<=\s)%)[^"]*$"""
)
_RUN_TOGETHER = re.compile(r"(?<=\d[eEdD][+-]\d\d)(?=-\d*\.)")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[0-9]+", cell))


def separator_of(line: str) -> str | None:
    """Guess the separator of a line's cells. None stands for any white space."""
    bare = re.sub(r'"[^"]*"', "x", _REMARK.sub("", line)).strip()
    if ";" in bare.rstrip(";") or (";" in bare and not re.search(r"[\s,]", bare)):
        return ";"
    if "|" in bare:
        return "|"
    words = bare.split()
    with_comma = [word for word in words if "," in word]
    decimal = len(words) > 1 and all(is_number(x) and x[0] != "," != x[-1] for x in with_comma)
    if with_comma and not decimal:
        return ","
    cells = [cell.split() for cell in bare.split("\t")]
    spaced = any(len(cell) > 1 and not any(map(_has_fraction, cell)) for cell in cells)
    return "\t" if len(cells) > 1 and spaced else None


def _has_fraction(cell: str) -> bool:
    return is_number(cell) and not is_integer(cell)


def split(line: str, separator: str | None) -> list[str]:
    """The cells of one line, without quotes, a closing remark or trailing separators."""
    line = _REMARK.sub("", line)
    if separator is None:
        line = _RUN_TOGETHER.sub(" ", line.rstrip(" \t;,"))
        cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    cells = [x[1:-1].strip() if len(x) > 1 and x[0] == x[-1] in "\"'" else x for x in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class Cells:
    """A rectangular part of a file. `rows` are indices into its content lines."""

    rows: np.ndarray
    numbers: np.ndarray  # (row, column); zero in the columns of text
    text: dict[int, np.ndarray]


def parse(
    lines: Lines,
    rows: range | list[int],
    separator: str | None,
    width: int,
    text: Sequence[int] = (),
    header: list[str] | None = None,
) -> Cells:
    """Parse rows by NumPy, and reread a batch that it refuses cell by cell, for the reason."""
    first = [
        x
        for i in rows[:50]
        for c, x in enumerate(split(lines.content[i], separator))
        if c not in text
    ]
    marks = {mark for cell in first if is_number(cell) for mark in ".," if mark in cell}
    decimal = "," if marks == {","} else "."
    table = _Table(lines, separator, width, tuple(text), decimal, header)
    pieces = []
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        pieces.append(table.quickly(batch) or table.carefully(batch))
    if lines.ends_abruptly and rows[-1] == len(lines.content) - 1 and width - 1 not in text:
        _require_whole_last_number(lines, rows[-30:], separator)
    return Cells(
        np.concatenate([piece.rows for piece in pieces]),
        np.concatenate([piece.numbers for piece in pieces]),
        {c: np.concatenate([piece.text[c] for piece in pieces]) for c in text},
    )


@dataclass(frozen=True)
class _Table:
    lines: Lines
    separator: str | None
    width: int
    text: tuple[int, ...]
    decimal: str
    header: list[str] | None

    def quickly(self, rows: range | list[int]) -> Cells | None:
        content = self.lines.content
        batch = (
            content[rows.start : rows.stop]
            if isinstance(rows, range)
            else [content[i] for i in rows]
        )
        if self.separator and batch[0].rstrip().endswith(self.separator):
            batch = [line.rstrip(self.separator + " \t") for line in batch]
        plain = batch
        if self.decimal == ",":
            if self.separator == "," or (not self.text and any("." in line for line in batch)):
                return None
            plain = [line.replace(",", ".") for line in plain]
        if fortran := re.search(r"[\d.]([dD])[+-]?\d", batch[0]):
            plain = [line.replace(fortran[1], "e") for line in plain]
        columns = [(str(c), object if c in self.text else float) for c in range(self.width)]
        fields: Any = columns if self.text else float
        options: dict[str, Any] = {"delimiter": self.separator, "comments": None, "quotechar": '"'}
        try:
            loaded = labels = np.loadtxt(plain, fields, ndmin=1 if self.text else 2, **options)
            if self.text and plain is not batch:
                words = [(str(c), object) for c in self.text]
                labels = np.loadtxt(batch, words, usecols=self.text, ndmin=1, **options)
        except ValueError:
            return None
        numbers = loaded
        if self.text:
            numbers = np.zeros((len(loaded), self.width))
            for c in set(range(self.width)) - set(self.text):
                numbers[:, c] = loaded[str(c)]
        if numbers.shape != (len(rows), self.width) or not np.isfinite(numbers).all():
            return None
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, range) else np.array(rows)
        return Cells(indices, numbers, {c: labels[str(c)] for c in self.text})

    def carefully(self, rows: Sequence[int]) -> Cells:
        kept, numbers, labels = [], [], []
        for i in rows:
            cells = split(self.lines.content[i], self.separator)
            if cells == self.header:
                continue  # files that were joined end to end
            while len(cells) < self.width and len(cells) in self.text:
                cells.append("")
            if len(cells) != self.width:
                cause = "truncated or lacks a value" if len(cells) < self.width else "too long"
                raise self.lines.error(
                    i,
                    f"this row is {cause}: it has {len(cells)} columns, where the rows before it "
                    f"have {self.width}. Complete it, or comment it out with #.",
                )
            kept.append(i)
            numbers.append(
                [0 if c in self.text else self._number(x, i, c) for c, x in enumerate(cells)]
            )
            labels.append([cells[c] for c in self.text])
        columns = np.array(labels, dtype=object).reshape(len(kept), len(self.text)).T
        values = np.array(numbers).reshape(len(kept), self.width)
        return Cells(np.array(kept, dtype=int), values, dict(zip(self.text, columns, strict=True)))

    def _number(self, cell: str, row: int, column: int) -> complex:
        if parts := _COMPLEX.fullmatch(cell):
            return complex(self._number(parts[1], row, column), self._number(parts[2], row, column))
        other = ",."[self.decimal == ","]
        cause = "is not a number" if cell else "is empty"
        if _NUMBER.fullmatch(cell) and other not in cell:
            # Fortran drops the E from an exponent of three digits.
            value = float(re.sub(r"[dDqQ]|(?<=\d)(?=[+-])", "e", cell.replace(",", ".")))
            if np.isfinite(value):
                return value
            cause = "overflows float64"
        elif re.fullmatch(r"[\d.,eE+-]+", cell) and other in cell:
            cause = (
                f"has {other!r} where the file's decimal mark is {self.decimal!r}, so it is "
                "ambiguous (save it without thousands separators)"
            )
        elif cell and not cell.strip("*"):
            cause = "is a Fortran field overflow, not a number"
        elif cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            cause = "is not finite (NaN or inf)"
        raise self.lines.error(
            row,
            f"{cell[:40]!r} in column {column + 1} {cause}. Correct it, or remove the "
            "configuration.",
        )


def _require_whole_last_number(lines: Lines, rows: Sequence[int], separator: str | None) -> None:
    """Refuse a file cut inside its last number, which parses but looks unlike the others."""

    def form(row: int) -> str:
        last = split(lines.content[row], separator)[-1]
        return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", last))

    others = {form(row) for row in rows[:-1]}
    last_form = form(rows[-1])
    exponents = {re.sub(r"^[.,]0*", "", other) for other in others}
    cut = len(others) == 1 and len(last_form) < len(min(others))
    cut |= len(exponents) == 1 and not last_form.endswith(min(exponents))
    if len(rows) > 5 and cut:
        raise lines.error(
            rows[-1],
            "the file seems truncated: it stops without a line end, in a number shorter than "
            "those above it. Copy it again, or end the line if it is whole.",
        )
