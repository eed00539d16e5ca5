"""The dimensions that every layer knows: those of the samples, and `part`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.solver.covariance import variance_factor

SAMPLE_DIMS = ("config", "jackknife", "bootstrap")
PARTS = np.array(["real", "imag"])
Data = xr.DataArray | xr.Dataset


def sample_dim(data: Data | xr.Variable) -> str:
    """Return the name of the dimension along which the samples lie."""
    for dim in SAMPLE_DIMS:
        if dim in data.dims:
            return dim
    raise InputError(f"This needs samples, along one of {SAMPLE_DIMS}; found {tuple(data.dims)}.")


def spread(samples: Any) -> Any:
    """Return the statistical error of the mean of a DataArray's or a Variable's samples."""
    dim = sample_dim(samples)
    n = samples.sizes[dim]
    factor = 1 / (n * (n - 1)) if dim == "config" else variance_factor(n, dim == "bootstrap")
    return samples.std(dim, skipna=False) * np.sqrt(n * factor)


def in_parts(values: xr.DataArray) -> xr.DataArray:
    """Split complex numbers into real ones, along a new first dimension `part`."""
    parts = xr.Variable.concat([values.variable.real, values.variable.imag], "part")
    return xr.DataArray(parts, values.coords, name=values.name).assign_coords(part=PARTS)


def as_complex(values: xr.DataArray, is_complex: bool) -> xr.DataArray:
    """Join the two parts. `is_complex` tells a lost `part` from one that was never there."""
    if "part" not in values.dims and not is_complex:
        return values
    if values.sizes.get("part") != 2:
        raise InputError("A complex number needs both parts. Do not select along `part` first.")
    real = values.sel(part="real", drop=True)
    imag = values.variable[{"part": values.indexes["part"].get_loc("imag")}]
    if real.chunks:
        return real.copy(deep=False, data=real.data + 1j * imag.data)
    joined = np.empty(real.shape, complex)
    joined.real, joined.imag = real.values, imag.values
    return real.copy(deep=False, data=joined)


def label_of(data: Data, name: str, default: Any = np.nan) -> xr.Variable:
    """Return a coordinate as a plain Variable, or the default if there is no such coordinate."""
    if name not in data.coords:
        return xr.Variable((), default)
    return data.coords.variables[name].to_base_variable()


def collapsed(variable: xr.Variable, dims: Iterable[Hashable] | None = None) -> xr.Variable:
    """Drop those of these dimensions along which a variable is constant, wherever it is not NaN."""
    for dim in [d for d in variable.dims if variable.size and (dims is None or d in dims)]:
        axis, others = variable.get_axis_num(dim), [d for d in variable.dims if d != dim]
        highest = np.fmax.reduce(variable.values, axis)
        if np.array_equal(highest, np.fmin.reduce(variable.values, axis), equal_nan=True):
            variable = xr.Variable(others, highest, variable.attrs)
    return variable
