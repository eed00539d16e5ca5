"""Correlators in netCDF files, and in archives."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.plugins import HintedReader, Hints
from spectralx.io import archive, netcdf
from spectralx.io.files import require_reasonable_size
from spectralx.io.reading.formats.arrays import HDF5_SIGNATURE, as_complex, opened_hdf5, parsing
from spectralx.io.reading.names import standard_name
from spectralx.results.held import correlator_of
from spectralx.results.record import format_of
from spectralx.results.result import Result

_CLASSIC, _CDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05"


class NetcdfReader(HintedReader):
    name = "netcdf"

    def detect(self, path: Path, head: bytes) -> bool:
        if head[:8] != HDF5_SIGNATURE:
            return head[:4] in (*_CLASSIC, _CDF5)
        if path.suffix in (".nc", ".nc4") or b"_NCProperties" in head or b"_Netcdf4Dimid" in head:
            return True
        with suppress(ImportError, InputError), opened_hdf5(path) as file:
            return "_NCProperties" in file.attrs
        return False

    def read_with(self, path: Path, hints: Hints) -> xr.DataArray | dict[str, xr.DataArray]:
        with parsing("netCDF"), _opened(path) as data:
            if format_of(data):
                with archive.load(path, chunks={}) as result:
                    corr = correlator_of(Result.open(result, "correlator"))
                    require_reasonable_size(corr.nbytes, path)
                    return corr.load(scheduler="synchronous")
            if hints.dims:
                candidates = {k: x for k, x in data.data_vars.items() if x.ndim == len(hints.dims)}
            else:
                candidates = {
                    k: x for k, x in data.data_vars.items() if "t" in map(standard_name, x.dims)
                }
                candidates = {k: x for k, x in candidates.items() if x.ndim > 1} or candidates
            if not candidates:
                raise InputError(
                    f"No variable has a dimension t; the dimensions are {tuple(data.dims)}. Say "
                    "what the axes are, with `dims`."
                )
            require_reasonable_size(sum(x.nbytes for x in candidates.values()), path)
            channels = {str(name): _written(x.load()) for name, x in candidates.items()}
        return next(iter(channels.values())) if len(channels) == 1 else channels


def _opened(path: Path) -> xr.Dataset:
    """The C library pads a truncated classic file with zeros, where SciPy refuses it."""
    with path.open("rb") as file:
        start = file.read(4)
    if start in _CLASSIC:
        return xr.open_dataset(path, engine="scipy", decode_times=False, decode_timedelta=False)
    data = netcdf.opened(path)
    if start == _CDF5 and path.stat().st_size < _least_size(data):  # SciPy cannot read these
        data.close()
        raise EOFError("it is shorter than its variables")
    return data


def _least_size(data: xr.Dataset) -> int:
    """Of a CDF-5 file: its values, and its header without the attributes."""

    def name(text: object) -> int:
        return 8 + -(-len(str(text).encode()) // 4) * 4

    size = 48 + sum(name(dim) + 8 for dim in data.dims)
    for key, x in data.variables.items():
        size += name(key) + 40 + 8 * x.ndim
        size += x.size * np.dtype(x.encoding.get("dtype", x.dtype)).itemsize
    return size


def _written(values: xr.DataArray) -> xr.DataArray:
    """Cells that were never written hold the library's fill value, which no attribute need name."""
    import netCDF4

    values = values.copy(data=as_complex(values.values))
    for variable in (values, *(x for x in values.coords.values() if x.dtype.kind in "iuf")):
        fill = netCDF4.default_fillvals.get(variable.dtype.str[1:].replace("c16", "f8"), np.nan)
        unset = np.argwhere(variable.values.real == variable.dtype.type(fill).real)
        if unset.size:
            where = ", ".join(f"{k}={i}" for k, i in zip(variable.dims, unset[0], strict=True))
            raise InputError(
                f"{len(unset)} cells of {variable.name!r} were never written, the first at the "
                f"position {where}. Complete the file, or cut it with xarray and pass that to "
                "sx.correlator."
            )
    return values
