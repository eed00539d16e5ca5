"""Arrays in binary files, and NumPy's own formats."""

import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io.files import require_reasonable_size
from spectralx.io.reading.spellings import role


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
    whole: bool = False  # whether it holds integers
    is_complex: bool = False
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


def with_times(stored: dict[str, Stored], hints: Hints) -> dict[str, Stored]:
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
        elif array.ndim and array.shape[0] > 2 and not array.whole:
            lists[name] = array
    # A list of real numbers is one configuration only where nothing else can be meant.
    exact = {name.lstrip("/") for name in hints.channels}
    tables = tables | {
        k: x
        for k, x in lists.items()
        if not tables or (x.is_complex and hints.channels) or k in exact
    }
    if hints.dims:
        tables = {k: x for k, x in tables.items() if x.ndim == len(hints.dims)} or tables
    return {k: replace(x, times=times[""] | times[k.rpartition("/")[0]]) for k, x in tables.items()}


def complex_fields(dtype: np.dtype) -> dict[Any, str]:
    """The fields of a compound type that stands for complex numbers."""
    fields = {{"r": "re", "i": "im"}.get(name, role(name)): name for name in dtype.names or ()}
    return fields if fields.keys() == {"re", "im"} else {}


def as_complex(values: np.ndarray) -> np.ndarray:
    parts = complex_fields(values.dtype)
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
                    shape, _ = _header(file, "The array")
                    require_reasonable_size(8 * np.prod(shape, dtype=float), path)
                    return np.load(path, allow_pickle=False)
            stored = {}
            with zipfile.ZipFile(path) as zipped:
                for member in zipped.namelist():
                    with zipped.open(member) as entry:
                        shape, kind = _header(entry, repr(member))
                    if kind in "iufc":
                        array = Stored(shape, partial(load, member), kind in "iu", kind == "c")
                        stored[member.removesuffix(".npy")] = array
        return with_times(stored, hints)


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], str]:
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
