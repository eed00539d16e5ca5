"""A row of samples is known by its labels: its stream, its configuration and its source.

They are coordinates along the sample dimension. `labels_of` lays them in one table beside the
values, and all sorting, grouping and counting of rows is done from that.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.errors import warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim

#: These label rows only while files are read. `STREAM` is a `replica` that is yet to be tested,
#: and `ROW` stands in for the numbers of configurations that have none.
SOURCE, STREAM, ROW = "source of the row", "stream of the row", "position of the row"
_STREAMS = (STREAM, "replica")
_FEW_REPEATS = 0.1  # of the rows, as restarts leave them
_FILLED = 0.6  # the share of its numbers that one chain has, at its usual step
_LONG_RUN = 20  # rows whose numbers rise
_SLOWEST_FIRST = (*_STREAMS, *SAMPLE_DIMS, ROW, SOURCE)


def labels_of(corr: xr.DataArray) -> pd.DataFrame:
    """A column for each label that the rows have. Rows without numbers have their position."""
    dim, coords = sample_dim(corr), corr.coords.variables
    columns = {
        x: coords[x].values for x in _SLOWEST_FIRST if x in coords and coords[x].dims == (dim,)
    }
    if not columns.keys() & {dim, ROW}:
        columns[ROW] = np.arange(corr.sizes[dim])
    return pd.DataFrame(columns)


def as_coords(labels: pd.DataFrame, dim: str) -> dict[str, Any]:
    columns = {name: labels[name].to_numpy() for name in labels}
    return {name: (dim, x.astype(str) if x.dtype == object else x) for name, x in columns.items()}


def natural(label: Any) -> list:
    """A key that sorts cfg9 before cfg10."""
    if not isinstance(label, str):
        return [label]
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", label))]


def order(labels: pd.DataFrame) -> np.ndarray:
    """The positions that sort by stream, then by configuration, then by source."""
    ranks = []
    for name in [x for x in reversed(_SLOWEST_FIRST) if x in labels]:
        codes, distinct = pd.factorize(labels[name])
        keys = list(map(natural, distinct))
        ranks.append(np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[codes])
    return np.lexsort(ranks)


def groups(column: Any) -> dict[Any, np.ndarray]:
    """The positions of the rows that have each label, in the labels' natural order."""
    positions = pd.Series(np.asarray(column)).groupby(np.asarray(column)).indices
    return {label: positions[label] for label in sorted(positions, key=natural)}


def streams(labels: pd.DataFrame) -> dict[Any, np.ndarray]:
    column = next((labels[x] for x in _STREAMS if x in labels), np.full(len(labels), ""))
    return groups(np.asarray(column).astype(str))  # NaN is a name like any other


def configurations(labels: pd.DataFrame) -> np.ndarray:
    """A count for each row, from 0, that the other sources on its configuration share."""
    return (
        labels.groupby([x for x in labels if x != SOURCE], sort=False, dropna=False)
        .ngroup()
        .to_numpy()
    )


def is_one_chain(numbers: np.ndarray) -> bool:
    """Return whether the sorted numbers step evenly. Streams with offset numbers do not."""
    steps = np.diff(np.unique(numbers))
    return repeat_seldom(numbers) and bool(steps.size and np.median(steps) > _FILLED * steps.mean())


def repeat_seldom(numbers: np.ndarray) -> bool:
    return np.unique(numbers).size >= (1 - _FEW_REPEATS) * numbers.size


def repeat_in_a_row(numbers: np.ndarray) -> bool:
    """Return whether equal numbers are all adjacent, as the sources of a configuration are."""
    return np.count_nonzero(numbers[1:] != numbers[:-1]) + 1 == np.unique(numbers).size


def chain_order(corr: xr.DataArray) -> np.ndarray | None:
    """The positions that make neighbours of the chain's neighbours, or None if they are already."""
    dim = sample_dim(corr)
    if not any(name in corr.coords for name in _SLOWEST_FIRST):
        return None
    labels = labels_of(corr)
    if dim in labels and labels[dim].dtype.kind not in "iuf":
        labels = _with_names_split(labels, dim)
    numbers = labels[dim if dim in labels else ROW].to_numpy()
    chains, is_in_order = [], True
    for positions in streams(labels).values():
        is_in_order &= bool(np.ptp(positions) < positions.size)
        if _need_sorting(numbers[positions]):
            positions, is_in_order = positions[np.argsort(numbers[positions], kind="stable")], False
        chains.append(positions)
    return None if is_in_order else np.concatenate(chains)


def _with_names_split(labels: pd.DataFrame, dim: str) -> pd.DataFrame:
    """Split names such as cfg100 or 100a: digits are the configuration, the rest its stream."""
    parts = labels[dim].astype(str).str.extract(r"^(\D*)([0-9]{1,15})(\D*)$")
    if parts[1].isna().any():
        return labels
    stream = next((labels[x].astype(str) for x in _STREAMS if x in labels), "")
    return pd.DataFrame({STREAM: stream + parts[0] + parts[2], dim: parts[1].astype(int)})


def _need_sorting(numbers: np.ndarray) -> bool:
    """Return whether the rows of one stream are to be sorted by their numbers.

    Other names say nothing of the order, nor do the numbers of streams put end to end.
    """
    if numbers.dtype.kind not in "iuf" or not repeat_seldom(numbers):
        return False
    steps = np.diff(numbers.astype(float))
    if (steps >= 0).all() or (steps <= 0).all():
        return False
    return is_one_chain(numbers) or numbers.size < _LONG_RUN * (1 + int((steps < 0).sum()))


def warn_of_sources(corr: xr.DataArray) -> None:
    if "config" not in corr.dims or "config" not in corr.coords:
        return
    which = configurations(labels_of(corr))
    if not repeat_seldom(which) and (repeat_in_a_row(which) or "source" in corr.coords):
        warn(
            "Several rows have the same `config` number. If they are sources on it, they are not "
            'independent: average them first, with .groupby("config").mean(). If they are '
            "streams, tell them apart with a coordinate `replica`."
        )


def not_repeated(labels: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """Mark the rows to keep, and warn of any with the labels and values of an earlier one."""
    kept = np.ones(len(labels), bool)
    if (suspects := np.flatnonzero(labels.duplicated(keep=False))).size:
        rows = labels.iloc[suspects].assign(_values=[x.tobytes() for x in values[suspects]])
        kept[suspects[rows.duplicated()]] = False
    if not kept.all():
        first = labels[~kept].iloc[0]
        where = "".join(f", from {dim} {first[dim]} on" for dim in SAMPLE_DIMS if dim in labels)
        warn(
            f"{(~kept).sum()} exact repeats were dropped{where}. A restarted job writes such rows."
        )
    return kept
