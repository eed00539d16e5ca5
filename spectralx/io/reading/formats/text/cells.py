"""From a file's bytes to lines, cells and numbers, whatever the separator and the decimal mark."""

import codecs
import csv
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.io.files import content

COMMENT_MARKS = "#%!"
_FILLER = " \t\f\v;,\"'|\x1a"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-ZÄÖÜ/0]{3,}[!?](?![ \t]+[^\W\d])|##+[,;\t])")
_LOOKALIKES = {"\ufeff": "", "\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy's format",
    b"\x80\x04\x95": "a pickle, which is never loaded",
}
_BATCH = 20_000
_REAL = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdDqQ][+-]?\d+)?"
_NUMBER = re.compile(rf"{_REAL}|[+-]?\d*[.,]\d+[+-]\d{{3}}", re.ASCII)
_COMPLEX = re.compile(rf"\(?({_REAL})\+?((?<=\+){_REAL}|(?=-){_REAL})[jJi]\)?", re.ASCII)
_REMARK = re.compile(
    r"""(?:(?<=[\s,;])|(?<=\d))(?:#(?!N/A|[A-Z/0]+[!?])|(?<!/0)!|//|(?<=\s)%)[^"]*$"""
)
_RUN_TOGETHER = re.compile(r"(?<=\d[eEdD][+-]\d\d)(?=-\d*\.)")


@dataclass(frozen=True)
class Lines:
    every: list[str]
    content: list[str]  # without blank lines and comments
    guessed_encoding: bool
    ends_abruptly: bool

    def number(self, index: int) -> int:
        """Return the file's line number of `content[index]`."""
        numbers = (n for n, line in enumerate(self.every, 1) if _content([line]))
        return next(itertools.islice(numbers, index, None))

    def error(self, index: int, message: str) -> InputError:
        return InputError(f"line {self.number(index)}: {message}")


def _content(lines: list[str]) -> list[str]:
    starts = (*COMMENT_MARKS, "//")
    return [
        line
        for line in lines
        if (bare := line.lstrip(_FILLER))
        and (not bare.startswith(starts) or _SPREADSHEET_ERROR.match(bare))
    ]


def carries_data(lines: list[str]) -> list[bool]:
    content = set(_content(lines))
    return [line in content for line in lines]


def read_lines(path: Path) -> Lines:
    text, guessed = _decode(content(path))
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(
            f"line {line}: NUL bytes, so the file is binary or damaged. The formats are text, "
            "HDF5, NumPy, netCDF and pyerrors' JSON."
        )
    every = text.split("\n")
    lines = Lines(every, _content(every), guessed, bool(_content(every[-1:])))
    if not lines.content:
        raise InputError("The file is empty, or holds comments alone.")
    return lines


def _decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"This is not text but {kind}. Unpack it, or export it as text.")
    encoding = "utf-8"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif (wide := re.search(rb"(?:[\t-~]\0){8}", raw[:4096])) is not None:
        encoding = "utf-16-be" if wide.start() % 2 else "utf-16-le"
    try:
        return raw.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"The {encoding} text is truncated or damaged ({error}).") from None
    # Digits are the same in every legacy code page; only labels can come out wrong.
    return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True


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


def remark_of(line: str) -> str:
    """Return the remark that closes a row, if there is one."""
    return remark[0] if (remark := _REMARK.search(line)) else ""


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
