"""Whether the results of several ensembles are estimates of one quantity, point by point."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import xarray as xr

from spectralx.errors import InputError
from spectralx.results.ledger import Patchwork, patchwork_of
from spectralx.results.quantity import Traits, difference
from spectralx.results.record import Record


class _Input(NamedTuple):
    name: str
    a: float
    traits: Traits


def require_one_quantity(
    results: Mapping[tuple[str, float], xr.Dataset],
    shared: str | None,
    report: Callable[[str], Any],
) -> None:
    """The results go by their ensemble's name and spacing. `report` gets what is only doubtful."""
    variants = [
        (key, x) for key, result in results.items() for x in patchwork_of(result).along(shared)
    ]
    doubts: dict[str, str] = {}

    def compared(*records: Record) -> Record:
        quantities = [(key, x.quantity) for (key, _), x in zip(variants, records, strict=True)]
        for words, runs in _differences([_Input(*key, x.definition) for key, x in quantities]):
            if not runs:
                raise InputError(f"{words}. Compute both alike.")
            doubts["definition"] = (
                f"{words}. They change with the spacing, and are taken to have one limit. If that "
                "is meant, use one function for all, and let it name `a`."
            )
        # A factor such as Z belongs to its ensemble, and one sum can be written in many ways.
        plain = {"factors": ["none"], "functions": ["none"]}
        formulas = [_Input(*key, plain | dict(x.formula)) for key, x in quantities]
        for words, runs in _differences(formulas):
            if not runs:
                doubts["formula"] = f"{words}. Check that they are one quantity."
        return records[0]

    Patchwork.pointwise(compared, *(variant for _, variant in variants))
    for doubt in doubts.values():
        report(doubt)


def _differences(inputs: list[_Input]) -> list[tuple[str, bool]]:
    """For each trait that differs: how, and whether it is a number that runs with the spacing."""
    differences = []
    for name in dict.fromkeys(name for x in inputs for name in x.traits):
        having = [x._replace(traits={name: x.traits[name]}) for x in inputs if name in x.traits]
        pairs = [(x, y, difference(x.traits, y.traits)) for x, y in combinations(having, 2)]
        numeric = not any(isinstance(value, str) for x in having for value in x.traits[name])
        across_spacings = [how for x, y, how in pairs if x.a != y.a]
        distinct = len({tuple(x.traits[name]) for x in having})
        runs = numeric and any(across_spacings) and (all(across_spacings) or distinct > 2)
        differences += [
            (f"{x.name!r} and {y.name!r} have {how}", runs) for x, y, how in pairs if how
        ][:1]
    return differences
