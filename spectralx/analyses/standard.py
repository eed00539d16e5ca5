"""The standard approach: a sum over time slices, valid below threshold."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.three_point import is_first
from spectralx.arguments import Labelled, axis, window
from spectralx.correlators.energies import threshold_of
from spectralx.correlators.folding import folded_if_periodic
from spectralx.correlators.model import fact, require_finite, sample_dim
from spectralx.correlators.resampling import resampled, spread
from spectralx.correlators.units import energy_attrs, to_lattice
from spectralx.errors import InputError, warn
from spectralx.flags import Flag
from spectralx.results.dataset import described, from_samples, in_parts
from spectralx.solver.covariance import Samples
from spectralx.solver.diagnostics import autocorrelation


def standard(
    corr: xr.DataArray, E: Any, threshold: Labelled | None, ordering: str, t_max: int | None
) -> xr.Dataset:
    first = is_first(ordering)
    energies = xr.DataArray(axis("E", E), dims="E", attrs=energy_attrs(corr, "energy"))
    corr = _by_distance(resampled(corr), first, t_max)
    lowest = threshold_of(corr, threshold)
    # In the distance |t|, the first ordering is the second at the energy -E.
    signed = (-1 if first else 1) * energies.variable
    if (signed >= lowest).values.any():
        raise InputError(
            "The standard approach diverges at or above the threshold "
            f"{lowest.values.min():g}, and "
            f"{'-E' if first else 'E'} reaches {signed.values.max():g}. Use `smear` there."
        )
    corr = corr.assign_coords(threshold=lowest)
    unit, t = to_lattice(corr), corr["t"].variable.to_base_variable()
    last: Any = t.max()
    period = fact(corr, "period")
    if period.values.any():
        # An odd correlator vanishes at period/2, so its size there says nothing about the tail.
        last = np.minimum(last, (period - (fact(corr, "parity", 1) < 0)) // 2)
        corr = corr.where(t <= last, 0)
    flags = 0 if corr.chunks else _checked(corr)
    samples = xr.dot(corr, xr.DataArray(np.exp(signed * unit * t)), dim="t")
    syst = _truncation(corr, signed * unit, lowest * unit, last)
    samples = in_parts(samples.assign_coords(E=energies))
    options = {"quantity": "amplitude", "ordering": ordering, "t_range": t.values[[0, -1]]}
    return described(from_samples(samples, syst, flags), "standard", options)


def _by_distance(corr: xr.DataArray, first: bool, t_max: int | None) -> xr.DataArray:
    """The slices of one ordering, labelled by |t|. The first one owns t = 0."""
    corr = folded_if_periodic(corr)
    t = corr["t"].values
    if first and t[0] < 0:
        corr, t = corr.isel(t=slice(None, None, -1)).assign_coords(t=-t[::-1]), -t[::-1]
    start = 0 if first else 1
    last = t[-1] if t_max is None else window((start, t_max))[1]
    missing = np.setdiff1d(np.arange(start, max(last, 1) + 1), t)
    if missing.size:
        raise InputError(
            f"The standard approach sums every slice from |t|={start} on, and |t|={missing[0]} is "
            "missing. End the sum before it with t_max, or use `smear` with eps=0."
        )
    return corr.isel(t=(t >= start) & (t <= last))


def _checked(corr: xr.DataArray) -> int:
    require_finite(corr)
    dim = sample_dim(corr)
    values = corr.transpose(dim, ...).values.real.reshape(corr.sizes[dim], 1, -1)
    values = values[..., :: max(1, values.shape[-1] // 256)]
    mean = values.mean(axis=0)
    message = np.ptp(values, axis=0).any() and autocorrelation(
        Samples(mean, values - mean, dim == "bootstrap")
    )
    if message:
        warn(message)
    return Flag.AUTOCORRELATED.value if message else 0


def _truncation(
    corr: xr.DataArray, E: xr.Variable, threshold: xr.Variable, last: Any
) -> xr.DataArray:
    """What the sum misses if the last slice, raised by its error, all decays at the threshold.

    A periodic correlator also adds backward terms, of the other sign; the larger effect counts.
    """
    final = in_parts(corr.where(corr["t"] == last, 0).sum("t", skipna=False))
    size = np.hypot(final.mean(sample_dim(final), skipna=False), spread(final))
    period, parity = fact(corr, "period"), fact(corr, "parity", 1)
    backward = (period > 0) * np.exp(-threshold * np.maximum(period - 2 * last, 0))
    forward = size * np.exp(E * last) / (1 + parity * backward)
    tail = 1 / np.expm1(threshold - E)
    steps = np.maximum(threshold + E, 1 / last)
    wrapped = backward / -np.expm1(-steps)
    return forward * xr.where(parity > 0, np.maximum(tail, wrapped), tail + wrapped)
