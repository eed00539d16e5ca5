"""Joins files, or datasets, by their labels. Their names say which configuration each holds."""

import re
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
    MOST_PARAMETERS,
    Field,
    both,
    compound_labels,
    field_of,
    signed_tokens,
    some,
    tokens,
    varying,
)

_REMEDY = (
    "Narrow the pattern, or say in it what varies, with {config}, {replica}, {source} and "
    '{channel}, as in "{channel}/corr.{config}.dat".'
)
UNEXPLAINED = "unexplained"  # it is tried as a replica
_OF_STREAM = re.compile(r"[a-hA-H]|cold|hot|(?i:run|stream|rep|replica|chain)[a-zA-Z]?")
_FACTS = {"a", "L", "period", "parity", "threshold", "t", "k", "channel", "ensemble"}


def fields_of(
    names: Sequence[str],
    whole_streams: bool,
    same_rows: bool = False,
    stated: Sequence[Mapping[str, str]] = ({},),
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the labels that the names give, by role, and say what was taken for what.

    `same_rows` says that the whole streams all have the same configurations, and `stated` what
    each piece says of itself.
    """
    fields = varying([tokens(name) for name in names]) or varying(signed_tokens(names))
    if fields is None:
        # The last number counts the configurations, and the rest tells the streams apart.
        parts = [re.fullmatch(r"(.*\D|)(\d{1,18})(\D*|\.h5|\.nc4)", name) for name in names]
        fields = [Field(np.array(names), None)]
        if all(parts) and not whole_streams:
            stems, numbers = zip(*((x[1] + x[3], int(x[2])) for x in parts if x), strict=True)
            fields = [Field(np.array(stems), None), Field(np.array(numbers), "config")]
    fields = _with_stated(fields, stated, whole_streams)
    numeric = [] if whole_streams else [x for x in fields if x.numeric and not _is_a_scan(x)]
    # In pion_t8.100 the word before the source may have claimed the configuration too.
    counters = [x for x in numeric if x.role in (*SAMPLE_DIMS, None)] or [
        x for x in numeric[1:][-1:] if x.role == "source"
    ]
    config = max(
        reversed(counters),
        key=lambda x: (x.role in SAMPLE_DIMS, not x.is_parameter, x.distinct),
        default=None,
    )
    labels, by_role = {}, defaultdict(list)
    if config:
        labels[config.role if config.role in SAMPLE_DIMS else "config"] = config.values
        fields = [x for x in fields if x is not config and not _is_a_job_number(x, config)]
    for field in fields:
        if config:
            same_rows = not (rows.repeat_seldom(config.values) or field.follows(config))
        by_role[_role(field, same_rows, whole_streams)].append(field)
    if "replica" in by_role:
        by_role["replica"] += by_role.pop(UNEXPLAINED, [])
    taken = [
        ", ".join(f"'{x.labels[0]}'" + f" after {x.key}" * bool(x.key) for x in alike)
        + (" in the files " if all(x.key in stated[0] for x in alike) else " in the names ")
        + {"channel": "became channels", "source": "taken for source"}.get(
            kind, "taken for replica"
        )
        for kind, alike in by_role.items()
    ]
    return labels | {kind: compound_labels(x) for kind, x in by_role.items()}, taken


def _with_stated(
    in_names: list[Field], stated: Sequence[Mapping[str, str]], whole_streams: bool
) -> list[Field]:
    """Add the keys in which the files differ, such as a mass, where their names do not tell."""
    keys = [key for key in stated[0] if all(key in x for x in stated)]
    inside = [field_of([x[key] for x in stated], key) for key in keys]
    inside = [x for x in inside if 1 < x.distinct <= len(stated) // (1 if whole_streams else 2)]
    serial = [x for x in in_names if x.numeric and not x.role and x.distinct == len(stated)]
    telling = [x for x in in_names if x.is_parameter or not any(x is y for y in serial)]
    if telling:
        inside = [x for x in inside if not x.follows(Field(compound_labels(telling), None))]
    if not whole_streams and not any(x.role in SAMPLE_DIMS for x in inside):
        return in_names + [x for x in inside if x.is_parameter]
    inside = [x for x in inside if x.is_parameter or not whole_streams]
    tell_all = inside and pd.unique(compound_labels(telling + inside)).size == len(stated)
    return telling + inside if tell_all else in_names + [x for x in inside if x.is_parameter]


def _is_a_scan(field: Field) -> bool:
    """Return whether these are a few small values of a parameter, which count nothing."""
    return field.is_parameter and field.distinct <= MOST_PARAMETERS and field.values.max() < 100


def _role(field: Field, same_rows: bool, whole_streams: bool) -> str:
    """Return the role of a part of the names. In doubt, the same rows are another channel's."""
    if field.role in ("replica", "source", "channel"):
        return field.role
    if field.is_parameter:
        return "channel"
    if field.numeric:  # whole streams are counted, unlike the elements 00, 01, 10, 11 of a matrix
        return "channel" if same_rows and (field.is_index or not whole_streams) else UNEXPLAINED
    first, *others = (Counter(tokens(x)) for x in set(field.values))
    differing = {word for x in others for word in (x - first) + (first - x) if word.isalnum()}
    if differing and all(map(_OF_STREAM.fullmatch, differing)):
        return "replica" if all(len(x) == 1 for x in field.values) else UNEXPLAINED
    return "channel" if same_rows else UNEXPLAINED


def _is_a_job_number(field: Field, config: Field) -> bool:
    """Return whether a field only changes with the configuration, as a job or a date does."""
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


def count_configurations(piece: xr.DataArray) -> int:
    """Count the configurations of a piece whose sources may still be rows of their own."""
    if SOURCE not in piece.coords:
        return piece.sizes[sample_dim(piece)]
    return int(rows.configurations(labels_of(piece)).max()) + 1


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
