"""A spectrum, and its exact correlator and amplitude."""

import json
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields, replace
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spectralx.errors import InputError
from spectralx.estimate.shifts import Unknown
from spectralx.interfaces.arguments import axis, number
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.goals import KernelLike, as_kernel, as_target
from spectralx.interfaces.kernels.parameters import bound_arguments
from spectralx.interfaces.units import HBAR_C, per_user_unit
from spectralx.solver.basis import NormedBasis
from spectralx.solver.quadrature import Target, resolving_edges
from spectralx.solver.smooth.assumption import Outline
from spectralx.spectra import luescher
from spectralx.spectra.shapes import (
    ALMOST_ZERO,
    NAMES,
    SHAPES,
    Levels,
    Pole,
    PWave,
    Resonance,
    Shape,
    Table,
    around,
)

_SURVEY_PANELS = 12_000  # each 0.1% wide


class Variation(NamedTuple):
    """A term as it is one standard deviation below and above the centre of one unknown."""

    unknown: Unknown
    lower: "Term"
    upper: "Term"


@dataclass(frozen=True)
class Term:
    shape: Shape | Pole | Levels
    weight: complex
    stretch: float = 1.0  # of its energies
    variations: tuple[Variation, ...] = ()

    def scaled(self, weight: complex = 1, stretch: float = 1) -> "Term":
        """Multiply its weight and its energies."""
        variations = tuple(
            Variation(unknown, *(x.scaled(weight, stretch) for x in moved))
            for unknown, *moved in self.variations
        )
        return Term(self.shape, self.weight * weight, self.stretch * stretch, variations)

    def at(self, unknown: Unknown | None, sign: int) -> "Term":
        """Return it without errors, at -1σ or +1σ of an unknown."""
        moved = (x.upper if sign > 0 else x.lower for x in self.variations if x.unknown == unknown)
        return next(moved, replace(self, variations=()))


@dataclass(frozen=True, repr=False)
class Spectrum:
    """A sum of terms such as `pole` and `p_wave`. It has `+`, `-` and `* number`.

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
        return Spectrum(tuple(x.scaled(weight=factor) for x in self._terms))  # type: ignore[arg-type]

    __rmul__ = __mul__

    def __sub__(self, other: "Spectrum") -> "Spectrum":
        return self + other * -1

    def __repr__(self) -> str:
        return " + ".join(NAMES[type(term.shape)] for term in self._terms) or "nothing"

    @property
    def threshold(self) -> float:
        """E*, the lowest energy with any weight."""
        return min(
            (x.shape.support[0] * x.stretch for x in self._terms if x.weight), default=np.inf
        )

    def in_box(self, L: float) -> "Spectrum":
        """Replace each `p_wave` by its levels at rest in a box of L fm. Energies are in GeV.

        Waves of one mass share their levels, with the sum of their phase shifts. Other terms stay.
        """
        if number("L", L) <= 0:
            raise InputError(f"`L` must be a positive length in fm, not {L}.")
        return in_box(self, L / HBAR_C)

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
        labels = xr.DataArray(0, coordinates | ({} if a is None else {"a": a}))
        grid = Grid.of(E, eps, labels)
        arguments = {name: x.values.item() for name, x in bound_arguments(smearing, labels).items()}
        energies, widths = grid.points({}, dict.fromkeys(grid.dims, slice(None))).flat()
        target = as_target(smearing, False, arguments)
        real, imag = against(self, target, energies * unit, widths * unit, unit)
        H = (real + 1j * imag).reshape(*grid.sizes.values())
        return xr.DataArray(H, grid.coords(labels), grid.dims, "amplitude")

    def integral(self, weight: Callable[[np.ndarray], Any]) -> float:
        """The exact Σ_n A_n·weight(E_n), as `corr.hlt.integral` estimates it."""
        # A weight gives no hint of where its structure is, so it is looked for everywhere.
        survey = np.geomspace(1e-3, 1e2, _SURVEY_PANELS)
        return integrated(self, weight, survey).item()


def is_complex(spectrum: Spectrum) -> bool:
    return any(np.imag(term.weight) for term in spectrum._terms)


def unknowns_of(spectrum: Spectrum) -> list[Unknown]:
    """List the unknowns behind the errors of a spectrum's parameters."""
    return sorted({x.unknown for term in spectrum._terms for x in term.variations})


def varied(spectrum: Spectrum, unknown: Unknown | None, sign: int) -> Spectrum:
    """Return a spectrum without errors, at -1σ or +1σ of an unknown."""
    return Spectrum(tuple(term.at(unknown, sign) for term in spectrum._terms))


def in_box(spectrum: Spectrum, L: float) -> Spectrum:
    """Put a spectrum and its variations into a box. L is in the inverse of the energy's unit."""
    central, unknowns = _terms_in_box(varied(spectrum, None, 0), L), unknowns_of(spectrum)
    moved = {x: [_terms_in_box(varied(spectrum, x, sign), L) for sign in (-1, 1)] for x in unknowns}
    return Spectrum(
        tuple(
            replace(term, variations=tuple(Variation(k, x[i], y[i]) for k, (x, y) in moved.items()))
            for i, term in enumerate(central)
        )
    )


def _terms_in_box(spectrum: Spectrum, L: float) -> list[Term]:
    waves = [x.shape for x in spectrum._terms if isinstance(x.shape, PWave) and not x.shape.above]
    if not waves:
        raise InputError(
            "Only a `p_wave` in infinite volume has a phase shift, from which a box's levels "
            f"follow. This spectrum is {spectrum!r}: add one."
        )
    terms, first_level = [], np.inf
    for term in spectrum._terms:
        if not isinstance(wave := term.shape, PWave) or wave not in waves:
            terms.append(term)
            continue
        alike = {x for x in waves if x.mass == wave.mass}
        energies, stretches, end = luescher.levels(
            lambda omega, alike=alike: sum(x.phase_shift(omega) for x in alike),  # type: ignore[misc, arg-type]
            wave.mass,
            L * term.stretch,
        )
        levels = Levels(
            tuple(energies.tolist()), tuple((stretches * wave.density(energies)).tolist())
        )
        terms += [replace(term, shape=levels), replace(term, shape=replace(wave, above=end))]
        first_level = min(first_level, energies[0] * term.stretch)
    continuous = Spectrum(tuple(x for x in terms if isinstance(x.shape, Shape)))
    if continuous.threshold < first_level:
        raise InputError(
            f"A continuum begins at {continuous.threshold:.3g}, below the box's first level at "
            f"{first_level:.3g}, but it has no phase shift. Start it higher, or make it a `p_wave`."
        )
    return terms


def outline(spectrum: Spectrum) -> Outline:
    """Convert a real spectrum to the solver's shape."""
    continuous: Any = [x for x in spectrum._terms if isinstance(x.shape, Shape) and x.weight]
    levels = Spectrum(tuple(x for x in spectrum._terms if isinstance(x.shape, Levels)))
    return Outline(
        [_Density(x) for x in continuous],
        [end * x.stretch for x in continuous for end in x.shape.breaks],
        [x.shape.energy * x.stretch for x in spectrum._terms if isinstance(x.shape, Pole)],
        np.real(states(levels)),
    )


@dataclass(frozen=True)
class _Density:
    """A continuous term as a function. Equal terms give equal functions."""

    term: Any

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        term, omega = self.term, omega / self.term.stretch
        low, high = term.shape.support
        inside = term.shape.density(np.clip(omega, low, high)) * ((omega >= low) & (omega <= high))
        return inside * np.real(term.weight) / term.stretch


def in_words(spectrum: Spectrum) -> str:
    """Name a spectrum's terms with their parameters, as in pole(energy=1.019)."""

    def of_term(term: Term) -> str:
        numbers = {
            k: x for k, x in vars(term.shape).items() if isinstance(x, float) and k != "above"
        }
        is_plain = isinstance(term.shape, Table | Levels)
        listed = ", ".join(f"{name}={x:.4g}" for name, x in numbers.items())
        return NAMES[type(term.shape)] + f"({listed})" * (not is_plain)

    return " + ".join(map(of_term, spectrum._terms))


def peaks(spectrum: Spectrum) -> list[tuple[float, float]]:
    """List the position and the half width of each peak. That of a pole is zero."""
    listed = []
    for shape, stretch in ((x.shape, x.stretch) for x in spectrum._terms):
        if isinstance(shape, Pole):
            listed.append((shape.energy * stretch, 0.0))
        elif isinstance(shape, PWave | Resonance):
            half_width = shape.width / 2 if isinstance(shape, PWave) else shape.Gamma
            listed.append((shape.M * stretch, half_width * stretch))
    return listed


def poles_of(spectrum: Spectrum) -> Spectrum:
    """Keep only the stable states."""
    return Spectrum(tuple(x for x in spectrum._terms if isinstance(x.shape, Pole)))


def displaced(spectrum: Spectrum, factor: float) -> Spectrum:
    """Multiply the distance of each peak, or each point of a table, from its term's onset."""

    def of_term(term: Term) -> Term:
        shape, onset = term.shape, term.shape.support[0]
        if isinstance(shape, PWave | Resonance) and shape.M > onset:
            shape = replace(shape, M=onset + factor * (shape.M - onset))
        elif isinstance(shape, Table):
            shape = replace(shape, omega=tuple(onset + factor * (x - onset) for x in shape.omega))
        variations = tuple(Variation(x, *map(of_term, moved)) for x, *moved in term.variations)
        return replace(term, shape=shape, variations=variations)

    return Spectrum(tuple(map(of_term, spectrum._terms)))


def stretched(spectrum: Spectrum, factor: float) -> Spectrum:
    """Multiply every energy of a spectrum by `factor`, and keep the weights."""
    return Spectrum(tuple(x.scaled(stretch=factor) for x in spectrum._terms))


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
    return json.dumps(list(map(_as_entry, spectrum._terms)))


def from_text(text: str) -> Spectrum:
    """Read what `to_text` has written."""
    try:
        return Spectrum(tuple(map(_from_entry, json.loads(text))))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError("A spectrum in this result is damaged. Restore it from a copy.") from None


def _as_entry(term: Term) -> dict[str, Any]:
    variations = [[astuple(x), *map(_as_entry, moved)] for x, *moved in term.variations]
    return {
        "shape": NAMES[type(term.shape)],
        "weight": [float(np.real(term.weight)), float(np.imag(term.weight))],
        "stretch": term.stretch,
        **{x.name: getattr(term.shape, x.name) for x in fields(term.shape)},  # type: ignore[arg-type]
        **({"variations": variations} if variations else {}),
    }


def _from_entry(entry: dict[str, Any]) -> Term:
    shape, (real, imag), stretch = map(entry.pop, ("shape", "weight", "stretch"))
    variations = tuple(
        Variation(Unknown.from_fields(unknown), *map(_from_entry, moved))
        for unknown, *moved in entry.pop("variations", ())
    )
    numbers: Any = {name: tuple(x) if isinstance(x, list) else x for name, x in entry.items()}
    return Term(
        SHAPES[shape](**numbers), complex(real, imag) if imag else real, stretch, variations
    )
