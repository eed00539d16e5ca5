"""The paper's three kernels, with x = ω - E."""

from typing import Any

import numpy as np
from scipy.special import dawsn

from spectralx.hooks import hookimpl
from spectralx.kernels.base import Kernel


class _PeakedAtE(Kernel):
    def feature(self, E: np.ndarray, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return E, eps


class Cauchy(_PeakedAtE):
    """1/(x - iε)"""

    name = "cauchy"
    analytic = True

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        return 1 / (omega - E - 1j * eps)

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        return 1 / ctx.mpc(omega - E, -eps)


class LatticeCauchy(_PeakedAtE):
    """1/(e^{x - iε} - 1), which at ε = 0 is the sum over t ≥ 1 of the standard approach"""

    name = "lattice_cauchy"
    analytic = True

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        real, imag = _lattice_cauchy(omega, E, eps, 0.0)
        return real + 1j * imag

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        return 1 / ctx.expm1(ctx.mpc(omega - E, -eps))

    def _weighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return _lattice_cauchy(omega, E, eps, rate)


def _lattice_cauchy(
    omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """In terms of u = e^{-|x|}, so that nothing overflows and nothing cancels near the pole."""
    x = np.subtract(omega, E)
    exponent = -np.abs(x)
    u, gap = np.exp(exponent), -np.expm1(exponent)
    versine = 2 * np.sin(eps / 2) ** 2
    inverse = 1 / (gap * gap + 2 * versine * u)
    weighted_u = np.exp(exponent + rate * omega) if rate else u
    below = (
        (-gap - versine * u) * np.exp(rate * np.minimum(omega, E)) if rate else -gap - versine * u
    )
    real = np.where(x > 0, weighted_u * (gap - versine), below)
    return real * inverse, weighted_u * inverse * np.sin(eps)


class Gaussian(_PeakedAtE):
    """√2/ε·Dawson(x/√2ε) + i √(π/2)/ε·e^{-x²/2ε²}"""

    name = "gaussian"
    powers = (2, 4)

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        real, imag = _gaussian(omega, E, eps)
        return real + 1j * imag

    def _weighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        return None if rate else _gaussian(omega, E, eps)

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        if not eps:
            return 1 / (omega - E)
        y = (omega - E) / (ctx.sqrt(2) * eps)
        dawson = y * ctx.hyp1f1(1, 1.5, -y * y)
        return ctx.mpc(ctx.sqrt(2) * dawson, ctx.sqrt(ctx.pi / 2) * ctx.exp(-y * y)) / eps


def _gaussian(omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # At ε = 0 this width gives the limit 1/x to rounding accuracy.
    scale = np.sqrt(0.5) / np.maximum(eps, 1e-100)
    y = np.asarray((omega - E) * scale)
    # Underflow is slow, and most of the mesh is far from the peak.
    near, bell = np.abs(y) < 26, np.zeros(y.shape)
    bell[near] = np.exp(-np.square(y[near]))
    return dawsn(y) * (2 * scale), bell * (np.sqrt(np.pi) * scale)


@hookimpl
def spectralx_kernels() -> list[Kernel]:
    return [Cauchy(), LatticeCauchy(), Gaussian()]
