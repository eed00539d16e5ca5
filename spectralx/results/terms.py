"""The terms of a result that need no extrapolation, and the threshold of the others.

A result keeps two kinds apart: a sum's unsmeared terms, as `constant_samples`, and a known part.
Its limit ε → 0 is the limit of the others, plus those.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.execution.labelled import refused_where
from spectralx.results.dataset import from_samples
from spectralx.results.ledger import record_of

CONSTANT = "constant_samples"
#: The size of ρ behind a sum or a function, which may cancel in its value but not in its bias.
SIZE = "size_of_terms"
KNOWN = ("known_value", "known_limit")  # at each ε, and at ε = 0
#: A sum's or a function's thresholds besides `threshold`: of the second ordering's smeared terms,
#: which is infinite if there are none, and of the first ordering's.
SMEARED_THRESHOLD, FIRST_THRESHOLD = "smeared_threshold", "first_threshold"
THRESHOLDS = ("threshold", SMEARED_THRESHOLD, FIRST_THRESHOLD)


def _is_first_ordering(result: xr.Dataset) -> bool:
    """Whether its coordinate `threshold` is that of the first ordering."""
    quantity = record_of(result).quantity
    return quantity.ordering == "first" and not quantity.is_combined


def threshold_of(result: xr.Dataset) -> xr.Variable | None:
    """The E above which ρ of the second ordering sets in."""
    if "threshold" not in result.coords or _is_first_ordering(result):
        return None
    record = record_of(result)
    threshold = result.variables["threshold"].to_base_variable()
    if record.kind == "sum" and record.quantity.terms is None and "E_th" in result.coords:
        # Format 1 took that rate for a threshold. ρ is known to vanish below E_th.
        E_th = result.variables["E_th"].to_base_variable()
        return threshold.where(threshold > E_th, E_th)
    return threshold


def first_threshold_of(result: xr.Dataset) -> xr.Variable | None:
    """The -E above which ρ of the first ordering sets in, if that is smeared."""
    name = "threshold" if _is_first_ordering(result) else FIRST_THRESHOLD
    if name not in result.coords or not record_of(result).quantity.kernel:
        return None
    return result.variables[name].to_base_variable()


def above_threshold(result: xr.Dataset) -> Any:
    """Whether ρ of either ordering may have weight at each E. It may, if no threshold is known."""
    E = result.variables["E"].to_base_variable()
    sides = (E, threshold_of(result)), (-E, first_threshold_of(result))
    above = [~(threshold > energy) for energy, threshold in sides if threshold is not None]
    return reduce(operator.or_, above) if above else E.notnull()


def lowest_threshold(results: Iterable[xr.Dataset], name: str = "threshold") -> dict[str, Any]:
    """As a coordinate, if any of them has one."""
    of_result = first_threshold_of if name == FIRST_THRESHOLD else threshold_of
    return lowest(name, [x for x in map(of_result, results) if x is not None])


def lowest(name: str, thresholds: list[Any]) -> dict[str, Any]:
    if not thresholds:
        return {}
    least: Any = reduce(np.minimum, thresholds)
    return {name: xr.Variable(least.dims, least.values, thresholds[0].attrs)}


def smeared_terms(result: xr.Dataset) -> xr.Dataset:
    """The samples and value of the terms that need an extrapolation, and their threshold."""
    threshold = threshold_of(result)
    if (of_smeared := result.variables.get(SMEARED_THRESHOLD)) is not None:
        threshold = of_smeared if threshold is None else of_smeared.fillna(threshold)
    result = result if threshold is None else result.assign_coords(threshold=threshold)
    result = result.drop_vars(SMEARED_THRESHOLD, errors="ignore")
    samples, value = result.variables["samples"], result.variables["value"]
    if CONSTANT in result:
        constant = result.variables[CONSTANT]
        samples, value = samples - constant, value - constant.mean(sample_dim(result), skipna=False)
    if has_known_part(result):
        samples, value = (x - result.variables[KNOWN[0]] for x in (samples, value))
    return result.drop_vars([CONSTANT, *KNOWN], errors="ignore").assign(
        samples=samples, value=value
    )


def size_of_terms(result: xr.Dataset) -> xr.Variable:
    """Of those that need an extrapolation. Re H varies as much as |H| does, and Im H as itself."""
    smeared = smeared_terms(result)
    size = abs(smeared.variables["value"])
    if "part" in size.dims:
        modulus = (size**2).sum("part", skipna=False) ** 0.5
        size = size.where(result.variables["part"].to_base_variable() == "imag", modulus)
    return np.fmax(size, result.variables[SIZE]) if SIZE in result else size  # type: ignore[return-value]


def has_known_part(result: xr.Dataset) -> bool:
    return all(name in result for name in KNOWN) and "eps" in result["value"].dims


def plus_exact_terms(limit: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """From the limit of `smeared_terms(result)` to that of `result`."""
    exact = [_at_every_width(result.variables[x]) for x in (CONSTANT, KNOWN[1]) if x in result]
    if not exact:
        return limit
    total = from_samples(limit["samples"] + sum(exact), limit["syst"], limit["flags"])
    return limit.assign(total.data_vars).assign_coords(lowest_threshold([result]))


def _at_every_width(term: xr.Variable) -> xr.Variable:
    """It is NaN at a width that is masked."""
    if "eps" not in term.dims:
        return term
    highest, lowest = term.fillna(-np.inf).max("eps"), term.fillna(np.inf).min("eps")
    differs = highest - lowest > 1e-9 * abs(highest).max()
    message = (
        "These widths have different known parts or unsmeared terms, so they do not tend to one "
        "limit. Compute all widths in one call, or extrapolate each set alone."
    )
    return highest.where(highest > -np.inf) + refused_where(differs, message)


def as_known(at_eps: Any, at_zero: Any) -> dict[str, xr.Variable]:
    """The limit is held at each ε, so that a join along ε cannot lose any."""
    return dict(zip(KNOWN, (at_eps, at_zero.set_dims(at_eps.sizes)), strict=True))
