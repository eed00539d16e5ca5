"""HDF5 files: plain arrays, labelled ones, and those of Grid and Hadrons."""

from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io.optional import require
from spectralx.io.reading.formats.arrays import (
    Stored,
    as_complex,
    complex_fields,
    parsing,
    with_times,
)

SIGNATURE = b"\x89HDF\r\n\x1a\n"

_OF_HADRONS = ("gamma_snk", "gamma_src")  # attributes of the group around a correlator


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with parsing("HDF5"), require("h5py", "Reading HDF5").File(path, "r") as file:
        yield file


class Hdf5Reader(HintedReader):
    name = "hdf5"

    def detect(self, path: Path, head: bytes) -> bool:
        """Look for the signature, which a user block puts at 512 bytes times any power of two."""
        with path.open("rb") as file:
            for offset in (0, *(512 << n for n in range(path.stat().st_size.bit_length() - 9))):
                file.seek(offset)
                if file.read(len(SIGNATURE)) == SIGNATURE:
                    return True
        return False

    def read_with(self, path: Path, hints: Hints) -> dict[str, Stored]:
        h5py = require("h5py", "Reading HDF5")
        with opened(path) as file:
            entries: dict[str, Any] = {}
            file.visititems(lambda name, item: entries.update({name: item}))
            # A link is a second name, so it counts only where it is asked for in place of the
            # first.
            chosen = {x for name, x in entries.items() if _asked(name, hints)}
            links = (x for group in (file, *entries.values()) for x in _linked(h5py, group))
            entries |= {
                name: x for name, x in list(links) if _asked(name, hints) and x not in chosen
            }
            stored = {
                name: _stored(path, name, item)
                for name, item in entries.items()
                if isinstance(item, h5py.Dataset)
                and (item.dtype.kind in "iufc" or complex_fields(item.dtype))
            }
        return with_times(stored, hints)


def _asked(name: str, hints: Hints) -> bool:
    return any(name == x.lstrip("/") or fnmatchcase(name, x.lstrip("/")) for x in hints.channels)


def _linked(h5py: Any, group: Any) -> Iterator[tuple[str, Any]]:
    for key in group if isinstance(group, h5py.Group) else ():
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink) or (item := group.get(key)) is None:
            continue
        name = f"{group.name}/{key}".lstrip("/")
        yield name, item
        if isinstance(link, h5py.SoftLink) and isinstance(item, h5py.Group):
            inside: list[str] = []
            item.visit(inside.append)
            yield from ((f"{name}/{x}", item[x]) for x in inside)


def _stored(path: Path, name: str, dataset: Any) -> Stored:
    labels = [_text(x) for x in dataset.attrs.get("DIMENSION_LABELS", ())]
    coords = {}
    for i, axis in enumerate(dataset.dims if "DIMENSION_LIST" in dataset.attrs else ()):
        labels += [""] * (dataset.ndim - len(labels))
        if len(axis) and axis[0].shape == (dataset.shape[i],) and axis[0].size < 10**7:
            scale = axis[0]
            title = _text(scale.attrs.get("NAME", ""))
            placeholder = "not a netCDF variable" in title
            labels[i] = labels[i] or ("" if placeholder else title) or scale.name.rpartition("/")[2]
            if scale.dtype.kind in "SO":
                coords[labels[i]] = np.array([_text(x) for x in scale[()]])
            elif scale.dtype.kind in "iuf" and not placeholder:
                coords[labels[i]] = scale[()]
    facts = {key: _text(x) for key, x in dataset.parent.attrs.items() if key in _OF_HADRONS}
    is_complex = dataset.dtype.kind == "c" or bool(complex_fields(dataset.dtype))
    load = partial(_load, path, name)
    return Stored(
        dataset.shape or (),
        load,
        dataset.dtype.kind in "iu",
        is_complex,
        tuple(labels),
        coords,
        facts,
    )


def _text(stored: Any) -> str:
    text = np.ravel(stored)[0] if np.size(stored) else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def _load(path: Path, name: str) -> np.ndarray:
    with opened(path) as file:
        dataset = file[name]
        if dataset.external or dataset.is_virtual or dataset.file != file:
            raise InputError(f"{name!r} is stored in other files. Copy it into this one.")
        return as_complex(dataset[()])
