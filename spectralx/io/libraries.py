"""Conversions from and to pyerrors, and to gvar."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.correlators.model import correlator, other_dims, sample_dim
from spectralx.correlators.origin import groups, origin_of, warn_if_mismatched
from spectralx.correlators.published import Latent, is_published, latent_of
from spectralx.correlators.resampling import measurements, resampled
from spectralx.errors import InputError, warn
from spectralx.io.optional import require
from spectralx.solver.covariance import variance_factor
from spectralx.uncertainty.draws import DRAW, DRAWS, TERM, rms
from spectralx.uncertainty.residuals import draws_of

NOT_MONTE_CARLO = (
    "The observables must come from the same configurations of one ensemble, with no external "
    "(cov_Obs) errors. Convert the bare correlator, and apply such factors to the result."
)


def from_replicas(
    value: np.ndarray, replicas: Mapping[str, tuple[Any, np.ndarray]]
) -> xr.DataArray:
    """Measurements from a mean, and each replica's configuration numbers and fluctuations."""
    deltas = np.concatenate([rows for _, rows in replicas.values()])
    coords = {
        "config": np.concatenate([np.asarray(numbers) for numbers, _ in replicas.values()]),
        "replica": (
            "config",
            np.repeat(list(replicas), [len(rows) for _, rows in replicas.values()]),
        ),
    }
    return xr.DataArray(value + (deltas - deltas.mean(axis=0)), coords, ("config", "t"))


def from_pyerrors(data: Any, **facts: Any) -> xr.DataArray:
    """A correlator from a `pyerrors.Corr`, or from a list of `Obs` or `CObs`, one per slice.

    Args:
        data: The observables. Slices that are None are left out, and replicas are joined.
        **facts: `t`, `period`, `parity`, `a` and `L`, as in `sx.correlator`.
    """
    pe = require("pyerrors", "Converting from pyerrors")
    if isinstance(data, pe.Corr):
        if data.N > 1:
            raise InputError(
                "This Corr is a matrix. Convert one element, corr.item(i, j), at a time."
            )
        data = [data[t] for t in range(data.T)]
    slices = list(data) if np.iterable(data) else [data]
    present = [i for i, x in enumerate(slices) if x is not None]
    if not present or not all(isinstance(slices[i], pe.Obs | pe.CObs) for i in present):
        raise InputError("from_pyerrors needs a pyerrors.Corr, or a list of Obs or CObs.")
    t = np.asarray(facts.pop("t", range(len(slices))))[present]
    observables = [slices[i] for i in present]
    if all(isinstance(x, pe.CObs) for x in observables):
        both = _from_observables([part for x in observables for part in (x.real, x.imag)])
        return correlator(both[:, ::2] + 1j * both[:, 1::2], t=t, **facts)
    return correlator(_from_observables(observables), t=t, **facts)


def _from_observables(observables: list[Any]) -> xr.DataArray:
    def chains(x: Any) -> dict[str, list[int]]:
        return {name: list(numbers) for name, numbers in getattr(x, "idl", {}).items()}

    first = chains(observables[0])
    if not first or any(
        chains(x) != first or x.cov_names or len(x.mc_names) > 1 for x in observables
    ):
        raise InputError(NOT_MONTE_CARLO)
    replicas = {
        name: (
            numbers,
            np.array([x.deltas[name] + x.r_values[name] - x.value for x in observables]).T,
        )
        for name, numbers in first.items()
    }
    return from_replicas(np.array([x.value for x in observables]), replicas)


def _chains(rows: xr.DataArray, ensemble: str | None) -> dict[str, np.ndarray]:
    """The positions of each replica's configurations, under pyerrors' name "ensemble|replica"."""
    if "replica" not in rows.coords:
        return {ensemble or "spectralx": np.arange(len(rows))}
    replicas = np.broadcast_to(rows["replica"].values.astype(str), len(rows))
    names = np.unique(replicas).tolist()
    owners = {name.partition("|")[0] for name in names}
    if len(owners) == 1 and ensemble in (None, *owners, *names[: len(names) == 1]):
        return {name: np.flatnonzero(replicas == name) for name in names}
    if len(owners) == 1:
        warn(
            f"These data came from the ensemble {owners.pop()!r}, so under the name {ensemble!r} "
            "pyerrors takes them as independent of it. Leave `ensemble` out to keep the name."
        )
    prefix = ensemble or "spectralx"
    if len(names) == 1:
        return {prefix: np.arange(len(rows))}
    return {f"{prefix}|{x.rpartition('|')[2]}": np.flatnonzero(replicas == x) for x in names}


def _observables(pe: Any, samples: xr.DataArray, ensemble: str | None) -> np.ndarray:
    rows = measurements(samples).transpose("config", ...)
    chains = _chains(rows, ensemble)
    numbers = rows["config"].values
    idl = None
    if "config" in rows.coords and numbers.dtype.kind == "i":
        ordered = {name: chain[np.argsort(numbers[chain])] for name, chain in chains.items()}
        if all((np.diff(numbers[chain]) > 0).all() for chain in ordered.values()):
            chains, idl = ordered, [numbers[chain].tolist() for chain in ordered.values()]
    if (bin_size := origin_of(samples).bin_size) > 1:
        warn(
            f"These samples are bins of {bin_size} configurations, so pyerrors cannot correlate "
            "them with observables on the configurations themselves. To combine them with those, "
            "analyse without bins: pyerrors treats the autocorrelation."
        )

    def one(values: np.ndarray) -> Any:
        if np.iscomplexobj(values):
            return pe.CObs(one(values.real), one(values.imag))
        return pe.Obs([values[chain] for chain in chains.values()], list(chains), idl=idl)

    values, converted = rows.values, np.empty(rows.shape[1:], dtype=object)
    for index in np.ndindex(converted.shape):
        converted[index] = one(values[:, *index])
    return converted


def correlator_to_pyerrors(corr: xr.DataArray, ensemble: str | None) -> Any:
    pe = require("pyerrors", "Converting to pyerrors")
    t = corr["t"].values
    if other_dims(corr) or t[0] < 0:
        raise InputError("A pyerrors.Corr holds one channel at t ≥ 0. Select that with .sel first.")
    by_time = dict(zip(t.tolist(), _observables(pe, corr, ensemble), strict=True))
    return pe.Corr([np.array([by_time[i]]) if i in by_time else None for i in range(t[-1] + 1)])


def result_to_pyerrors(result: xr.Dataset, ensemble: str | None) -> xr.DataArray:
    pe = require("pyerrors", "Converting to pyerrors")
    if "a" in result.coords and not result["a"].values.any():
        warn(
            "A continuum limit has the samples of several ensembles, which pyerrors gets as one "
            "new ensemble. Take its errors with S=0; they are not correlated with the inputs."
        )
    value = result["value"]
    if groups(value).any():
        warn("These samples have several origins, but become one ensemble. Export each alone.")
    converted = _observables(pe, result["samples"].transpose(..., *value.dims), ensemble).ravel()
    for source, points, factor in _syst_factors(result):
        name, unit = f"syst {source:.0f}", np.eye(factor.shape[1])
        for point, gradient in zip(points, factor, strict=True):
            converted[point] += _external(pe, name, unit, gradient)
    return value.copy(data=converted.reshape(value.shape))


def _external(pe: Any, name: str, covariance: np.ndarray, gradient: np.ndarray) -> Any:
    """0 ± this combination of the named variables. `cov_Obs` can only make all of those at once."""
    observable = pe.cov_Obs(0.0, 1.0, name)
    observable.covobs[name] = pe.covobs.Covobs(0.0, covariance, name, pos=0, grad=gradient)
    return observable


def _syst_factors(result: xr.Dataset) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Each source, its points, and F with their covariance F Fᵀ.

    These libraries cannot add errors linearly. So the sources are independent, and are scaled to
    give each point its `syst`.
    """
    dims, draws = result["value"].dims, draws_of(result)
    values = draws.values.transpose(*dims, TERM, DRAW).values.reshape(-1, draws.terms, DRAWS)
    sources = draws.source.transpose(*dims, TERM).values.reshape(-1, draws.terms)
    sizes = rms(values)
    scale = sizes.sum(axis=1) / np.maximum(np.hypot.reduce(sizes, axis=1), 1e-300) / np.sqrt(DRAWS)
    if (sources[sizes > 0] < 0).any() and len(values) > 1:
        warn(
            "The correlation of `syst` between these points is unknown, so it is exported as "
            "independent, and a sum over them gets too small an error. Use sx.derive, or compute "
            "the result again."
        )
    for source in np.unique(sources[sizes > 0]):
        points, terms = np.nonzero((sources == source) & (sizes > 0))
        yield source, points, values[points, terms] * scale[points, None]


def to_gvar(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Of a correlator or of a result."""
    gvar = require("gvar", "Converting to gvar")
    samples = data["samples"] if isinstance(data, xr.Dataset) else data
    if samples.dtype.kind == "c":
        raise InputError("gvar has no complex numbers. Convert corr.real and corr.imag.")
    if (size := samples.size // samples.sizes[sample_dim(samples)]) > limits.GVAR_POINTS:
        raise InputError(
            f"The covariance of {size:,} points is past the limit of {limits.GVAR_POINTS:,} "
            "points. Select some with .sel first."
        )
    covariance = np.zeros((size, size))
    if isinstance(data, xr.Dataset):
        samples = samples.transpose(..., *data["value"].dims)
        for _, points, factor in _syst_factors(data):
            covariance[np.ix_(points, points)] += factor @ factor.T
    else:
        samples = resampled(samples)
        warn_if_mismatched(samples)
    dim = sample_dim(samples)
    mean = samples.mean(dim, skipna=False).compute()
    deviations = np.nan_to_num((samples - mean).transpose(dim, *mean.dims).values.reshape(-1, size))
    deviations *= np.sqrt(variance_factor(len(deviations), dim == "bootstrap"))
    tied = np.zeros(size, object)
    for points, latent in _by_origin(samples, mean):
        if latent:
            tied[points] = deviations[:, points].T @ latent.variables(gvar)
        else:
            covariance[np.ix_(points, points)] += deviations[:, points].T @ deviations[:, points]
    converted = gvar.gvar(mean.values.ravel(), (covariance + covariance.T) / 2, verify=False) + tied
    return mean.copy(data=converted.reshape(mean.shape))


def _by_origin(samples: xr.DataArray, mean: xr.DataArray) -> list[tuple[np.ndarray, Latent | None]]:
    """The points that share their samples, and the variables behind those if there are any."""
    group, shared = groups(mean).ravel(), []
    for points in (np.flatnonzero(group == number) for number in np.unique(group)):
        first = dict(zip(mean.dims, np.unravel_index(points[0], mean.shape), strict=True))
        shared.append((points, latent_of(samples.isel(first))))
    if is_published(samples) and not all(latent for _, latent in shared):
        warn(
            "The gvars or the covariance behind these numbers are no longer in this process, so "
            "the export is not correlated with them. Run the analysis here, if it must be."
        )
    elif len(shared) > 1 and not is_published(samples):
        warn(
            "These samples have several origins, which are exported as independent. If they are "
            "of one ensemble, resample them in the same way."
        )
    return shared
