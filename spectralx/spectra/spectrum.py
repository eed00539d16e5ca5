"""A spectrum: those that a user can name, and their exact correlator and amplitude."""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import wraps
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spectralx.errors import InputError
from spectralx.interfaces.arguments import axis, grid, number, reals
from spectralx.interfaces.kernels.goals import KernelLike, as_kernel, as_target
from spectralx.interfaces.kernels.parameters import bound_arguments
from spectralx.interfaces.units import per_user_unit
from spectralx.solver.basis import NormedBasis
from spectralx.solver.quadrature import Target, resolving_edges
from spectralx.spectra.shapes import (
    ALMOST_ZERO,
    SHAPES,
    Continuum,
    Pole,
    Resonance,
    Shape,
    Table,
    around,
)

_SURVEY_PANELS = 12_000  # each 0.1% wide


@dataclass(frozen=True)
class Term:
    shape: Shape | Pole
    weight: complex
    stretch: float = 1.0  # of its energies


@dataclass(frozen=True, repr=False)
class Spectrum:
    """A sum of `pole`, `resonance`, `continuum` and `table` terms. It has `+`, `-` and `* number`.

    Its energies are in GeV wherever it is used with a lattice spacing `a`, and otherwise in
    lattice units. Its weights are in lattice units: C(t) = Σ weight·e^{-energy·t}.
    """

    _terms: tuple[Term, ...] = ()

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return (
            Spectrum(self._terms + other._terms) if isinstance(other, Spectrum) else NotImplemented
        )

    def __radd__(self, other: Any) -> "Spectrum":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, xr.DataArray):
            return xr.apply_ufunc(np.frompyfunc(self.__mul__, 1, 1), factor)
        if not isinstance(factor, Number):
            return NotImplemented
        if not np.isfinite(factor):  # type: ignore[call-overload]
            raise InputError(f"A spectrum cannot be multiplied by {factor}. Give a finite number.")
        return Spectrum(tuple(replace(x, weight=x.weight * factor) for x in self._terms))  # type: ignore[operator]

    __rmul__ = __mul__

    def __sub__(self, other: "Spectrum") -> "Spectrum":
        return self + other * -1

    def __repr__(self) -> str:
        return " + ".join(type(term.shape).__name__.lower() for term in self._terms) or "nothing"

    @property
    def threshold(self) -> float:
        """E*, the lowest energy with any weight."""
        return min(
            (x.shape.support[0] * x.stretch for x in self._terms if x.weight), default=np.inf
        )

    def correlator(
        self, t: ArrayLike, *, period: int | None = None, parity: int = 1, a: float | None = None
    ) -> np.ndarray:
        """The exact C(t)."""
        decay, weight = decays(self, t, period, parity, a)
        return decay @ weight

    def amplitude(
        self,
        E: ArrayLike,
        eps: ArrayLike,
        *,
        kernel: KernelLike = "lattice_cauchy",
        a: float | None = None,
        **coordinates: Any,
    ) -> xr.DataArray:
        """The exact H(E; ε), complex, where `eps=0` gives the limit.

        `coordinates` are those that the kernel names, such as `k`.
        """
        smearing, unit = as_kernel(kernel), per_user_unit(a)
        labels = xr.Dataset(coords=coordinates | ({} if a is None else {"a": a}))
        energies, widths = grid(E, eps, labels)
        arguments = {name: x.values.item() for name, x in bound_arguments(smearing, labels).items()}
        points = np.repeat(energies, widths.size) * unit, np.tile(widths, energies.size) * unit
        real, imag = against(self, as_target(smearing, False, arguments), *points, unit)
        H = (real + 1j * imag).reshape(energies.size, widths.size)
        return xr.DataArray(H, {"E": energies, "eps": widths}, ("E", "eps"), "amplitude")

    def integral(self, weight: Callable[[np.ndarray], Any]) -> float:
        """The exact Σ_n A_n·weight(E_n), as `corr.hlt.integral` estimates it."""
        # A weight gives no hint of where its structure is, so it is looked for everywhere.
        survey = np.geomspace(1e-3, 1e2, _SURVEY_PANELS)
        return integrated(self, weight, survey).item()


def is_complex(spectrum: Spectrum) -> bool:
    return any(np.imag(term.weight) for term in spectrum._terms)


def stretched(spectrum: Spectrum, factor: float) -> Spectrum:
    """Multiply every energy of a spectrum by `factor`, and keep the weights."""
    return Spectrum(tuple(replace(x, stretch=x.stretch * factor) for x in spectrum._terms))


def states(spectrum: Spectrum, ceiling: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Return energies up to `ceiling`, and weights, that stand for ρ in a smooth function."""
    energies, weights = [np.zeros(0)], [np.zeros(0)]
    for term in spectrum._terms:
        omega, weight = term.shape.states(ceiling / term.stretch)
        energies.append(omega * term.stretch)
        weights.append(weight * term.weight)
    return np.concatenate(energies), np.concatenate(weights)


def decays(
    spectrum: Spectrum, t: ArrayLike, period: int | None, parity: int, a: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """b_t as (t, state), and the weights."""
    energy, weight = states(spectrum)
    times, energy = axis("t", t)[:, None], energy * per_user_unit(a)
    backward = 0 if period is None else parity * np.exp(-energy * (period - times))
    return np.exp(-energy * times) + backward, weight


def integrated(
    spectrum: Spectrum, f: Callable[..., Any], edges: np.ndarray, ceiling: float = np.inf
) -> np.ndarray:
    """∫dω ρ f up to `ceiling`. f is smooth between `edges`, and may add axes before ω's."""
    total = np.zeros(())
    for term in spectrum._terms:
        with np.errstate(all="ignore"):
            total = total + term.weight * term.shape.integral(
                lambda omega, stretch=term.stretch: np.asarray(f(omega * stretch)),  # type: ignore[misc]
                edges / term.stretch,
                ceiling / term.stretch,
            )
    return total


def against(
    spectrum: Spectrum,
    target: Target,
    E: np.ndarray,
    eps: np.ndarray,
    unit: float,
    basis: NormedBasis | None = None,
) -> np.ndarray:
    """∫ρK as (part of K, point). E and ε are in lattice units.

    With the `basis` of a reconstruction, it ends at E_max and sees all of K that the solver sees.
    """
    ceiling = basis.E_max if basis else np.inf
    in_lattice_units, widths = stretched(spectrum, unit), np.maximum(eps, ALMOST_ZERO * unit)
    columns = []
    for energy, width, *feature in zip(E, widths, *target.sharpest(E, widths), strict=True):
        point = np.full((1, 1), energy), np.full((1, 1), width)

        def kernel(omega: np.ndarray, point: tuple = point) -> np.ndarray:
            return np.array(target.parts(omega, point[0], point[1], 0.0))

        nothing = np.zeros(len(kernel(np.zeros((0, 1)))))
        edges = around((feature[0], feature[1]))
        if basis and target.of_weight:
            edges = np.r_[edges, resolving_edges(target, basis, 0, 0)]
        elif basis and not target.feature and width > ALMOST_ZERO * unit:
            edges = np.r_[edges, resolving_edges(target, basis, energy, width)]
        columns.append(nothing + integrated(in_lattice_units, kernel, edges, ceiling))
    return np.transpose(columns)


def to_text(spectrum: Spectrum) -> str:
    """Write a spectrum as JSON, which docs/archive.md describes."""
    return json.dumps(
        [
            {
                "shape": type(term.shape).__name__.lower(),
                "weight": [float(np.real(term.weight)), float(np.imag(term.weight))],
                "stretch": term.stretch,
                **{x.name: getattr(term.shape, x.name) for x in fields(term.shape)},  # type: ignore[arg-type]
            }
            for term in spectrum._terms
        ]
    )


def from_text(text: str) -> Spectrum:
    terms = []
    try:
        for entry in json.loads(text):
            shape, (real, imag), stretch = map(entry.pop, ("shape", "weight", "stretch"))
            numbers: Any = {
                name: tuple(x) if isinstance(x, list) else x for name, x in entry.items()
            }
            terms.append(
                Term(SHAPES[shape](**numbers), complex(real, imag) if imag else real, stretch)
            )
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError("This result's `known` is damaged. Restore it from a copy.") from None
    return Spectrum(tuple(terms))


def _over_labels(constructor: Callable[..., Spectrum]) -> Callable[..., Any]:
    """Let a constructor make a DataArray of spectra where its numbers have dimensions."""

    @wraps(constructor)
    def construct(*args: Any, **kwargs: Any) -> Any:
        def at_one_position(*values: Any) -> Spectrum:
            return constructor(
                *values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True))
            )

        given = (*args, *kwargs.values())
        if not any(isinstance(x, xr.DataArray) and x.ndim for x in given):
            return constructor(*args, **kwargs)
        return xr.apply_ufunc(
            np.frompyfunc(at_one_position, len(given), 1), *given, keep_attrs=False
        )

    return construct


def _positive(**given: float) -> list[float]:
    for name, value in given.items():
        if number(name, value) <= 0:
            raise InputError(f"`{name}` must be positive, not {value}.")
    return [number(name, value) for name, value in given.items()]


@_over_labels
def pole(energy: float, weight: float = 1.0) -> Spectrum:
    """A stable state."""
    return Spectrum((Term(Pole(*_positive(energy=energy)), number("weight", weight)),))


@_over_labels
def resonance(M: float, Gamma: float, weight: float = 1.0, *, threshold: float) -> Spectrum:
    """A Breit-Wigner peak of half width `Gamma`, cut off below `threshold` and far above `M`."""
    shape = Resonance(*_positive(M=M, Gamma=Gamma, threshold=threshold))
    return Spectrum((Term(shape, number("weight", weight)),))


@_over_labels
def continuum(onset: float, height: float = 1.0, *, power: float = 0.0, cutoff: float) -> Spectrum:
    """The weight height·√(1 - onset²/ω²)·ω^power·e^{-(ω/cutoff)⁴} per unit of energy."""
    onset, cutoff = _positive(onset=onset, cutoff=cutoff)
    shape = Continuum(onset, number("power", power), cutoff)
    return Spectrum((Term(shape, number("height", height)),))


def table(omega: ArrayLike, density: ArrayLike) -> Any:
    """A weight per unit of energy that is linear between these points, and zero outside them.

    `density` may be complex. If both are DataArrays, it may have more dimensions than `omega`.
    """
    if isinstance(omega, xr.DataArray) and isinstance(density, xr.DataArray) and density.ndim > 1:
        core = [omega.dims[-1:]] * 2
        return xr.apply_ufunc(
            table, omega, density, input_core_dims=core, vectorize=True, output_dtypes=[object]
        )
    if np.iscomplexobj(density):
        return table(omega, np.asarray(density).real) + table(omega, np.asarray(density).imag) * 1j
    energies, values = reals("omega", omega), reals("density", density)
    if energies.ndim != 1 or energies.size < 2 or values.shape != energies.shape:
        raise InputError(
            "A table needs two lists of one length, with two points or more. `omega` has the "
            f"shape {energies.shape}, and `density` has {values.shape}."
        )
    if energies[0] < 0 or (np.diff(energies) < 0).any() or energies[0] == energies[-1]:
        raise InputError("`omega` must increase, from 0 or more. Sort the table by it.")
    return Spectrum((Term(Table(tuple(energies.tolist()), tuple(values.tolist())), 1.0),))
