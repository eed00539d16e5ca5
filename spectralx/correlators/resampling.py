"""From measurements to jackknife or bootstrap samples, and from samples to errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.binning import Bins
from spectralx.correlators.missing import Presence, filled_for_bootstrap, jackknife_samples
from spectralx.correlators.model import is_exact, noise_labels
from spectralx.correlators.rows import chain_order, warn_of_sources
from spectralx.errors import InputError
from spectralx.estimate.origin import GAP_WITNESS, Origin, origin_of, stamp, warn_if_mismatched
from spectralx.estimate.published import require_measured
from spectralx.execution.labelled import Output, Whole, applied
from spectralx.execution.memory import require_memory
from spectralx.interfaces.arguments import integer
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.solver.sampling import MIN_SAMPLES

_DRAWS_AT_ONCE = 64
_ROUNDING = 1e-15


def jackknife(corr: xr.DataArray, bin_size: int | str = 1) -> xr.DataArray:
    dim = sample_dim(corr)
    if dim == "bootstrap":
        raise InputError("Bootstrap samples cannot be jackknifed. Start from the configurations.")
    warn_of_sources(corr)
    if not isinstance(bin_size, str):
        bin_size = integer("bin_size", bin_size, 1)
    elif bin_size != "auto":
        raise InputError(f'Unknown bin_size={bin_size!r}. Use "auto" or a number.')
    # Bins follow the chain, since autocorrelation shows between neighbours.
    given, order = corr, None if bin_size == 1 else chain_order(corr)
    corr = corr if order is None else corr.isel({dim: order})
    if isinstance(bin_size, str):
        require_measured(corr, "to bin")
        bins = Bins.by_autocorrelation(corr)
    else:
        bins = Bins.of_size(corr.sizes[dim], bin_size)
    if bins.size == 1:  # then the samples still pair by position with those of other correlators
        corr, order = given, None
        if dim == "jackknife":
            return corr.assign_coords(bins.recorded(corr))
    require_measured(corr, "to bin")
    warn_if_mismatched(corr)
    count, before = bins.starts.size, origin_of(corr)
    size = before.bin_size * bins.size
    origin = Origin(
        count, before.configurations, size, None, bins.uneven, before.sorted or order is not None
    )
    coords = stamp(corr, origin) | bins.recorded(corr)
    resample = jackknife_samples if dim == "config" else _binned_again
    samples = _mixed(corr.variable, dim, count, partial(resample, starts=bins.starts))
    sampled = _sampled_labels(corr, "jackknife", partial(resample, starts=bins.starts))
    if bins.size > 1:
        corr = corr.isel({dim: bins.starts})
        if bins.tau_int is None:  # then a bin may span two
            corr = corr.drop_vars("replica", errors="ignore")
    corr = corr.copy(deep=False, data=samples.transpose(*corr.dims).data)
    return corr.rename({dim: "jackknife"}).assign_coords(coords | sampled)


def _sampled_labels(
    corr: xr.DataArray, new_dim: str, resample: Callable[..., Any]
) -> dict[str, Any]:
    """Resample the coordinates that were measured on the samples, as a time slice would be."""
    labels = {}
    for name in noise_labels(corr):
        noise = corr.coords.variables[name].transpose(..., sample_dim(corr))
        labels[name] = (*noise.dims[:-1], new_dim), resample(noise.values[..., None, :])[..., 0, :]
    return labels


def _binned_again(samples: np.ndarray, starts: np.ndarray) -> np.ndarray:
    n, mean = samples.shape[-1], samples.mean(axis=-1, keepdims=True)
    binned = np.add.reduceat(samples - mean, starts, axis=-1) * ((n - 1) / (n - n / starts.size))
    # A bin of missing configurations stays exactly at the mean, by which it is known later.
    return mean + binned * (np.abs(binned) > _ROUNDING * np.abs(mean) * n / starts.size)


def bootstrap(corr: xr.DataArray, n: int, seed: int) -> xr.DataArray:
    n, seed = integer("n", n, 2), integer("seed", seed, 0)
    rows, before = measurements(corr), origin_of(corr)
    n_config = rows.sizes["config"]
    # Balanced: every configuration is drawn n times in all, so the samples' mean is the data's.
    require_memory(4.0 * n * n_config, "The bootstrap's draws", "Bin first, or take fewer.")
    draws = np.tile(np.arange(n_config, dtype=np.min_scalar_type(n_config)), n)
    np.random.default_rng(seed).shuffle(draws)
    resample = partial(_means, draws.reshape(n, n_config))
    means = _mixed(rows.variable, "config", n, resample)
    labels = rows.isel(config=0).drop_vars(
        [k for k, x in rows.coords.items() if "config" in x.dims]
    )
    dims = ["bootstrap" if dim == "config" else dim for dim in rows.dims]
    samples = xr.DataArray(means.transpose(*rows.dims).data, labels.coords, dims, attrs=corr.attrs)
    coords = stamp(
        corr, Origin(n, before.configurations, before.bin_size, seed, sorted=before.sorted)
    )
    counts = count_present(corr)
    coords |= {"n_config": counts, "bootstrap_seed": seed} | _sampled_labels(
        rows, "bootstrap", resample
    )
    coords |= {GAP_WITNESS: int(counts.min())} if counts.ndim else {}
    return samples.rename(corr.name).assign_coords(coords)


def count_present(corr: xr.DataArray) -> xr.Variable:
    """Count the samples that have a measurement behind them, along whatever that varies."""
    dim = sample_dim(corr)
    counted = np.vectorize(lambda x: Presence.of(x, dim).rows.sum(), [int], signature="(n,t)->()")
    counts = applied(
        lambda values: counted(values), Output({}, int), values=Whole(corr.variable, [dim, "t"])
    ).compute()
    constant = [d for d in counts.dims if (counts == counts.isel({d: 0})).all()]
    return counts.isel(dict.fromkeys(constant, 0))


def _mixed(values: xr.Variable, dim: str, size: int, function: Callable[..., Any]) -> xr.Variable:
    """Apply a function of (..., t, sample) to all samples at once, which makes `size` new ones.

    The time slices come before them.
    """
    output = Output({"t": values.sizes["t"], dim: size}, values.dtype)
    return applied(lambda samples: function(samples), output, samples=Whole(values, ["t", dim]))


def _means(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    n_config, means = draws.shape[1], []
    rows = filled_for_bootstrap(values).reshape(-1, n_config)
    for start in range(0, len(draws), _DRAWS_AT_ONCE):
        batch = draws[start : start + _DRAWS_AT_ONCE]
        counts = np.array([np.bincount(row, minlength=n_config) for row in batch])
        means.append(rows @ (counts.T / n_config))
    return np.hstack(means).reshape(*values.shape[:-1], -1)


def measurements(corr: xr.DataArray) -> xr.DataArray:
    """Return the (binned) measurements that jackknife samples were made from."""
    dim = sample_dim(corr)
    if dim == "bootstrap":
        raise InputError("Bootstrap samples do not determine the measurements. Start from those.")
    if dim == "config":
        return corr
    require_measured(corr, "to resample or export")
    warn_if_mismatched(corr)
    mean = corr.variable.mean(dim, skipna=False)
    values = (corr.variable - mean) * (1 - corr.sizes[dim]) + mean
    sampled = _sampled_labels(corr, "config", lambda noise: noise * (1 - corr.sizes[dim]))
    return corr.copy(deep=False, data=values.data).rename({dim: "config"}).assign_coords(sampled)


def one_sample(exact: xr.DataArray) -> xr.DataArray:
    first = {dim: 0 for dim in SAMPLE_DIMS if dim in exact.dims}
    return exact.isel(first, drop=True).compute().expand_dims("jackknife")


def resampled(corr: xr.DataArray) -> xr.DataArray:
    """Return jackknife or bootstrap samples, and refuse too few for an error.

    A noise-free correlator becomes one sample in float64.
    """
    if is_exact(corr):
        values = one_sample(corr).astype(complex)
        return values if values.imag.any() else values.real
    dim = sample_dim(corr)
    if corr.sizes[dim] < MIN_SAMPLES:
        raise InputError(
            f"Too few samples: {corr.sizes[dim]} along {dim!r}, where an error estimate needs at "
            f"least {MIN_SAMPLES}. Use more configurations or smaller bins. For a mean with "
            "its errors, "
            "use sx.correlator(mean, covariance=matrix)."
        )
    return jackknife(corr) if dim == "config" else corr
