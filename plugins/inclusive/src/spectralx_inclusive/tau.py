"""The inclusive hadronic decay of the τ, from C(t) = ∫dω ω² (Im Π(ω²)/π) e^{-ωt}."""

from dataclasses import dataclass

import numpy as np

import spectralx as sx
from spectralx_inclusive.constants import M_TAU, per_site


@dataclass
class TauRate(sx.Weight):
    """Its integral is R_τ/(S_EW |V|²) of one current and one polarisation.

    R_τ = 12π S_EW |V|² ∫ds/m² (1 - s/m²)² [(1 + 2s/m²) Im Π_T + Im Π_L], so with x = ω/m the
    weight is 24π²/m³ · (1 - x²)²/x, times 1 + 2x² if it is transverse.
    """

    polarisation: str = "transverse"
    mass: float = M_TAU

    def __post_init__(self) -> None:
        if self.polarisation not in ("transverse", "longitudinal"):
            raise sx.InputError('`polarisation` must be "transverse" or "longitudinal".')
        self.name = f"tau_rate_{self.polarisation}"

    def __call__(self, omega: np.ndarray, a: float) -> np.ndarray:  # type: ignore[override]
        x = np.minimum(omega / self.mass, 1)
        spin = 1 + 2 * x**2 * (self.polarisation == "transverse")
        return 24 * np.pi**2 * (per_site(a) / self.mass) ** 3 * spin * (1 - x**2) ** 2 / x


def parton_model(R: float, a: float, above: float = 1.0, width: float = 0.0) -> sx.spectra.Spectrum:
    """ω² R/12π² from `above` on, in GeV, for `known=` at the spacing `a` in fm.

    R is 3 for a current ūγd of massless quarks, and 3 Σq² for the electromagnetic one. With a
    `width` it sets in smoothly, as the data do. Use that with `sx.ensembles`, where `a` is 0.
    """
    lowest = max(above - 4 * width, above / 3)
    omega = np.geomspace(lowest, 30 * per_site(a) if a else 1e3, 1500)  # to where e^{-ω} is lost
    onset = (1 + np.tanh((omega - above) / width / 2)) / 2 if width > 0 else 1
    return sx.spectra.table(omega, onset * omega**2 * R / (12 * np.pi**2) / per_site(a) ** 3)
