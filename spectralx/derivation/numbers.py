"""Carries the samples and the named random numbers through a function."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.origin import sample_dim
from spectralx.derivation.function import Argument, Function
from spectralx.errors import InputError
from spectralx.solver.covariance import variance_factor
from spectralx.uncertainty.draws import rms
from spectralx.uncertainty.lattice_errors import spacing_in, with_larger_spacing
from spectralx.uncertainty.shifts import NODE, NODES, WEIGHTS, Shifts

_FARTHEST = 3.0  # in σ, to which a sample is stretched
# The ratios of the two spreads between which the jackknife stands. Smooth functions with errors of
# up to 20% stay inside.
_AGREEING = 0.5, 1.25


def carried_samples(f: Function) -> np.ndarray:
    """The output's deviations, as (sample, *points).

    Jackknife samples lie within σ/√n of the mean, so they miss a step that is one σ away, and take
    one among them for a steep slope. So f is also tried on samples that are stretched to the
    spread σ. Where that gives another error, those count.
    """
    deviations = [x.deviations for x in f.arguments]
    plain = f.change(deviations)
    if sample_dim(f.results[0]) == "bootstrap" or f.samples < 2:
        return plain
    in_sigmas = [
        np.nan_to_num(np.abs(x) / (rms(np.moveaxis(x, 0, -1)) + 1e-300)).reshape(f.samples, -1)
        for x in deviations
        if np.ndim(x)
    ]
    farthest = np.maximum(np.hstack(in_sigmas).max(axis=1), _FARTHEST)
    stretch = np.sqrt(f.samples * variance_factor(f.samples, False)) * _FARTHEST / farthest
    wide = f.change([(x.T * stretch).T if np.ndim(x) else 0 for x in deviations])
    wide = (wide.T / stretch).T
    with np.errstate(all="ignore"):
        size, plain_size = (rms(np.moveaxis(x, 0, -1)) for x in (wide, plain))
        rounding = 1e-14 * np.abs(f.value.values)
        differs = (size < _AGREEING[0] * plain_size) | (size > _AGREEING[1] * plain_size)
        differs &= np.isfinite(size) & (np.maximum(size, plain_size) > rounding)
    return np.where(differs, wide, plain)


def carried_shifts(f: Function) -> Shifts:
    changes = {}
    for name in dict.fromkeys(name for x in f.arguments for name in x.shifts):
        shifts = [x.shifts.get(name, 0) for x in f.arguments]
        spacing = spacing_in(name)
        change = _with_moved_labels(f, spacing, shifts) if spacing else f.change(shifts)
        # Where a node leaves the function's domain, the others stand for it. The point is flagged.
        finite = np.isfinite(change)
        present = np.maximum(np.tensordot(WEIGHTS, finite, 1), WEIGHTS.min())
        changes[name] = xr.Variable(
            (NODE, *f.value.dims), np.where(finite, change, 0) / present**0.5
        )
    return Shifts(changes)


def _with_moved_labels(f: Function, spacing: tuple[float, float], shifts: list[Any]) -> np.ndarray:
    """The function may read `a`, and a lattice momentum `k` in GeV. Both move with the scale."""
    (a, a_error), outputs = spacing, []
    for node, z in enumerate(NODES):
        inputs = [
            (x.value.values + (shift[node] if np.ndim(shift) else 0))[None]
            for x, shift in zip(f.arguments, shifts, strict=True)
        ]
        outputs.append(_at_spacing(f, a, 1 + z * a_error / a, inputs))
    return np.array(outputs) - f.value.values


def _at_spacing(f: Function, a: float, growth: float, inputs: list[np.ndarray]) -> np.ndarray:
    def relabelled(argument: Argument, also: Sequence[str]) -> Argument:
        if "a" not in argument.value.coords:
            return argument
        its_a = argument.value["a"].variable.to_base_variable()
        factor = its_a.copy(data=np.where(np.isclose(its_a, a, 1e-6), growth, 1.0))
        return replace(argument, value=with_larger_spacing(argument.value, factor, also))

    for also in (["k"], []):
        # A function that selects by a label needs it as it is, and takes no number from it.
        with suppress(KeyError, ValueError, InputError):
            output = Function(f.function, [relabelled(x, also) for x in f.arguments]).at(inputs)[0]
            if output.shape == f.value.shape and (np.isnan(output) == f.value.isnull()).all():
                return output
    return f.at(inputs)[0]
