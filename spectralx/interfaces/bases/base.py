"""The interface of a basis: what a state of energy ω adds to C(t)."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Basis(ABC):
    """The functions b_t(ω) in C(t) = ∫dω ρ(ω) b_t(ω).

    A subclass needs a `name` and `__call__`. They must fall about as e^{-ωt} at large ω.

    Attributes:
        name: What `basis=` and `--basis` call it.
        staggered: True if C also has states with (-1)^t b_t(ω), and a density of their own.
    """

    name: str
    staggered: bool = False

    @abstractmethod
    def __call__(
        self, omega: np.ndarray, t: np.ndarray, period: int | None, parity: int
    ) -> np.ndarray:
        """Return b_t(ω) for arrays in lattice units that broadcast together, with t ≤ period/2."""

    def mp(self, ctx: Any, omega: Any, t: int, period: int | None, parity: int) -> Any:
        """Return b_t(ω) for one mpmath number. Use the functions of `ctx`, such as `ctx.exp`."""
        raise NotImplementedError
