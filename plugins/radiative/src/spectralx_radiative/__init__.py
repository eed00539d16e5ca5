"""Form factors and widths of P → ℓνℓ'ℓ'. docs/radiative.md has their conventions."""

from spectralx_radiative import mock
from spectralx_radiative.constants import ELECTRON, MUON
from spectralx_radiative.meson import Meson
from spectralx_radiative.phase_space import Events
from spectralx_radiative.projection import form_factors
from spectralx_radiative.widths import spectrum, width

__all__ = ["ELECTRON", "MUON", "Events", "Meson", "form_factors", "mock", "spectrum", "width"]
