"""How the command line spells grids, ranges and settings."""

import json
from collections.abc import Callable
from typing import Any

import click

_LONGEST_GRID = 10_000_000


class Spelled(click.ParamType):
    """A value that `parse` understands, or a message with an example."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self.parse, self.example = name, parse, example

    def get_metavar(self, *_: Any, **__: Any) -> str | None:
        """Show the words as they must be typed, and not in capitals."""
        return self.name if "|" in self.name else None

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not understood. Write {self.example}.", param, ctx)


def _grid(text: str) -> list[float]:
    values = []
    for piece in text.split(","):
        if ":" not in piece:
            values.append(float(piece))
            continue
        start, stop, count = piece.split(":")
        low, high, n = float(start), float(stop), int(count)
        if not 1 <= n <= _LONGEST_GRID or (n == 1 and low != high):
            raise ValueError
        # Rounded, so that .sel(E=0.35) finds what 0.3:0.5:5 made.
        values += [float(f"{low + (high - low) * i / max(n - 1, 1):.15g}") for i in range(n)]
    return values


def _pair(kind: type) -> Callable[[str], tuple]:
    def parse(text: str) -> tuple:
        first, second = text.strip("() ").replace(",", ":").split(":")
        return kind(first), kind(second)

    return parse


def _setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def value_of(text: str) -> Any:
    """A number or a list if it reads as one, and otherwise the text."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def _names(text: str) -> tuple[str | None, ...]:
    """Split a list of names. Python's spelling is understood too, since messages use it."""
    names = [name.strip(" \"'") for name in text.strip(" ()[]").rstrip(",").split(",")]
    return tuple(None if name in ("", "-", "_", "None", "none") else name for name in names)


def word_or_number(kind: type, *words: str) -> Spelled:
    def parse(text: str) -> Any:
        return text if text in words else kind(text)

    number = "whole number" if kind is int else "number"
    return Spelled("|".join([*words, "NUMBER"]), parse, f"{', '.join(words)} or a {number}")


GRID = Spelled("grid", _grid, "a list such as 0.1,0.2, or start:stop:count such as 0.3:0.5:5")
T_RANGE = Spelled("first:last", _pair(int), "two time slices, such as 2:30")
RESONANCE = Spelled("M:Gamma", _pair(float), "a position and a half width, such as 1.04:0.005")
SETTING = Spelled("name=value", _setting, "name=value, such as channel=1s0.ll")
BIN_SIZE = word_or_number(int, "auto")
NAMES = Spelled("names", _names, "names with commas between them, such as t,re,-,config")
