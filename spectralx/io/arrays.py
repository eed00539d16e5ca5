"""Readers of binary files: HDF5, NumPy and netCDF."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.io import archive, netcdf
from spectralx.io.files import require_reasonable_size
from spectralx.io.optional import require
from spectralx.io.reader import Reader
from spectralx.io.spellings import role
from spectralx.results.dataset import correlator_of, whole
from spectralx.results.record import format_of

_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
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
class _Stored:
    """An array that is read only if its channel is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    t: np.ndarray | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.load()


def _with_times(stored: dict[str, _Stored]) -> dict[str, _Stored]:
    """Leaves out lists and scalars, but a list named t labels the slices of its neighbours."""
    times = {
        (name.rpartition("/")[0], *array.shape): array
        for name, array in stored.items()
        if array.ndim == 1 and array.shape[0] < 10**6 and role(name.rpartition("/")[2]) == "t"
    }
    channels = {}
    for name, array in stored.items():
        if array.ndim >= 2:
            t = times.get((name.rpartition("/")[0], array.shape[1])) or times.get(
                ("", array.shape[1])
            )
            channels[name] = replace(array, t=t.load()) if t else array
    return channels


class Hdf5Reader(Reader):
    name = "hdf5"

    def detect(self, path: Path, head: bytes) -> bool:
        return any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048))

    def read(self, path: Path) -> dict[str, _Stored]:
        h5py = require("h5py", "Reading HDF5")
        stored = {}

        def visit(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and (item.dtype.kind in "iufc" or _parts(item.dtype)):
                stored[name] = _Stored(item.shape or (), partial(load, name))

        def load(name: str) -> np.ndarray:
            with _parsing("HDF5"), h5py.File(path, "r") as file:
                if file[name].external or file[name].is_virtual:
                    raise InputError(f"{name!r} is stored in other files. Copy it into this one.")
                values = file[name][()]
            parts = _parts(values.dtype)
            return values[parts["re"]] + 1j * values[parts["im"]] if parts else values

        with _parsing("HDF5"), h5py.File(path, "r") as file:
            file.visititems(visit)
        return _with_times(stored)


def _parts(dtype: np.dtype) -> dict[Any, str]:
    """The fields of a compound type that stands for complex numbers."""
    fields = {{"r": "re", "i": "im"}.get(name, role(name)): name for name in dtype.names or ()}
    return fields if fields.keys() == {"re", "im"} else {}


class NumpyReader(Reader):
    name = "numpy"

    def detect(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"\x93NUMPY") or (head.startswith(b"PK") and b".npy" in head[:1024])

    def read(self, path: Path) -> np.ndarray | dict[str, _Stored]:
        def load(member: str) -> np.ndarray:
            with _parsing("NumPy's"), zipfile.ZipFile(path) as zipped, zipped.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        with _parsing("NumPy's"):
            with path.open("rb") as file:
                if file.peek(2)[:2] != b"PK":
                    shape = _header(file, "The array")
                    require_reasonable_size(8 * np.prod(shape or (), dtype=float), path)
                    return np.load(path, allow_pickle=False)
            stored = {}
            with zipfile.ZipFile(path) as zipped:
                for member in zipped.namelist():
                    with zipped.open(member) as entry:
                        if (shape := _header(entry, repr(member))) is not None:
                            stored[member.removesuffix(".npy")] = _Stored(
                                shape, partial(load, member)
                            )
        return _with_times(stored)


def _header(file: IO[bytes], name: str) -> tuple[int, ...] | None:
    """The shape of an array of numbers; None for anything else."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled objects, which are never loaded since they can run code. "
            "Save plain arrays of numbers."
        )
    return shape if dtype.kind in "iufc" else None


class NetcdfReader(Reader):
    name = "netcdf"

    def detect(self, path: Path, head: bytes) -> bool:
        marked = (
            b"_NCProperties" in head or b"_Netcdf4Dimid" in head or path.suffix in (".nc", ".nc4")
        )
        return head[:4] in (b"CDF\x01", b"CDF\x02") or (head[:8] == _HDF5 and marked)

    def read(self, path: Path) -> xr.DataArray | dict[str, xr.DataArray]:
        with _parsing("netCDF"), _netcdf(path) as data:
            if format_of(data):
                with archive.load(path, chunks={}) as result:
                    corr = correlator_of(whole(result, "correlator"))
                    require_reasonable_size(corr.nbytes, path)
                    return corr.load(scheduler="synchronous")
            roles = {dim: role(str(dim)) for dim in data.dims}
            data = data.rename(
                {
                    d: r
                    for d, r in roles.items()
                    if r and r not in ("re", "im", *data.dims, *data.variables)
                }
            )
            found = {
                str(name): x for name, x in data.data_vars.items() if "t" in x.dims and x.ndim > 1
            }
            require_reasonable_size(sum(x.nbytes for x in found.values()), path)
            if not found:
                raise InputError(
                    "No variable has samples and a dimension t; the dimensions are "
                    f"{tuple(data.dims)}. "
                    "Open it with xarray, rename them, and pass it to sx.correlator."
                )
            found = {name: _complex(x.load()) for name, x in found.items()}
        return next(iter(found.values())) if len(found) == 1 else found


def _netcdf(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if not classic:
        return netcdf.opened(path)
    # The C library pads a truncated classic file with zeros, where SciPy refuses it.
    return xr.open_dataset(path, engine="scipy", decode_times=False, decode_timedelta=False)


def _complex(values: xr.DataArray) -> xr.DataArray:
    if "part" in values.dims and [role(str(x)) for x in values["part"].values] == ["re", "im"]:
        return values.isel(part=0, drop=True) + 1j * values.isel(part=1, drop=True)
    if parts := _parts(values.dtype):
        return values.copy(data=values.values[parts["re"]] + 1j * values.values[parts["im"]])
    return values
