"""The netCDF-4 archive. docs/archive.md describes the format."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate.origin import SEGMENTS
from spectralx.execution.memory import require_memory
from spectralx.execution.streaming import stream
from spectralx.io import netcdf
from spectralx.io.files import atomically, existing
from spectralx.results.budget import with_budget
from spectralx.results.ledger import MOST_IN_MEMORY
from spectralx.results.legend import legend_in_attrs
from spectralx.results.record import format_of
from spectralx.results.result import Result, upgraded
from spectralx.results.variables import BUDGET_SOURCE, STORED_SHIFTS
from spectralx.version import FORMAT_VERSION, __version__

_LARGEST_CHUNK = 2**31  # HDF5's own limit is twice this


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write an archive. Only this process writes, so workers need no access and can do no harm."""
    has_named_errors = any(str(name).startswith(STORED_SHIFTS) for name in result.dataset.data_vars)
    if has_named_errors or SEGMENTS in result.dataset.coords:
        result = with_budget(result)
    dataset = upgraded(result.dataset).drop_encoding()
    dataset.attrs = result.record.attrs() | result.notes
    if "config_list" in dataset.coords:  # it may hold more than its text
        dataset = dataset.assign_coords(config_list=dataset.variables["config_list"].astype(str))
    dataset = netcdf.escaped(dataset)
    lazy = {str(name): x for name, x in dataset.data_vars.items() if x.chunks}
    small = dataset.drop_vars(lazy).compute().as_numpy()
    with atomically(path) as temporary:
        try:
            file = netcdf.write(small, temporary)
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(
                f"netCDF cannot hold part of this result: {error} Rename, convert or drop that "
                f"label or attribute. {path} is unchanged."
            ) from error

        def write(name: str, region: tuple[slice, ...], chunk: np.ndarray) -> None:
            with netcdf.LOCK:
                file[name][region] = np.asarray(chunk, object if chunk.dtype.kind == "U" else None)

        try:
            with netcdf.LOCK:
                for name, variable in lazy.items():
                    _define(file, name, variable)
            if lazy:
                stream({name: variable.data for name, variable in lazy.items()}, write)
        finally:
            with netcdf.LOCK:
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
        # Format 1 wrote the user's attributes of the correlator as they came.
        stored = netcdf.opened(path, chunks=chunks, mask_and_scale={"correlator": False})
    except OSError as error:
        with path.open("rb") as file:
            signed = file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")
        cause = "is truncated or damaged" if signed else "is not a netCDF file, so not an archive"
        raise InputError(
            f"{path} {cause} ({error.strerror}). Restore it, or use sx.read if it is a correlator."
        ) from None
    try:
        _check(stored, path)
        if "correlator" in stored:
            stored.variables["correlator"].attrs.pop("_FillValue", None)
        # The budget is there for other programs. Ours follows from the rest.
        result = netcdf.unescaped(stored).drop_dims(BUDGET_SOURCE, errors="ignore")
        wanted = dict(result.variables if chunks is None else result.coords.variables)
        explained = {name: x for name, x in result.variables.items() if legend_in_attrs(x)}
        wanted |= {name: x for name, x in explained.items() if x.size <= MOST_IN_MEMORY}
        require_memory(
            sum(variable.nbytes for variable in wanted.values()),
            f"The content of {path}",
            "Open it lazily, with chunks={}, and select from it.",
        )
        for variable in wanted.values():
            variable.load(scheduler="synchronous") if variable.chunks else variable.load()
        result = upgraded(result)
    except (OSError, RuntimeError, InputError) as error:
        stored.close()
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    if chunks is None:
        stored.close()
    else:
        result.set_close(stored.close)
    return result


def is_archive(path: Path) -> bool:
    """Return whether a file says that it is an archive, be it sound or not."""
    try:
        with netcdf.opened(existing(path)) as stored:
            return bool(format_of(stored))
    except (OSError, ValueError):
        return False


def _check(result: xr.Dataset, path: Path) -> None:
    version = format_of(result)
    if version and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}; spectralx {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade spectralx."
        )
    if not version or ("flags" not in result and "value" not in result):
        raise InputError(
            f"{path} is not a spectralx archive. Use sx.read for a correlator, "
            "or xr.open_dataset for any other netCDF file."
        )
