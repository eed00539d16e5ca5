"""The built-in extrapolators, as a plugin."""

from spectralx.extrapolation.methods.auto import Auto
from spectralx.extrapolation.methods.base import Extrapolator
from spectralx.extrapolation.methods.breit_wigner import BreitWignerFit
from spectralx.extrapolation.methods.polynomial import Polynomial
from spectralx.hooks import hookimpl


@hookimpl
def spectralx_extrapolators() -> list[Extrapolator]:
    return [Auto(), Polynomial(), BreitWignerFit()]
