"""What the varying parts of some names stand for: of paths, datasets, or comments above blocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spectralx.correlators.model import SAMPLE_DIMS
from spectralx.io.reading.spellings import is_source_operator, role

_ABBREVIATIONS = {"r": "replica", "c": "config", **dict.fromkeys("txyz", "source")}
_KINDS = (*SAMPLE_DIMS, "replica", "source", "channel")
_NO_ROLE = ("C", "Bs", "bs")  # as in C_01, and the meson


@dataclass(frozen=True)
class Field:
    """A part that varies from name to name."""

    values: np.ndarray  # integers, or text
    role: str | None  # as the word before it says
    text: np.ndarray | None = None  # of numbers with leading zeros, since the label 01 is not 1

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def distinct(self) -> int:
        return np.unique(self.values).size

    def follows(self, other: "Field") -> bool:
        """Whether the other one determines it."""
        return len(set(zip(self.values, other.values, strict=True))) == other.distinct


def some(names: list[str]) -> str:
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def varying(rows: Sequence[Sequence[str]]) -> list[Field] | None:
    """From each name's tokens. None if the names are not built alike."""
    if len({len(tokens) for tokens in rows}) > 1:
        return None
    fields, word, separators = [], "", "_-=."
    has_sink = any(
        role(token) == "sink" and any(x[i + 1 : i + 3] != rows[0][i + 1 : i + 3] for x in rows)
        for i, token in enumerate(rows[0])
    )
    for column in zip(*rows, strict=True):
        if len(set(column)) == 1:
            word = column[0] if column[0].isalpha() else word if column[0] in separators else ""
            separators = (
                "_-=." + "/" * (role(word) in SAMPLE_DIMS) if column[0].isalpha() else separators
            )
            continue
        whole = all(x.isascii() and x.isdigit() and len(x) < 19 for x in column)
        said = None if word in _NO_ROLE else _ABBREVIATIONS.get(word.lower()) or role(word)
        said = (
            "source" if word == "s" and len(min(column)) == 3 and min(column) < "002" else said
        )  # tmLQCD's
        single_letters = all(len(x) == 1 and x.isalpha() for x in column)
        said = "channel" if said == "sink" or (has_sink and is_source_operator(word)) else said
        said = said if said in _KINDS else "replica" if single_letters else None
        is_padded = (
            whole and said not in ("replica", "source") and any(x != str(int(x)) for x in column)
        )
        text = np.array(column) if is_padded else None
        fields.append(Field(np.array(column, dtype=np.int64 if whole else str), said, text))
        # In t0x4y8 the letters name the numbers; in src_0_4_8 one word names them all.
        word, separators = (
            word if said == "source" and len(word) > 1 else "",
            "_-=" if said == "source" else "_-=.",
        )
    return fields


def tokens(name: str) -> list[str]:
    return re.findall(r"[0-9]+|[^\W\d_]+|.", name)


def compound_labels(fields: Sequence[Field]) -> np.ndarray:
    columns = [x.values if x.text is None else x.text for x in fields]
    if len(columns) == 1:
        return columns[0]
    return np.array(["_".join(map(str, parts)) for parts in zip(*columns, strict=True)])
