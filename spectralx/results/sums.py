"""Sums of results on the same samples.

A sum of smeared and unsmeared terms keeps the unsmeared ones apart, as `constant_samples` and
`constant_syst`. Its limit ε → 0 is then exactly the limit of the others, plus those.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import Labelled, along
from spectralx.correlators.model import sample_dim
from spectralx.correlators.origin import require_same_samples
from spectralx.errors import InputError
from spectralx.results.dataset import ESTIMATE, described, from_samples, whole
from spectralx.results.record import Record
from spectralx.results.systematics import covariance_of_sum, stored, syst_covariance

CONSTANT = ("constant_samples", "constant_syst")


def add(first: xr.Dataset, second: xr.Dataset, factor: Labelled = 1) -> xr.Dataset:
    if not isinstance(second, xr.Dataset):
        raise InputError(f"Only another result can be added, not a {type(second).__name__}.")
    first, second = (whole(term, "samples", "syst") for term in (first, second))
    _require_compatible(first, second)
    try:
        one, other = xr.align(first[list(ESTIMATE)], second[list(ESTIMATE)], join="exact")
    except ValueError as error:
        raise InputError(f"The results' labels differ: {error}. Select the same ones.") from None
    labels = xr.Dataset(
        coords={dim: x[dim].values for x in (one, other) for dim in x["value"].dims}
    )
    weight = along("factor", factor, labels.assign_coords(other["value"].coords), labels.dims)
    samples = one["samples"] + other["samples"] * weight
    # Nothing says how the two systematic errors are correlated, so take the worst case.
    syst = one["syst"].variable + other["syst"].variable * abs(weight)
    total = from_samples(samples, syst, one["flags"].variable | other["flags"].variable)
    total = total.drop_vars(["threshold", "smeared_threshold"], errors="ignore")
    total = total.assign_coords(_lowest("threshold", [threshold_of(first), threshold_of(second)]))
    if "eps" in total.dims:
        total = _with_parts_kept_apart(total, [(first, xr.Variable((), 1.0)), (second, weight)])
    record = replace(_record_of_sum(first, second), factor=str(weight.values.tolist()))
    return described(total, record)


def _require_compatible(first: xr.Dataset, second: xr.Dataset) -> None:
    require_same_samples(first, second)
    one, other = Record.of(first), Record.of(second)
    if one.dimension != other.dimension:
        raise InputError("The mass dimensions differ. Take both limits with the same `dimension`.")
    if one.meaning != other.meaning:
        raise InputError(
            f"The quantities differ, {one.meaning} and {other.meaning}, so they cannot be added. "
            "A density is Im H/π: compute both with `smear`, or both with `density`."
        )
    if ("part" in first.dims) != ("part" in second.dims):
        raise InputError("One is an amplitude with parts and one is not, so they cannot be added.")
    for name in ("E", "eps", "part"):
        both = name in first.coords and name in second.coords
        if both and not np.array_equal(first[name].values, second[name].values):
            raise InputError(f"The results have different {name}. Compute both on one grid.")


def threshold_of(result: xr.Dataset) -> xr.Variable | None:
    """Where ρ sets in. The first ordering's `threshold` is only the rate at which C falls."""
    record = Record.of(result)
    if "threshold" not in result.coords or record.ordering == "first":
        return None
    threshold = result.variables["threshold"].to_base_variable()
    if record.kind == "sum" and record.terms is None and "E_th" in result.coords:
        # Format 1 took that rate for a threshold. ρ is known to vanish below E_th.
        E_th = result.variables["E_th"].to_base_variable()
        return threshold.where(threshold > E_th, E_th)
    return threshold


def smeared_terms(result: xr.Dataset) -> xr.Dataset:
    """The part of a result that depends on ε, with the threshold of that part."""
    threshold = result.variables.get("smeared_threshold", threshold_of(result))
    result = result if threshold is None else result.assign_coords(threshold=threshold)
    result = result.drop_vars("smeared_threshold", errors="ignore")
    if CONSTANT[0] not in result:
        return result
    samples, syst = (result.variables[name] for name in CONSTANT)
    return result.drop_vars(CONSTANT).assign(
        samples=result.variables["samples"] - samples,
        value=result.variables["value"] - samples.mean(sample_dim(result), skipna=False),
        syst=abs(result.variables["syst"] - syst),
    )


def with_constant_terms(limit: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """From the limit of `smeared_terms(result)` to that of `result`."""
    if CONSTANT[0] not in result:
        return limit
    samples, syst = (result.variables[name] for name in CONSTANT)
    total = from_samples(limit["samples"] + samples, limit.variables["syst"] + syst, limit["flags"])
    kept = _lowest("threshold", [threshold_of(result)])
    return limit.assign(total.data_vars).assign_coords(kept)


def _with_parts_kept_apart(
    total: xr.Dataset, terms: list[tuple[xr.Dataset, xr.Variable]]
) -> xr.Dataset:
    constants, covariances, thresholds = [], [], []
    for term, weight in terms:
        if "eps" in weight.dims:  # then none of it is constant
            term = term.drop_vars(CONSTANT, errors="ignore")
        if "eps" in term.dims or "eps" in weight.dims:
            smeared = smeared_terms(term)
            covariances.append((syst_covariance(smeared) if "eps" in term.dims else None, weight))
            thresholds.append(threshold_of(smeared))
        names = CONSTANT if "eps" in term.dims else ("samples", "syst")
        if names[0] in term and "eps" not in weight.dims:
            samples, syst = (term.variables[name] for name in names)
            constants.append((samples * weight, syst * abs(weight)))
    if constants:
        total = total.assign(
            dict(zip(CONSTANT, map(sum, zip(*constants, strict=True)), strict=True))
        )
        total = total.assign_coords(_lowest("smeared_threshold", thresholds))
    return stored(total, covariance_of_sum(covariances))


def _lowest(name: str, thresholds: list[xr.Variable | None]) -> dict[str, xr.Variable]:
    known = [threshold for threshold in thresholds if threshold is not None]
    if not known:
        return {}
    lowest: Any = np.minimum(known[0], known[-1])
    return {name: xr.Variable(lowest.dims, lowest.values, known[0].attrs)}


def _record_of_sum(first: xr.Dataset, second: xr.Dataset) -> Record:
    """A sum has every power of ε that one of its terms has, and a parity only if all do."""
    records = [Record.of(first), Record.of(second)]
    smeared = [r for r, term in zip(records, (first, second), strict=True) if "eps" in term.coords]
    kernels = dict.fromkeys(name for r in smeared for name in (r.kernel or "unknown").split(" + "))
    orderings = {x for r in records if (x := r.time_ordering)}
    is_complex = any(r.is_complex for r in smeared or records)
    return Record(
        kind="sum",
        quantity=records[0].quantity,
        kernel=" + ".join(kernels) or records[0].kernel,
        eps_powers=tuple(sorted({power for r in smeared for power in r.powers})) or None,
        eps_parity=all(r.eps_parity for r in smeared) if smeared else None,
        complex_correlator=is_complex,
        basis=records[0].basis if records[0].meaning != records[0].quantity else None,
        ordering="both" if len(orderings) > 1 else min(orderings, default=None),
        dimension=records[0].dimension,
        terms=sum(r.terms or 1 for r in records),
        notes=records[0].quoted("first") | records[1].quoted("second"),
    )
