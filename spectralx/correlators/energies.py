"""Effective energies, and the threshold E*."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.folding import folded_if_periodic
from spectralx.correlators.model import fact, other_dims
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError
from spectralx.execution.labelled import applied, refused_where
from spectralx.interfaces.arguments import Labelled, along
from spectralx.interfaces.dimensions import sample_dim
from spectralx.interfaces.units import energy_attrs, in_units_of, to_lattice

# What rounding may leave in Im C: of each slice in single precision, and of the largest in double.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-14


def log_decay(energy: Any, t: Any, period: Any, parity: Any) -> Any:
    """log b_t(energy) for t ≤ period/2. A period of zero means none."""
    backward = np.where(period > 0, parity, 0) * np.exp(-energy * np.maximum(period - 2 * t, 0))
    return -energy * t + np.log1p(backward)


def has_imaginary_part(corr: xr.DataArray) -> xr.Variable:
    """Return whether each case of a complex correlator has more of one than rounding gives."""
    real, imaginary = (
        abs(x).max(sample_dim(corr)) for x in (corr.variable.real, corr.variable.imag)
    )
    return (imaginary > _SINGLE_ROUNDING * real + _DOUBLE_ROUNDING * real.max("t")).any("t")


def real_valued(corr: xr.DataArray, refusal: str) -> xr.DataArray:
    """Drop an imaginary part that is zero or mere rounding, and refuse any other."""
    if corr.dtype.kind != "c":
        return corr
    zero = refused_where(has_imaginary_part(corr), refusal)
    return corr.copy(deep=False, data=(corr.variable.real + zero).data)


def needs_real(purpose: str) -> str:
    return f"{purpose} needs a real correlator. Take corr.real or corr.imag (--part)."


def ratio_energies(corr: xr.DataArray) -> xr.DataArray:
    corr = folded_if_periodic(real_valued(resampled(corr), needs_real("The effective mass")))
    if corr.sizes["t"] < 2:
        raise InputError("The effective mass needs two time slices or more.")
    now, later = corr.isel(t=slice(None, -1)), corr.variable.isel(t=slice(1, None))
    t = corr["t"].values
    mass = applied(
        solve_ratio,
        now=now.variable,
        later=later,
        t=xr.Variable("t", t[:-1]),
        t_later=xr.Variable("t", t[1:]),
        period=fact(corr, "period"),
        parity=fact(corr, "parity", 1),
    )
    result = now.copy(deep=False, data=(mass / to_lattice(corr)).transpose(*corr.dims).data)
    result.attrs = energy_attrs(corr, "effective mass")
    return result.rename("effective_mass")


def solve_ratio(now: Any, later: Any, t: Any, t_later: Any, period: Any, parity: Any) -> np.ndarray:
    """The energy at which b_t/b_{t_later} equals now/later; NaN where there is none."""

    def ratio(energy: Any) -> Any:
        return log_decay(energy, t, period, parity) - log_decay(energy, t_later, period, parity)

    with np.errstate(all="ignore"):
        wanted = np.log(now / later)
        plain = wanted / (t_later - t)
        if np.any(period):
            low, high = np.zeros_like(plain), np.abs(plain) + 1
            for _ in range(54):
                middle = (low + high) / 2
                above = ratio(middle) > wanted
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            plain = np.where(low > 1e-12, low, np.nan)
    return np.where(np.isfinite(plain), plain, np.nan)


def with_threshold(corr: xr.DataArray, mass: Labelled) -> xr.DataArray:
    if "k" not in corr.coords:
        raise InputError("E* = √(M² + k²) needs a coordinate `k`, in the units of the energies.")
    rest = in_units_of(corr, along("mass", mass, corr, other_dims(corr)), "mass")
    threshold: Any = np.hypot(rest, in_units_of(corr, fact(corr, "k"), "momentum k"))
    threshold.attrs = energy_attrs(corr, "threshold E*")
    return corr.assign_coords(threshold=threshold)
