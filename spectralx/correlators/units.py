"""Users' energies are in GeV if there is a lattice spacing, and in lattice units if not."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError

HBAR_C = 0.1973269804593025  # GeV fm
LATTICE = "1"  # CF's name for a pure number


def per_user_unit(a: Any) -> Any:
    """The factor that takes a user's energy to lattice units."""
    return 1.0 if a is None else a / HBAR_C


def to_lattice(data: xr.DataArray | xr.Dataset) -> xr.Variable:
    """That factor for labelled data, along whatever `a` varies along."""
    if "a" not in data.coords:
        return xr.Variable((), 1.0)
    a = data.coords.variables["a"]
    # In the continuum limit there is no other unit than the user's.
    return xr.Variable(a.dims, np.where(a.values > 0, per_user_unit(a.values), 1.0))


def energy_attrs(data: xr.DataArray | xr.Dataset, meaning: str) -> dict[str, str]:
    return {"long_name": meaning, "units": "GeV" if "a" in data.coords else LATTICE}


def in_units_of(data: xr.DataArray | xr.Dataset, energy: xr.Variable, meaning: str) -> xr.Variable:
    """An energy that says what units it is in, or else is in those of `data`, in those."""
    attrs, units = energy_attrs(data, meaning), energy.attrs.get("units")
    energy = energy.to_base_variable()
    if units == "GeV" and "a" not in data.coords:
        raise InputError(
            f"The {meaning} is in GeV, but the correlator has no lattice spacing. Give it its `a`, "
            "or give that energy in lattice units."
        )
    if units == LATTICE:
        energy = energy / to_lattice(data)
    return xr.Variable(energy.dims, energy.values, attrs)
