"""The results that another was made from, as the step that used them notes them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.interfaces.notation import brief, printable
from spectralx.results.record import KINDS, MADE_FROM, Record, Step
from spectralx.results.result import Result
from spectralx.results.variables import CORRELATOR_ID

_LABELS = ("channel", "ensemble", "a")
_MOST_IDS = 8  # so that the record of a result with many channels stays small


class Ingredient(NamedTuple):
    """One result that went into another."""

    words: str
    flags: int | None  # all that its points had; None if it was lazy
    entries: list[int]  # their first serial numbers
    correlators: list[float]  # the ids of the first few

    def overlaps(self, other: "Ingredient") -> bool:
        """Return whether both have points of one analysis of one correlator, as far as is known."""
        known = 0 < len(self.correlators) < _MOST_IDS and 0 < len(other.correlators) < _MOST_IDS
        same_data = not known or bool({*self.correlators} & {*other.correlators})
        return same_data and bool({*self.entries} & {*other.entries})


def step_on(
    inputs: Iterable[Result], name: str, choices: Mapping[str, Any] = {}, /, **facts: Any
) -> Step:
    """Make a step that notes its inputs. One that was made from others lists those already."""
    plain = (x for x in inputs if not any(ingredients_of(x.record)))
    ingredients = {MADE_FROM: [json.dumps(as_ingredient(x)) for x in plain]}
    return Step.on(xr.Dataset(), name, choices, **facts, **ingredients)


def as_ingredient(result: Result) -> Ingredient:
    flags, ids = (result.dataset.variables.get(name) for name in ("flags", CORRELATOR_ID))
    seen = None if flags is None or flags.chunks else int(np.bitwise_or.reduce(flags.values, None))
    correlators = [] if ids is None or ids.chunks else np.unique(ids.values)[:_MOST_IDS].tolist()
    return Ingredient(in_words(result), seen, [x.first for x in result.ledger.entries], correlators)


def in_words(result: Result) -> str:
    """Name a result by its kind, and by what tells it from others of that kind."""
    quantity, labels = result.quantity, result.dataset["flags"].coords
    with_what = quantity.function or quantity.integrand or quantity.kernel
    details = [result.recipe.get("correlator_name"), with_what if with_what != "<lambda>" else None]
    details += [
        f"{name} = {brief(np.unique(labels[name]))}" + " fm" * (name == "a")
        for name in _LABELS
        if name in labels
    ]
    listed = "; ".join(printable(x) for x in details if x)
    return KINDS[result.kind].title + f" ({listed})" * bool(listed)


def ingredients_of(record: Record) -> Iterator[Ingredient]:
    """Yield the results that this one was made from."""
    texts = (text for step in record.history for text in step.facts.get(MADE_FROM, ()))
    return (Ingredient(*json.loads(text)) for text in dict.fromkeys(texts))


def inputs_of(record: Record) -> list[str]:
    """List the inputs with errors that went into a result, each in words."""
    return list(dict.fromkeys(x for step in record.history for x in step.facts.get("inputs", ())))
