"""Sums of results, which stay lazy and keep their unsmeared terms apart."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import NORM_WITNESS
from spectralx.errors import InputError
from spectralx.estimate.inputs import InputLike, as_input
from spectralx.estimate.origin import require_same_units, same_spacing
from spectralx.estimate.shifts import Shifts, in_quadrature
from spectralx.results.dataset import ESTIMATE, described, from_samples, whole
from spectralx.results.history import Step
from spectralx.results.ingredients import noted
from spectralx.results.ledger import Patchwork, energies_behind, patchwork_of, resting_on
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.stored import Systematics, systematics_of, with_systematics
from spectralx.results.terms import (
    CONSTANT,
    FIRST_THRESHOLD,
    KNOWN,
    SIZE,
    SMEARED_THRESHOLD,
    THRESHOLDS,
    as_known,
    has_known_part,
    lowest_threshold,
    size_of_terms,
    smeared_terms,
)
from spectralx.steps.common_samples import on_common_samples


def add(first: xr.Dataset, second: xr.Dataset, factor: InputLike = 1) -> xr.Dataset:
    if not isinstance(second, xr.Dataset):
        raise InputError(f"Only another result can be added, not a {type(second).__name__}.")
    first, second = (whole(term, "samples", "syst") for term in (first, second))
    _require_compatible(first, second)
    terms = on_common_samples([first, second])
    try:
        x, y = xr.align(*(term[list(ESTIMATE)] for term in terms), join="exact")
    except ValueError as error:
        raise InputError(f"The results' labels differ: {error}. Select the same ones.") from None
    labels = xr.Dataset(coords={dim: z[dim].values for z in (x, y) for dim in z["value"].dims})
    factor = as_input("factor", factor)
    weight, of_weight = factor.matched(
        "factor", labels.assign_coords(y["value"].coords), labels.dims
    )
    systematics = systematics_of(first) + _times(second, weight, of_weight)
    flags = x["flags"].variable | y["flags"].variable
    total = from_samples(x["samples"] + y["samples"] * weight, systematics.syst, flags)
    total = with_systematics(total, systematics)
    total = total.drop_vars([*THRESHOLDS, NORM_WITNESS], errors="ignore")
    smeared = ["eps" in term.coords for term in (first, second)]
    total = total.assign_coords(lowest_threshold([first, second]))
    total = total.assign_coords(
        lowest_threshold(compress((first, second), smeared), FIRST_THRESHOLD)
    )
    if "eps" in total.dims:
        weighted = list(zip(terms, (xr.Variable((), 1.0), weight), strict=True))
        total = _with_constant_terms(total, weighted).assign(_known_parts(weighted))
    step = Step.on(xr.Dataset(), "sum", {}, inputs=factor.quoted, **noted([first, second]))
    record = partial(_record, step, smeared, np.unique(weight.values).tolist())
    ranges = [energies_behind(term) for term in compress((first, second), smeared)]
    return described(
        total,
        Patchwork.pointwise(record, patchwork_of(first), patchwork_of(second)),
        {
            "factor": str(weight.values.tolist()),
            **_quoted(first, "first"),
            **_quoted(second, "second"),
        },
        resting_on(total, ranges),
    )


def _times(result: xr.Dataset, weight: xr.Variable, of_weight: Shifts) -> Systematics:
    """δ(w·H) = w·δH + δw·(H + δH), under each random number."""
    systematics, value = systematics_of(result), result.variables["value"]
    changes = {
        name: change * (value + systematics.shifts.changes.get(name, 0))
        for name, change in of_weight.changes.items()
    }
    return systematics * weight + Systematics({}, Shifts(changes))


def _record(step: Step, smeared: list[bool], factors: list[float], *terms: Record) -> Record:
    x, y = (term.quantity for term in terms)
    derived = x.function or y.function  # only the user knows what that is
    if x.dimension != y.dimension and not derived:
        raise InputError("The mass dimensions differ. Take both limits with the same `dimension`.")
    if x.meaning != y.meaning and not derived:
        raise InputError(
            f"The quantities differ, {x.meaning} and {y.meaning}, so they cannot be added. "
            "A density is Im H/π: compute both with `smear`, or both with `density`."
        )
    count = (x.terms or 1) + (y.terms or 1)
    formula: dict[str, Any] = {"factors": factors}
    if factors[-1] < 0:  # so that x - y is not y - x
        formula |= {f"subtracted {name}": values for name, values in y.traits.items()}
    total = Quantity.of_inputs([x, y], smeared).through(formula, terms=count)
    return Record.made_from(terms, step, total)


def _quoted(term: xr.Dataset, label: str) -> dict[str, Any]:
    """Its own terms are left out, so that names do not grow."""
    attrs = {str(name): x for name, x in term.attrs.items()}
    return {f"{label}_{k}": x for k, x in attrs.items() if not k.startswith(("first_", "second_"))}


def _require_compatible(first: xr.Dataset, second: xr.Dataset) -> None:
    require_same_units(first, second)
    if not same_spacing(first, second):
        raise InputError(
            "The samples do not match: their 'a' differs, and so do their lattice units. Take the "
            "continuum limit first. Or label the ensembles, and convert each inside sx.derive."
        )
    if ("part" in first.dims) != ("part" in second.dims):
        raise InputError("One is an amplitude with parts and one is not, so they cannot be added.")
    for name in ("E", "eps", "part"):
        both = name in first.coords and name in second.coords
        if both and not np.array_equal(first[name].values, second[name].values):
            raise InputError(f"The results have different {name}. Compute both on one grid.")


def _known_parts(terms: list[tuple[xr.Dataset, xr.Variable]]) -> dict[str, Any]:
    known = [(x, weight) for x, weight in terms if has_known_part(x) and "eps" not in weight.dims]
    if not known:
        return {}
    at_eps, at_zero = (sum(x.variables[name] * weight for x, weight in known) for name in KNOWN)
    return as_known(at_eps, at_zero)


def _with_constant_terms(
    total: xr.Dataset, terms: list[tuple[xr.Dataset, xr.Variable]]
) -> xr.Dataset:
    constants, smeared, sizes = [], [], []
    for term, weight in terms:
        if "eps" in weight.dims:  # then none of it is constant
            term = term.drop_vars(CONSTANT, errors="ignore")
        if "eps" not in (*term.dims, *weight.dims):
            constants.append(term.variables["samples"] * weight)
            continue
        smeared.append(smeared_terms(term))
        sizes.append(abs(size_of_terms(term) * weight))
        if CONSTANT in term:
            constants.append(term.variables[CONSTANT] * weight)
    total = total.assign({SIZE: in_quadrature(sizes).set_dims(total["value"].sizes)})
    if not constants:
        return total
    total = total.assign({CONSTANT: sum(constants)})
    only_first = {SMEARED_THRESHOLD: np.inf} if FIRST_THRESHOLD in total.coords else {}
    return total.assign_coords(lowest_threshold(smeared, SMEARED_THRESHOLD) or only_first)
