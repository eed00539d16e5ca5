"""The results that enter a continuum limit: are they one quantity, on independent ensembles?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.again import at_other_spacing
from spectralx.arguments import number
from spectralx.correlators.model import sample_dim
from spectralx.correlators.origin import difference
from spectralx.correlators.published import is_published
from spectralx.correlators.units import per_user_unit
from spectralx.errors import InputError
from spectralx.results.dataset import whole
from spectralx.results.record import Record

_SAME_SPACING = 1e-6


@dataclass(frozen=True)
class Ensemble:
    name: str
    result: xr.Dataset
    a: float
    L: float  # NaN if it is not known

    def to_physical(self, dimension: float) -> float:
        return per_user_unit(self.a) ** -dimension


def ensembles_of(results: Mapping[str, xr.Dataset]) -> list[Ensemble]:
    """From the finest to the coarsest, and the largest volume first."""
    if not isinstance(results, Mapping) or not all(
        isinstance(x, xr.Dataset) for x in results.values()
    ):
        raise InputError('Give the results by name, as in {"A": result_A, "B": result_B}.')
    found = sorted((_ensemble(str(k), x) for k, x in results.items()), key=lambda x: x.a)
    for i in range(1, len(found)):
        if found[i].a < found[i - 1].a * (1 + _SAME_SPACING):
            found[i] = replace(found[i], a=found[i - 1].a)
    if len({x.a for x in found}) < 2:
        raise InputError("A continuum limit needs two lattice spacings or more. Add an ensemble.")
    for other in found[1:]:
        _require_same_quantity(found[0], other)
    for pair in combinations(found, 2):
        _require_independent(*pair)
    return sorted(found, key=lambda x: (x.a, -np.nan_to_num(x.L), x.name))


def _ensemble(name: str, result: xr.Dataset) -> Ensemble:
    if Record.of(result).kind in ("bounds", "states", "scan"):
        raise InputError(
            f"{name!r} is a result of `{Record.of(result).kind}`, which has no continuum limit "
            "here. Pass one of `smear`, `density` or `standard`."
        )
    result = whole(result, "samples", "value", "stat", "syst")
    if "a" not in result.coords:
        raise InputError(
            f"{name!r} has no lattice spacing. Give the correlator its `a`, and compute it in GeV."
        )
    a, L = (np.unique(result.coords.get(x, np.nan)) for x in ("a", "L"))
    if a.size > 1 or L.size > 1 or not a[0]:
        raise InputError(
            f"{name!r} must be one ensemble, with one `a` and `L`, but it has a = {a}."
        )
    return Ensemble(name, result, float(a[0]), float(L[0]))


def _require_same_quantity(first: Ensemble, other: Ensemble) -> None:
    names = f"{first.name!r} and {other.name!r}"
    one, two = Record.of(first.result), Record.of(other.result)
    for what, x, y in (
        ("quantities", one.meaning, two.meaning),
        ("kernels", one.kernel, two.kernel),
        ("time orderings", one.time_ordering, two.time_ordering),
        ("dimensions", *({*map(str, e.result["value"].dims)} for e in (first, other))),
    ):
        if x != y:
            raise InputError(f"{names} have different {what}, {x} and {y}. Compute both alike.")
    for dim in {*first.result["value"].dims, *({"E", "eps", "part"} & {*first.result.coords})}:
        x, y = (
            np.asarray(e.result[dim]) if dim in (*e.result.coords, *e.result.dims) else np.zeros(0)
            for e in (first, other)
        )
        numeric = x.dtype.kind == y.dtype.kind == "f"
        if x.shape != y.shape or not (np.allclose(x, y, 1e-9, 0) if numeric else (x == y).all()):
            raise InputError(f"{names} have different {dim}. Compute all on one grid, in GeV.")


def _require_independent(one: Ensemble, other: Ensemble) -> None:
    """The same data may come under another binning, or under another `a` by mistake."""
    x, y = (
        _witness(e.result, "correlator" in one.result and "correlator" in other.result)
        for e in (one, other)
    )
    n = min(x.shape[1], y.shape[1])
    if x[:, :n].any() and np.allclose(x[:, :n].mean(axis=0), y[:, :n].mean(axis=0), 1e-10, 0):
        raise InputError(f"{one.name!r} and {other.name!r} are the same ensemble. Give it once.")
    if one.a == other.a and len(x) >= 16 and not difference(one.result, other.result):
        x, y = (np.nan_to_num(z[:, :n] - z[:, :n].mean(axis=0)) for z in (x, y))
        each = np.sum(x * y, axis=0) / (
            np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0) + 1e-300
        )
        measured = not is_published(one.result) and "jackknife" in one.result.dims
        if measured and abs(each.mean()) > min(0.9, 5 / np.sqrt(len(x))):
            raise InputError(
                f"{one.name!r} and {other.name!r} fluctuate together, so they are the same "
                "ensemble. If they are two regularisations, join their correlators along a "
                "dimension, and name that as `shared`."
            )


def _witness(result: xr.Dataset, from_input: bool) -> np.ndarray:
    """A few columns of samples."""
    samples = result["correlator" if from_input else "samples"]
    first = {dim: 0 for dim in samples.dims if dim not in (sample_dim(result), "t", "E")}
    values = samples.isel(first).isel(t=slice(8), E=slice(8), missing_dims="ignore")
    return values.transpose(sample_dim(result), ...).values.reshape(
        samples.sizes[sample_dim(result)], -1
    )


def scale_shifts(ensembles: list[Ensemble], a_error: Any, dimension: float) -> list[xr.Variable]:
    """How each result in physical units moves when its spacing is raised by its error."""
    names = [x.name for x in ensembles]
    given = (
        {str(k): x for k, x in a_error.items()}
        if isinstance(a_error, Mapping)
        else dict.fromkeys(names, a_error)
    )
    if missing := [name for name in names if name not in given]:
        raise InputError(f"`a_error` has nothing for {missing[0]!r}. Give each ensemble's, in fm.")
    shifts = []
    for one in ensembles:
        moved = given[one.name]
        if not isinstance(moved, xr.Dataset):
            if not 0 <= (error := number("a_error", moved)) < one.a / 5:
                raise InputError(
                    f"`a_error` is in fm, so {error:g} cannot be that of a = {one.a:g}."
                )
            moved = at_other_spacing(one.result, one.a + error)
        other = _ensemble(f"a_error[{one.name!r}]", moved)
        _require_same_quantity(one, other)
        new, old = (x.result.variables["value"] * x.to_physical(dimension) for x in (other, one))
        shifts.append(new - old)
    return shifts
