"""The one place where rows are averaged or put end to end, and where that is tested first.

Whatever finds a source or a stream only labels the rows with it: a path, a heading, an axis, a
column. Sources have one mean. Streams have one mean, and do not fluctuate together.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators import rows
from spectralx.correlators.rows import ROW, SOURCE, STREAM, labels_of
from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.solver import agreement

_MOST_COLUMNS = 400
_MANY_REPLICAS = 8  # more streams are seldom run, if each is shorter than their number
_FEWEST_TO_TELL = 20  # samples of a replica, to tell its own jackknife from one over all


def merged(
    corr: xr.DataArray, samples: str, named: Collection[str]
) -> tuple[xr.DataArray, list[str]]:
    """The correlator, and what was done. For the `named` roles a failed test only warns."""
    dim = next((dim for dim in SAMPLE_DIMS if dim in corr.dims), None)
    if dim is None:
        return corr, []
    kind, done = samples if dim == "config" else dim, []
    if kind == "config" and "config" in corr.coords and corr.dtype != object:
        corr = _without_repeats(corr)
    if SOURCE in corr.coords:
        fault = _fault_of_sources(corr, dim, kind)
        if fault and "source" not in named:
            corr = _as_channels(corr, dim, SOURCE, fault)
            done.append("what looked like sources differs, and became channels")
        else:
            _warn_of(fault, "source", "They are averaged")
            count, corr = corr.sizes[dim], _averaged(corr, dim)
            done += [f"{count / corr.sizes[dim]:.3g} sources averaged"] * (count > corr.sizes[dim])
    if kind == "config" and (order := rows.chain_order(corr)) is not None:
        corr = corr.isel(config=order)
        done.append("sorted by configuration")
    if (count := len(rows.streams(labels_of(corr)))) > 1:
        fault = _fault_of_streams(corr, dim)
        may_be_apart = fault or corr.sizes[dim] < _FEWEST_TO_TELL * count
        if (
            kind != "config"
            and "origin" not in corr.coords
            and (kind == "bootstrap" or may_be_apart)
        ):
            raise InputError(
                f"Each replica seems to have {kind} samples of its own, which cannot be joined. "
                "Read the measurements; or call the replicas channels, and analyse them apart."
            )
        if fault and STREAM in corr.coords and "replica" not in named:
            corr = _as_channels(corr, dim, STREAM, fault)
            done.append("what looked like replicas became channels")
        else:
            _warn_of(fault, "replica", "They are put end to end")
            done.append(f"{count} replicas")
            if "replica" not in named:
                _warn_of_short_replicas(corr, dim, count)
    corr = corr.rename({STREAM: "replica"}) if STREAM in corr.coords else corr
    return corr.drop_vars(ROW, errors="ignore"), done


def _without_repeats(corr: xr.DataArray) -> xr.DataArray:
    """Drop rows that a restarted job repeated in another file, but not a copy of a stream."""
    labels, values = labels_of(corr), corr.variable.transpose("config", ...).values
    shortest = min(map(len, rows.streams(labels).values()))
    few_shared = 2 * labels[["config"]].duplicated().sum() < shortest
    same = ["config"] if few_shared else [x for x in labels if x != SOURCE]
    kept = rows.not_repeated(labels[same], values)
    return corr if kept.all() else corr.isel(config=kept)


def _warn_of_short_replicas(corr: xr.DataArray, dim: str, count: int) -> None:
    """Doubt many short replicas, unless each row has a number of its own."""
    is_numbered = dim in corr.coords and rows.repeat_seldom(corr[dim].values)
    if count > max(_MANY_REPLICAS, corr.sizes[dim] / count) and not is_numbered:
        warn(
            f"These {corr.sizes[dim]} rows count as configurations of {count} short replicas. If "
            "each file holds the sources of one configuration, the errors are too small: write "
            "{config} in the pattern. Otherwise write {replica}."
        )


def _warn_of(fault: str | None, role: str, action: str) -> None:
    if fault:
        warn(
            f"{fault}. {action}, since they are called {role}s. If they differ, call them channels."
        )


def _columns(corr: xr.DataArray, dim: str) -> np.ndarray:
    """Some real columns of the rows, each of order one."""
    values = corr.variable.transpose(dim, ...).values.reshape(corr.sizes[dim], -1)
    values = values[:, :: (values.shape[1] // _MOST_COLUMNS) | 1]
    largest = np.abs(values).max(axis=0)
    usable = np.isfinite(largest) & (largest > 0)
    values = values[:, usable] / largest[usable]
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


def _averaged(corr: xr.DataArray, dim: str) -> xr.DataArray:
    """Average the sources on each configuration, since they are not independent."""
    which = rows.configurations(labels_of(corr))
    _, first, counts = np.unique(which, return_index=True, return_counts=True)
    corr = corr.drop_vars(SOURCE)
    values = np.moveaxis(corr.values, corr.get_axis_num(dim), 0)
    total = np.add.reduceat(values[np.argsort(which, kind="stable")], np.cumsum(counts) - counts)
    mean = np.moveaxis((total.T / counts).T, 0, corr.get_axis_num(dim))
    return corr.isel({dim: first}).copy(data=mean)


def _fault_of_sources(corr: xr.DataArray, dim: str, kind: str) -> str | None:
    labels, values = labels_of(corr), _columns(corr, dim)
    which, sources = rows.configurations(labels), rows.groups(labels[SOURCE])
    if kind != "config":  # make them scatter as measurements do
        for source in sources.values():
            mean, n = values[source].mean(axis=0), source.size
            stretch = n - 1 if kind == "jackknife" else n**0.5
            values[source] = mean + (values[source] - mean) * stretch
    if 4 * len(sources) > len(which) and len(sources) > np.bincount(which).max():
        # They move from one configuration to the next, so they are paired by their order.
        by_order = rows.groups(pd.Series(which).groupby(which).cumcount())
        sources = {labels[SOURCE][x[0]]: x for x in by_order.values()}
    for (name, first), (other, second) in _pairs(sources):
        _, i, j = np.intersect1d(which[first], which[second], return_indices=True)
        differ = agreement.paired_means_differ if i.size else agreement.means_differ
        x, y = (first[i], second[j]) if i.size else (first, second)
        if differ(values[x], values[y], 2 * len(sources)):
            return (
                f"'{name}' and '{other}' are not two sources of one correlator: their means differ"
            )
    return None


def _fault_of_streams(corr: xr.DataArray, dim: str) -> str | None:
    """Describe why the streams are not of one correlator, if so.

    One jackknife over all streams passes as its measurements would, and one of each fails.
    """
    values, streams = _columns(corr, dim), rows.streams(labels_of(corr))

    def numbers(stream: np.ndarray) -> np.ndarray:
        return corr[dim].values[stream] if dim in corr.coords else np.arange(stream.size)

    for (name, first), (other, second) in _pairs(streams):
        _, i, j = np.intersect1d(numbers(first), numbers(second), return_indices=True)
        fault = f"'{name}' and '{other}' are not two streams of one correlator"
        if agreement.means_differ(values[first], values[second], 2 * len(streams)):
            return f"{fault}: their means differ"
        if agreement.fluctuate_together(values[first[i]], values[second[j]]):
            return f"{fault}: they fluctuate together"
    return None


def _pairs(groups: dict) -> Iterator[tuple]:
    """Pair each group with the one before it, and with the first."""
    items = list(groups.items())
    yield from pairwise(items)
    yield from ((items[0], item) for item in items[2:])


def _as_channels(corr: xr.DataArray, dim: str, label: str, fault: str) -> xr.DataArray:
    each = []
    for name, positions in rows.groups(corr[label].values.astype(str)).items():
        group = corr.isel({dim: positions}).drop_vars(label)
        names = [f"{x}/{name}" for x in np.ravel(group.coords.get("channel", []))] or [name]
        group = group if "channel" in group.dims else group.expand_dims("channel", -1)
        each.append(group.assign_coords(channel=names))
    if not all(labels_of(each[0]).equals(labels_of(group)) for group in each):
        raise InputError(
            f"{fault}. Nor do they have the same configurations, as channels would. Read them "
            "one by one; or, if they do belong together, name their role in the pattern, in `dims` "
            "or in `columns`."
        )
    return xr.concat(each, "channel", coords="minimal", compat="override").rename(None)
