"""Whether ∫dω ρK has a limit a → 0. With ρ ∝ ω^(p - 1), it has none unless K falls beyond ω^-p."""

from typing import Any

import numpy as np

from spectralx.solver.quadrature import Target

NO_LIMIT = (
    "The kernel falls no faster than ρ grows, so the integral diverges with the cutoff, and has no "
    "limit a → 0. Use a kernel that falls faster, such as a subtracted one. If ρ does vanish above "
    "some energy, give that as `E_max`."
)
_FAR = 1e3  # an ω above every scale of a kernel, in GeV or in lattice units
NEVER = 99.0  # stands for a fall beyond any power
_LATEST_START = 2  # from a later first slice, masses hide the power
_FEW_STATES = 0.4  # their effective power at t → 0 is below this
# On synthetic channels, the cutoff and a heavy peak lowered the effective power by at most this.
_LOWERED = 1.1


def effective_power(t: np.ndarray, C: np.ndarray) -> tuple[float, float] | None:
    """Return -d log|C|/d log t, and its extrapolation to t = 0, from C as (component, 3 slices).

    It is None unless C looks like a power. That of a few states tends to zero with t.
    """
    if t.size < 3 or not (C[:, 0] @ C > 0).all():
        return None
    effective = -np.diff(np.log(np.linalg.norm(C, axis=0))) / np.diff(np.log(t))
    middle = np.sqrt(t[1:] * t[:-1])
    at_zero = effective[0] - middle[0] * np.diff(effective)[0] / np.diff(middle)[0]
    return (float(effective[0]), float(at_zero)) if at_zero >= _FEW_STATES else None


def power_of_C(t: np.ndarray, C: np.ndarray, dimension: float) -> float:
    """Return the whole p in C ∝ t^-p, from (component, t). NaN means none, or an unknown one.

    It is C's dimension, unless the first slices show that masses take the place of some powers.
    """
    if t[0] > _LATEST_START:
        return dimension
    used = np.flatnonzero(t > 1)[:3]  # the first slice feels the cutoff
    if not (powers := effective_power(t[used], C[:, used])):
        return np.nan
    effective, at_zero = powers
    seen = float(min(round(effective), np.ceil(at_zero - _FEW_STATES / 2)))
    # A far higher power means that a kernel's own dimension was mistaken for C's.
    return dimension if effective > dimension - _LOWERED and seen <= dimension + 1 else seen


def fall_of(target: Target, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
    """Return the f in K ∝ ω^-f at large ω, as (part, point)."""
    omega = np.tile([_FAR, 2 * _FAR], (E.size, 1))
    with np.errstate(all="ignore"):
        K = np.abs(target.parts(omega, E[:, None], eps[:, None], 0.0))
        return np.fmin(np.log2(K[..., 0] / K[..., 1]), NEVER)


def diverges(fall: Any, power: Any) -> Any:
    """Return whether each octave in ω adds about as much as the last, or more."""
    return fall < power + 0.15
