"""Reads the labels of a user's data, and refuses those that would be misread."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_radiative.constants import HBAR_C
from spectralx_radiative.meson import has_samples


def warn(message: str) -> None:
    warnings.warn(message, sx.SpectralWarning, stacklevel=2)


def as_result_or_array(data: Any, what: str) -> xr.Dataset | xr.DataArray:
    """Return a result, or a complex DataArray without samples. Refuse half of a complex number."""
    if not isinstance(data, xr.DataArray) and not (
        isinstance(data, xr.Dataset) and {"value", "error"} <= {*data.data_vars}
    ):
        raise sx.InputError(f"{what} must be a result or a DataArray, not a {type(data).__name__}.")
    parts = {*data["part"].values.flat} if "part" in data.coords else None
    if parts == {"imag"}:
        raise sx.InputError(f"{what} must have a real part. Do not select `part`.")
    if parts == {"real"}:
        warn(f"{what} lacks an imaginary part, which counts as 0. Do not select `part`.")
    if isinstance(data, xr.Dataset):
        return data
    return sx.result(data) if has_samples(data) else _as_complex(data)


def value_and_error(data: xr.Dataset | xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the complex value of a result or an array, and the modulus of its error."""
    if isinstance(data, xr.DataArray):
        return data.compute(), xr.zeros_like(abs(data)).compute()
    numbers = data[["value", "error"]].compute()
    return _as_complex(numbers["value"]), abs(_as_complex(numbers["error"]))


def _as_complex(data: xr.DataArray) -> xr.DataArray:
    if "part" not in data.dims:
        return data
    return (data * xr.where(data["part"] == "imag", 1j, 1)).sum("part", skipna=False)


def warn_if_unphysical(factors: xr.DataArray) -> None:
    """Warn of form factors that are smeared, or whose momenta cannot be converted to GeV."""
    if "eps" in factors.coords and (factors["eps"] > 0).any():
        warn(
            "These form factors are smeared, with ε > 0, so this is not yet the physical width. "
            "Use eps=0 with `Delta`, or `extrapolate`."
        )
    units = [factors[name].attrs.get("units") for name in ("k", "E") if name in factors.coords]
    if "1" in units and "a" not in factors.coords:
        warn(
            "These form factors are labelled in lattice units, but `k` and the meson's numbers are "
            "read as GeV. Give the correlator its spacing `a`."
        )


def per_site(data: xr.DataArray) -> Any:
    """Return 1/a in GeV, or 1 for data without a lattice spacing."""
    if "a" not in data.coords:
        return 1.0
    a = data["a"].reset_coords(drop=True).astype(float)
    return (HBAR_C / a.where(a > 0)).fillna(1)


def in_GeV(data: xr.DataArray, name: str) -> xr.DataArray:
    """Return a coordinate that is an energy, converted from its attribute `units`."""
    label = data[name].reset_coords(drop=True)
    units = str(label.attrs.get("units", "GeV")).lower()
    factors = {"gev": 1.0, "mev": 1e-3, "1": per_site(data)}
    if label.dtype.kind not in "iuf" or units not in factors or not np.isfinite(label).all():
        raise sx.InputError(f'`{name}` must hold finite numbers, with the units "GeV" or "MeV".')
    return label * factors[units]
