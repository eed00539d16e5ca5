"""Safe access to the netCDF library, which is not thread-safe and reads meaning into attributes."""

import re
import threading
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import xarray as xr

from spectralx.errors import InputError
from spectralx.execution.memory import require_memory

#: Attributes by which netCDF and xarray would decode, mask or relabel a variable.
_INTERPRETED = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "bounds"}
_INTERPRETED |= {"valid_min", "valid_max", "valid_range", "CLASS", "NAME"}
_INTERPRETED |= {"DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_ESCAPE = "user:"


class _Lock:
    """xarray's own lock, which its readers hold, made re-entrant and the same after pickling."""

    def __init__(self) -> None:
        self._reentrant, self._depth = threading.RLock(), 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self._reentrant.acquire(blocking):
            return False
        if not self._depth and not _lock_of_xarray().acquire(blocking):
            self._reentrant.release()
            return False
        self._depth += 1
        return True

    def release(self) -> None:
        self._depth -= 1
        if not self._depth:
            _lock_of_xarray().release()
        self._reentrant.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: Any) -> None:
        self.release()

    def __reduce__(self) -> str:
        return "LOCK"


LOCK = _Lock()


@cache
def _lock_of_xarray() -> Any:
    """Return the default lock of xarray's stores, which an empty file in memory reveals."""
    import netCDF4

    with netCDF4.Dataset("lock", "w", memory=0, format="NETCDF3_CLASSIC") as empty:
        return xr.backends.NetCDF4DataStore(empty).lock


def opened(path: Path, **options: Any) -> xr.Dataset:
    """Open a netCDF file with no times decoded, and nothing read but the dimensions' labels."""
    manager = xr.backends.CachingFileManager(_open, path.resolve(), _identity(path), lock=LOCK)
    with LOCK:
        store = xr.backends.NetCDF4DataStore(manager, lock=LOCK)
        try:
            sizes = [
                x.size * getattr(x.dtype, "itemsize", 64)
                for name, x in store.ds.variables.items()
                if name in store.ds.dimensions
            ]
            require_memory(sum(sizes), "The file's coordinates", "Check that it is sound.")
            data = xr.open_dataset(store, decode_times=False, decode_timedelta=False, **options)
        except BaseException:
            manager.close()
            raise
    data.set_close(manager.close)
    return data


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _open(path: Path, identity: tuple[int, ...], **_: Any) -> Any:
    """Open a file unless it was replaced: a lazy result reopens it, later or elsewhere."""
    import netCDF4

    if _identity(path) != identity:
        raise InputError(
            f"{path} has been replaced since it was opened, so its numbers no longer belong to "
            "these labels. Load it again."
        )
    return netCDF4.Dataset(path)


def write(data: xr.Dataset, path: Path) -> Any:
    """Write what is in memory, and return the open `netCDF4.Dataset`. Hold LOCK to use it."""
    import netCDF4

    with LOCK:
        file = netCDF4.Dataset(path, "w", format="NETCDF4")
        try:
            data.dump_to_store(xr.backends.NetCDF4DataStore(file, mode="w", lock=LOCK))
        except BaseException:
            file.close()
            raise
    return file


def escaped(data: xr.Dataset) -> xr.Dataset:
    """Rename the attributes that netCDF would refuse or act on."""

    def escape(name: str) -> str:
        plain = _PLAIN_NAME.fullmatch(name) and name not in _INTERPRETED
        return name if plain else _ESCAPE + quote(name, safe="")

    return _with_attributes_renamed(data, escape)


def unescaped(data: xr.Dataset) -> xr.Dataset:
    return _with_attributes_renamed(
        data, lambda name: unquote(name.removeprefix(_ESCAPE)) if name.startswith(_ESCAPE) else name
    )


def _with_attributes_renamed(data: xr.Dataset, rename: Any) -> xr.Dataset:
    data = data.copy()
    owners: list[Any] = [data, *data.variables.values()]
    for owner in owners:
        owner.attrs = {rename(str(name)): value for name, value in owner.attrs.items()}
    return data
