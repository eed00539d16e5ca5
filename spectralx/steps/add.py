"""Sums of results, which stay lazy and keep their unsmeared terms apart."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.inputs import InputLike, as_input
from spectralx.estimate.origin import require_same_units, same_spacing
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import in_quadrature
from spectralx.results.ingredients import step_on
from spectralx.results.quantity import Quantity
from spectralx.results.record import Patchwork, Record, Step
from spectralx.results.result import Result, close
from spectralx.results.terms import KnownPart, Terms, Thresholds
from spectralx.steps.meeting import warn_of_doubtful_meeting


def add(first: xr.Dataset, second: xr.Dataset, factor: InputLike = 1) -> xr.Dataset:
    """Return first + factor·second."""
    if not isinstance(second, xr.Dataset):
        raise InputError(f"Only another result can be added, not a {type(second).__name__}.")
    x, y = results = _opened(first, second)
    common, factor = _common_samples(x, y), as_input("factor", factor)
    grid = {dim: term.points[dim].values for term in results for dim in term.points.dims}
    weight = factor.matched("factor", xr.Dataset(coords=grid).assign_coords(y.points.coords), grid)

    total = Estimate.total([x.estimate, y.estimate.linear(weight)], common)

    step, factors = step_on(results, "sum", inputs=factor.quoted), weight.value.values
    record = partial(_record, step, ["eps" in term.points.coords for term in results], factors)
    terms = _terms([(x, xr.Variable((), 1.0)), (y, weight.value)], total, common)
    notes = {"factor": str(factors.tolist()), **_quoted(x, "first"), **_quoted(y, "second")}
    return close(total, Patchwork.pointwise(record, x.records, y.records), terms, notes=notes)


def _opened(first: xr.Dataset, second: xr.Dataset) -> list[Result]:
    """Open both terms. Beside one that has other widths, one at ε = 0 is an unsmeared term."""
    results = [Result.open(term, "samples", "syst") for term in (first, second)]
    at_zero = [x.label("eps").values.tolist() in (0, [0]) for x in results]
    is_smeared = [x.label("eps", 0).values.any() for x in results]
    return [
        x.with_dataset(x.dataset.isel(eps=0, missing_dims="ignore").drop_vars("eps"))
        if zero and any(is_smeared)
        else x
        for x, zero in zip(results, at_zero, strict=True)
    ]


def _common_samples(x: Result, y: Result) -> CommonSamples:
    """Return the samples on which two terms meet, or refuse terms that cannot be added."""
    require_same_units(x.points, y.points)
    if not same_spacing(x.points, y.points):
        raise InputError(
            "The samples do not match: their 'a' differs, and so do their lattice units. Take the "
            "continuum limit first. Or label the ensembles, and convert each inside sx.derive."
        )
    if ("part" in x.points.dims) != ("part" in y.points.dims):
        raise InputError("One is an amplitude with parts and one is not, so they cannot be added.")
    for name in ("E", "eps", "part"):
        both = name in x.points.coords and name in y.points.coords
        if both and not _same_label(x, y, name):
            along = sorted({*map(str, x.label(name).dims), *map(str, y.label(name).dims)} - {name})
            raise InputError(
                f"The results have different {name}. Compute both on one grid."
                + f" For one {name} at each point, both correlators need {along}." * bool(along)
            )
    common = CommonSamples.of([term.estimate.labelled(term.estimate.samples) for term in (x, y)])
    try:
        xr.align(x.points, y.points, join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"The results' labels differ: {error}. Select the same ones.") from None
    warn_of_doubtful_meeting([x, y])
    return common


def _same_label(x: Result, y: Result, name: str) -> bool:
    """Return whether two terms have the same E, ε or parts, point by point."""
    first, second = x.label(name), y.label(name)
    if name in (*first.dims, *second.dims):
        return first.dims == second.dims and np.array_equal(first, second)
    try:
        return first.broadcast_equals(second)
    except ValueError:  # their sizes differ
        return False


def _record(step: Step, has_eps: list[bool], factors: np.ndarray, *terms: Record) -> Record:
    x, y = (term.quantity for term in terms)
    is_users_own = x.function or y.function  # only the user knows what that is
    if x.dimension != y.dimension and not is_users_own:
        raise InputError("The mass dimensions differ. Take both limits with the same `dimension`.")
    if x.meaning != y.meaning and not is_users_own:
        raise InputError(
            f"The quantities differ, {x.meaning} and {y.meaning}, so they cannot be added. "
            "A density is Im H/π: compute both with `smear`, or both with `density`."
        )
    formula: dict[str, Any] = {"factors": np.unique(factors).tolist()}
    if factors.max() < 0:  # so that x - y is not y - x
        formula |= {f"subtracted {name}": values for name, values in y.traits.items()}
    count = (x.terms or 1) + (y.terms or 1)
    quantity = Quantity.of_inputs([x, y], has_eps).through(formula, terms=count)
    return Record.made_from(terms, step, quantity)


def _terms(
    weighted: list[tuple[Result, xr.Variable]], total: Estimate, common: CommonSamples
) -> Terms:
    """Sort the terms of a sum into those that depend on ε, and those that are exact in it."""
    of_sum = Terms.labels_of_all([result.terms for result, _ in weighted])
    if "eps" not in total.value.dims:
        return replace(of_sum, thresholds=of_sum.thresholds._replace(smeared=None))
    constants, known, sizes, thresholds = {}, [], [], []
    for position, (result, weight) in enumerate(weighted):
        terms = result.terms
        if "eps" in weight.dims:  # then none of it is exact
            terms = replace(terms, constant=None, known=None)
        elif not result.has_widths:
            constants[position] = result.estimate.samples * weight
            continue
        if terms.constant is not None:
            constants[position] = terms.constant * weight
        if terms.known:
            known.append([x * weight for x in terms.known])
        sizes.append(abs(terms.size_behind(result.estimate) * weight))
        thresholds.append(terms.thresholds.of_smeared_terms)
    smeared = Thresholds.lowest(thresholds).second
    if smeared is None and of_sum.thresholds.first is not None:
        smeared = xr.Variable((), np.inf)
    return replace(
        of_sum,
        thresholds=of_sum.thresholds._replace(smeared=smeared if constants else None),
        constant=common.summed(constants) if constants else None,
        known=KnownPart(*map(sum, zip(*known, strict=True))) if known else None,
        size=in_quadrature(sizes).set_dims(total.value.sizes),
    )


def _quoted(term: Result, prefix: str) -> dict[str, Any]:
    """Copy a term's attrs under a prefix. Leave out its own terms', or names would grow."""
    attrs = {str(name): x for name, x in term.dataset.attrs.items()}
    return {f"{prefix}_{k}": x for k, x in attrs.items() if not k.startswith(("first_", "second_"))}
