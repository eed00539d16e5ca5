"""Conversions from and to pyerrors."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import factor_shifts
from spectralx.correlators.missing import Presence
from spectralx.correlators.model import correlator, other_dims
from spectralx.correlators.resampling import measurements
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import SEGMENTS, groups, origin_of
from spectralx.execution.memory import require_memory
from spectralx.interfaces.dimensions import label_of, sample_dim
from spectralx.io.causes import independent_causes
from spectralx.io.optional import require
from spectralx.results.result import Result
from spectralx.solver.white_noise import DRAWS

_COPIES = 3  # of the samples, at the peak
NOT_MONTE_CARLO = (
    "The observables must come from the same configurations of one ensemble, with no external "
    "(cov_Obs) errors. Convert the bare correlator, and apply such factors to the result."
)


def from_replicas(
    value: np.ndarray, replicas: Mapping[str, tuple[Any, np.ndarray]]
) -> xr.DataArray:
    """Make measurements from a mean, and each replica's configuration numbers and fluctuations."""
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
    """Make a correlator from a `pyerrors.Corr`, or from a list of `Obs` or `CObs`, one per slice.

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
    """Return the positions of each replica's rows, under pyerrors' name "ensemble|replica"."""
    labels = np.unique(np.asarray(rows.coords.get("ensemble", "")).astype(str))
    default = str(labels[0]).replace("|", "¦") if labels.size == 1 and labels[0] else "spectralx"
    if "replica" not in rows.coords:
        return {ensemble or default: np.arange(len(rows))}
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
    prefix = ensemble or default
    if len(names) == 1:
        return {prefix: np.arange(len(rows))}
    return {f"{prefix}|{x.rpartition('|')[2]}": np.flatnonzero(replicas == x) for x in names}


def _observables(pe: Any, samples: xr.DataArray, ensemble: str | None) -> np.ndarray:
    rows = measurements(samples).transpose("config", ...)
    chains = _chains(rows, ensemble)
    numbers = rows["config"].values
    idl = {name: 1 + np.arange(chain.size) for name, chain in chains.items()}
    if "config" in rows.coords and numbers.dtype.kind == "i":
        ordered = {name: chain[np.argsort(numbers[chain])] for name, chain in chains.items()}
        if all((np.diff(numbers[chain]) > 0).all() for chain in ordered.values()):
            chains, idl = ordered, {name: numbers[chain] for name, chain in ordered.items()}
    if (bin_size := origin_of(samples).bin_size) > 1:
        warn(
            f"These samples are bins of {bin_size} configurations, so pyerrors cannot correlate "
            "them with observables on the configurations themselves. To combine them with those, "
            "analyse without bins: pyerrors treats the autocorrelation."
        )

    given, dim = samples.transpose(sample_dim(samples), ...).values, sample_dim(samples)

    def observable(values: np.ndarray) -> Any:
        """Make an `Obs` on the configurations on which it was measured."""
        if np.iscomplexobj(values):
            return pe.CObs(observable(values.real), observable(values.imag))
        presence = Presence.of(values[:, None], dim)
        measured = np.full(len(values), np.nan)
        measured[presence.rows] = presence.measured(values, dim)
        if dim == "jackknife":
            mean = measured[presence.rows].mean()
            measured = mean + (1 - presence.rows.sum()) * (measured - mean)
        kept = {name: presence.rows[chain] for name, chain in chains.items()}
        names = [name for name in chains if kept[name].any()]
        return pe.Obs(
            [measured[chains[name][kept[name]]] for name in names],
            names,
            idl=[idl[name][kept[name]].tolist() for name in names],
        )

    converted = np.empty(given.shape[1:], dtype=object)
    for index in np.ndindex(converted.shape):
        converted[index] = observable(given[:, *index])
    return converted


def correlator_to_pyerrors(corr: xr.DataArray, ensemble: str | None) -> Any:
    pe = require("pyerrors", "Converting to pyerrors")
    t = corr["t"].values
    if other_dims(corr) or t[0] < 0:
        raise InputError("A pyerrors.Corr holds one channel at t ≥ 0. Select that with .sel first.")
    require_memory(_COPIES * corr.nbytes, "The observables", "Select fewer time slices first.")
    if factor_shifts(corr):
        warn("A pyerrors.Corr gets the measurements alone. Apply the uncertain factors of C there.")
    by_time = dict(zip(t.tolist(), _observables(pe, corr, ensemble), strict=True))
    return pe.Corr([np.array([by_time[i]]) if i in by_time else None for i in range(t[-1] + 1)])


def result_to_pyerrors(result: Result, ensemble: str | None) -> xr.DataArray:
    pe, estimate, value = (
        require("pyerrors", "Converting to pyerrors"),
        result.estimate,
        result.value,
    )
    samples = estimate.labelled(estimate.samples).transpose(..., *value.dims)
    if SEGMENTS in value.coords or not label_of(value, "a").any():
        warn(
            "This result has the samples of several ensembles, which pyerrors gets as one "
            "new ensemble. Take its errors with S=0; they are not correlated with the inputs."
        )
    numbers = _COPIES * len(samples) + DRAWS * len(estimate.draws)
    require_memory(8.0 * numbers * value.size, "The observables", "Select fewer points first.")
    if groups(value).any():
        warn("These samples have several origins, but become one ensemble. Export each alone.")
    converted = _observables(pe, samples, ensemble).ravel()
    for cause in independent_causes(estimate):
        name = cause.name.replace("|", "¦")  # which pyerrors keeps for replicas
        variables = pe.covobs.Covobs(0.0, np.eye(cause.factor.shape[1]), name, pos=0)
        for point, gradient in zip(cause.points, cause.factor, strict=True):
            _depend_on(converted[point], variables, gradient)
    return value.copy(data=converted.reshape(value.shape)).rename("value")


def _depend_on(observable: Any, variables: Any, gradient: np.ndarray) -> None:
    """Add 0 ± this combination of the named variables, as a sum with a `cov_Obs` would.

    That sum would copy their covariance and test it again, entry by entry, for every point.
    """
    combination = copy.copy(variables)
    combination._set_grad(gradient)
    observable.names.append(combination.name)
    observable.covobs[combination.name] = combination
