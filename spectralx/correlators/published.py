"""A mean with its covariance, as samples whose spread is exactly that covariance.

Sample i is mean + d_i. With independent unit variables ξ_i, the data are mean + c Σ d_i ξ_i, and so
is anything linear in them. Exports to gvar use the same ξ, and so stay correlated with the input.
"""

import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import reals
from spectralx.correlators.origin import of_other_source
from spectralx.errors import InputError
from spectralx.solver.covariance import variance_factor

EXACT = "exact_covariance"  # the coordinate that marks such samples
_SPARE = 16  # samples beyond the rank, which leave room for errors that are added later
_LATENT: dict[str, "Latent"] = {}


@dataclass
class Latent:
    """The ξ. Those in the span of `rotation` are `to_unit` times the input's gvars, if any."""

    rotation: np.ndarray  # (sample, rank)
    to_unit: np.ndarray
    gvars: np.ndarray | None
    variables: np.ndarray | None = None


def holds_gvars(array: xr.DataArray) -> bool:
    return (
        array.dtype == object
        and array.size > 0
        and all(hasattr(x, "sdev") for x in array.values.flat)
    )


def as_samples(data: xr.DataArray, covariance: Any) -> xr.DataArray:
    """`data` holds gvars, or else the mean."""
    gvars = data.values.ravel() if holds_gvars(data) else None
    if gvars is not None:
        import gvar

        if covariance is not None:
            raise InputError("gvars carry their own covariance. Leave `covariance` out.")
        mean, covariance = gvar.mean(gvars), gvar.evalcov(gvars)
    else:
        mean = reals("data", data.values).ravel()
    sigma, variances, modes = _decomposed(reals("covariance", covariance), data.shape)
    n = variances.size + _SPARE
    draw = np.random.default_rng(0).standard_normal((n, variances.size))
    rotation = np.linalg.qr(draw - draw.mean(axis=0))[0]
    deviations = rotation * np.sqrt(variances / variance_factor(n, False)) @ modes.T * sigma
    identity = deviations.tobytes() + mean.tobytes() if gvars is None else uuid.uuid4().bytes
    origin = of_other_source(n, "a covariance", identity)
    to_unit = (modes / np.sqrt(variances)).T / np.where(sigma > 0, sigma, 1)
    _LATENT.setdefault(origin["config_list"], Latent(rotation, to_unit, gvars))
    samples = data.expand_dims(jackknife=n).copy(data=(mean + deviations).reshape(n, *data.shape))
    return samples.assign_coords(origin | {EXACT: 1})


def _decomposed(covariance: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The errors, and the eigenvalues and eigenvectors of the correlation that are not zero."""
    size = int(np.prod(shape))
    if covariance.shape not in ((size, size), shape * 2):
        raise InputError(
            f"`covariance` has shape {covariance.shape}, but the mean has {shape}. Give a matrix "
            f"of {size} × {size}; for independent errors, np.diag(errors**2)."
        )
    covariance = covariance.reshape(size, size)
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    safe = np.where(sigma > 0, sigma, 1)
    correlation = covariance / safe / safe[:, None]
    variances, modes = np.linalg.eigh(correlation)
    if (
        not np.allclose(correlation, correlation.T, atol=1e-6)
        or not 0 < variances[-1] > -1e9 * variances[0]
    ):
        raise InputError(
            "`covariance` is not symmetric and positive. If it was printed with few digits, raise "
            "its smallest eigenvalues first, as gvar.regulate does."
        )
    kept = variances > 1e-13 * variances[-1]
    return sigma, variances[kept], modes[:, kept]


def is_published(data: xr.DataArray | xr.Dataset) -> bool:
    return EXACT in data.coords


def require_measured(data: xr.DataArray | xr.Dataset, purpose: str) -> None:
    if is_published(data):
        raise InputError(
            f"These data are a mean with its covariance, so they have no configurations {purpose}. "
            "Analyse them as they are, and export with to_gvar."
        )


def latent_variables(gvar: Any, data: xr.DataArray) -> np.ndarray | None:
    """The ξ as gvars; None if the data were not made in this process."""
    latent = (
        _LATENT.get(str(data.coords["config_list"].values))
        if "config_list" in data.coords
        else None
    )
    if latent is None or len(latent.rotation) != data.sizes["jackknife"]:
        return None
    if latent.variables is None:
        n = len(latent.rotation)
        latent.variables = free = gvar.gvar(np.zeros(n), np.ones(n))
        if latent.gvars is not None:
            own = latent.to_unit @ (latent.gvars - gvar.mean(latent.gvars))
            latent.variables = free + latent.rotation @ (own - latent.rotation.T @ free)
    return latent.variables
