"""The results that enter a continuum limit: are they one quantity, on independent ensembles?"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtr

from spectralx.analyses.recipe import NotRepeatable, Recipe
from spectralx.arguments import number
from spectralx.correlators.model import sample_dim
from spectralx.correlators.origin import OF_SAMPLES, SAMPLE_DIMS, origin_of
from spectralx.correlators.published import is_published
from spectralx.correlators.units import per_user_unit
from spectralx.errors import InputError, warn
from spectralx.extrapolation.one_quantity import require_one_quantity
from spectralx.results.dataset import SETTINGS, TEXTS, whole
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import record_of, with_dropped_grid
from spectralx.results.pieces import by_piece
from spectralx.results.quantity import difference
from spectralx.solver.autocorrelation import unit_columns
from spectralx.solver.covariance import Samples, shrunk_noise

_SAME_SPACING = 1e-6
_SLICES = 16
_TOO_CLOSE = 1e-7  # the chance that two independent ensembles agree so well
#: The labels that may differ between ensembles.
_OF_THE_LATTICE = {
    *("a", "L", "period", "parity", "t_W", "threshold", "smeared_threshold"),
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


def ensembles_of(results: Mapping[str, xr.Dataset], shared: str | None) -> list[Ensemble]:
    """From the finest to the coarsest, and the largest volume first."""
    if not isinstance(results, Mapping) or not all(
        isinstance(x, xr.Dataset) for x in results.values()
    ):
        raise InputError('Give the results by name, as in {"A": result_A, "B": result_B}.')
    by_spacing = sorted((_ensemble(str(k), x) for k, x in results.items()), key=lambda x: x.a)
    for i in range(1, len(by_spacing)):
        if by_spacing[i].a < by_spacing[i - 1].a * (1 + _SAME_SPACING):
            by_spacing[i] = replace(by_spacing[i], a=by_spacing[i - 1].a)
    if len({x.a for x in by_spacing}) < 2:
        raise InputError("A continuum limit needs two lattice spacings or more. Add an ensemble.")
    for other in by_spacing[1:]:
        _require_same_grid(by_spacing[0], other)
    require_one_quantity({(x.name, x.a): x.result for x in by_spacing}, shared, warn)
    _require_same_labels(by_spacing)
    for pair in combinations(by_spacing, 2):
        _require_independent(*pair)
    return sorted(by_spacing, key=lambda x: (x.a, -np.nan_to_num(x.L), x.name))


def _ensemble(name: str, result: xr.Dataset) -> Ensemble:
    if not KINDS[kind := record_of(result).kind].has_continuum_limit:
        raise InputError(
            f"{name!r} is a result of `{kind}`, which has no continuum limit "
            "here. Pass one of `smear`, `density`, `integral` or `derive`."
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


def _require_same_grid(first: Ensemble, other: Ensemble) -> None:
    names = f"{first.name!r} and {other.name!r}"
    dims = [set(map(str, e.result["value"].dims)) for e in (first, other)]
    if dims[0] != dims[1]:
        quantities = (record_of(e.result).quantity.definition for e in (first, other))
        cause = difference(*quantities) or f"different dimensions, {dims[0]} and {dims[1]}"
        raise InputError(f"{names} have {cause}. Compute both alike.")
    for dim in {*first.result["value"].dims, "E", "eps", "part"}:
        if not _agree(*(_label(e.result, dim) for e in (first, other))):
            raise InputError(f"{names} have different {dim}. Compute all on one grid, in GeV.")
    for name in ("E", "eps"):
        x, y = (_label(with_dropped_grid(e.result), name) for e in (first, other))
        if x.size == y.size and not _agree(x, y):
            warn(f"{names} were selected at different {name}, {x} and {y}. Select the same.")


def _label(result: xr.Dataset, name: Hashable) -> np.ndarray:
    return np.asarray(result[name]) if name in (*result.coords, *result.dims) else np.zeros(0)


def _agree(x: np.ndarray, y: np.ndarray) -> bool:
    numeric = x.dtype.kind in "iuf" and y.dtype.kind in "iuf"
    return x.shape == y.shape and (np.allclose(x, y, 1e-9, 0, True) if numeric else (x == y).all())


def _require_same_labels(ensembles: list[Ensemble]) -> None:
    """Those that a selection has left, and any others that say what the quantity is."""
    names = {name for x in ensembles for name in x.result["value"].coords} - _OF_THE_LATTICE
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
                f"quantity, drop that label, with .drop_vars({name!r})."
            )


def _require_independent(first: Ensemble, other: Ensemble) -> None:
    """The same data may come under another binning or range, or under another `a` by mistake."""
    x, y = _comparable(first.result, other.result)
    if not (x.error.all() and y.error.all() and x.error.size):
        return
    distance = shrunk_noise(x, hold_out=False).whitening @ (x.mean - y.mean)[0]
    chi2 = np.square(distance).sum() / (1 + np.mean(y.error / x.error) ** 2)
    if chdtr(distance.size, chi2) < _TOO_CLOSE:
        raise InputError(f"{first.name!r} and {other.name!r} are the same ensemble. Give it once.")
    measured = not (is_published(first.result) or x.bootstrap or y.bootstrap)
    lengths = {origin_of(e.result).configurations for e in (first, other)}
    if first.a == other.a and measured and len(lengths) == 1 and _fluctuate_together(x, y):
        raise InputError(
            f"{first.name!r} and {other.name!r} fluctuate together, so they are the same "
            "ensemble. If they are two regularisations, join their correlators along a "
            "dimension, and name that as `shared`."
        )


def _comparable(*results: xr.Dataset) -> list[Samples]:
    """A few columns of each: of the correlators on common slices, or else of the results."""
    if all("correlator" in x for x in results):
        arrays = xr.align(*(x["correlator"] for x in results), exclude=SAMPLE_DIMS)
    else:
        arrays = tuple(x["samples"].isel(E=[0], missing_dims="ignore") for x in results)
    samples = []
    for array in arrays:
        dim = sample_dim(array)
        array = array.isel({d: slice(_SLICES) if d == "t" else 0 for d in array.dims if d != dim})
        rows = np.nan_to_num(array.transpose(dim, ...).values).reshape(array.sizes[dim], 1, -1)
        mean = rows.mean(axis=0)
        samples.append(
            Samples(
                mean, (rows - mean) * (np.ptp(rows, axis=0) > 1e-14 * abs(mean)), dim == "bootstrap"
            )
        )
    noisy = ~(samples[0].constant | samples[1].constant)
    return [x.only(noisy) for x in samples]


def _fluctuate_together(*both: Samples) -> bool:
    n = min(len(x.deviations) for x in both)
    x, y = (
        unit_columns(np.add.reduceat(z.deviations[:, 0], len(z.deviations) // n * np.arange(n)))
        for z in both
    )
    return n >= 16 and abs(np.mean((x * y).sum(axis=0))) > min(0.9, 5 / np.sqrt(n))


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
    for ensemble in ensembles:
        moved = given[ensemble.name]
        if isinstance(moved, xr.Dataset):
            other = _ensemble(f"a_error[{ensemble.name!r}]", moved)
            _require_same_grid(ensemble, other)
            require_one_quantity({(x.name, x.a): x.result for x in (ensemble, other)}, None, str)
            new, old = (
                x.result.variables["value"] * x.to_physical(dimension) for x in (other, ensemble)
            )
            shifts.append(new - old)
            continue
        if not 0 <= (error := number("a_error", moved)) < ensemble.a / 5:
            raise InputError(
                f"`a_error` is in fm, so {error:g} cannot be that of a = {ensemble.a:g}."
            )
        step = partial(_shift_at, ensemble.a, ensemble.a + error, dimension)
        shifts.append(by_piece(step, ensemble.result, each_call=True).variables["shift"])
    return shifts


def _shift_at(a: float, larger_a: float, dimension: float, result: xr.Dataset) -> xr.Dataset:
    try:
        if record_of(result).quantity.extrapolated:
            raise NotRepeatable("It is a limit.")
        recipe, again = Recipe.of(result)
        moved = recipe.at_spacing(larger_a).run()
    except NotRepeatable as error:
        raise InputError(
            f"This result cannot be computed again from what it holds. {error} Compute it at "
            "a + δa too, and give that in place of the number: "
            'a_error={"A": result_at_larger_a, ...}.'
        ) from None
    new, old = (
        x.variables["value"] * per_user_unit(spacing) ** -dimension
        for x, spacing in ((moved, larger_a), (again, a))
    )
    return xr.Dataset({"shift": (new - old).set_dims(result["value"].sizes)})
