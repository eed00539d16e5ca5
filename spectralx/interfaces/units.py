"""Users' energies are in GeV if there is a lattice spacing, and in lattice units if not."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError

HBAR_C = 0.1973269804593025  # GeV fm
LATTICE = "1"  # CF's name for a pure number
_IN_GEV = {"gev": 1.0, "mev": 1e-3}


def per_user_unit(a: Any) -> Any:
    """Return the factor that takes a user's energy to lattice units: a/ħc, or 1 without `a`."""
    return 1.0 if a is None else a / HBAR_C


def to_lattice(data: xr.DataArray | xr.Dataset) -> xr.Variable:
    """Return the factor from the user's energies to lattice units, along the dimensions of `a`."""
    if "a" not in data.coords:
        return xr.Variable((), 1.0)
    a = data.coords.variables["a"]
    # In the continuum limit there is no other unit than the user's.
    return xr.Variable(a.dims, np.where(a.values > 0, per_user_unit(a.values), 1.0))


def energy_attrs(data: xr.DataArray | xr.Dataset, meaning: str) -> dict[str, str]:
    return {"long_name": meaning, "units": "GeV" if "a" in data.coords else LATTICE}


def has_units(energy: Any) -> bool:
    """Return whether an energy says that it is in GeV, in MeV or in lattice units."""
    return str(energy.attrs.get("units", "")).lower() in (*_IN_GEV, LATTICE)


def in_units_of(data: xr.DataArray | xr.Dataset, energy: Any, meaning: str) -> xr.Variable:
    """Convert an energy to the units of `data`. All that a user gives come through here.

    It is taken to be in those already, unless its attribute `units` says otherwise.
    """
    attrs, units = energy_attrs(data, meaning), str(energy.attrs.get("units", "")).lower()
    energy = xr.Variable(energy.dims, energy.values)
    if "a" not in data.coords:
        if units in _IN_GEV:
            raise InputError(
                f"The {meaning} is in {'GeV' if units == 'gev' else 'MeV'}, but the correlator has "
                "no lattice spacing. Give it its `a`, or give that energy in lattice units."
            )
    elif units == LATTICE and data["a"].values.all():
        energy = energy / to_lattice(data)
    elif units in _IN_GEV:
        energy = energy * _IN_GEV[units]
    elif units:
        raise InputError(
            f'The {meaning} has the units {units!r}. Give it in "GeV" or "MeV"; or, on one '
            'lattice, in lattice units, which are "1".'
        )
    return xr.Variable(energy.dims, energy.values, attrs)
