"""The functions b_t(ω), and the norm in which they approximate a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spectralx.errors import InputError


def exponentials(omega: Any, t: Any, period: int | None, parity: int, rate: float) -> np.ndarray:
    """e^{rate·ω} (e^{-ωt} + parity·e^{-ω(period - t)})"""
    values = np.exp(omega * (rate - t))
    return values if period is None else values + parity * np.exp(omega * (rate - period + t))


@dataclass(frozen=True)
class Family:
    """What a state of energy ω adds to C(t). Two families are equal if their identities are."""

    identity: Any = "exponentials"
    #: (omega, t, period, parity, rate) -> e^{rate·ω} b_t(ω)
    values: Callable[..., np.ndarray] = field(default=exponentials, compare=False)
    #: (context, omega, t, period, parity) -> b_t(ω) in mpmath
    precise: Callable[..., Any] | None = field(default=None, compare=False)
    #: Each *sector* has a density of its own, with b_t times this sign to the power t.
    #: The kernel acts on the first.
    signs: tuple[int, ...] = (1,)

    @property
    def is_exponential(self) -> bool:
        return self.values is exponentials

    @cached_property
    def dimension(self) -> int:
        """The mass dimension d of b_t. On a lattice that is twice as fine, it is 2^-d as large."""
        coarse, fine = (
            self.values(np.array([[0.02 / x]]), np.array([32 * x]), 128 * x, 1, 0.0) for x in (1, 2)
        )
        return round(np.log2(abs(coarse / fine)).item())


@dataclass(frozen=True, eq=False)
class ProfileFunction:
    """A user's w(ω). It is equal to itself alone, so that no cache outlives a changed function."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        remedy = "It must take a NumPy array of ω in lattice units, and return weights ≥ 0."
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(self.function(omega.copy()), omega.shape)
                values = values.astype(float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise InputError(f"`profile` failed: {error}. {remedy}") from error
        if (wrong := ~(values >= 0)).any():
            raise InputError(
                f"`profile` is {values[wrong][0]:g} at ω={omega[wrong][0]:.6g}. {remedy}"
            )
        return values


@dataclass(frozen=True)
class NormedBasis:
    """b_t(ω) under the norm ∫ dω w(ω) e^{αω}, from E_th to E_max.

    w is `weight` times a function that is constant between `breaks`, with the heights `steps`.
    """

    t: tuple[int, ...]
    E_th: float
    E_max: float = np.inf
    alpha: float = 0.0
    period: int | None = None
    parity: int = 1
    family: Family = Family()
    area: bool = False  # whether Σ g_t b_t must have the area of the kernel
    weight: ProfileFunction | None = None
    breaks: tuple[float, ...] = ()
    steps: tuple[tuple[float, ...], ...] | None = None  # (sector, bin); all 1 if None
    constant: bool = False  # whether C has a constant term besides, to which g must be blind

    def __post_init__(self) -> None:
        if self.E_max == np.inf and self.alpha >= 2 * min(self.t):
            raise InputError(
                f"A[g] diverges: with alpha={self.alpha:g}, e^(alpha ω) outgrows the basis at "
                f"t={min(self.t)}. Use alpha < {2 * min(self.t)}, a later t_range, or set E_max."
            )
        if self.E_th * max(self.t) > 300:
            raise InputError(
                f"e^(-E_th t) underflows: E_th is {self.E_th:g} in lattice units and t reaches "
                f"{max(self.t)}. If the energies are in GeV, give the lattice spacing `a`; "
                "otherwise end t_range earlier."
            )

    def __call__(self, omega: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """e^{rate·ω} b_t(ω) without any sector's sign, with t as the last axis."""
        return self.family.values(
            omega[..., None], np.array(self.t), self.period, self.parity, rate
        )

    @property
    def signs(self) -> np.ndarray:
        """The sign of each b_t in each sector, as (sector, t)."""
        return np.power.outer(np.array(self.family.signs, dtype=float), self.t)

    def flat(self) -> "NormedBasis":
        return replace(self, area=False, weight=None, breaks=(), steps=None)

    def heights(self, omega: np.ndarray) -> np.ndarray:
        """The steps at these energies, as (sector, ω)."""
        if self.steps is None:
            return np.ones((len(self.family.signs), omega.size))
        return np.array(self.steps)[:, np.searchsorted(self.breaks, omega, side="right")]
