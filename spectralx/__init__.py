"""Complex amplitudes and smeared spectral densities from Euclidean lattice correlators.

The names in `__all__` and the `.hlt` accessors are the public interface. Every other module
is private, and may change.
"""

import lazy_loader
import xarray as xr

# __init__.pyi lists the public names. They and the accessors are imported on first use, so that
# `import spectralx` and `spectralx --help` wait for xarray alone, and not for SciPy and Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


@xr.register_dataarray_accessor("hlt")
def _of_correlator(data: xr.DataArray) -> object:
    from spectralx.accessors.correlator import CorrelatorAccessor

    return CorrelatorAccessor(data)


@xr.register_dataset_accessor("hlt")
def _of_result(data: xr.Dataset) -> object:
    from spectralx.accessors.result import ResultAccessor

    return ResultAccessor(data)
