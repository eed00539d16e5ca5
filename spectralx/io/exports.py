"""Correlators and results for other programs: as CSV, as gvars, and for pyerrors."""

import copy
import csv
import os
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.correlators.lattice_errors import factor_shifts
from spectralx.correlators.missing import Presence
from spectralx.correlators.model import other_dims
from spectralx.correlators.resampling import measurements, resampled
from spectralx.errors import InputError, warn
from spectralx.estimate import gvars
from spectralx.estimate.draws import DRAW, RECONSTRUCTION, TERM, Draws, rms
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.origin import SEGMENTS, groups, origin_of, warn_if_mismatched
from spectralx.estimate.published import is_published, latent_of
from spectralx.estimate.segments import Segment, segments_of
from spectralx.estimate.shifts import (
    NODE,
    NODES,
    TO_POLYNOMIALS,
    Shifts,
    Unknown,
    in_quadrature,
    size_of,
)
from spectralx.execution.memory import require_memory
from spectralx.interfaces.dimensions import label_of, sample_dim
from spectralx.interfaces.notation import flag_names
from spectralx.io.files import atomically, require
from spectralx.results.result import Result
from spectralx.results.tables import rows_of
from spectralx.results.variables import BUDGET, BUDGET_SOURCE
from spectralx.solver.covariance import variance_factor
from spectralx.solver.white_noise import DRAWS

_BYTES = 48  # for each derivative of each point: 16 in its gvar, and the arrays it is made from
_EXPORTED: list[Segment] = []
_LINK_BYTES = 60  # for each external error of each observable: its place in a list and a dict
_OUR_INPUT = " (spectralx)"
_COPIES = 3  # of the samples, at the peak


def to_csv(result: Result, path: str | os.PathLike[str]) -> None:
    """Write one row per point, with any budget that the result holds."""
    rows, dataset = rows_of(result), result.dataset
    rows["flag_names"] = rows["flags"].map(flag_names)
    rows["energy_units"] = result.quantity.energy_units
    for source in dataset[BUDGET_SOURCE].values if BUDGET_SOURCE in dataset.dims else ():
        error = dataset[BUDGET].sel({BUDGET_SOURCE: source}, drop=True)
        rows[f"error: {source}"] = rows_of(Result(dataset.assign(error=error)))["error"]
    for name in rows.columns:
        if rows[name].dtype.kind not in "biuf":
            rows[name] = rows[name].map(_inert)
    with atomically(path) as temporary:
        rows.rename(columns=_inert).to_csv(
            temporary, index=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="nan"
        )


def _inert(text: Any) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    text = str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


class IndependentCause(NamedTuple):
    """Some unit variables ξ, which add `factor` @ ξ to these points."""

    name: str
    points: np.ndarray  # their positions in the flattened result
    factor: np.ndarray
    unknown: Unknown | None = None  # which the first ξ is, if the cause is a shift


def _independent_causes(estimate: Estimate) -> Iterator[IndependentCause]:
    """Yield `syst` as independent Gaussian variables, which is all that other libraries know.

    Errors that add linearly are scaled to keep each point's size.
    """
    value = estimate.value
    for line, draws in estimate.biases.items():
        yield from _of_draws("syst" if line == RECONSTRUCTION else line, draws, value)
    yield from _of_shifts(estimate.shifts, value)


def _of_draws(line: str, draws: Draws, value: xr.Variable) -> Iterator[IndependentCause]:
    values = draws.values.transpose(*value.dims, TERM, DRAW).values.reshape(-1, draws.terms, DRAWS)
    sources = draws.source.transpose(*value.dims, TERM).values.reshape(-1, draws.terms)
    sizes = rms(values)
    scale = sizes.sum(axis=1) / np.maximum(np.hypot.reduce(sizes, axis=1), 1e-300) / np.sqrt(DRAWS)
    if (sources[sizes > 0] < 0).any() and len(values) > 1:
        warn(
            "The correlation of `syst` between these points is unknown, so it is exported as "
            "independent, and a sum over them gets too small an error. Use sx.derive, or compute "
            "the result again."
        )
    for source in np.unique(sources[sizes > 0]):
        its_terms = (sources == source) & (sizes > 0)
        points = np.flatnonzero(its_terms.any(axis=1))
        factor = values[points].sum(axis=1, where=its_terms[points, :, None]) * scale[points, None]
        yield IndependentCause(f"{line} {source:.0f}", points, factor)


def _of_shifts(shifts: Shifts, value: xr.Variable) -> Iterator[IndependentCause]:
    quoted = shifts.lines
    apart = {x: in_quadrature(map(size_of, shifts.on_lines(x).changes.values())) for x in quoted}
    for unknown, change in shifts.by_unknown.items():
        line = unknown.line
        change = change * (quoted[line] / apart[line].where(apart[line] > 0, np.inf))
        at_nodes = change.set_dims({**value.sizes, NODE: NODES.size}).values.reshape(value.size, -1)
        points = np.flatnonzero(np.nan_to_num(at_nodes).any(axis=1))
        yield IndependentCause(unknown.name, points, at_nodes[points] @ TO_POLYNOMIALS, unknown)


def correlator_to_gvar(corr: xr.DataArray) -> xr.DataArray:
    """Export a correlator's mean, with the errors of its samples and of its factors."""
    require("gvar", "Converting to gvar")
    if corr.dtype.kind == "c":
        raise InputError("gvar has no complex numbers. Convert corr.real and corr.imag.")
    _require_room(corr, terms=1)
    warn_if_mismatched(samples := resampled(corr))
    estimate = Estimate.of_samples(samples)
    shifts = factor_shifts(samples) * estimate.value
    return _as_gvars(estimate.with_errors(shifts=shifts)).rename(corr.name)


def result_to_gvar(result: Result) -> xr.DataArray:
    """Export a result's values, with all of their errors."""
    estimate = result.estimate
    _require_room(estimate.labelled(estimate.samples), terms=len(estimate.draws))
    return _as_gvars(result.compute().estimate).rename("value")


def _as_gvars(estimate: Estimate) -> xr.DataArray:
    """Write each point as its value plus a sum of unit variables, one per sample and per draw.

    The gvars stay correlated from one call to the next.
    """
    gvar, mean = require("gvar", "Converting to gvar"), estimate.labelled(estimate.value).compute()
    converted = mean.values.ravel() + _statistical(gvar, estimate.labelled(estimate.samples), mean)
    for cause in _independent_causes(estimate):
        variables = gvars.variables_for(gvar, cause.name, cause.factor.shape[1]).copy()
        if cause.unknown:
            variables[0] = gvars.variable_for(gvar, cause.unknown)
        converted[cause.points] += _combined(gvar, cause.factor, variables)
    return mean.copy(data=converted.reshape(mean.shape))


def _require_room(samples: xr.DataArray, terms: int) -> None:
    count = samples.sizes[sample_dim(samples)]
    if (points := samples.size // count) > limits.GVAR_POINTS:
        raise InputError(
            f"The covariance of {points:,} points is past the limit of {limits.GVAR_POINTS:,} "
            "points. Select some with .sel first."
        )
    require_memory(_BYTES * points * (count + terms * DRAWS), "The gvars", "Select fewer points.")


def _statistical(gvar: Any, samples: xr.DataArray, mean: xr.DataArray) -> np.ndarray:
    dim = sample_dim(samples)
    values = samples.transpose(dim, *mean.dims).values.reshape(-1, mean.size)
    deviations = np.nan_to_num(values - values.mean(axis=0))
    deviations *= np.sqrt(variance_factor(len(deviations), dim == "bootstrap"))
    placed, total = segments_of(samples), np.zeros(mean.size, object)
    _warn_of_lost_correlations(samples, mean, [x.segment for x in placed])
    repeats: Counter[Any] = Counter()
    for segment, rows, where in placed:
        points = np.flatnonzero(where.set_dims(mean.sizes).values)
        key = _number_of(segment)
        repeats[key, points[0]] += 1  # a continuum limit may have two unlabelled ones of a kind
        latent = latent_of(segment.drawn.get("config_list"))
        if latent and latent.count == segment.count:
            variables = latent.variables(gvar)
        else:
            variables = gvars.variables_for(gvar, (key, repeats[key, points[0]]), segment.count)
        total[points] += _combined(gvar, deviations[rows, points].T, variables)
    return total


def _number_of(segment: Segment) -> int:
    """Return an ensemble's number among those that this process has exported."""
    alike = [x for x in _EXPORTED if x.ensemble == segment.ensemble and x.on_lattice_of(segment)]
    if same := [x for x in alike if not x.difference(segment)]:
        # One with no `a` matches any lattice, so it must become the first that it has matched.
        number = _EXPORTED.index(same[0])
        _EXPORTED[number] = same[0].completed_by(segment)
        return number
    if alike and segment.ensemble:
        warn(
            f"The ensemble {segment.ensemble!r} was exported before with other samples, and these "
            "gvars are independent of those. To combine them, resample both in the same way."
        )
    _EXPORTED.append(segment)
    return len(_EXPORTED) - 1


def _combined(gvar: Any, factor: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return factor @ variables."""
    return np.array([gvar.wsum_gvar(row, variables) for row in np.array(factor, float, order="C")])


def _warn_of_lost_correlations(
    samples: xr.DataArray, mean: xr.DataArray, segments: list[Segment]
) -> None:
    if is_published(samples):
        if not all(latent_of(x.drawn.get("config_list")) for x in segments):
            warn(
                "The gvars or the covariance behind these numbers are no longer in this process, "
                "so the export is not correlated with them. Run the analysis here, if it must be."
            )
    elif groups(mean).any() and not all(x.name for x in segments):
        warn(
            "These samples have several origins, which are exported as independent. If they are "
            "of one ensemble, resample them in the same way."
        )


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
    """Export a correlator's measurements as a `Corr`."""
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
    """Export a result's values as `Obs`, with `syst` as external errors."""
    pe = require("pyerrors", "Converting to pyerrors")
    estimate, value = result.estimate, result.value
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
    causes = list(_independent_causes(estimate))
    require_memory(
        _LINK_BYTES * len(causes) * value.size, "The observables", "Select fewer channels first."
    )
    for cause in causes:
        _add_external_error(pe, converted, cause)
    return value.copy(data=converted.reshape(value.shape)).rename("value")


def _add_external_error(pe: Any, observables: np.ndarray, cause: IndependentCause) -> None:
    """Add 0 ± factor @ ξ to each observable, as a sum with a `cov_Obs` would.

    That sum would test the covariance again, entry by entry, for every point. The points that the
    cause does not move get it too, since pyerrors saves only observables with the same causes.
    """
    # pyerrors knows ensembles and external errors by name alone, and keeps | for replicas.
    name = cause.name.replace("|", "¦") + _OUR_INPUT * bool(cause.unknown)
    if name in observables[0].e_names:
        raise InputError(f"{name!r} is the name of an error. Give the `ensemble` another.")
    count = cause.factor.shape[1]
    unmoved = pe.covobs.Covobs(0.0, np.eye(count), name, grad=np.zeros(count))
    gradients = dict(zip(cause.points.tolist(), cause.factor, strict=True))
    for point, observable in enumerate(observables):
        error = unmoved
        if point in gradients:
            error = copy.deepcopy(unmoved, {id(unmoved.cov): unmoved.cov})  # which they all share
            error.grad[:, 0] = gradients[point]
        observable.names.append(name)
        observable.covobs[name] = error
