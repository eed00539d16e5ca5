"""The three built-in bases, and the way from a user's `basis=` to what the solver works with."""

import uuid
from functools import partial
from typing import Any

import numpy as np
from scipy.special import exprel

from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.interfaces.plugins import Basis, hookimpl
from spectralx.solver.basis import Family, exponentials

BasisLike = str | Basis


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


def as_basis(basis: BasisLike) -> Basis:
    if isinstance(basis, str):
        return registry.find("basis", basis)
    if not isinstance(basis, Basis):
        raise InputError(f"`basis` must be a name or an instance of sx.Basis, not {basis!r}.")
    return basis


def as_family(basis: Basis, oscillating: bool = False) -> Family:
    """Return the solver's form of a basis. With `oscillating`, kernels act on the (-1)^t states."""
    if oscillating and not basis.staggered:
        raise InputError('`oscillating` needs a basis with such states. Use basis="staggered".')
    signs = (1, -1)[:: -1 if oscillating else 1] if basis.staggered else (1,)
    precise = basis.mp if type(basis).mp is not Basis.mp else None
    if weighted := WEIGHTED.get(type(basis).__call__):  # type: ignore[arg-type]
        return Family(weighted.__name__, weighted, precise, signs)
    # A new identity, so that nothing cached for another basis is taken for this one's.
    return Family(uuid.uuid4().hex, partial(_weighted, basis), precise, signs)


def _weighted(
    basis: Basis, omega: Any, t: Any, period: int | None, parity: int, rate: float
) -> np.ndarray:
    """Evaluate e^{rate·ω} b_t(ω) for a user's basis, and refuse values that are unusable."""
    shape = np.broadcast_shapes(omega.shape, t.shape)
    remedy = "It must take NumPy arrays (omega, t), broadcast them, and return finite real numbers."
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(basis(omega, t, period, parity))
    except (TypeError, ValueError) as error:
        raise InputError(f"Basis {basis.name!r} failed: {error}. {remedy}") from error
    if values.shape != shape or values.dtype.kind != "f" or not np.isfinite(values).all():
        raise InputError(f"Basis {basis.name!r} returned NaN, inf or the wrong shape. {remedy}")
    with np.errstate(divide="ignore"):
        return np.sign(values) * np.exp(np.log(np.abs(values)) + rate * omega) if rate else values
