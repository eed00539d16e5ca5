"""What was done to make a result, step by step. The report only puts this into words."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.results.quantity import Traits, united

#: The coordinates that a step notes: every value of the first, and the two ends of the others.
_LISTED = ("origin", "ensemble_a")
_SPANNED = ("tau_int", "t", "period", "eps", "E_th", "E_max", "alpha", "a_error", "norm_error")
MADE_FROM = "made_from"  # the fact that lists a step's `ingredients`
MOST_INGREDIENTS = 200  # so that the record of a long sum stays small


@dataclass(frozen=True)
class Step:
    """One thing that was done. Steps with one name and the same choices count as one."""

    name: str  # that of the kind of result which it makes
    choices: Mapping[str, Any] = field(default_factory=dict)
    facts: Traits = field(default_factory=dict)

    @classmethod
    def on(cls, data: xr.Dataset, name: str, choices: Mapping[str, Any], **facts: Any) -> "Step":
        """Make a step, with what the labels of `data` say and with these further facts."""
        labels = data.coords.variables
        noted: dict[str, Any] = {
            name: labels[name].values for name in (*_LISTED, *_SPANNED) if name in labels
        }
        noted |= {"samples": [dim for dim in ("jackknife", "bootstrap") if dim in data.dims]}
        noted |= {"slices": data.sizes["t"]} if "t" in data.dims else {}
        listed = {name: np.unique(x).tolist() for name, x in (noted | facts).items()}
        choices = {name: x for name, x in choices.items() if x is not None}
        return cls(name, choices, _shortened({name: x for name, x in listed.items() if x}))


History = tuple[Step, ...]


def merged(histories: Iterable[History]) -> History:
    """Merge the histories of several inputs. A long sum has no more steps than one term."""
    steps: dict[str, Step] = {}
    for history in histories:
        for limits, step in staged(history):
            identity = repr((limits, step.name, sorted(step.choices.items())))
            facts = united([steps.get(identity, step).facts, step.facts])
            steps[identity] = replace(step, facts=_shortened(facts))
    return tuple(steps.values())


def staged(history: History) -> Iterator[tuple[tuple[str, ...], Step]]:
    """Yield each step with the limits that were taken before it. An analysis has none."""
    limits: tuple[str, ...] = ()
    for step in history:
        yield (limits if step.name in ("sum", "derived") else ()), step
        if step.name in ("extrapolation", "continuum", "ensembles") and step.name not in limits:
            limits += (step.name,)


def _shortened(facts: Traits) -> Traits:
    """Keep only the ends of each range, and the first few of each list."""
    return {
        name: x[:MOST_INGREDIENTS]
        if name in _LISTED or isinstance(x[0], str)
        else sorted({x[0], x[-1]})
        for name, x in facts.items()
    }
