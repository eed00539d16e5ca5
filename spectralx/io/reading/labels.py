"""What the varying parts of some names stand for: of paths, datasets, or comments above blocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spectralx.io.reading.spellings import role

_ABBREVIATIONS = {"r": "replica", "c": "config", **dict.fromkeys("txyz", "source")}
_KINDS = ("config", "replica", "source", "channel")


@dataclass(frozen=True)
class Field:
    """A part that varies from name to name."""

    values: np.ndarray  # integers, or text
    role: str | None  # as the word before it says

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def distinct(self) -> int:
        return np.unique(self.values).size

    def follows(self, other: "Field") -> bool:
        """Whether the other one determines it."""
        return len(set(zip(self.values, other.values, strict=True))) == other.distinct


def natural(label: str) -> list:
    """Sorts cfg9 before cfg10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", label))]


def some(names: list[str]) -> str:
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def varying(rows: Sequence[Sequence[str]]) -> list[Field] | None:
    """From each name's tokens. None if the names are not built alike."""
    if len({len(tokens) for tokens in rows}) > 1:
        return None
    fields, word, separators = [], "", "_-=."
    for column in zip(*rows, strict=True):
        if len(set(column)) == 1:
            word = column[0] if column[0].isalpha() else word if column[0] in separators else ""
            separators = "_-=." if column[0].isalpha() else separators
            continue
        whole = all(x.isascii() and x.isdigit() and len(x) < 19 for x in column)
        said = _ABBREVIATIONS.get(word.lower()) or role(word)
        single_letters = all(len(x) == 1 and x.isalpha() for x in column)
        said = said if said in _KINDS else "replica" if single_letters else None
        fields.append(Field(np.array(column, dtype=np.int64 if whole else str), said))
        # In t0x4y8 the letters name the numbers; in src_0_4_8 one word names them all.
        word, separators = (
            word if said == "source" and len(word) > 1 else "",
            "_-=" if said == "source" else "_-=.",
        )
    return fields


def tokens(name: str) -> list[str]:
    return re.findall(r"[0-9]+|[^\W\d_]+|.", name)


def compound_labels(fields: Sequence[Field]) -> np.ndarray:
    if len(fields) == 1:
        return fields[0].values
    return np.array(["_".join(map(str, x)) for x in zip(*(f.values for f in fields), strict=True)])
