"""A result for any function of results."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import require_free
from spectralx.correlators import origin
from spectralx.derivation.function import Argument, Function
from spectralx.derivation.lineage import energies, records
from spectralx.derivation.probes import Probes
from spectralx.derivation.sources import carried
from spectralx.errors import InputError, warn
from spectralx.execution.blas import one_blas_thread
from spectralx.flags import Flag
from spectralx.results.dataset import ESTIMATE, described, from_samples
from spectralx.results.ledger import resting_on
from spectralx.results.terms import (
    KNOWN,
    as_known,
    has_known_part,
    lowest_threshold,
    smeared_terms,
    threshold_of,
)
from spectralx.uncertainty.residuals import with_draws


def derive(function: Callable[..., xr.DataArray], *results: xr.Dataset) -> xr.Dataset:
    """A result for any function of results on the same samples, with all their correlations.

    Args:
        function: It gets a labelled DataArray for each result: complex if that has `part`, and a
            Dataset of `energy` and `weight` for states. Each has one more dimension, which it must
            leave alone. It returns a DataArray; a complex one gives `part`.
        *results: Any that have samples. Lazy ones are computed, since the function may couple all
            of their points.
    """
    if not callable(function) or not results:
        raise InputError("Give a function and then its results, as in derive(abs, amp).")
    arguments = [Argument.of(result) for result in results]
    for other in arguments[1:]:
        origin.require_same_samples(arguments[0].result, other.result)
    f = Function(function, arguments)
    require_free(f.value, ESTIMATE)
    probes = Probes(f)
    with one_blas_thread():
        probes.require_samples_left_alone()
        probes.require_one_origin_in_each_point()
        deviations, draws = f.change([x.deviations for x in arguments]), carried(f, probes)
        flags = xr.Variable(f.value.dims, _flags(probes))
    if ((draws.source < 0) & (draws.values != 0)).any():
        warn(
            "An argument does not hold the correlation of its `syst`, so the worst case is taken "
            "and the errors may be too large. Compute it again with this release, with its "
            "kernel's plugin installed, and select the parts of a complex one inside the function."
        )
    # The samples are centred on f(value), from which their own mean differs at second order.
    with np.errstate(invalid="ignore"):
        centred = f.value.values + deviations - deviations.mean(axis=0)
    dims = origin.sample_dim(arguments[0].result), *f.value.dims
    samples = xr.DataArray(centred, _labels(f), dims)
    result = from_samples(samples, draws.syst.where(f.value.variable.notnull()), flags)
    result["value"] = f.value.variable.transpose(*result["value"].dims)
    result = with_draws(result.assign(_known_part(f)), draws)
    return described(result, records(probes), hidden=resting_on(result, energies(probes)))


def _known_part(f: Function) -> dict[str, xr.Variable]:
    """So that what is extrapolated is f with the arguments' known parts at ε = 0 already."""
    if "eps" not in f.value.dims or not any(has_known_part(x.result) for x in f.arguments):
        return {}
    shifts = []
    for x in f.arguments:
        at_eps, at_zero = (
            x.result.variables[name] if has_known_part(x.result) else 0 for name in KNOWN
        )
        zero = xr.zeros_like(x.value.variable)
        shifts.append(np.array([(zero + at_zero - at_eps).values, (zero - at_eps).values]))
    with_limit, without = (xr.Variable(f.value.dims, change) for change in f.change(shifts))
    # Any constant may be set apart, and this one leaves the rest its own size.
    constant = (with_limit - without).isel(eps=int(f.value["eps"].argmin("eps")))
    constant = constant.where(np.isfinite(constant), 0)
    return as_known(-with_limit + constant, constant)


def _flags(probes: Probes) -> np.ndarray:
    value, from_nan = probes.function.value.values, probes.uses_nan()
    singular = probes.singular() & ~(from_nan & np.isnan(value))
    if singular.any():
        warn(
            f"At {singular.sum()} of {singular.size} points the errors of the arguments reach a "
            "singularity of the function, or leave its domain, so `error` means little there. "
            "Derive a quantity that stays finite, such as the inverse or the square."
        )
    if (from_nan & ~np.isnan(value)).any():
        warn(
            "The function passes over points that are NaN, as xarray's sums and means do, so its "
            "result lacks their share. Select the points that you mean, or mend those."
        )
    return probes.inherited_flags() | singular * Flag.SINGULAR.value


def _labels(f: Function) -> dict[Any, Any]:
    """Those that the function has kept, and those of the lattice and the samples."""
    first, labels = f.arguments[0].result, dict(f.value.coords.variables)
    dim = origin.sample_dim(first)
    for name, label in first["samples"].coords.variables.items():
        inherited = name in ("a", "L", "period", *origin.OF_SAMPLES) and not label.ndim
        if inherited or label.dims == (dim,):
            labels.setdefault(name, label)
    for fact, witness in origin.WITNESSES.items():
        if fact in first.coords and fact not in labels:  # a selection has dropped it
            labels.pop(witness, None)
    labels.pop("smeared_threshold", None)
    return labels | _threshold(f)


def _threshold(f: Function) -> dict[str, xr.Variable]:
    """The lowest among the terms that depend on ε, and along any dimension that has changed."""
    results = [smeared_terms(x.result) for x in f.arguments if "eps" in x.value.dims]
    thresholds = []
    for result in results or [x.result for x in f.arguments]:
        if (threshold := threshold_of(result)) is not None:
            kept = [
                d
                for d in threshold.dims
                if d in f.value.dims and f.value[d].variable.equals(result[d].variable)
            ]
            lowest = threshold.min([d for d in threshold.dims if d not in kept], keep_attrs=True)
            thresholds.append(xr.Dataset(coords={"threshold": lowest}))
    return lowest_threshold(thresholds)
