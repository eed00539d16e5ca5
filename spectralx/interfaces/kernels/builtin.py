"""The paper's three kernels and one for thermal work, with x = ω - E."""

from typing import Any

import numpy as np
from scipy.special import dawsn, psi

from spectralx.interfaces.plugins import Kernel, hookimpl

_FAR = 300.0  # e^{2x} stays finite up to here
# In e-folds; float64 underflows from 708. That is slow, and most of the mesh is far from a peak.
_UNDERFLOW = 676
_TINY = 1e-100  # stands for zero in a divisor; as ε it gives the limit 1/x to rounding accuracy
_SERIES_FROM = 100  # |x|/ε at which both forms of `Sinh` are good to about 10⁻¹²


class _PeakedAtE(Kernel):
    """A kernel whose only sharp feature lies at E and is ε wide, so no other is searched for."""

    def feature(self, E: np.ndarray, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return E, eps


class Cauchy(_PeakedAtE):
    """K = 1/(x - iε)"""

    name = "cauchy"
    analytic = True

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        return 1 / (omega - E - 1j * eps)

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        return 1 / ctx.mpc(omega - E, -eps)


class LatticeCauchy(_PeakedAtE):
    """K = 1/(e^{x - iε} - 1), which at ε = 0 is the sum over t ≥ 1 of the standard approach."""

    name = "lattice_cauchy"
    analytic = True

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        real, imag = _lattice_cauchy(omega, E, eps, 0.0, real=True)
        return real + 1j * imag

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        return 1 / ctx.expm1(ctx.mpc(omega - E, -eps))

    def _weighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float, real: bool
    ) -> tuple[np.ndarray, ...]:
        return _lattice_cauchy(omega, E, eps, rate, real)


def _lattice_cauchy(
    omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float, real: bool
) -> tuple[np.ndarray, ...]:
    """Return Re (if `real`) and Im of e^{rate·ω} K for the lattice Cauchy kernel.

    With y = e^x - 1 and v = 1 - cos ε, K = (y - v e^x + i sin ε·e^x)/(y² + 2v e^x).
    Nothing in that cancels near the pole. Far above it K is e^{-x}, which needs no larger e^x.
    """
    x = np.subtract(omega, E)
    near = np.minimum(x, _FAR)
    y, growth = np.expm1(near), np.exp(near)
    versine = 2 * np.sin(eps / 2) ** 2
    bend = versine * growth
    scale = 1 / (y * y + 2 * bend)
    scale *= np.exp(rate * omega - (x - near)) if rate else x < _FAR
    imag = growth * scale * np.sin(eps)
    return ((y - bend) * scale, imag) if real else (imag,)


class Gaussian(_PeakedAtE):
    """K = √2/ε·Dawson(x/√2ε) + i √(π/2)/ε·e^{-x²/2ε²}"""

    name = "gaussian"
    powers = (2, 4)

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        real, imag = _gaussian(omega, E, eps, real=True)
        return real + 1j * imag

    def _weighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float, real: bool
    ) -> tuple[np.ndarray, ...] | None:
        return None if rate else _gaussian(omega, E, eps, real)

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        if not eps:
            return 1 / (omega - E)
        y = (omega - E) / (ctx.sqrt(2) * eps)
        dawson = y * ctx.hyp1f1(1, 1.5, -y * y)
        return ctx.mpc(ctx.sqrt(2) * dawson, ctx.sqrt(ctx.pi / 2) * ctx.exp(-y * y)) / eps


def _gaussian(
    omega: np.ndarray, E: np.ndarray, eps: np.ndarray, real: bool
) -> tuple[np.ndarray, ...]:
    """Return Re K (if `real`) and Im K of the Gaussian kernel, with y = x/√2ε."""
    scale = np.sqrt(0.5) / np.maximum(eps, _TINY)
    y = (omega - E) * scale
    exponent = y * y
    bell = (
        np.exp(-np.minimum(exponent, _UNDERFLOW))
        * (exponent < _UNDERFLOW)
        * (np.sqrt(np.pi) * scale)
    )
    return (dawsn(y) * (2 * scale), bell) if real else (bell,)


class Sinh(_PeakedAtE):
    """Im K/π = 2x/(π²ε² sinh(x/ε)), a peak of unit area, and Re K is its Hilbert transform."""

    name = "sinh"
    powers = (2, 4)

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        x, eps = np.subtract(omega, E), np.maximum(eps, _TINY)
        # The closed form cancels far from the peak, where the series in the moments holds.
        near = np.abs(x / eps) < _SERIES_FROM
        z = 0.5j / np.pi * np.clip(x / eps, -_SERIES_FROM, _SERIES_FROM)
        closed = -4 / (np.pi * eps) * (z * (psi(z + 0.5) - psi(z + 1))).imag
        far = np.where(near, 1, x)
        # Re K = Σ_n T_n (πε/2x)^{2n}/x, since the moments of x/sinh x are the tangent numbers T_n.
        series = np.polyval([7936, 272, 16, 2, 1], (np.pi * eps / 2 / far) ** 2) / far
        return np.where(near, closed, series) + 1j * self.imaginary_part(omega, E, eps)

    def imaginary_part(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        eps = np.maximum(eps, _TINY)
        y = np.abs(np.subtract(omega, E)) / eps
        near = np.clip(y, _TINY, _UNDERFLOW)
        return (2 / (np.pi * eps)) * (near / np.sinh(near)) * (y < _UNDERFLOW)

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        if not eps:
            return 1 / (omega - E)
        z = ctx.mpc(0, (omega - E) / (2 * ctx.pi * eps))
        with ctx.extradps(int(2 * ctx.log10(2 + abs(z)))):
            return 2j / (ctx.pi * eps) * (1 + 2 * z * (ctx.digamma(z + 0.5) - ctx.digamma(z + 1)))


@hookimpl
def spectralx_kernels() -> list[Kernel]:
    return [Cauchy(), LatticeCauchy(), Gaussian(), Sinh()]
