"""The results that enter a continuum limit: are they one quantity, on independent ensembles?"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import LATTICE_ERRORS, MESON_MASS
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import OF_SAMPLES, Data
from spectralx.estimate.segments import SAME_SPACING, Segment, segments_of
from spectralx.interfaces.units import per_user_unit
from spectralx.results.dataset import SETTINGS, TEXTS, whole
from spectralx.results.independence import are_same_data, fluctuate_together
from spectralx.results.ingredients import inputs_of
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import record_of, with_dropped_grid
from spectralx.results.quantity import difference
from spectralx.results.terms import THRESHOLDS
from spectralx.steps.continuum.one_quantity import require_one_quantity

#: The labels that may differ between ensembles.
OF_THE_LATTICE = {
    *("a", "L", "period", "parity", "t_W", MESON_MASS),
    *THRESHOLDS,
    *LATTICE_ERRORS,
    *SETTINGS,
    *TEXTS,
    *OF_SAMPLES,
}


@dataclass(frozen=True)
class Ensemble:
    name: str
    result: xr.Dataset
    a: float
    L: float  # NaN if it is not known

    def to_physical(self, dimension: float) -> float:
        return per_user_unit(self.a) ** -dimension


def ensembles_of(
    results: Mapping[str, xr.Dataset], shared: str | None, free: Collection[str]
) -> list[Ensemble]:
    """In the order of `by_spacing`. They may differ in the labels that are `free`."""
    if not isinstance(results, Mapping) or not all(
        isinstance(x, xr.Dataset) for x in results.values()
    ):
        raise InputError('Give the results by name, as in {"A": result_A, "B": result_B}.')
    ensembles = by_spacing([ensemble_of(str(name), x) for name, x in results.items()])
    for other in ensembles[1:]:
        require_same_grid(ensembles[0], other)
    require_one_quantity({(x.name, x.a): x.result for x in ensembles}, shared, warn)
    require_same_labels(ensembles, free)
    _warn_of_namesakes(ensembles)
    for pair in combinations(ensembles, 2):
        require_independent(*pair)
    return ensembles


def by_spacing(ensembles: list[Ensemble]) -> list[Ensemble]:
    """From the finest to the coarsest, and the largest volume first."""
    ordered = sorted(ensembles, key=lambda x: x.a)
    for i in range(1, len(ordered)):
        if ordered[i].a < ordered[i - 1].a * (1 + SAME_SPACING):
            ordered[i] = replace(ordered[i], a=ordered[i - 1].a)
    if len({x.a for x in ordered}) < 2:
        raise InputError("A continuum limit needs two lattice spacings or more. Add an ensemble.")
    return sorted(ordered, key=lambda x: (x.a, -np.nan_to_num(x.L), x.name))


def ensemble_of(name: str, result: xr.Dataset) -> Ensemble:
    if not KINDS[kind := record_of(result).kind].has_continuum_limit:
        raise InputError(
            f"{name!r} is a result of `{kind}`, which has no continuum limit "
            "here. Pass one of `smear`, `density`, `integral` or `derive`."
        )
    result = whole(result, "samples", "value", "stat", "syst")
    return Ensemble(name, result, *lattice_of(name, result))


def lattice_of(name: str, data: xr.DataArray | xr.Dataset) -> tuple[float, float]:
    """Its `a` and `L`."""
    if "a" not in data.coords:
        raise InputError(
            f"{name!r} has no lattice spacing. Give the correlator its `a`, and compute it in GeV."
        )
    a, L = (np.unique(data.coords.get(x, np.nan)) for x in ("a", "L"))
    if a.size > 1 or L.size > 1 or not a[0] > 0:
        raise InputError(
            f"{name!r} must be one ensemble, with one `a` and `L`, but it has a = {a}."
        )
    return float(a[0]), float(L[0])


def require_same_grid(first: Ensemble, other: Ensemble) -> None:
    names = f"{first.name!r} and {other.name!r}"
    dims = [set(map(str, e.result["value"].dims)) for e in (first, other)]
    if dims[0] != dims[1]:
        quantities = (record_of(e.result).quantity.definition for e in (first, other))
        cause = difference(*quantities) or f"different dimensions, {dims[0]} and {dims[1]}"
        raise InputError(f"{names} have {cause}. Compute both alike.")
    for dim in {*first.result["value"].dims, "E", "eps", "part"}:
        if not same_labels_along(first.result, other.result, dim):
            raise InputError(f"{names} have different {dim}. Compute all on one grid, in GeV.")
    for name in ("E", "eps"):
        x, y = (_label(with_dropped_grid(e.result), name) for e in (first, other))
        if x.size == y.size and not _agree(x, y):
            warn(f"{names} were selected at different {name}, {x} and {y}. Select the same.")


def same_labels_along(first: Data, other: Data, name: Hashable) -> bool:
    return _agree(_label(first, name), _label(other, name))


def _label(result: Data, name: Hashable) -> np.ndarray:
    return np.asarray(result[name]) if name in (*result.coords, *result.dims) else np.zeros(0)


def _agree(x: np.ndarray, y: np.ndarray) -> bool:
    numeric = x.dtype.kind in "iuf" and y.dtype.kind in "iuf"
    return x.shape == y.shape and (np.allclose(x, y, 1e-9, 0, True) if numeric else (x == y).all())


def require_same_labels(ensembles: list[Ensemble], free: Collection[str] = ()) -> None:
    """Those that a selection has left, and any others that say what the quantity is."""
    names = (
        {name for x in ensembles for name in x.result["value"].coords} - OF_THE_LATTICE - {*free}
    )
    for name in sorted(names, key=str):
        pairs = list(combinations([x for x in ensembles if name in x.result.coords], 2))
        agree = [_agree(*(_label(x.result, name) for x in pair)) for pair in pairs]
        # A number that changes with every spacing, as β does, describes the lattice.
        runs = all(x.a == y.a or not same for (x, y), same in zip(pairs, agree, strict=True))
        if not all(agree) and (name in ("k", "channel") or not runs or len(pairs) < 3):
            x, y = pairs[agree.index(False)]
            raise InputError(
                f"{x.name!r} and {y.name!r} have different {name}, {x.result[name].values} and "
                f"{y.result[name].values}. Select the same in each. If they do stand for one "
                f"quantity, drop that label, with .drop_vars({name!r}). If it is mistuned, name "
                "it in the `terms` of sx.continuum_limit."
            )


def _warn_of_namesakes(ensembles: list[Ensemble]) -> None:
    values: dict[str, set[str]] = defaultdict(set)
    for text in (text for x in ensembles for text in inputs_of(record_of(x.result))):
        name, _, value = text.rpartition(" = ")
        values[name].add(value)
    for name in [name for name, each in values.items() if name and len(each) > 1]:
        warn(
            f"The input {name!r} has several values here, but one name is one random number, so "
            "their errors are fully correlated. If they are independent, give each its own name."
        )


def require_independent(first: Ensemble, other: Ensemble) -> None:
    names = f"{first.name!r} and {other.name!r}"
    if are_same_data(first.result, other.result):
        raise InputError(f"{names} are the same ensemble. Give it once.")
    if first.a == other.a and fluctuate_together(first.result, other.result):
        raise InputError(
            f"{names} fluctuate together, so they are the same ensemble. If they are two "
            "regularisations, join their correlators along a dimension, and name that as `shared`."
        )


def segments_along(used: Sequence[Ensemble], shared: str | None) -> list[Segment]:
    """Of their samples, end to end."""
    segments: list[Segment] = []
    for ensemble in used:
        samples = ensemble.result["samples"].isel({shared: 0} if shared else {})
        its_segments = [x.segment for x in segments_of(samples)]
        if len(its_segments) > 1 and (
            both := {x.name for x in segments} & {x.name for x in its_segments}
        ):
            raise InputError(
                f"{ensemble.name!r} and another result both rest on the ensemble {min(both)!r}, so "
                "they are not independent. Take the limit of each term, and combine those."
            )
        segments += [replace(x, a=ensemble.a, alias=ensemble.name) for x in its_segments]
    # A label that several have, such as that of their collaboration, tells none apart.
    uses = Counter(x.ensemble for x in segments)
    return [x if uses[x.ensemble] == 1 else replace(x, ensemble=None) for x in segments]


def mean_meson_mass(each: Sequence[Data]) -> dict[str, xr.Variable]:
    """As a label at a = 0. The ensembles are tuned to one mass, and stray from it."""
    if not all(MESON_MASS in x.coords for x in each):
        return {}
    masses = xr.Variable.concat([x.coords.variables[MESON_MASS] for x in each], "ensemble")
    return {MESON_MASS: masses.mean("ensemble", keep_attrs=True)}


def labels_of(ensembles: Sequence[Any]) -> dict[str, Any]:
    """Of a result at a = 0, from anything with a `name`, an `a` and an `L`."""
    return {
        "a": ((), 0.0, {"units": "fm"}),
        "ensemble": [x.name for x in ensembles],
        "ensemble_a": ("ensemble", [x.a for x in ensembles], {"units": "fm"}),
        "ensemble_L": ("ensemble", [x.L for x in ensembles]),
    }
