"""From measurements to jackknife or bootstrap samples, and from samples to errors."""

import numpy as np
import xarray as xr

from spectralx.arguments import integer
from spectralx.correlators.model import MIN_SAMPLES, SAMPLE_DIMS, is_exact, sample_dim
from spectralx.errors import InputError
from spectralx.solver.covariance import variance_factor


def jackknife(corr: xr.DataArray, bin_size: int = 1) -> xr.DataArray:
    bin_size = integer("bin_size", bin_size, 1)
    dim = sample_dim(corr)
    if dim == "bootstrap":
        raise InputError("Bootstrap samples cannot be jackknifed. Start from the configurations.")
    n = corr.sizes[dim]
    bins = n // bin_size
    if bins < 2:
        raise InputError(
            f"Too few samples: {n} with bin_size={bin_size} leave {bins} for the jackknife. "
            "Use more configurations or smaller bins."
        )
    if dim == "jackknife" and bin_size == 1:
        return corr
    values = corr.variable
    mean = values.mean(dim, skipna=False)
    shift = (values - mean) / (1 - n) if dim == "config" else values - mean
    if bin_size > 1:
        member = np.minimum(np.arange(n) // bin_size, bins - 1) == np.arange(bins)[:, None]
        weights = xr.Variable(("__bin", dim), member * ((n - 1) / (n - n / bins)))
        shift = xr.dot(weights, shift, dim=dim)
        shift = xr.Variable([dim if d == "__bin" else d for d in shift.dims], shift.data)
        corr = corr.isel({dim: slice(0, bins * bin_size, bin_size)})
        corr = corr.drop_vars("replica", errors="ignore")  # a bin may span two
    return corr.copy(deep=False, data=(shift + mean).transpose(*corr.dims).data).rename(
        {dim: "jackknife"}
    )


def bootstrap(corr: xr.DataArray, n: int, seed: int) -> xr.DataArray:
    n = integer("n", n, 2)
    corr = measurements(corr)
    n_config = corr.sizes["config"]
    # Balanced: every configuration is drawn n times in all, so the samples' mean is the data's.
    pool = np.tile(np.arange(n_config), n)
    draws = np.random.default_rng(integer("seed", seed, 0)).permutation(pool).reshape(n, n_config)
    counts = np.array([np.bincount(row, minlength=n_config) for row in draws])
    weights = xr.DataArray(counts / n_config, dims=("bootstrap", "config"))
    order = ["bootstrap" if dim == "config" else dim for dim in corr.dims]
    samples = xr.dot(corr, weights, dim="config").transpose(*order).rename(corr.name)
    return samples.assign_coords(n_config=n_config, bootstrap_seed=seed).assign_attrs(corr.attrs)


def measurements(corr: xr.DataArray) -> xr.DataArray:
    """The (binned) measurements that jackknife samples were made from."""
    dim = sample_dim(corr)
    if dim == "bootstrap":
        raise InputError("Bootstrap samples do not determine the measurements. Start from those.")
    if dim == "config":
        return corr
    mean = corr.variable.mean(dim, skipna=False)
    values = (corr.variable - mean) * (1 - corr.sizes[dim]) + mean
    return corr.copy(deep=False, data=values.data).rename({dim: "config"})


def one_sample(exact: xr.DataArray) -> xr.DataArray:
    first = {dim: 0 for dim in SAMPLE_DIMS if dim in exact.dims}
    return exact.isel(first, drop=True).compute().expand_dims("jackknife")


def resampled(corr: xr.DataArray) -> xr.DataArray:
    """Jackknife or bootstrap samples, and enough of them for an error.

    A noise-free correlator becomes one sample in float64.
    """
    if is_exact(corr):
        values = one_sample(corr).astype(complex)
        return values if values.imag.any() else values.real
    dim = sample_dim(corr)
    if corr.sizes[dim] < MIN_SAMPLES:
        raise InputError(
            f"Too few samples: {corr.sizes[dim]} along {dim!r}, where an error estimate needs at "
            f"least {MIN_SAMPLES}. Use more configurations or smaller bins."
        )
    return jackknife(corr) if dim == "config" else corr


def spread(samples: xr.DataArray) -> xr.DataArray:
    """The statistical error of the mean."""
    dim = sample_dim(samples)
    n = samples.sizes[dim]
    factor = 1 / (n * (n - 1)) if dim == "config" else variance_factor(n, dim == "bootstrap")
    return samples.std(dim, skipna=False) * np.sqrt(n * factor)


def require_same_samples(first: xr.DataArray, second: xr.DataArray) -> None:
    """Correlations are carried sample by sample, so the samples must correspond."""
    dim, other = sample_dim(first), sample_dim(second)
    remedy = "Both must come from the same configurations, resampled in the same way."
    if dim != other or first.sizes[dim] != second.sizes[other]:
        raise InputError(
            f"The samples do not match: {first.sizes[dim]} along {dim!r} against "
            f"{second.sizes[other]} along {other!r}. {remedy}"
        )
    for name in (dim, "bootstrap_seed", "a"):
        both = name in first.coords and name in second.coords
        if both and not first.coords[name].variable.equals(second.coords[name].variable):
            raise InputError(f"The samples do not match: their {name!r} differs. {remedy}")
    if ("a" in first.coords) != ("a" in second.coords):
        raise InputError("One has a lattice spacing `a` and one has none, so their units differ.")
