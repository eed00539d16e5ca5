"""Complex amplitudes and smeared spectral densities from Euclidean lattice correlators.

The names in `__all__` and the `.hlt` accessors are the public interface. Every other module
is private, and may change.
"""

import importlib
from collections.abc import Callable
from contextlib import suppress

import lazy_loader
import xarray as xr

# __init__.pyi lists the public names. They and the accessors are imported on first use, so that
# `import spectralx` and `spectralx --help` wait for xarray alone, and not for SciPy and Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Accessor:
    """The attribute `hlt`. Unlike xarray's own, it imports its class only when it is first read."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def __get__(self, data: xr.DataArray | xr.Dataset | None, _: type) -> object:
        accessor = getattr(importlib.import_module(self._module), self._name)
        return accessor if data is None else accessor(data)  # the class is what `help` shows


xr.DataArray.hlt = _Accessor("spectralx.accessors.correlator", "CorrelatorAccessor")
xr.Dataset.hlt = _Accessor("spectralx.accessors.result", "ResultAccessor")


def _repr_of_dataset(dataset: xr.Dataset, xarrays: Callable[..., str] = xr.Dataset.__repr__) -> str:
    """Print a result in a few lines, and any other Dataset as xarray does.

    A subclass could do that too, but would not equal the same result when xarray has opened it.
    """
    if "spectralx_version" in dataset.attrs:
        with suppress(ValueError, KeyError):  # printing must work whatever was done to it
            if text := importlib.import_module("spectralx.results.tables").preview(dataset):
                return text
    return xarrays(dataset)


xr.Dataset.__repr__ = _repr_of_dataset  # type: ignore[assignment, method-assign]
