"""From a file's bytes to the lines that carry something."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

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


@dataclass(frozen=True)
class Lines:
    every: list[str]
    content: list[str]  # without blank lines and comments
    guessed_encoding: bool
    ends_abruptly: bool

    def _numbers(self) -> Iterator[int]:
        return (n for n, line in enumerate(self.every, 1) if _content([line]))

    def number(self, index: int) -> int:
        """The file's line number of `content[index]`."""
        return next(itertools.islice(self._numbers(), index, None))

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
