"""Spectra in closed form or as tables: for `known=` and `shape=`, and for synthetic data.

Any number may be a DataArray, such as one along `k`. The result is then a DataArray of spectra.
Any may also be `sx.uncertain`. A `shape` carries that error; exact values use the central one.
"""

from spectralx.spectra.constructors import continuum, p_wave, pole, resonance, table
from spectralx.spectra.spectrum import Spectrum

__all__ = ["Spectrum", "continuum", "p_wave", "pole", "resonance", "table"]
