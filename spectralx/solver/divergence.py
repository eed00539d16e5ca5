"""Whether ∫dω ρK has a limit a → 0. With ρ ∝ ω^(p - 1), it has none unless K falls beyond ω^-p."""

import numpy as np

from spectralx.solver.quadrature import Target

NO_LIMIT = (
    "The kernel falls no faster than ρ grows, so the integral diverges with the cutoff, and has no "
    "limit a → 0. Use a kernel that falls faster, such as a subtracted one. If ρ does vanish above "
    "some energy, give that as `E_max`."
)
_FAR = 1e3  # an ω above every scale of a kernel, in GeV or in lattice units
_LATEST_START = 2  # from a later first slice, masses hide the power
# The effective power at t → 0 is below the first for a few states. On synthetic channels the cutoff
# lowered it by at most the second.
_FEW_STATES, _LOWERED = 0.4, 0.85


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
    if not (powers := effective_power(t[1:4], C[:, 1:4])):
        return np.nan
    return float(np.fmin(min(round(powers[0]), np.floor(powers[1] + _LOWERED)), dimension))


def diverges(target: Target, E: np.ndarray, eps: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return, as (part, point), whether each octave in ω adds about as much as the last."""
    omega = np.tile([_FAR, 2 * _FAR], (E.size, 1))
    with np.errstate(all="ignore"):
        K = np.abs(target.parts(omega, E[:, None], eps[:, None], 0.0))
        return (K[..., 1] * 2.0**power > 0.9 * K[..., 0]) & (K[..., 0] > 0)
