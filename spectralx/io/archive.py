"""The netCDF-4 archive. docs/archive.md describes the format."""

import os
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from spectralx.errors import InputError
from spectralx.execution.streaming import stream
from spectralx.io.files import atomically, existing
from spectralx.results.dataset import FORMAT_VERSION, VERSION

_LARGEST_CHUNK = 2**31  # HDF5's own limit is twice this


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    result = result.drop_encoding()
    result.attrs = {"spectralx_version": VERSION, **result.attrs, "format_version": FORMAT_VERSION}
    lazy = [name for name, variable in result.data_vars.items() if variable.chunks]
    small = result.drop_vars(lazy).compute()
    with atomically(path) as temporary:
        try:
            # Under any other scheduler xarray would take a lock across the cluster.
            with dask.config.set(scheduler="synchronous"):
                small.to_netcdf(temporary, format="NETCDF4", engine="netcdf4")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"netCDF cannot hold part of this result: {error} Rename, convert or drop that "
                f"label or attribute. {path} is unchanged."
            ) from error
        if lazy:
            _append(result[lazy], temporary)


def _append(lazy: xr.Dataset, path: Path) -> None:
    """Only this process writes, so workers need no access to the file and cannot corrupt it."""
    import netCDF4

    # HDF5 is not thread-safe, and workers may be reading another archive through xarray.
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF4_PYTHON_LOCK:
            for name, variable in lazy.data_vars.items():
                _define(file, str(name), variable)

        def write(name: str, region: tuple[slice, ...], chunk: np.ndarray) -> None:
            with NETCDF4_PYTHON_LOCK:
                file[name][region] = chunk.astype(object) if chunk.dtype.kind == "U" else chunk

        stream({str(name): variable.data for name, variable in lazy.data_vars.items()}, write)
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def _define(file: Any, name: str, variable: xr.DataArray) -> None:
    if variable.dtype.kind in "bc":
        raise InputError(
            f"netCDF has no type for {name!r}. Convert it to real numbers, or drop it."
        )
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    text, shape = variable.dtype.kind in "UO", variable.data.chunksize
    chunked = shape and not text and np.prod(shape) * variable.dtype.itemsize < _LARGEST_CHUNK
    created = file.createVariable(
        name,
        str if text else variable.dtype,
        variable.dims,
        chunksizes=shape if chunked else None,
        fill_value=np.nan if variable.dtype.kind == "f" else None,
    )
    if chunked:
        created.set_var_chunk_cache(size=1024**2)  # whole chunks go straight to the file
    created.set_auto_maskandscale(False)
    created.setncatts(variable.attrs)


def load(path: str | os.PathLike[str], chunks: Any = None) -> xr.Dataset:
    """Open an archive that `.hlt.save` wrote.

    Args:
        path: The archive.
        chunks: None reads everything and closes the file. `{}` (the file's own blocks), `"auto"`
            or a dict of sizes gives a lazy result backed by Dask.
    """
    path = existing(path)
    try:
        result = xr.open_dataset(
            path, engine="netcdf4", chunks=chunks, decode_times=False, decode_timedelta=False
        )
    except OSError as error:
        with path.open("rb") as file:
            signed = file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")
        cause = "is truncated or damaged" if signed else "is not a netCDF file, so not an archive"
        raise InputError(
            f"{path} {cause} ({error.strerror}). Restore it, or use sx.read if it is a correlator."
        ) from None
    try:
        _check(result, path)
        if chunks is None:
            with result:
                return result.load()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    except InputError:
        result.close()
        raise
    return result.assign_coords(
        {name: coord.compute().variable for name, coord in result.coords.items() if coord.chunks}
    )


def _check(result: xr.Dataset, path: Path) -> None:
    version: Any = result.attrs.get("format_version")
    ours = "spectralx_version" in result.attrs and isinstance(version, int | np.integer)
    if ours and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}; spectralx {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade spectralx."
        )
    if not ours or "value" not in result:
        raise InputError(
            f"{path} is not a spectralx archive. Use sx.read for a correlator, "
            "or xr.open_dataset for any other netCDF file."
        )
