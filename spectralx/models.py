"""Models of the amplitude, to compare with the lattice at finite ε."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import quad_vec

from spectralx.analyses.smeared_states import smeared_states
from spectralx.errors import InputError
from spectralx.estimate.origin import warn_if_mismatched
from spectralx.interfaces.arguments import listed_axes, number
from spectralx.interfaces.kernels.goals import KernelLike
from spectralx.results.result import Result

__all__ = ["BreitWigner", "cauchy_smear", "vector_meson_dominance"]


@dataclass(frozen=True)
class BreitWigner:
    """The paper's one-resonance model, in any one unit of energy.

    Attributes:
        M: The position of the peak.
        Gamma: Its half width at half maximum, as in the paper.
        A: Its weight.
    """

    M: float
    Gamma: float
    A: float = 1.0

    def __post_init__(self) -> None:
        number("M", self.M)
        if number("Gamma", self.Gamma) < 0:
            raise InputError(f"`Gamma` is a width, so it cannot be {self.Gamma}.")

    def rho(self, E: ArrayLike) -> Any:
        """ρ(E) = 2AΓ/((E - M)² + Γ²). The paper's θ(E) is neglected, as it is there."""
        return 2 * self.A * self.Gamma / self.Delta(E) ** 2

    def correlator(self, t: ArrayLike) -> Any:
        """Return the Minkowski C(t) = A e^{-i(M - iΓ)t}. `spectra.resonance` is Euclidean."""
        return self.A * np.exp(np.multiply(t, -1j * self.M - self.Gamma))

    def amplitude(self, E: ArrayLike, eps: ArrayLike = 0.0) -> Any:
        """H(E; ε) = A/(M - E - i(Γ + ε)), with the Cauchy kernel."""
        return self.A / (np.subtract(self.M, E) - 1j * np.add(self.Gamma, eps))

    def Delta(self, E: ArrayLike) -> Any:
        """Δ(E) = √((E - M)² + Γ²) = |H/∂H|, the range over which H changes."""
        return np.hypot(np.subtract(E, self.M), self.Gamma)

    def phi(self, E: ArrayLike) -> Any:
        """φ(E), with Δ e^{iφ} = E - M + iΓ."""
        return np.arctan2(self.Gamma, np.subtract(E, self.M))

    def plot(self, E: ArrayLike, eps: ArrayLike = 0.0, ax: Any = None) -> Any:
        """Re and Im H against E for each ε, on a pair of matplotlib axes, which it returns."""
        from spectralx.plot.amplitude import plot_model

        return plot_model(self.amplitude, *listed_axes(E, eps), ax)


def vector_meson_dominance(
    ground_state: xr.Dataset, E: ArrayLike, eps: ArrayLike, *, kernel: KernelLike = "lattice_cauchy"
) -> xr.Dataset:
    """H(E; ε) from the lightest state alone, as a result whose `error` is the band.

    Args:
        ground_state: What `corr.hlt.ground_state()` returns.
        E: Energies.
        eps: Smearing widths.
        kernel: As in `smear`.
    """
    if not isinstance(ground_state, xr.Dataset) or "weight" not in ground_state:
        raise InputError("The first argument must be the result of corr.hlt.ground_state().")
    warn_if_mismatched(ground_state)
    lightest = ground_state.isel(state=0, drop=True, missing_dims="ignore")
    return smeared_states(Result(lightest), E, eps, kernel, model="vector-meson dominance")


def cauchy_smear(
    amplitude: Callable[[np.ndarray], ArrayLike], E: ArrayLike, eps: ArrayLike
) -> xr.DataArray:
    """∫dE' H(E') ε/π / ((E' - E)² + ε²): a model as the Cauchy kernel would see it.

    Args:
        amplitude: H(E) for an array of energies, anywhere on the real axis. It must be
            integrable there, so give every pole a width.
        E: Energies.
        eps: Smearing widths.

    Returns:
        A complex DataArray over `E` and `eps`.
    """
    energies, smearing = listed_axes(E, eps)
    smeared = np.empty((energies.size, smearing.size), dtype=complex)
    rows, inside = energies[:, None], smearing > 0
    if not inside.all():
        smeared[:, ~inside] = np.asarray(amplitude(energies))[..., None]
    if inside.any():
        width = smearing[inside]

        def integrand(x: float) -> np.ndarray:
            H = np.asarray(amplitude(np.array([x])), dtype=complex)
            if not np.isfinite(H).all():
                raise InputError(f"The model amplitude is {H} at E={x:g}. Give every pole a width.")
            return H * width / np.pi / ((x - rows) ** 2 + width**2)

        # One mesh in E' serves the whole grid, so each feature of H is found only once.
        ends = np.unique([energies.min() - width.max(), energies.max() + width.max()])
        cuts = np.linspace(ends[0], ends[1], int(min(np.ptp(ends) / width.min(), 1000)) + 2)
        pieces = [(-np.inf, ends[0], None), (*ends, cuts[1:-1]), (ends[1], np.inf, None)]
        smeared[:, inside] = 0
        for low, high, points in pieces:
            piece, _, info = quad_vec(
                integrand,
                low,
                high,
                epsrel=1e-10,
                norm="max",
                points=points,
                limit=3000,
                full_output=True,
            )
            if info.status == 1:
                raise InputError(
                    "The convolution does not converge. The model must be integrable on the real "
                    "axis and grow more slowly than E: give every pole a width."
                )
            smeared[:, inside] += piece
    return xr.DataArray(smeared, {"E": energies, "eps": smearing}, ("E", "eps"), "amplitude")
