"""What a plugin implements: the five kinds of object, and the hooks that return lists of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pluggy

REACH = 0.7  # the largest ε at which a polynomial holds, in units of Δ
PROJECT = "spectralx"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Marks a function as the implementation of a hook."""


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


@dataclass(frozen=True)
class Hints:
    """What the call of `sx.read` says about a file, for the built-in readers."""

    period: int | None = None
    dims: tuple[str | None, ...] | None = None
    columns: tuple[str | None, ...] | None = None
    channels: tuple[str, ...] = ()
    one_of_many: bool = False  # whether it is to be joined with other files or datasets
    comments: bool = True  # whether those of a text file may label its rows


class Reader(ABC):
    """A file format for `sx.read`. A subclass needs a `name` and `read`."""

    name: str

    def detect(self, path: Path, head: bytes) -> bool:
        """Return whether the file, which starts with `head`, is surely of this format.

        Without this method the reader is used only when `format=` names it.
        """
        return False

    @abstractmethod
    def read(self, path: Path) -> Any | Mapping[str, Any]:
        """Return an array (config, t) or a labelled DataArray; or a dict of them, by channel.

        An axis `source` is tested and averaged, and a file of one configuration needs no `config`.
        Raise `sx.InputError` for a file that is broken or ambiguous.
        """


class HintedReader(Reader):
    """A built-in reader that also uses what the call says about the file."""

    @abstractmethod
    def read_with(self, path: Path, hints: Hints) -> Any:
        """Read the file as `read` does, with the help of the hints."""

    def read(self, path: Path) -> Any:
        return self.read_with(path, Hints())


@hookspec
def spectralx_kernels() -> list[Kernel]:
    """Return instances of `sx.Kernel`, for `smear(kernel=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_weights() -> list[Weight]:
    """Return instances of `sx.Weight`, for `integral(name)`."""
    raise NotImplementedError


@hookspec
def spectralx_bases() -> list[Basis]:
    """Return instances of `sx.Basis`, for `smear(basis=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_extrapolators() -> list[Extrapolator]:
    """Return instances of `sx.Extrapolator`, for `extrapolate(method=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_readers() -> list[Reader]:
    """Return instances of `sx.Reader`, for `sx.read(format=name)` and for format detection."""
    raise NotImplementedError
