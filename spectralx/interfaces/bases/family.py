"""From whatever a user gives as `basis=` to what the solver works with."""

import uuid
from functools import partial
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.interfaces.bases.base import Basis
from spectralx.interfaces.bases.builtin import WEIGHTED
from spectralx.solver.basis import Family

BasisLike = str | Basis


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
