"""The results that another was made from, as the step that used them notes them."""

import json
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import xarray as xr

from spectralx.results.history import MADE_FROM
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import Ledger, record_of
from spectralx.results.record import Record
from spectralx.results.tables import brief, printable

_LABELS = ("channel", "ensemble", "a")
_MOST_IDS = 8


class Ingredient(NamedTuple):
    words: str
    flags: int | None  # all that its points had; None if it was lazy
    entries: list[int]  # their first serial numbers
    correlators: list[float]  # the ids of the first few

    def overlaps(self, other: "Ingredient") -> bool:
        """Whether they have points of one analysis of one correlator, as far as is known."""
        known = 0 < len(self.correlators) < _MOST_IDS and 0 < len(other.correlators) < _MOST_IDS
        same_data = not known or bool({*self.correlators} & {*other.correlators})
        return same_data and bool({*self.entries} & {*other.entries})


def noted(results: Iterable[xr.Dataset]) -> dict[str, list[str]]:
    """As a step's facts. A result that was made from others has them in its history already."""
    plain = (x for x in results if not any(ingredients_of(record_of(x))))
    return {MADE_FROM: [json.dumps(as_ingredient(x)) for x in plain]}


def as_ingredient(result: xr.Dataset) -> Ingredient:
    flags = result.variables["flags"]
    seen = None if flags.chunks else int(reduce(or_, np.unique(flags.values).tolist(), 0))
    ids = result.variables.get("correlator_id")
    correlators = [] if ids is None or ids.chunks else np.unique(ids.values)[:_MOST_IDS].tolist()
    entries = [entry.first for entry in Ledger(result).entries]
    return Ingredient(in_words(result), seen, entries, correlators)


def in_words(result: xr.Dataset) -> str:
    record = record_of(result)
    with_what = record.quantity.function or record.quantity.integrand or record.quantity.kernel
    details = [record.recipe.get("correlator_name"), with_what if with_what != "<lambda>" else None]
    details += [
        f"{name} = {brief(np.unique(result[name]))}" + " fm" * (name == "a")
        for name in _LABELS
        if name in result["flags"].coords
    ]
    listed = "; ".join(printable(x) for x in details if x)
    return KINDS[record.kind].title + f" ({listed})" * bool(listed)


def ingredients_of(record: Record) -> Iterator[Ingredient]:
    texts = (text for step in record.history for text in step.facts.get(MADE_FROM, ()))
    return (Ingredient(*json.loads(text)) for text in dict.fromkeys(texts))


def inputs_of(record: Record) -> list[str]:
    """Those with errors, each in words."""
    return list(dict.fromkeys(x for step in record.history for x in step.facts.get("inputs", ())))
