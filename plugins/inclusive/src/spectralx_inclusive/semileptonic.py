"""The inclusive decay H → X ℓ ν of a meson at rest, with massless leptons.

X has the energy ω and the momentum k along z, so the leptons have q₀ = M - ω. With the hadronic
tensor W^{μν} in C^{μν}(t) = ∫dω W^{μν} e^{-ωt},

    Γ = G_F² |V|²/24π³ · ∫dk² k ∫dω X,    X = (q^μ q^ν - g^{μν} q²) W_{μν},    ω < M - k.

In powers of the distance d = M - k - ω from that end point, X = Σ_p k^{2-p} d^p W_p.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.special import expit

import spectralx as sx
from spectralx_inclusive.constants import G_FERMI, M_D_S, per_site

_FEWEST_MOMENTA = 4


def ratio(four_point: xr.DataArray, meson: xr.Dataset, separation: int) -> xr.DataArray:
    """C^{μν}(t), from the four-point function with the currents t slices apart.

    That is (Z²/2M) e^{-M(separation - t)} C^{μν}(t), where Z²/2M is the two-point weight.

    Args:
        four_point: On the meson's configurations and in its bins, with `a` and without `period`.
        meson: The `ground_state()` of the two-point function with the same source and sink.
        separation: The slices from the meson's source to its sink.
    """
    if "a" not in four_point.coords or "a" not in meson.coords:
        raise sx.InputError("The rate is in GeV, so both correlators need their spacing `a`.")
    samples = four_point.hlt.jackknife() if "config" in four_point.dims else four_point
    try:
        xr.align(samples, meson["energy"], join="exact")
    except ValueError as error:
        raise sx.InputError(f"The samples differ: {error}. Resample both alike.") from None
    meson = meson.drop_vars(["period", "parity", "threshold"], errors="ignore")
    mass = meson["energy"] / per_site(meson["a"].item())
    corr = samples / (meson["weight"] * np.exp(-mass * (separation - samples["t"])))
    if "norm_error" not in meson.coords:
        return corr
    # Equal errors stand for the same factor, which cancels. Others are independent.
    above, below = samples.coords.get("norm_error", 0), meson["norm_error"]
    norm_error = xr.where(above == below, 0, np.hypot(above, below)).reset_coords(drop=True)
    return sx.correlator(corr, norm_error=norm_error)


def by_power(
    temporal: xr.DataArray, mixed: xr.DataArray, parallel: xr.DataArray, transverse: xr.DataArray
) -> xr.DataArray:
    """The correlators of W_0, W_1 and W_2, along a dimension `power`.

    They come from C^{00}, C^{0z} + C^{z0}, C^{zz} and C^{xx} + C^{yy}, with Minkowski indices:
    a single state adds a positive weight to each.
    """
    each = [temporal + mixed + parallel, mixed + 2 * (parallel + transverse), parallel + transverse]
    return xr.concat(each, "power", coords="minimal", compat="override").assign_coords(
        power=[0, 1, 2]
    )


@dataclass
class PhaseSpace(sx.Weight):
    """k^{2-p} d^p below the end point, in GeV². Its integrals add up to ∫dω X."""

    mass: float = M_D_S
    name = "semileptonic"

    def __call__(self, omega: np.ndarray, k: float, power: int) -> np.ndarray:  # type: ignore[override]
        distance = self.mass - k - omega
        return np.where(distance > 0, k ** (2 - power) * distance**power, 0)


class Smoothed(sx.Kernel):
    """The same in lattice units, with a step of width ε. Pass the meson's mass as E."""

    name = "semileptonic"
    powers = (2, 4)

    def __call__(  # type: ignore[override]
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, k: float, power: int
    ) -> np.ndarray:
        distance = E - k - omega
        return k ** (2 - power) * distance**power * expit(distance / eps)


def rate(integrals: xr.Dataset, lightest: float, mass: float = M_D_S) -> xr.Dataset:
    """Γ/|V|² in GeV, from the `integral` of `PhaseSpace(mass)` at each `k` and `power`.

    A cubic spline in k carries ∫dω X from zero to the largest momentum, which is that of the
    `lightest` final state. A warning says if the momenta are too sparse for that.
    """
    k, largest = integrals["k"].values, (mass**2 - lightest**2) / (2 * mass)
    if k.size < _FEWEST_MOMENTA or k[0] < 0 or k[-1] > largest or (np.diff(k) <= 0).any():
        raise sx.InputError(
            f"The rate needs {_FEWEST_MOMENTA} or more increasing momenta from 0 to {largest:.4g} "
            f"GeV, where the phase space ends, and these are {k}. Select such."
        )
    cubic, quadratic = (_quadrature(k, largest, degree) for degree in (3, 2))

    def semileptonic_rate(X: xr.DataArray) -> xr.DataArray:
        return _rate(_quadrature(X["k"].values, largest, 3), X)  # `k` moves with the scale

    total = sx.derive(semileptonic_rate, integrals)
    if (abs(_rate(quadratic - cubic, integrals["value"])) > total["error"] / 2).any():
        warnings.warn(
            "The integral over k is less certain than half of `error`, which does not include it. "
            "Add momenta, most of all near the end of the phase space.",
            sx.SpectralWarning,
            stacklevel=2,
        )
    return total


def _quadrature(k: np.ndarray, largest: float, degree: int) -> xr.DataArray:
    """The weights of ∫dk² k f(k), for a spline through f at these momenta."""
    x, w = np.polynomial.legendre.leggauss(100)
    nodes = largest * (x + 1) / 2
    splines = make_interp_spline(k, np.eye(k.size), degree)(nodes)
    return xr.DataArray(largest * w * nodes**2 @ splines, dims="k")


def _rate(quadrature: xr.DataArray, X: xr.DataArray) -> xr.DataArray:
    return G_FERMI**2 / (24 * np.pi**3) * (quadrature * X).sum(["k", "power"], skipna=False)
