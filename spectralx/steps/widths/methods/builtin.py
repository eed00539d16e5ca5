"""The built-in extrapolators, as a plugin."""

from spectralx.interfaces.extrapolator import Extrapolator
from spectralx.interfaces.hooks import hookimpl
from spectralx.steps.widths.methods.auto import Auto
from spectralx.steps.widths.methods.breit_wigner import BreitWignerFit
from spectralx.steps.widths.methods.polynomial import Polynomial


@hookimpl
def spectralx_extrapolators() -> list[Extrapolator]:
    return [Auto(), Polynomial(), BreitWignerFit()]
