"""`sx.read`: finds the reader, picks the channels, and labels what it returns."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx import registry
from spectralx.arguments import Labelled, number
from spectralx.correlators.model import SAMPLE_DIMS, correlator
from spectralx.errors import InputError
from spectralx.io.files import existing, require_reasonable_size
from spectralx.io.reader import Reader

_HEAD = 65536
Choice = str | Sequence[str] | None


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    channel: Choice = None,
    samples: str = "config",
    t_start: int = 0,
    period: int | xr.DataArray | None = None,
    parity: int | xr.DataArray = 1,
    a: Labelled | None = None,
    L: int | xr.DataArray | None = None,
) -> xr.DataArray:
    """Read a correlator from a file.

    Args:
        path: A text, HDF5, NumPy, netCDF or pyerrors file.
        format: The reader's name, where the format cannot be detected or the file is ambiguous.
        channel: A name gives that channel alone. A list or a glob such as `"1s0.*"` gives a
            dimension `channel`. The default is all that the file holds.
        samples: What the rows are: `"config"`, `"jackknife"` or `"bootstrap"`.
        t_start: The first time slice, if the file does not label them.
        period: As in `sx.correlator`.
        parity: As in `sx.correlator`.
        a: As in `sx.correlator`.
        L: As in `sx.correlator`.
    """
    if samples not in SAMPLE_DIMS:
        raise InputError(f"`samples` must be one of {SAMPLE_DIMS}, not {samples!r}.")
    number("t_start", t_start)
    found = existing(path)
    reader = _detect(found) if format is None else registry.find("reader", format)
    try:
        corr = _channels(reader.read(found), channel, found)
        if "config" in corr.dims:
            corr = corr.rename(config=samples) if samples != "config" else corr
        elif samples not in ("config", *corr.dims):
            raise InputError(f"samples={samples!r}, but the file has the dimensions {corr.dims}.")
        if "t" in corr.dims and "t" not in corr.coords:
            corr = corr.assign_coords(t=t_start + np.arange(corr.sizes["t"]))
        elif t_start and t_start != corr["t"].values.min():
            raise InputError(
                f"t_start={t_start}, but the file labels its first slice "
                f"t={corr['t'].values.min()}. "
                "Leave t_start out, and shift with assign_coords if those labels are wrong."
            )
        return correlator(corr, period=period, parity=parity, a=a, L=L)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _detect(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(_HEAD)
    # Plugins come after the built-in readers in the registry, and know their own files better.
    for reader in reversed(registry.every("reader")):
        if reader.detect(path, head):
            return reader
    return registry.find("reader", "text")


def _channels(content: Any, choice: Choice, path: Path) -> xr.DataArray:
    if not isinstance(content, Mapping):
        corr = _labelled(content, "The array")
        if "channel" not in corr.coords:
            if choice is not None:
                raise InputError(f"channel={choice!r} was asked for, but the file names none.")
            return corr
        corr = corr if "channel" in corr.dims else corr.expand_dims("channel", -1)
        labels = [str(label) for label in corr["channel"].values]
        names, alone = _chosen(labels, choice)
        positions = [labels.index(name) for name in names]
        return corr.isel(channel=positions[0] if alone else positions)
    names, alone = _chosen(list(content), choice)
    by_shape = defaultdict(list)
    for name in names:
        by_shape[np.shape(content[name])].append(name)
    if len(by_shape) > 1:
        listing = "; ".join(f"{_some(group)} {shape}" for shape, group in by_shape.items())
        raise InputError(f"The channels differ in shape: {listing}. Choose some with `channel`.")
    require_reasonable_size(8 * len(names) * np.prod(next(iter(by_shape)), dtype=float), path)
    arrays = [_labelled(content[name], repr(name)) for name in names]
    if alone:
        return arrays[0].assign_coords(channel=names[0]).rename(names[0])
    try:
        joined = xr.concat(arrays, "channel", coords="different", compat="equals", join="exact")
    except ValueError:
        raise InputError(
            f"The channels {_some(names)} differ in their labels. Choose some with `channel`."
        ) from None
    return joined.assign_coords(channel=names).transpose(..., "channel").rename(None)


def _chosen(available: list[str], choice: Choice) -> tuple[list[str], bool]:
    """The names picked, and whether that is one channel rather than a list of them."""
    if not available:
        raise InputError("The file holds no two-dimensional (config, t) array of numbers.")
    if choice is None:
        return available, len(available) == 1
    names: dict[str, None] = {}
    patterns = [str(x) for x in np.atleast_1d(np.asarray(choice, dtype=object))]
    for pattern in patterns or [""]:
        exact = [name for name in available if pattern in (name, f"/{name}")]
        matches = exact or [name for name in available if fnmatchcase(name, pattern.lstrip("/"))]
        if not matches:
            raise InputError(f"No channel matches {pattern!r}. The file has: {_some(available)}.")
        names |= dict.fromkeys(matches)
    return list(names), np.ndim(choice) == 0 and bool(exact)


def _some(names: list[str]) -> str:
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def _labelled(values: Any, name: str) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values.load()
    if np.ndim(values) != 2:
        raise InputError(
            f"{name} has shape {np.shape(values)}, and nothing says what its axes are; only "
            "(config, t) is assumed. Load it yourself, and name them with sx.correlator(dims=...)."
        )
    t = getattr(values, "t", None)
    return xr.DataArray(np.asarray(values), {} if t is None else {"t": t}, ("config", "t"))
