"""The built-in extrapolators, as a plugin."""

from spectralx.extrapolators.auto import Auto
from spectralx.extrapolators.base import Extrapolator
from spectralx.extrapolators.breit_wigner import BreitWignerFit
from spectralx.extrapolators.polynomial import Polynomial
from spectralx.hooks import hookimpl


@hookimpl
def spectralx_extrapolators() -> list[Extrapolator]:
    return [Auto(), Polynomial(), BreitWignerFit()]
