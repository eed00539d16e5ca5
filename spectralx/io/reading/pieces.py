"""Joins files, or datasets, by their labels. Their names say which configuration each holds."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.model import SAMPLE_DIMS, sample_dim
from spectralx.errors import InputError
from spectralx.io.reading.labels import Field, compound_labels, natural, some, tokens, varying
from spectralx.io.reading.merging import ROW, SOURCE, STREAM

_REMEDY = (
    "Narrow the pattern, or say in it what varies, with {config}, {replica}, {source} and "
    '{channel}, as in "{channel}/corr.{config}.dat".'
)
_FACTS = {"a", "L", "period", "parity", "threshold", "t", "k", "channel"}


def fields_of(names: Sequence[str], whole_streams: bool) -> dict[str, np.ndarray]:
    """The labels that the names give, by role. What nothing explains is tried as a replica."""
    fields = varying([tokens(name) for name in names])
    if fields is None:
        # The last number counts the configurations, and the rest tells the streams apart.
        parts = [re.fullmatch(r"(.*\D|)(\d{1,18})(\D*|\.h5|\.nc4)", name) for name in names]
        if not all(parts) or whole_streams:
            return {"replica": np.array(names)}
        stems, numbers = zip(*((x[1] + x[3], int(x[2])) for x in parts if x), strict=True)
        fields = [Field(np.array(stems), None), Field(np.array(numbers), "config")]
    numeric = [] if whole_streams else [x for x in fields if x.numeric]
    # In pion_t8.100 the word before the source may have claimed the configuration too.
    counters = [x for x in numeric if x.role in ("config", None)] or [
        x for x in numeric[1:][-1:] if x.role == "source"
    ]
    labels = {}
    if counters:
        config = max(reversed(counters), key=lambda x: (x.role == "config", x.distinct))
        labels["config"] = config.values
        fields = [x for x in fields if x is not config and not _is_a_job_number(x, config)]
    for kind, roles in (
        ("replica", ("replica", "config", None)),
        ("source", ("source",)),
        ("channel", ("channel",)),
    ):
        if alike := [x for x in fields if x.role in roles]:
            labels[kind] = compound_labels(alike)
    return labels


def _is_a_job_number(field: Field, config: Field) -> bool:
    """Or a date: it changes with the configuration, and says nothing more."""
    named = field.role in ("replica", "channel", "source")
    return not named and field.follows(config) and 2 * field.distinct > config.distinct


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
    rows = _row_labels(pieces, {kind: np.repeat(x, counts) for kind, x in labels.items()})
    if (repeated := rows.duplicated(keep=False).to_numpy()).any():
        twice = np.repeat(names, counts)[repeated]
        if twice[0] != twice[-1]:
            raise InputError(f"{twice[0]} and {twice[-1]} hold the same configuration. {_REMEDY}")
    dims = pieces[0].variable.transpose(dim, ...).dims
    values = np.concatenate([piece.variable.transpose(*dims).values for piece in pieces])
    values = values.real if not values.imag.any() else values

    def ordered(positions: np.ndarray) -> xr.DataArray:
        positions = positions[row_order(rows.iloc[positions])]
        along = {
            name: (dim, rows[name].to_numpy()[positions]) for name in rows if name != "channel"
        }
        along = {k: (dim, x.astype(str) if x.dtype == object else x) for k, (_, x) in along.items()}
        return xr.DataArray(values[positions], coords | along, dims)

    if "channel" not in rows:
        return ordered(np.arange(len(rows)))
    if "channel" in dims:
        raise InputError(
            "Both the names and the content vary in channel. Choose one with `channel`."
        )
    coords.pop("channel", None)
    groups = sorted(rows.groupby("channel").indices.items(), key=lambda x: natural(str(x[0])))
    return _side_by_side({str(name): ordered(positions) for name, positions in groups})


def _row_labels(pieces: Sequence[xr.DataArray], from_names: dict[str, np.ndarray]) -> pd.DataFrame:
    """What the names say about each row, together with what the pieces say."""

    def inside(*names: str) -> np.ndarray | None:
        if name := next((x for x in names if all(x in piece.coords for piece in pieces)), None):
            return np.concatenate([piece.coords.variables[name].values.ravel() for piece in pieces])
        return None

    streams = inside(STREAM, "replica")
    if streams is not None and np.unique(streams).size >= len(pieces):  # they name each file's
        from_names = {kind: x for kind, x in from_names.items() if kind != "replica"}
    columns = {
        STREAM: _both(from_names.get("replica"), streams),
        "config": from_names.get("config", inside("config")),
        SOURCE: _both(from_names.get("source"), inside(SOURCE)),
        "channel": from_names.get("channel"),
    }
    if columns["config"] is None:
        positions = (
            x[ROW].values if ROW in x.coords else np.arange(x.sizes["config"]) for x in pieces
        )
        columns[ROW] = np.concatenate(list(positions))
    if (streams := columns[STREAM]) is not None:
        columns[STREAM] = streams.astype(str)
    return pd.DataFrame({name: x for name, x in columns.items() if x is not None})


def _both(in_names: np.ndarray | None, in_content: np.ndarray | None) -> np.ndarray | None:
    """One label for each row, from whichever of these there are."""
    fields = [Field(x, None) for x in (in_names, in_content) if x is not None]
    return compound_labels(fields) if fields else None


def row_order(rows: pd.DataFrame) -> np.ndarray:
    """By stream, by configuration and by source, with 9 before 10 in names too."""
    keys = []
    for name in [x for x in (SOURCE, ROW, *SAMPLE_DIMS, STREAM) if x in rows]:
        codes, labels = pd.factorize(rows[name])
        plain = [natural(x) if isinstance(x, str) else [x] for x in labels]
        keys.append(np.argsort(sorted(range(len(plain)), key=plain.__getitem__))[codes])
    return np.lexsort(keys)


def _side_by_side(channels: dict[str, xr.DataArray]) -> xr.DataArray:
    channels = dict(zip(channels, on_all_configurations(list(channels.values())), strict=True))
    (first_name, first), *_ = channels.items()
    for name, channel in channels.items():
        labels = [x.drop_vars(SOURCE, errors="ignore").coords for x in (first, channel)]
        if channel.shape != first.shape or not labels[0].equals(labels[1]):
            raise InputError(
                f"Channel {name!r} has other configurations than {first_name!r}, and their labels "
                "do not say which are the same. Add those missing."
            )
    stacked = np.stack(list(channels.values()), axis=-1)
    return xr.DataArray(
        stacked, {**first.coords, "channel": list(channels)}, (*first.dims, "channel")
    )


def on_all_configurations(channels: list[xr.DataArray]) -> list[xr.DataArray]:
    """With NaN where one lacks a configuration; or as they are, if they have no numbers."""
    if not all(
        "config" in x.dims and "config" in x.coords and ROW not in x.coords for x in channels
    ):
        return channels
    labels = [
        pd.DataFrame({k: y.values for k, y in x.coords.items() if y.dims == ("config",)})
        for x in channels
    ]
    if any(set(x) != set(labels[0]) or x.duplicated().any() for x in labels):
        return channels
    rows = pd.concat(labels, ignore_index=True).drop_duplicates()
    if all(len(x) == len(rows) for x in labels) or not {*rows} <= {"config", "replica", STREAM}:
        return channels
    rows = rows.iloc[row_order(rows.rename(columns={"replica": STREAM}))]
    padded = []
    for channel, its_rows in zip(channels, labels, strict=True):
        position = pd.MultiIndex.from_frame(its_rows[list(rows)]).get_indexer(
            pd.MultiIndex.from_frame(rows)
        )
        channel = channel.isel(config=position).assign_coords(
            {k: ("config", np.array(rows[k].tolist())) for k in rows}
        )
        padded.append(
            channel.copy(data=channel.variable.where(xr.Variable("config", position >= 0)).data)
        )
    return padded


def count_configurations(piece: xr.DataArray) -> int:
    """Of a piece whose sources are still rows of their own."""
    if SOURCE not in piece.coords:
        return piece.sizes[sample_dim(piece)]
    keys = {x: piece[x].values for x in (STREAM, ROW, sample_dim(piece)) if x in piece.coords}
    return len(pd.DataFrame(keys).drop_duplicates())


def _facts(piece: xr.DataArray) -> dict[Any, tuple]:
    """All that it says but for its rows."""
    sizes = {dim: tuple(range(n)) for dim, n in piece.sizes.items() if dim not in SAMPLE_DIMS}
    return sizes | {
        name: tuple(label if label == label else None for label in x.values.ravel().tolist())
        for name, x in piece.coords.variables.items()
        if not set(x.dims) & set(SAMPLE_DIMS)
    }


def _alike(pieces: Sequence[xr.DataArray], names: Sequence[str]) -> tuple[list[xr.DataArray], dict]:
    """With their labels in one order, and those labels. The piece that is unlike most is named."""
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
            raise InputError(
                f"{name} {cause}, unlike the other files. Write it again, or leave it out."
            )
    return piece


def _difference(label: str, expected: tuple, actual: tuple) -> str:
    if len(expected) == len(actual) == 1:
        return f"has {label} = {actual[0]} for {expected[0]}"
    if lacking := [str(x) for x in expected if x not in actual]:
        return f"lacks {label} = {some(lacking)}"
    return f"has other or more {label} labels"
