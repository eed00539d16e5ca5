"""The energy that each slice and the next imply."""

import xarray as xr

from spectralx.correlators.energies import ratio_energies
from spectralx.correlators.gate import screened
from spectralx.flags import Flag


def effective_mass(corr: xr.DataArray) -> xr.DataArray:
    return screened(corr, ratio_energies(corr), ~Flag.FEW_SAMPLES)
