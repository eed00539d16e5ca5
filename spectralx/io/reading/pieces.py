"""Joins files, or datasets, by their labels."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators import rows
from spectralx.correlators.rows import ROW, SOURCE, STREAM, labels_of
from spectralx.errors import InputError
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.io.reading.names import (
    both,
    some,
)
from spectralx.io.reading.piece_names import UNEXPLAINED, count_configurations

_REMEDY = (
    "Narrow the pattern, or say in it what varies, with {config}, {replica}, {source} and "
    '{channel}, as in "{channel}/corr.{config}.dat".'
)
_FACTS = {"a", "L", "period", "parity", "threshold", "t", "k", "channel", "ensemble"}


def join(
    pieces: Sequence[xr.DataArray], names: Sequence[str], labels: dict[str, np.ndarray]
) -> xr.DataArray:
    """All rows, labelled for `merged`, in the order of the streams and of their configurations."""
    if (dim := sample_dim(pieces[0])) != "config":
        raise InputError(
            f"{dim} samples of different files cannot be joined. Read the measurements."
        )
    pieces, coords = _alike(pieces, names)
    counts = [piece.sizes[dim] for piece in pieces]
    kind = next((x for x in SAMPLE_DIMS if x in labels), dim)  # as in pion.jk3
    by_row = {dim if role == kind else role: np.repeat(x, counts) for role, x in labels.items()}
    table = _row_labels(pieces, by_row)
    dims = pieces[0].variable.transpose(dim, ...).dims
    values = np.concatenate([piece.variable.transpose(*dims).values for piece in pieces])
    kept = rows.not_repeated(table, values)
    table, values = table[kept], (values if values.imag.any() else values.real)[kept]
    twice = np.repeat(names, counts)[kept][table.duplicated(keep=False)]
    if twice.size and twice[0] != twice[-1]:
        raise InputError(f"{twice[0]} and {twice[-1]} hold the same configuration. {_REMEDY}")
    order = rows.order(table)
    joined = xr.DataArray(values[order], dims=dims).assign_coords(
        coords | rows.as_coords(table.iloc[order].drop(columns="channel", errors="ignore"), dim)
    )
    joined = joined if kind == dim else joined.rename(config=kind)
    if "channel" not in table:
        return joined
    channels = rows.groups(table["channel"].iloc[order].astype(str))
    return side_by_side({name: joined.isel({kind: x}) for name, x in channels.items()})


def _row_labels(pieces: Sequence[xr.DataArray], from_names: dict[str, np.ndarray]) -> pd.DataFrame:
    """What the names say about each row, together with what all the pieces say."""

    def inside(*names: str) -> np.ndarray | None:
        if name := next((x for x in names if all(x in piece.coords for piece in pieces)), None):
            return np.concatenate([piece.coords.variables[name].values.ravel() for piece in pieces])
        return None

    streams, numbers = inside(STREAM, "replica"), from_names.get("config", inside("config"))
    sources = both(from_names.get("source"), inside(SOURCE))
    in_names = from_names.get("replica", from_names.get(UNEXPLAINED))
    if streams is not None and np.unique(streams).size >= len(pieces):  # they name each file's
        in_names = None
    elif UNEXPLAINED in from_names and _are_jobs(from_names[UNEXPLAINED], streams, numbers):
        in_names, sources = None, both(in_names, sources)  # on a configuration that two have
    streams = both(in_names, streams)
    columns = {
        STREAM: None if streams is None else streams.astype(str),
        "config": numbers,
        SOURCE: sources,
        "channel": from_names.get("channel"),
    }
    if columns["config"] is None:
        columns[ROW] = np.concatenate([rows.configurations(labels_of(x)) for x in pieces])
    return pd.DataFrame({name: x for name, x in columns.items() if x is not None})


def _are_jobs(names: np.ndarray, streams: np.ndarray | None, numbers: np.ndarray | None) -> bool:
    """Return whether files share out the configurations: of streams they name, or in turn."""
    if numbers is None or numbers.dtype.kind not in "iuf":
        return False
    table = pd.DataFrame({"name": names, "stream": streams, "number": numbers}).drop_duplicates()
    if streams is not None:
        return rows.repeat_seldom(table.groupby(["stream", "number"]).ngroup().to_numpy())
    in_order = table.sort_values("number")["name"].to_numpy()
    take_turns = np.count_nonzero(in_order[1:] != in_order[:-1]) > 2 * table["name"].nunique()
    return take_turns and rows.is_one_chain(table["number"].to_numpy())


def side_by_side(channels: dict[str, xr.DataArray]) -> xr.DataArray:
    """Stack channels along a last dimension. Their sources may differ, but no other label."""
    if "channel" in next(iter(channels.values())).dims:  # each has channels of its own
        channels = {
            f"{inner}/{name}": x.isel(channel=i).drop_vars("channel", errors="ignore")
            for name, x in channels.items()
            for i, inner in enumerate(x["channel"].values)
        }
    names, arrays = list(channels), _on_all_configurations(list(channels.values()))
    require_one_shape({name: x.shape for name, x in zip(names, arrays, strict=True)})
    if all(SOURCE in x.coords for x in arrays):
        arrays = [x.assign_coords({SOURCE: arrays[0][SOURCE].variable}) for x in arrays]
    with suppress(ValueError):
        joined = xr.concat(arrays, "channel", coords="different", compat="equals", join="exact")
        if all(labels_of(x).equals(labels_of(arrays[0])) for x in arrays):
            return joined.assign_coords(channel=names).transpose(..., "channel").rename(None)
    raise InputError(
        f"The channels {some(names)} differ in their labels. Add the configurations that are "
        "missing, or choose some with `channel`."
    )


def require_one_shape(shapes: Mapping[str, tuple[int, ...]]) -> None:
    by_shape = defaultdict(list)
    for name, shape in shapes.items():
        by_shape[shape].append(name)
    if len(by_shape) > 1:
        listing = "; ".join(f"{some(group)} {shape}" for shape, group in by_shape.items())
        raise InputError(f"The channels differ in shape: {listing}. Choose some with `channel`.")


def _on_all_configurations(channels: list[xr.DataArray]) -> list[xr.DataArray]:
    """Pad each channel with NaN where it lacks a configuration, if the labels tell which."""
    tables = list(map(labels_of, channels))
    columns = list(tables[0])
    if (
        "config" not in columns
        or SOURCE in columns
        or all(table.equals(tables[0]) for table in tables)
        or any(list(table) != columns or table.duplicated().any() for table in tables)
    ):
        return channels
    union = pd.concat(tables, ignore_index=True).drop_duplicates()
    union = union.iloc[rows.order(union)]
    padded = []
    for channel, table in zip(channels, tables, strict=True):
        position = pd.MultiIndex.from_frame(table).get_indexer(pd.MultiIndex.from_frame(union))
        channel = channel.isel(config=position).assign_coords(rows.as_coords(union, "config"))
        padded.append(channel.where(xr.Variable("config", position >= 0)))
    return padded


def as_sources(piece: xr.DataArray) -> xr.DataArray:
    """Label the rows of one configuration as its sources, for `merged` to test."""
    if "config" not in piece.dims or count_configurations(piece) == 1:
        return piece
    count = piece.sizes["config"]
    labels = {SOURCE: ("config", np.arange(count)), ROW: ("config", np.zeros(count, int))}
    return piece.drop_vars(["config", STREAM], errors="ignore").assign_coords(labels)


def _facts(piece: xr.DataArray) -> dict[Any, tuple]:
    """Return all that a piece says apart from its rows."""
    sizes = {dim: tuple(range(n)) for dim, n in piece.sizes.items() if dim not in SAMPLE_DIMS}
    return sizes | {
        name: tuple(label if label == label else None for label in x.values.ravel().tolist())
        for name, x in piece.coords.variables.items()
        if not set(x.dims) & set(SAMPLE_DIMS)
    }


def _alike(pieces: Sequence[xr.DataArray], names: Sequence[str]) -> tuple[list[xr.DataArray], dict]:
    """Return the pieces with their labels in one order, and those labels; or name the odd one."""
    pieces, facts = list(pieces), list(map(_facts, pieces))
    # A single number that is new in every piece, such as a plaquette, is no fact of the lattice.
    passing = {
        name
        for name in facts[0].keys() - _FACTS - {*pieces[0].dims}
        if not pieces[0][name].ndim and len({x.get(name) for x in facts}) > max(3, len(facts) / 2)
    }
    keys = [frozenset(x for x in each.items() if x[0] not in passing) for each in facts]
    counts = Counter(keys)
    usual = max(counts, key=lambda x: (counts[x], sum(len(labels) for _, labels in x)))
    model = pieces[keys.index(usual)].drop_vars(passing, errors="ignore")
    for i in (i for i, key in enumerate(keys) if key != usual):
        pieces[i] = _in_order_of(model, pieces[i].drop_vars(passing, errors="ignore"), names[i])
    return pieces, {k: x for k, x in model.coords.variables.items() if "config" not in x.dims}


def _in_order_of(model: xr.DataArray, piece: xr.DataArray, name: str) -> xr.DataArray:
    wanted, given = _facts(model), _facts(piece)
    for dim in wanted.keys() & piece.indexes.keys():
        if Counter(wanted[dim]) == Counter(given[dim]) and piece.indexes[dim].is_unique:
            piece = piece.sel({dim: list(wanted[dim])})
    given = _facts(piece.transpose(*model.dims, ..., missing_dims="ignore"))
    for label in wanted | given:
        expected, actual = (x.get(label, ()) for x in (wanted, given))
        if expected != actual:
            cause = _difference(label, expected, actual)
            remedy = "Read each ensemble apart" if label == "ensemble" else "Write it again"
            raise InputError(f"{name} {cause}, unlike the other files. {remedy}, or leave it out.")
    return piece


def _difference(label: str, expected: tuple, actual: tuple) -> str:
    if len(expected) == len(actual) == 1:
        return f"has {label} = {actual[0]} for {expected[0]}"
    if lacking := [str(x) for x in expected if x not in actual]:
        return f"lacks {label} = {some(lacking)}"
    return f"has other or more {label} labels"
