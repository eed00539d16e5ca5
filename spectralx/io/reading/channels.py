"""From what a reader returns to one array of the chosen channels, with its axes labelled."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.rows import ROW, SOURCE, STREAM
from spectralx.errors import InputError
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import Hints
from spectralx.io.files import require_reasonable_size
from spectralx.io.reading.formats.arrays import Stored
from spectralx.io.reading.names import role, roles_of, some, standard_name
from spectralx.io.reading.offers import (
    Ambiguous,
    axes_of,
    require_plausible,
)
from spectralx.io.reading.piece_names import count_configurations, fields_of
from spectralx.io.reading.pieces import join, require_one_shape, side_by_side

_NAME_THE_AXES = "Say which axis is t and which is config, with `dims`."
_OF_ORIGIN = ("ensemble", "sampling")
Choice = str | Sequence[str] | None
#: A source's position in a path, such as x4_y0_z12_t8 or src_0_4_8_2.
_SOURCE = re.compile(
    r"(?i)(?:^|(?<=[/_.]))(?:(?:[txyz]_?\d+_?){3}[txyz]_?\d+|(?:t?src|source)(?:_?[txyz]?\d+)+)(?=$|[/_.])"
)
_COUNTER = re.compile(r"(?:^|(?<=[/_.]))([A-Za-z]*)[_.=-]?\d+(?=$|[/_.])")


def channels_of(content: Any, choice: Choice, path: Path, hints: Hints) -> xr.DataArray:
    if not isinstance(content, Mapping):
        corr = _labelled(content, "The array", hints)
        if "channel" not in corr.coords:
            if choice is not None:
                raise InputError(f"channel={choice!r} was asked for, but the file names none.")
            return corr
        corr = corr if "channel" in corr.dims else corr.expand_dims("channel", -1)
        labels = [str(label) for label in corr["channel"].values]
        names, alone = _chosen(labels, choice)
        positions = [labels.index(name) for name in names]
        return corr.isel(channel=positions[0] if alone else positions)
    members = _by_channel(content, hints)
    names, alone = _chosen(list(members), choice, also=list(content))
    members = {name: members.get(name, [name]) for name in names}
    _require_same_samples({name: content[members[name][0]] for name in names})
    shapes = {name: np.shape(content[members[name][0]]) for name in names}
    if not all("config" in getattr(content[members[name][0]], "coords", ()) for name in names):
        require_one_shape(shapes)
    require_reasonable_size(
        8 * sum(map(len, members.values())) * max(np.prod(x, dtype=float) for x in shapes.values()),
        path,
    )
    arrays = [_gathered(content, members[name], hints) for name in names]
    if "channel" in arrays[0].dims:  # an array with channels of its own
        if not alone:
            raise InputError(
                f"Each of {some(names)} has an axis `channel`. Choose one with `channel`."
            )
        return arrays[0]
    if alone:
        return arrays[0].assign_coords(channel=names[0]).rename(names[0])
    return side_by_side(dict(zip(names, arrays, strict=True)))


def _require_same_samples(channels: dict[str, Any]) -> None:
    """Refuse channels whose rows would be paired, although the file says that they do not pair."""
    by_origin = defaultdict(list)
    for name, values in channels.items():
        if isinstance(values, xr.DataArray):
            facts = [
                f"{x} '{values[x].item()}'"
                for x in _OF_ORIGIN
                if x in values.coords and not values[x].ndim
            ]
            facts += [f"{dim} samples" for dim in values.dims if dim in SAMPLE_DIMS[1:]]
            by_origin[", ".join(facts) or "measurements"].append(name)
    if len(by_origin) > 1:
        listing = "; ".join(f"{x[0]!r} has {origin}" for origin, x in by_origin.items())
        folder, slash, _ = (first := next(iter(channels))).rpartition("/")
        raise InputError(
            f"The channels are not on the same samples: {listing}. Read each kind apart, as with "
            f"channel={f'{folder}/*' if slash else first!r}."
        )


def _by_channel(content: Mapping[str, Any], hints: Hints) -> dict[str, list[str]]:
    """Group the entries by channel: pion/cfg_100 and pion/cfg_110 are configurations of one."""
    members = defaultdict(list)
    for name, values in content.items():
        shape = np.shape(values)
        single = len(shape) == 1 or (len(shape) == 2 and shape[1] <= 2)
        single &= not set(getattr(values, "dims", ())) & set(SAMPLE_DIMS)
        if hints.dims:
            single = not set(map(standard_name, filter(None, hints.dims))) & set(SAMPLE_DIMS)
        counters = list(filter(_counts_measurements, _COUNTER.finditer(name)))
        stem = name
        if (
            single
            and not hints.one_of_many
            and any(role(x[1]) in (*SAMPLE_DIMS, None) for x in counters)
        ):
            for counter in reversed(counters):
                stem = stem[: counter.start()] + stem[counter.end() :]
        if (stem := _without_source(stem)) != name:
            stem = re.sub(r"([/_.])[/_.]+", r"\1", stem).strip("/_.") or "correlator"
        members[stem].append(name)
    # A file's only source may keep its name, unless the next file has another.
    alone = {stem for stem, x in members.items() if len(x) == 1 and _SOURCE.search(x[0])}
    return {
        x[0] if stem in alone and not hints.one_of_many else stem: x for stem, x in members.items()
    }


def _without_source(name: str) -> str:
    """Remove the source from a name, unless it is an operator, as in snk0_src1."""
    return name if re.search(r"(?i)(snk|sink)_?\d", name) else _SOURCE.sub("", name)


def _counts_measurements(number: re.Match[str]) -> bool:
    """Return whether a number counts samples: cfg_100 or a whole path part, but not meson_0."""
    alone = number[0] in number.string.split("/") and not number[1]
    return alone or role(number[1]) in ("config", "jackknife", "replica", "source")


def _gathered(content: Mapping[str, Any], names: list[str], hints: Hints) -> xr.DataArray:
    if len(names) == 1:
        return _labelled(content[names[0]], repr(names[0]), hints)
    shapes = [np.shape(content[name]) for name in names]
    if odd := [name for name, shape in zip(names, shapes, strict=True) if shape != max(shapes)]:
        raise InputError(f"{odd[0]!r} is shorter than the other configurations. Write it again.")
    pieces = [_labelled(content[x], repr(x), replace(hints, one_of_many=True)) for x in names]
    without_sources = list(map(_without_source, names))
    labels, _ = fields_of(without_sources, count_configurations(pieces[0]) > 1)
    if without_sources != names:
        labels["source"] = np.array(["_".join(_SOURCE.findall(name)) for name in names])
    return join(pieces, names, labels)


def _chosen(
    available: list[str], choice: Choice, also: Sequence[str] = ()
) -> tuple[list[str], bool]:
    """The names picked, and whether that is one channel rather than a list of them."""
    if not available:
        raise InputError("The file holds no array of numbers that could be a correlator.")
    if choice is None:
        return available, len(available) == 1
    names: dict[str, None] = {}
    patterns = [str(x) for x in np.atleast_1d(np.asarray(choice, dtype=object))]
    for pattern in patterns or [""]:
        exact = [name for name in (*available, *also) if pattern in (name, f"/{name}")][:1]
        matches = exact or [name for name in available if fnmatchcase(name, pattern.lstrip("/"))]
        if not matches:
            raise InputError(f"No channel matches {pattern!r}. The file has: {some(available)}.")
        names |= dict.fromkeys(matches)
    return list(names), np.ndim(choice) == 0 and bool(exact)


def _labelled(values: Any, name: str, hints: Hints) -> xr.DataArray:
    """Label the axes as the call or the file names them, or else in the only sensible way."""
    labels: tuple[str, ...] = ()
    times, facts = {}, {}
    if isinstance(values, Stored):
        labels, times, facts = values.labels, values.times, values.facts
    if any(labels):
        dims = [label or f"axis_{i}" for i, label in enumerate(labels)]
        if labels.count("") == 1:  # the one axis without a name is the one that is needed
            roles = set(map(standard_name, labels))
            needed = "t" if "t" not in roles else None if roles & set(SAMPLE_DIMS) else "config"
            dims[labels.index("")] = needed or dims[labels.index("")]
        values = xr.DataArray(np.asarray(values), values.coords, dims)
    if hints.dims:
        array = _as_named(values, hints.dims, name)
    elif isinstance(values, xr.DataArray):
        array = values.load()
    else:
        array = _guessed(np.asarray(values), name, hints)
    given, array = array, _standardised(array.assign_coords(facts))
    has_samples = (
        set(array.dims) & set(SAMPLE_DIMS)
        or hints.dims
        or hints.one_of_many
        or set(array.dims) <= {"t", "channel"}
    )
    if "t" not in array.dims or not has_samples:
        raise Ambiguous(
            f"{name} has the axes {given.dims}", axes_of(given.values, given.dims), _NAME_THE_AXES
        )
    if "t" not in array.coords and array.sizes["t"] in times:
        array = array.assign_coords(t=times[array.sizes["t"]].load())
    if not set(array.dims) & set(SAMPLE_DIMS):
        array = array.expand_dims("config")
    return array


def _guessed(values: np.ndarray, name: str, hints: Hints) -> xr.DataArray:
    if values.ndim == 1:
        return xr.DataArray(values, dims="t")
    if values.ndim != 2:
        cause = f"{name} has shape {values.shape}, and nothing says what its axes are"
        raise Ambiguous(cause, axes_of(values), _NAME_THE_AXES)
    if hints.one_of_many and values.shape == (hints.period, 2):
        return xr.DataArray(values, dims=("t", "part"))
    require_plausible(values, hints.period, axes_of(values), _NAME_THE_AXES)
    return xr.DataArray(values, dims=("config", "t"))


def _as_named(values: Any, dims: Sequence[str | None], what: str) -> xr.DataArray:
    """Label the axes as the user names them. None stands for an axis of length one."""
    shape = np.shape(values)
    if len(dims) != len(shape) or any(
        x is None and n > 1 for x, n in zip(dims, shape, strict=True)
    ):
        raise InputError(
            f"{what} has shape {shape}, but dims={tuple(dims)}. Give one name for each axis; None "
            "may stand for an axis of length 1."
        )
    names = [standard_name(x) if x else f"_{i}" for i, x in enumerate(dims)]
    if "t" not in names or len(set(names)) < len(names):
        raise InputError(
            f'dims={tuple(dims)} must name each axis differently, and one of them "t".'
        )
    if isinstance(values, xr.DataArray):
        in_file = [standard_name(dim) for dim in values.dims]
        if any(
            x != y and x in ("t", *SAMPLE_DIMS) and x in names
            for x, y in zip(in_file, names, strict=True)
        ):
            raise InputError(
                f"dims={tuple(dims)}, but the file calls the axes {values.dims}. Keep those names "
                "for t and for the samples."
            )
        array = values.rename(dict(zip(values.dims, names, strict=True)))
    else:
        array = xr.DataArray(np.asarray(values), dims=names)
    return array.squeeze([name for name, x in zip(names, dims, strict=True) if not x], drop=True)


def _standardised(array: xr.DataArray) -> xr.DataArray:
    """Join Re and Im, and make each source and each replica a labelled row."""
    renamed: dict[Hashable, Hashable] = {}
    for dim, its_role in zip(array.dims, roles_of(map(str, array.dims)), strict=True):
        name = its_role if its_role in ("source", "src") else standard_name(dim)
        if name not in (*array.dims, *array.coords, *renamed.values()):
            renamed[dim] = name
    array = array.rename(renamed) if renamed else array
    if (
        "source" in array.coords
        and array["source"].dims == ("config",)
        and "config" in array.coords
    ):
        array = array.rename(source=SOURCE)
    if array.sizes.get("part") == 2:
        labels = [role(str(x)) for x in array["part"].values] if "part" in array.coords else []
        order = (1, 0) if labels == ["im", "re"] else (0, 1)
        if not labels or sorted(map(str, labels)) == ["im", "re"]:
            real, imag = (array.isel(part=i, drop=True) for i in order)
            array = real + 1j * imag if imag.any() else real
    return _as_rows(array) if {"source", "replica"} & set(array.dims) else array


def _as_rows(array: xr.DataArray) -> xr.DataArray:
    if not (samples := [dim for dim in SAMPLE_DIMS if dim in array.dims]):
        if "source" not in array.dims or array.ndim > 2 + ("channel" in array.dims):
            return array  # which axis is config is yet to be said
        array, samples = array.expand_dims("config"), ["config"]
    dim = samples[0]
    stacked = [x for x in ("replica" * (dim == "config"), dim, "source") if x in array.dims]
    labels = {"replica": STREAM, "source": SOURCE, dim: dim if dim in array.coords else ROW}
    coords = {
        x: array[x].values.astype(str) if x == "replica" else array[x].values for x in stacked
    }
    rows = array.assign_coords(coords).stack(_row=stacked, create_index=False)
    rows = rows.rename({x: labels[x] for x in stacked if x != labels[x]}).swap_dims(_row=dim)
    return rows.transpose(*(x for x in array.dims if x in rows.dims))
