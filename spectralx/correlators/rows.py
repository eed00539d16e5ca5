"""A row of samples is known by its labels: its stream, its configuration and its source.

They are coordinates along the sample dimension. `labels_of` lays them in one table beside the
values, and all sorting, grouping and counting of rows is done from that.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.origin import SAMPLE_DIMS, sample_dim
from spectralx.errors import warn

#: These label rows only while files are read. `STREAM` is a `replica` that is yet to be tested,
#: and `ROW` stands in for the numbers of configurations that have none.
SOURCE, STREAM, ROW = "source of the row", "stream of the row", "position of the row"
_STREAMS = (STREAM, "replica")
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
    return groups(column)


def configurations(labels: pd.DataFrame) -> np.ndarray:
    """A count for each row, from 0, that the other sources on its configuration share."""
    return labels.groupby([x for x in labels if x != SOURCE], sort=False).ngroup().to_numpy()


def chain_order(corr: xr.DataArray) -> np.ndarray | None:
    """The positions that make neighbours of the chain's neighbours, or None if they are already.

    Numbers that repeat within a stream say nothing of its order, and nor do names.
    """
    labels, dim = labels_of(corr), sample_dim(corr)
    chains, is_in_order = [], True
    for positions in streams(labels).values():
        is_in_order &= bool(np.ptp(positions) < positions.size)
        numbers = labels[dim if dim in labels else ROW].iloc[positions]
        if numbers.dtype.kind in "iuf" and numbers.is_unique:
            is_in_order &= numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
            positions = positions[np.argsort(numbers.to_numpy())]
        chains.append(positions)
    return None if is_in_order else np.concatenate(chains)


def not_repeated(labels: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """False for each row that has the labels and the values of an earlier one, with a warning."""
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
