"""A mean with its covariance, as samples whose spread is exactly that covariance.

Sample i is mean + d_i. With independent unit variables ξ_i, the data are mean + c Σ d_i ξ_i, and so
is anything linear in them. Exports to gvar use the same ξ, and so stay correlated with the input.
"""

import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate.origin import of_other_source
from spectralx.interfaces.arguments import reals
from spectralx.solver.covariance import variance_factor

EXACT = "exact_covariance"  # the coordinate that marks such samples
_SPARE = 16  # samples beyond the rank, which leave room for errors that are added later
_ASYMMETRY = 1e-6  # allowed in the correlation, as in a matrix that was printed and read again
_LEAST_RATIO = 1e9  # of the largest eigenvalue to a negative one, for that to pass as rounding
_ZERO_MODE = 1e-13  # of the largest eigenvalue; float64's rounding can make smaller ones


class Latent:
    """The unit variables ξ behind some samples, which `make(gvar)` creates on first use."""

    def __init__(self, count: int, make: Callable[[Any], np.ndarray] | None = None) -> None:
        self.count, self._make = count, make or partial(_independent, count)
        self._variables: np.ndarray | None = None

    def variables(self, gvar: Any) -> np.ndarray:
        if self._variables is None:
            self._variables = self._make(gvar)
        return self._variables


class _Name(str):
    """The samples' `config_list`. It keeps their ξ alive for as long as anything has that label."""

    latents: list[Latent]

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, _: Any) -> "_Name":
        return self


_LATENT: WeakValueDictionary[str, Latent] = WeakValueDictionary()
#: For each of gvar's covariance matrices, the primaries whose fluctuations some samples carry.
_BEHIND_SAMPLES: dict[Any, set[int]] = defaultdict(set)


def holding(origin: dict[str, Any], latents: list[Latent]) -> dict[str, Any]:
    """Return the coordinates `origin` with a `config_list` that keeps these ξ alive."""
    name, label = _Name(origin["config_list"]), np.empty((), object)
    name.latents, label[()] = latents, name
    return origin | {"config_list": xr.Variable((), label, fastpath=True)} if latents else origin


def primaries_of(variable: Any) -> dict[int, float]:
    """Return a gvar's derivative by each of gvar's primary variables, keyed by their index."""
    derivatives = variable.internaldata[1]
    return dict(zip(derivatives.indices().tolist(), derivatives.values().tolist(), strict=True))


def note_behind_samples(gvars: np.ndarray) -> None:
    """Remember that some samples carry the fluctuations of these gvars."""
    for variable in gvars:
        _BEHIND_SAMPLES[variable.cov].update(primaries_of(variable))


def behind_samples(matrix: Any, primaries: set[int]) -> bool:
    """Return whether some samples carry the fluctuations of any of these primaries."""
    return not _BEHIND_SAMPLES[matrix].isdisjoint(primaries)


def _independent(count: int, gvar: Any) -> np.ndarray:
    variables = gvar.gvar(np.zeros(count), np.ones(count))
    note_behind_samples(variables)
    return variables


def _tied_to(gvars: np.ndarray, to_unit: np.ndarray, rotation: np.ndarray, gvar: Any) -> np.ndarray:
    """Return ξ that equal `to_unit`·δgvars in the span of `rotation`, and are free outside it.

    `rotation` is (sample, rank), and δgvars are the gvars less their means.
    """
    free = _independent(len(rotation), gvar)
    return free + rotation @ (to_unit @ (gvars - gvar.mean(gvars)) - rotation.T @ free)


def holds_gvars(array: xr.DataArray) -> bool:
    return (
        array.dtype == object
        and array.size > 0
        and all(hasattr(x, "sdev") for x in array.values.flat)
    )


def as_samples(data: xr.DataArray, covariance: Any) -> xr.DataArray:
    """Return jackknife samples with exactly the covariance given, or that of gvars in `data`."""
    gvars = data.values.ravel() if holds_gvars(data) else None
    if gvars is not None:
        import gvar

        if covariance is not None:
            raise InputError("gvars carry their own covariance. Leave `covariance` out.")
        mean, covariance = gvar.mean(gvars), gvar.evalcov(gvars)
        note_behind_samples(gvars)
    else:
        mean = reals("data", data.values).ravel()
    sigma, variances, modes = _decomposed(reals("covariance", covariance), data.shape)
    n = variances.size + _SPARE
    identity = sigma.tobytes() + variances.tobytes() + mean.tobytes()
    draw = np.random.default_rng(zlib.crc32(identity)).standard_normal((n, variances.size))
    # d = Q √(λ/c²) Vᵀ σ for the correlation VλVᵀ. Q has orthonormal columns that each sum to zero,
    # so Σ d_i = 0 and c² Σ d_i d_iᵀ = Cov, where c² is the jackknife's (n - 1)/n.
    rotation = np.linalg.qr(draw - draw.mean(axis=0))[0]
    deviations = rotation * np.sqrt(variances / variance_factor(n, False)) @ modes.T * sigma
    origin = of_other_source(n, "a covariance", identity if gvars is None else uuid.uuid4().bytes)
    to_unit = (modes / np.sqrt(variances)).T / np.where(sigma > 0, sigma, 1)
    tied = None if gvars is None else partial(_tied_to, gvars, to_unit, rotation)
    origin = holding(origin, [_LATENT.setdefault(origin["config_list"], Latent(n, tied))])
    samples = data.expand_dims(jackknife=n).copy(data=(mean + deviations).reshape(n, *data.shape))
    return samples.assign_coords(origin | {EXACT: 1})


def _decomposed(covariance: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the errors, and the correlation's nonzero eigenvalues with their eigenvectors."""
    size = int(np.prod(shape))
    if covariance.shape not in ((size, size), shape * 2):
        raise InputError(
            f"`covariance` has shape {covariance.shape}, but the mean has {shape}. Give a matrix "
            f"of {size} × {size}; for independent errors, np.diag(errors**2)."
        )
    covariance = covariance.reshape(size, size)
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(sigma > 0, sigma, 1)
    correlation = covariance / divisor / divisor[:, None]
    variances, modes = np.linalg.eigh(correlation)
    if (
        not np.allclose(correlation, correlation.T, atol=_ASYMMETRY)
        or not 0 < variances[-1] > -_LEAST_RATIO * variances[0]
    ):
        raise InputError(
            "`covariance` is not symmetric and positive. If it was printed with few digits, raise "
            "its smallest eigenvalues first, as gvar.regulate does."
        )
    kept = variances > _ZERO_MODE * variances[-1]
    return sigma, variances[kept], modes[:, kept]


def is_published(data: xr.DataArray | xr.Dataset) -> bool:
    """Return whether the samples were made from a mean and its covariance."""
    return EXACT in data.coords


def require_measured(data: xr.DataArray | xr.Dataset, purpose: str) -> None:
    """Refuse samples made from a covariance, for a `purpose` that needs configurations."""
    if is_published(data):
        raise InputError(
            f"These data are a mean with its covariance, so they have no configurations {purpose}. "
            "Analyse them as they are, and export with to_gvar."
        )


def latent_of(config_list: str | None) -> Latent | None:
    """Return the ξ of the samples with this name, if this process made them from a covariance."""
    return _LATENT.get(config_list or "")
