"""The spectra that a user can name."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spectralx.errors import InputError
from spectralx.estimate.inputs import as_input, has_error
from spectralx.interfaces.arguments import number, reals
from spectralx.spectra.shapes import Continuum, Pole, PWave, Resonance, Table
from spectralx.spectra.spectrum import Spectrum, Term, Variation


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


def _with_errors(constructor: Callable[..., Any]) -> Callable[..., Any]:
    """Let a constructor take uncertain numbers. Its term then holds itself at ∓1σ of each."""

    @wraps(constructor)
    def construct(*args: Any, **kwargs: Any) -> Any:
        given = signature(constructor).bind(*args, **kwargs).arguments
        inputs = {name: as_input(name, x) for name, x in given.items() if has_error(x)}
        slopes = {name: x.shifts.slopes for name, x in inputs.items()}
        unknowns = sorted({unknown for x in slopes.values() for unknown in x})

        def at(unknown: Any, sigmas: int) -> Any:
            moved = {k: x.value + sigmas * slopes[k].get(unknown, 0) for k, x in inputs.items()}
            return constructor(**given | moved)

        def joined(central: Spectrum, *moved: Spectrum) -> Spectrum:
            terms = [x._terms[0] for x in moved]
            variations = tuple(map(Variation, unknowns, terms[::2], terms[1::2]))
            return Spectrum((replace(central._terms[0], variations=variations),))

        spectra = [at(None, 0), *(at(unknown, x) for unknown in unknowns for x in (-1, 1))]
        return _over_labels(joined)(*spectra)

    return construct


def _positive(**given: float) -> list[float]:
    for name, value in given.items():
        if number(name, value) <= 0:
            raise InputError(f"`{name}` must be positive, not {value}.")
    return [number(name, value) for name, value in given.items()]


@_with_errors
@_over_labels
def pole(energy: float, weight: float = 1.0) -> Spectrum:
    """Make a stable state."""
    return Spectrum((Term(Pole(*_positive(energy=energy)), number("weight", weight)),))


@_with_errors
@_over_labels
def resonance(M: float, Gamma: float, weight: float = 1.0, *, threshold: float) -> Spectrum:
    """Make a Breit-Wigner peak of half width `Gamma`, from `threshold` to far above `M`."""
    shape = Resonance(*_positive(M=M, Gamma=Gamma, threshold=threshold))
    return Spectrum((Term(shape, number("weight", weight)),))


@_with_errors
@_over_labels
def continuum(onset: float, height: float = 1.0, *, power: float = 0.0, cutoff: float) -> Spectrum:
    """Make the weight height·√(1 - onset²/ω²)·ω^power·e^{-(ω/cutoff)⁴} per unit of energy."""
    onset, cutoff = _positive(onset=onset, cutoff=cutoff)
    shape = Continuum(onset, number("power", power), cutoff)
    return Spectrum((Term(shape, number("height", height)),))


@_with_errors
@_over_labels
def p_wave(M: float, width: float, mass: float, weight: float = 1.0) -> Spectrum:
    """Make the peak of two particles of this `mass` in a P wave, such as the ρ meson's.

    ρ = weight·(2ω/π)·MΓ/((ω² - M²)² + M²Γ²), with Γ(ω) = width·(p/p_M)³·M/ω. `width` is the full
    width, unlike the `Gamma` of `resonance`.
    """
    wave = PWave(*_positive(M=M, width=width, mass=mass))
    if wave.M <= 2 * wave.mass:
        raise InputError(f"M={M:g} is not above twice the `mass`, so it is stable. Use `pole`.")
    return Spectrum((Term(wave, number("weight", weight)),))


def table(omega: ArrayLike, density: ArrayLike) -> Any:
    """Make a weight per unit of energy that is linear between these points, and zero outside.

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
