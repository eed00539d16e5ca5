"""Arrays in binary files: NumPy's, and HDF5 with or without labels, as of Grid and Hadrons."""

import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io.files import require, require_reasonable_size
from spectralx.io.reading.names import role

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_OF_HADRONS = ("gamma_snk", "gamma_src")  # attributes of the group around a correlator


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"The file is truncated, damaged or not {kind} ({error}). Copy it again, or "
            "check `format`."
        ) from None


@dataclass(frozen=True)
class Stored:
    """An array that is read only if its channel is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    kind: str  # of its entries, as NumPy spells it
    labels: tuple[str, ...] = ()  # of its axes, where the file has them
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)  # that label all of it
    #: The lists named t beside it, by their length.
    times: dict[int, "Stored"] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.load()


def _with_times(stored: dict[str, Stored], hints: Hints) -> dict[str, Stored]:
    """Keep the arrays that could be correlators, each with the times of its slices.

    A list named t labels the slices of its neighbours.
    """
    times: dict[str, dict[int, Stored]] = defaultdict(dict)
    tables, lists = {}, {}
    for name, array in stored.items():
        group, _, last = name.rpartition("/")
        if array.ndim >= 2:
            tables[name] = array
        elif array.ndim and role(last) == "t" and array.shape[0] < 10**6:
            times[group][array.shape[0]] = array
        elif array.ndim and array.shape[0] > 2 and array.kind not in "iu":
            lists[name] = array
    # A list of real numbers is one configuration only where nothing else can be meant.
    exact = {name.lstrip("/") for name in hints.channels}
    tables = tables | {
        k: x
        for k, x in lists.items()
        if not tables or (x.kind == "c" and hints.channels) or k in exact
    }
    if hints.dims:
        tables = {k: x for k, x in tables.items() if x.ndim == len(hints.dims)} or tables
    return {k: replace(x, times=times[""] | times[k.rpartition("/")[0]]) for k, x in tables.items()}


def _complex_fields(dtype: np.dtype) -> dict[Any, str]:
    """The fields of a compound type that stands for complex numbers."""
    fields = {{"r": "re", "i": "im"}.get(name, role(name)): name for name in dtype.names or ()}
    return fields if fields.keys() == {"re", "im"} else {}


def as_complex(values: np.ndarray) -> np.ndarray:
    parts = _complex_fields(values.dtype)
    return values[parts["re"]] + 1j * values[parts["im"]] if parts else values


class NumpyReader(HintedReader):
    name = "numpy"

    def detect(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"\x93NUMPY") or (head.startswith(b"PK") and b".npy" in head[:1024])

    def read_with(self, path: Path, hints: Hints) -> np.ndarray | dict[str, Stored]:
        def load(member: str) -> np.ndarray:
            with parsing("NumPy's"), zipfile.ZipFile(path) as zipped, zipped.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        with parsing("NumPy's"):
            with path.open("rb") as file:
                if file.peek(2)[:2] != b"PK":
                    shape, _ = _numpy_header(file, "The array")
                    require_reasonable_size(8 * np.prod(shape, dtype=float), path)
                    return np.load(path, allow_pickle=False)
            stored = {}
            with zipfile.ZipFile(path) as zipped:
                for member in zipped.namelist():
                    with zipped.open(member) as entry:
                        shape, kind = _numpy_header(entry, repr(member))
                    if kind in "iufc":
                        array = Stored(shape, partial(load, member), kind)
                        stored[member.removesuffix(".npy")] = array
        return _with_times(stored, hints)


def _numpy_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], str]:
    """An array's shape, and the kind of its entries."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled objects, which are never loaded since they can run code. "
            "Save plain arrays of numbers."
        )
    return shape, dtype.kind


@contextmanager
def opened_hdf5(path: Path) -> Iterator[Any]:
    with parsing("HDF5"), require("h5py", "Reading HDF5").File(path, "r") as file:
        yield file


class Hdf5Reader(HintedReader):
    name = "hdf5"

    def detect(self, path: Path, head: bytes) -> bool:
        """Look for the signature, which a user block puts at 512 bytes times any power of two."""
        with path.open("rb") as file:
            for offset in (0, *(512 << n for n in range(path.stat().st_size.bit_length() - 9))):
                file.seek(offset)
                if file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
                    return True
        return False

    def read_with(self, path: Path, hints: Hints) -> dict[str, Stored]:
        h5py = require("h5py", "Reading HDF5")
        with opened_hdf5(path) as file:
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
                and (item.dtype.kind in "iufc" or _complex_fields(item.dtype))
            }
        return _with_times(stored, hints)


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
    kind = "c" if _complex_fields(dataset.dtype) else dataset.dtype.kind
    load = partial(_load, path, name)
    return Stored(dataset.shape or (), load, kind, tuple(labels), coords, facts)


def _text(stored: Any) -> str:
    text = np.ravel(stored)[0] if np.size(stored) else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def _load(path: Path, name: str) -> np.ndarray:
    with opened_hdf5(path) as file:
        dataset = file[name]
        if dataset.external or dataset.is_virtual or dataset.file != file:
            raise InputError(f"{name!r} is stored in other files. Copy it into this one.")
        return as_complex(dataset[()])
