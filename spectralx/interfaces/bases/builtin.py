"""The three built-in bases."""

from typing import Any

import numpy as np
from scipy.special import exprel

from spectralx.errors import InputError
from spectralx.interfaces.bases.base import Basis
from spectralx.interfaces.hooks import hookimpl
from spectralx.solver.basis import exponentials


class Exponential(Basis):
    """b_t = e^{-ωt} + parity·e^{-ω(period - t)}"""

    name = "exponential"

    def __call__(
        self, omega: np.ndarray, t: np.ndarray, period: int | None, parity: int
    ) -> np.ndarray:
        return exponentials(omega, t, period, parity, 0.0)

    def mp(self, ctx: Any, omega: Any, t: int, period: int | None, parity: int) -> Any:
        return ctx.exp(-omega * t) + (parity * ctx.exp(-omega * (period - t)) if period else 0)


class Staggered(Exponential):
    """The exponential b_t, and (-1)^t b_t for the oscillating states."""

    name = "staggered"
    staggered = True


class Thermal(Basis):
    """b_t = ω cosh(ω(t - period/2))/sinh(ω period/2), so that the density is ρ/ω."""

    name = "thermal"

    def __call__(
        self, omega: np.ndarray, t: np.ndarray, period: int | None, parity: int
    ) -> np.ndarray:
        return thermal(omega, t, period, parity, 0.0)

    def mp(self, ctx: Any, omega: Any, t: int, period: int | None, parity: int) -> Any:
        return Exponential().mp(ctx, omega, t, period, parity) * omega / -ctx.expm1(-omega * period)


def thermal(omega: Any, t: Any, period: int | None, parity: int, rate: float) -> np.ndarray:
    """Return e^{rate·ω} times the thermal b_t, in a form that is finite at ω = 0."""
    if period is None:
        raise InputError("The thermal basis needs the correlator's `period`, which is 1/aT.")
    # ω/(1 - e^{-ω·period}) = 1/(period·exprel(-ω·period))
    return exponentials(omega, t, period, parity, rate) / (period * exprel(-omega * period))


#: e^{rate·ω} b_t, in a form that stays finite where b_t underflows.
WEIGHTED = {Exponential.__call__: exponentials, Thermal.__call__: thermal}


@hookimpl
def spectralx_bases() -> list[Basis]:
    return [Exponential(), Thermal(), Staggered()]
