"""What ρ is integrated against: from a user's `kernel` or `weight` to the solver's target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.interfaces import registry
from spectralx.interfaces.kernels.builtin import Cauchy, Gaussian, LatticeCauchy, Sinh
from spectralx.interfaces.kernels.parameters import (
    KERNEL_SHAPES,
    bound_arguments,
    coordinate,
    given_to,
    named_by,
    parameters_of,
    recorded,
    shape_of_kernel,
    shape_of_weight,
)
from spectralx.interfaces.plugins import FunctionKernel, Kernel, Weight
from spectralx.interfaces.units import to_lattice
from spectralx.solver.quadrature import Target

KernelLike = str | Kernel | Callable[..., Any]
UNIT = "lattice units per user's unit"  # among the arguments; no parameter can have this name


WeightLike = str | Weight | Callable[..., Any]


def as_kernel(kernel: KernelLike) -> Kernel:
    """Convert a name, a `Kernel` or a function to a `Kernel`."""
    if isinstance(kernel, str):
        return registry.find("kernel", kernel)
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(f"`kernel` is the class {kernel.__name__}. Pass {kernel.__name__}().")
    if isinstance(kernel, Kernel):
        return kernel
    if callable(kernel):
        return FunctionKernel(kernel)
    raise InputError(
        f"`kernel` must be a name, an sx.Kernel or a function of (omega, E, eps), not {kernel!r}."
    )


def name_of(kernel: Kernel) -> str:
    return str(getattr(kernel, "name", type(kernel).__name__))


def as_target(
    kernel: Kernel, density: bool = False, arguments: Mapping[str, Any] | None = None
) -> Target:
    """Return the real and the imaginary part of K for the solver; for a density, Im K/π alone.

    `arguments` holds one case's values of the coordinates that it names.
    """
    parts = _Parts(kernel, density, arguments or {})

    def overrides(method: str) -> bool:
        return getattr(type(kernel), method) is not getattr(Kernel, method)

    return Target(
        name_of(kernel),
        parts.in_float,
        given_to(kernel.feature, 2, parts.arguments) if overrides("feature") else None,
        parts.in_mpmath if overrides("mp") else None,
        is_smooth_far_away=type(kernel) in (Cauchy, LatticeCauchy, Gaussian, Sinh),
        identity=(id(kernel), density, repr(parts.arguments)),
    )


def stays_bounded(target: Target, E: float, lowest: float) -> bool:
    """Return whether K is like a step at this E. A peak grows fourfold when ε shrinks so."""
    omega = np.tile(np.nan_to_num(lowest) + 0.002 * np.arange(1, 4000), (2, 1))
    with np.errstate(all="ignore"), one_blas_thread():
        K = target.parts(omega, np.full((2, 1), E), np.array([[0.016], [0.004]]), 0.0)
    wide, narrow = np.nan_to_num(np.abs(K)).max(axis=(0, 2))
    return bool(E > lowest and narrow < 1.5 * wide)


def mass_dimension(target: Target, E: float) -> float:
    """Return the d in K(sω, sE, sε) = s^d·K. A kernel with a scale of its own counts as 1/ω."""
    omega = E * np.array([[0.8, 1.1, 1.3]])
    with np.errstate(all="ignore"):
        K = [
            np.abs(target.parts(s * omega, np.array([[s * E]]), np.array([[s * E / 4]]), 0.0))
            for s in (1, 2)
        ]
        ratios = np.log2(K[1][K[0] > 0] / K[0][K[0] > 0])
    return float(np.round(ratios[0], 6)) if ratios.size and np.ptp(ratios) < 1e-6 else -1.0


def _has_shortcut(kernel: Kernel, method: str) -> bool:
    """Return whether a method fits the kernel's `__call__`, which a subclass may have replaced."""
    latest = next(x for x in type(kernel).__mro__ if vars(x).keys() & {method, "__call__"})
    return method in vars(latest)


@dataclass(frozen=True, eq=False)
class _Parts:
    """A kernel as real functions, in float64 and in mpmath."""

    kernel: Kernel
    density: bool
    arguments: Mapping[str, Any]

    def in_float(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray, rate: float
    ) -> tuple[np.ndarray, ...]:
        parts = None
        if _has_shortcut(self.kernel, "_weighted"):
            parts = self.kernel._weighted(omega, E, eps, rate, not self.density)
        if parts is None:
            parts = self._unweighted(omega, E, eps)
            if rate:
                weight = np.exp(rate * omega)
                parts = tuple(np.where(part == 0, 0, part * weight) for part in parts)
        return (parts[-1] / np.pi,) if self.density else parts

    def in_mpmath(self, ctx: Any, omega: Any, E: Any, eps: Any) -> tuple[Any, ...]:
        value = ctx.convert(given_to(self.kernel.mp, 4, self.arguments)(ctx, omega, E, eps))
        if not ctx.isfinite(value):
            raise InputError(
                f"The multiprecision form of kernel {name_of(self.kernel)!r} returns {value} at "
                f"ω={float(omega):.6g}. It must be finite from E_th to E_max."
            )
        return (value.imag / ctx.pi,) if self.density else (value.real, value.imag)

    def _unweighted(
        self, omega: np.ndarray, E: np.ndarray, eps: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        if self.density and _has_shortcut(self.kernel, "imaginary_part"):
            function = given_to(self.kernel.imaginary_part, 3, self.arguments)
            return (self._checked(function, omega, E, eps),)
        values = self._checked(partial(self.kernel, **self.arguments), omega, E, eps)
        if self.density and values.size and values.dtype.kind != "c":
            raise InputError(
                f"`density` takes Im K/π, but kernel {name_of(self.kernel)!r} is real. Use "
                "`smear`, whose real part is ρ integrated against this kernel."
            )
        return values.real, values.imag

    def _checked(
        self, function: Callable[..., Any], omega: np.ndarray, E: np.ndarray, eps: np.ndarray
    ) -> np.ndarray:
        name = name_of(self.kernel)
        remedy = "It must take NumPy arrays (omega, E, eps) and broadcast them."
        if not omega.size:
            return omega
        try:
            values = np.asarray(function(omega, E, eps))
        except (TypeError, ValueError) as error:
            raise InputError(f"Kernel {name!r} failed: {error}. {remedy}") from error
        if values.shape != omega.shape or values.dtype.kind not in "biufc":
            raise InputError(
                f"Kernel {name!r} returned shape {values.shape} and dtype {values.dtype}, where "
                f"numbers of shape {omega.shape} are needed. {remedy}"
            )
        return values


@dataclass(frozen=True)
class Smearing:
    """A kernel, and the parts of it that an analysis takes."""

    kernel: Kernel
    density: bool

    @property
    def parts(self) -> int:
        return 1 if self.density else 2

    def arguments(self, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
        """Return what its target depends on, for each case."""
        return bound_arguments(self.kernel, data)

    def target(self, arguments: Mapping[str, Any]) -> Target:
        return as_target(self.kernel, self.density, arguments)

    @property
    def by_name(self) -> bool:
        """Whether an archive will lead back to it."""
        return registry.is_registered("kernel", self.kernel)

    def recorded(self) -> dict[str, Any]:
        """Return the fields of a result's `Quantity` that come from it."""
        name = registry.recorded_name("kernel", self.kernel)
        shape = [] if self.by_name else shape_of_kernel(self.kernel)
        traits = {"kernels": [name]} | parameters_of(self.kernel, "kernels", not shape)
        return {
            "name": "density" if self.density else "amplitude",
            "kernel": name,
            "parameters": recorded(self.kernel),
            "eps_powers": list(self.kernel.powers),
            "eps_parity": bool(self.kernel.analytic),
            "traits": traits | ({KERNEL_SHAPES: shape} if shape else {}),
        }


@dataclass(frozen=True)
class Weighting:
    """A weight in the place of a `Smearing`. It is the same at every E and ε."""

    weight: Callable[..., Any]
    parts = 1

    @classmethod
    def of(cls, weight: WeightLike) -> "Weighting":
        if isinstance(weight, str):
            return cls(registry.find("weight", weight))
        if not callable(weight) or isinstance(weight, type):
            raise InputError(f"`weight` must be a name or a function of ω, not {weight!r}.")
        return cls(weight)

    @property
    def name(self) -> str:
        function = getattr(self.weight, "func", self.weight)  # of a partial
        return getattr(function, "name", getattr(function, "__name__", type(function).__name__))

    @property
    def by_name(self) -> bool:
        """Never true: a weight may be found again, but has no E and ε to draw `syst` at."""
        return False

    def arguments(self, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
        """Return the coordinates that the weight names, and the factor to lattice units."""
        optional = self.weight.optional if isinstance(self.weight, Weight) else ()
        names = [*named_by(self.weight, 1), *(name for name in optional if name in data.coords)]
        return {name: coordinate(data, name, self.name) for name in names} | {
            UNIT: to_lattice(data)
        }

    def target(self, arguments: Mapping[str, Any]) -> Target:
        """Return the function for the solver to approximate, given one case's `arguments`."""
        return Target(self.name, partial(self._parts, arguments), None, None, of_weight=True)

    @property
    def from_plugin(self) -> bool:
        """True if a weight of this name and class is registered."""
        claims = registry.current().entries["weight"].get(self.name, [])
        return any(type(x) is type(self.weight) for _, x in claims)

    def recorded(self) -> dict[str, Any]:
        """Return the fields of a result's `Quantity` that come from the weight."""
        traits: dict[str, list[Any]] = {"weights": [self.name]}
        if self.from_plugin:
            traits["parameters of the weights"] = [f"{self.name} {recorded(self.weight)}"]
        else:
            shape = shape_of_weight(self.weight)
            traits |= parameters_of(self.weight, "weights", not shape)
            traits |= {"weights, as their means show": shape} if shape else {}
        return {
            "name": "integral",
            "integrand": self.name,
            "parameters": recorded(self.weight),
            "traits": traits,
        }

    def values(self, arguments: Mapping[str, Any], omega: np.ndarray) -> np.ndarray:
        """Evaluate the weight at energies in the user's units."""
        named = {name: value for name, value in arguments.items() if name != UNIT}
        remedy = "It must take a NumPy array of ω, and return a real number for each."
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.weight(omega.flatten(), **named)) if omega.size else omega
            values = np.broadcast_to(values.ravel(), omega.size).reshape(omega.shape)
            return values.astype(float, casting="same_kind")
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The weight {self.name!r} failed: {error}. {remedy}") from error

    def _parts(
        self, arguments: Mapping[str, Any], omega: np.ndarray, _: Any, __: Any, rate: float
    ) -> tuple[np.ndarray]:
        """Return e^{rate·ω} times the weight, at ω in lattice units. E and ε are ignored."""
        values = self.values(arguments, omega / arguments[UNIT])
        return (np.where(values == 0, 0, values * np.exp(rate * omega)) if rate else values,)
