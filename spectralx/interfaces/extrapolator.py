"""What an extrapolator is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

REACH = 0.7  # the largest ε at which a polynomial holds, in units of Δ


@dataclass(frozen=True)
class Smeared:
    """The smeared result at one E of one channel. Energies are in the user's units.

    Attributes:
        E: The energy. For a derived result the highest that it rests on, or NaN if it has none.
        threshold: E*.
        eps: The widths, increasing.
        parts: `("real", "imag")` for an amplitude, and `("imag",)` for a density, Im H/π.
        value: The result, with the shape (part, eps).
        covariance: Statistical plus systematic, with the shape (part, eps, part, eps).
        kernel: The kernel's name.
        powers: The kernel's powers of ε.
        analytic: Whether Re H is even and Im H odd in ε below threshold.
        unit: The factor that takes these energies to lattice units.
        complex_correlator: Whether ρ is complex.
        Delta: The user's word that ρ has no narrower structure near E, if it was given.
        step: Whether the kernel stays bounded as ε → 0, as a soft step does.
        resonance: From M, Γ and some widths to the complex H of a Breit-Wigner peak of unit
            weight, if that is known for this result.
        other_energies: A derived point's energies besides `E`: its label, and its lowest.
        size: The size of the terms that a sum or a derived result is made of, with the
            shape of `value`. They may cancel in `value`, but their biases need not.
    """

    E: float
    threshold: float
    eps: np.ndarray
    parts: tuple[str, ...]
    value: np.ndarray
    covariance: np.ndarray
    kernel: str = "cauchy"
    powers: tuple[int, ...] = (1, 2, 3, 4)
    analytic: bool = True
    unit: float = 1.0
    complex_correlator: bool = False
    Delta: float | None = None
    step: bool = False
    resonance: Callable[[float, float, np.ndarray], np.ndarray] | None = None
    other_energies: tuple[float, ...] = ()
    size: np.ndarray | None = None


@dataclass(frozen=True)
class Fit:
    """The limit ε → 0 at one E.

    Attributes:
        value: The limit, with the shape (part,).
        weights: The derivative of `value` by `Smeared.value`, with the shape (part, part, eps).
            spectralx carries the samples and the input's systematic error through it.
        syst: The error of the extrapolation itself, by part.
        chi2: The fit's χ², by part or in all.
        dof: Its degrees of freedom.
        model_dependent: Whether the result assumes a shape for ρ.
        method: What to record for this point, if not the extrapolator's name.
        curve: For plots: from m widths to the fitted values, (m, part), and their weights,
            (m, part, part, eps).
        Delta: The Δ that it assumes. The default is its largest width over 0.7.
        poor: Whether the data contradict its assumptions in a way that χ² does not show.
        resonance: The weight A of a resonance that it has fitted, as a `Fit` of its own. Its
            parts are Re A and Im A, or A alone for a density.
    """

    value: np.ndarray
    weights: np.ndarray
    syst: np.ndarray | float = 0.0
    chi2: np.ndarray | float = np.nan
    dof: np.ndarray | int = 0
    model_dependent: bool = False
    method: str | None = None
    curve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    Delta: float | None = None
    poor: bool = False
    resonance: "Fit | None" = None


class Extrapolator(ABC):
    """A way to take ε → 0. A subclass needs a `name` and `__call__`."""

    name: str

    @abstractmethod
    def __call__(self, data: Smeared, *args: Any, **options: Any) -> Fit | None:
        """Return the limit ε → 0 at one E, or None where it cannot be trusted.

        Declare the options as keyword arguments: they come from `extrapolate(name, **options)`.
        Raise `sx.InputError` for options that cannot work at any E.
        """

    def _each(self, points: Sequence[tuple[Smeared, dict[str, Any]]]) -> list[Fit | None]:
        """Fit many points of one result, each with its options."""
        return [self(data, **options) for data, options in points]
