"""Spectra in closed form or as tables: for `known=`, for synthetic data, and to be smeared.

Any number may be a DataArray, such as one along `k`. The result is then a DataArray of spectra.
"""

from spectralx.spectra.spectrum import Spectrum, continuum, pole, resonance, table

__all__ = ["Spectrum", "continuum", "pole", "resonance", "table"]
