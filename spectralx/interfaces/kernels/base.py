"""What a kernel is, and what a weight is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np


class Kernel(ABC):
    """A function K(ω, E, ε) that is integrated against the spectral density.

    A subclass needs a `name` and `__call__`. Everything else is optional. Any further parameter of
    these methods that has no default gets the coordinate of its name, such as `k`,
    with energies in lattice units. The plain attributes of an instance are its own parameters.

    Attributes:
        name: What `kernel=` and `--kernel` call it.
        powers: The powers of ε, besides zero, in the smeared result's expansion around ε = 0.
        analytic: True if K is a function of ω - E - iε alone and real at ε = 0. Below threshold
            Re H is then even in ε and Im H is odd, which the extrapolation uses.
    """

    name: str
    powers: tuple[int, ...] = (1, 2, 3, 4)
    analytic: bool = False

    @abstractmethod
    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Return K, real or complex, for arrays in lattice units that broadcast together."""

    def imaginary_part(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """Return Im K, which is all that `density` needs. Override it if Re K is costly."""
        return self(omega, E, eps).imag

    def mp(self, ctx: Any, omega: Any, E: Any, eps: Any) -> Any:
        """Return K for single mpmath numbers, by the functions of `ctx`, such as `ctx.exp`."""
        raise NotImplementedError

    def feature(self, E: np.ndarray, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the position and width in ω of the kernel's only sharp feature.

        Overriding this spares the quadrature its search for features elsewhere.
        """
        return E, eps

    def _weighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float, real: bool
    ) -> tuple[np.ndarray, ...] | None:
        """Return Re (if `real`) and Im of e^{rate·ω} K, if there is a faster or safer way."""
        return None


class Weight(ABC):
    """A weight for `corr.hlt.integral` that has a name, by which the command line can find it.

    Any further parameter of `__call__` that has no default gets the coordinate of its name. The
    plain attributes of an instance are its own parameters.

    Attributes:
        name: What `integral` and `--weight` call it.
        optional: Parameters with a default that get the coordinate of their name, if there is one.
        measured_energies: Those of them that are energies in GeV which were measured on each
            ensemble, such as a meson's mass. They move with the scale, and may differ a little
            between ensembles.
    """

    name: str
    optional: tuple[str, ...] = ()
    measured_energies: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, omega: np.ndarray, *args: Any, **coordinates: Any) -> np.ndarray:
        """Return the weight for an array of energies, in GeV if the correlator has `a`."""


class FunctionKernel(Kernel):
    """A plain function of (omega, E, eps)."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = f"function {getattr(function, '__name__', type(function).__name__)}"

    def __call__(self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, **named: Any) -> Any:
        return self.function(omega, E, eps, **named)
