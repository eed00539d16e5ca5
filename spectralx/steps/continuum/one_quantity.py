"""Opens the results of several ensembles, and checks that they estimate one quantity."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import (
    Ensemble,
    by_spacing,
    require_independent,
    require_same_labels,
    same_labels_along,
)
from spectralx.errors import InputError, warn
from spectralx.results.independence import Fluctuations
from spectralx.results.ingredients import inputs_of
from spectralx.results.quantity import Traits, differing_trait
from spectralx.results.record import KINDS, Patchwork, Record
from spectralx.results.result import Result

_MOST_MISTUNED = 0.1  # of the largest E. Masses are tuned to a few per cent
_BY_OTHER_LABELS = (
    " If E follows each ensemble's own mass, give it along two dimensions, such as x and k, or "
    "along one of the correlator's. The limit then goes by those labels."
)


class _Input(NamedTuple):
    """Some traits of one ensemble's result."""

    name: str
    a: float
    traits: Traits


def ensembles_of(
    results: Mapping[str, xr.Dataset], shared: str | None, free: Collection[str]
) -> list[Ensemble[Result]]:
    """Open the results, in the order of `by_spacing`. They may differ in the labels `free`."""
    if not isinstance(results, Mapping) or not all(
        isinstance(x, xr.Dataset) for x in results.values()
    ):
        raise InputError('Give the results by name, as in {"A": result_A, "B": result_B}.')
    ensembles = by_spacing(open_ensemble(str(name), x) for name, x in results.items())
    for other in ensembles[1:]:
        require_same_grid(ensembles[0], other)
    require_one_quantity(ensembles, shared, warn)
    require_same_labels(ensembles, [*free, *moving_axes(ensembles[0])])
    _warn_of_namesakes(ensembles)
    require_independent(ensembles, (Fluctuations.of(x.content) for x in ensembles))
    return ensembles


def open_ensemble(name: str, dataset: xr.Dataset) -> Ensemble[Result]:
    """Open one ensemble's result, if it is of a kind that has a continuum limit."""
    if not KINDS[kind := Result(dataset).kind].has_continuum_limit:
        raise InputError(
            f"{name!r} is a result of `{kind}`, which has no continuum limit "
            "here. Pass one of `smear`, `density`, `integral` or `derive`."
        )
    Result(dataset).require_identity()
    return Ensemble.of(name, Result.open(dataset, "samples", "value", "stat", "syst"))


def moving_axes(ensemble: Ensemble[Result]) -> list[str]:
    """Name those of E and ε that were given point by point, and may follow an ensemble's masses."""
    points, pointwise = ensemble.points, ensemble.content.quantity.pointwise_axes
    return [name for name in pointwise if name in points.coords and name not in points.dims]


def require_same_grid(first: Ensemble[Result], other: Ensemble[Result]) -> None:
    """Refuse two results whose points do not correspond."""
    names = f"{first.name!r} and {other.name!r}"
    dims = [set(map(str, x.points.dims)) for x in (first, other)]
    if dims[0] != dims[1]:
        cause = differing_trait(*(x.content.quantity.definition for x in (first, other)))
        cause = cause or f"different dimensions, {dims[0]} and {dims[1]}"
        raise InputError(f"{names} have {cause}. Compute both alike.")
    moving = moving_axes(first)
    for dim in {*first.points.dims, *first.content.quantity.grid_dims, "part"} - {*moving}:
        if not same_labels_along(first.points, other.points, dim):
            raise InputError(
                f"{names} have different {dim}. Compute all on one grid, in GeV."
                + _BY_OTHER_LABELS * (dim == "E")
            )
    for name in moving:
        label, others = (x.content.label(name) for x in (first, other))
        if not (abs(label - others) <= _MOST_MISTUNED * abs(label).max()).all():
            raise InputError(
                f"{names} differ in {name} by over {_MOST_MISTUNED:.0%} at the same labels, so "
                "they are not one quantity. Check its units, and the masses that it is made of."
            )
    quantity = first.content.quantity
    for name in sorted({*quantity.grid_dims} - {*first.points.coords, *quantity.pointwise_axes}):
        x, y = (z.content.ledger.recorded(name).values for z in (first, other))  # it was dropped
        if x.size == y.size and not np.allclose(x, y, 1e-9, 0, equal_nan=True):
            warn(f"{names} were selected at different {name}, {x} and {y}. Select the same.")


def _warn_of_namesakes(ensembles: list[Ensemble[Result]]) -> None:
    values: dict[str, set[str]] = defaultdict(set)
    for text in (text for x in ensembles for text in inputs_of(x.content.record)):
        name, _, value = text.rpartition(" = ")
        values[name].add(value)
    for name in [name for name, distinct in values.items() if name and len(distinct) > 1]:
        warn(
            f"The input {name!r} has several values here, but one name is one random number, so "
            "their errors are fully correlated. If they are independent, give each its own name."
        )


def require_one_quantity(
    ensembles: Sequence[Ensemble[Result]], shared: str | None, report: Callable[[str], Any]
) -> None:
    """Refuse results that differ in what they are. `report` gets what is only doubtful."""
    variants = [((x.name, x.a), y) for x in ensembles for y in x.content.records.along(shared)]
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
    """Describe each trait that differs, and say whether it is a number that runs with `a`."""
    differences = []
    for name in dict.fromkeys(name for x in inputs for name in x.traits):
        having = [x._replace(traits={name: x.traits[name]}) for x in inputs if name in x.traits]
        pairs = [(x, y, differing_trait(x.traits, y.traits)) for x, y in combinations(having, 2)]
        numeric = not any(isinstance(value, str) for x in having for value in x.traits[name])
        across_spacings = [how for x, y, how in pairs if x.a != y.a]
        distinct = len({tuple(x.traits[name]) for x in having})
        runs = numeric and any(across_spacings) and (all(across_spacings) or distinct > 2)
        differences += [
            (f"{x.name!r} and {y.name!r} have {how}", runs) for x, y, how in pairs if how
        ][:1]
    return differences
