"""Checks of plain and labelled arguments, shared by the front doors."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.errors import InputError
from spectralx.interfaces.units import LATTICE, in_units_of

Labelled = float | xr.DataArray
#: The attribute by which converted energies remember their first `units`.
GIVEN_IN = "given_in"


def reals(name: str, given: Any, infinite: bool = False) -> np.ndarray:
    """Convert an argument to an array of floats, which must be finite unless `infinite`."""
    try:
        values = np.asarray(given)
        if values.dtype.kind not in "iufO" or given is None:
            raise TypeError
        values = values.astype(float)
    except (TypeError, ValueError):
        shown = "a Dataset" if isinstance(given, xr.Dataset) else repr(given)
        raise InputError(f"`{name}` must be real and numeric, not {shown}.") from None
    if (np.isnan(values) if infinite else ~np.isfinite(values)).any():
        raise InputError(f"`{name}` contains NaN or inf. Give finite numbers.")
    return values


def number(name: str, given: Any) -> float:
    values = reals(name, given)
    if values.ndim:
        raise InputError(f"`{name}` must be a single number, not an array of shape {values.shape}.")
    return float(values)


def integer(name: str, given: Any, least: int) -> int:
    value = number(name, given)
    if value != round(value) or value < least:
        raise InputError(f"`{name}` must be an integer of at least {least}, not {given}.")
    return int(value)


def axis(name: str, given: Any) -> np.ndarray:
    """Convert a number or a list of them to the values of a dimension."""
    values = np.atleast_1d(reals(name, given))
    if values.ndim > 1 or not values.size:
        raise InputError(f"`{name}` must be a number or a 1-D list, not of shape {values.shape}.")
    return values


def energies(name: str, given: Any, data: xr.DataArray | xr.Dataset | None = None) -> np.ndarray:
    """Convert an `axis` of energies to the units of `data`."""
    values = axis(name, given)
    if isinstance(given, list | tuple) and any(hasattr(x, "attrs") for x in given):
        return np.concatenate([energies(name, x, data) for x in given])
    if data is None or not hasattr(given, "attrs"):
        return values
    converted = in_units_of(data, xr.Variable(name, values, given.attrs), f"`{name}`").values
    by_spacing = converted.reshape(values.size, -1)
    if (by_spacing != by_spacing[:, :1]).any():
        raise InputError(f"`{name}` is in lattice units, but `a` varies. Give it in GeV.")
    return by_spacing[:, 0]


def axes_in_lattice_units(data: xr.DataArray | xr.Dataset, **axes: Any) -> list[str]:
    """Name the axes that were given in lattice units, so that the scale does not move them."""
    fixed = []
    for name, given in axes.items() if "a" in data.coords else ():
        attrs = [
            getattr(x, "attrs", {}) for x in (given if isinstance(given, list | tuple) else [given])
        ]
        in_lattice = [LATTICE in (x.get("units"), x.get(GIVEN_IN)) for x in attrs]
        if any(in_lattice) and not all(in_lattice) and "a_error" in data.coords:
            raise InputError(
                f"Only some of `{name}` are in lattice units. With `a_error`, use one unit."
            )
        fixed += [name] * all(in_lattice)
    return fixed


def listed_axes(
    E: Any, eps: Any, data: xr.DataArray | xr.Dataset | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Convert lists of energies and of widths to the units of `data`."""
    E, eps = energies("E", E, data), energies("eps", eps, data)
    require_usable_grid(E.size * eps.size, eps)
    return E, eps


def require_usable_grid(points: int, eps: np.ndarray) -> None:
    """Refuse a negative width, or too many points."""
    if eps.min() < 0:
        raise InputError(f"`eps` must not be negative, and it has {eps.min():g}. Use eps ≥ 0.")
    if points > limits.GRID_POINTS:
        raise InputError(
            f"{points:,} grid points are past the limit of {limits.GRID_POINTS:,} in one call. "
            "Split it."
        )


def require_free(data: xr.DataArray | xr.Dataset, needed: Iterable[Hashable]) -> None:
    """Refuse dimensions or coordinates of the user's that have a name which the result needs."""
    if taken := {*data.dims, *data.coords}.intersection(needed):
        name = min(map(str, taken))
        raise InputError(
            f"The result needs the name {name!r}. Rename it on the input, with "
            f'.rename({name}="my_{name}").'
        )


def window(t_range: Any) -> tuple[int, int]:
    """Convert a `t_range` to its first and its last slice."""
    values = reals("t_range", t_range)
    if values.shape != (2,) or (values != values.round()).any() or values[0] > values[1]:
        raise InputError(f"`t_range` must be two integers (first, last), in order, not {t_range}.")
    return int(values[0]), int(values[1])


def along(
    name: str,
    given: Any,
    onto: xr.DataArray | xr.Dataset,
    dims: Iterable[Hashable],
    infinite: bool = False,
) -> xr.Variable:
    """Match a number, or a DataArray along some of `dims`, to `onto` by its labels."""
    dims = tuple(dims)
    if not isinstance(given, xr.DataArray):
        if isinstance(given, xr.Dataset) or np.ndim(given):
            raise InputError(
                f"`{name}` must be a number or a DataArray with named dimensions, such as "
                f'xr.DataArray(values, dims="{dims[-1] if dims else "k"}").'
            )
        return xr.Variable((), reals(name, given, infinite))
    for dim in given.dims:
        if dim in given.indexes and dim in onto.coords and (dim in dims or dim not in onto.dims):
            label = onto.coords[dim].variable
            wanted = label.values
            if label.dims != (dim,) or not np.array_equal(given[dim].values, wanted):
                try:
                    given = given.sel({dim: xr.Variable(label.dims, wanted)})
                except (KeyError, ValueError):
                    raise InputError(
                        f"`{name}` has the {dim} labels {given[dim].values}, but {wanted} are "
                        "needed. Give a value for each."
                    ) from None
        elif dim not in dims:
            raise InputError(
                f"`{name}` varies along {dim!r}, but it may only vary along {dims}. "
                f"Select one value, or take .mean({dim!r})."
            )
        elif given.sizes[dim] != onto.sizes[dim]:
            raise InputError(
                f"`{name}` has {given.sizes[dim]} values along {dim!r}; {onto.sizes[dim]} "
                "are needed."
            )
    units = {key: text for key, text in given.attrs.items() if key == "units"}
    return xr.Variable(given.dims, reals(name, given.values, infinite), units)
