"""Carries the samples and the named random numbers through a function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import OF_THE_SCALE, spacing_in, with_larger_spacing
from spectralx.errors import warn
from spectralx.estimate.draws import rms
from spectralx.estimate.function import Argument, Function
from spectralx.estimate.origin import sample_dim
from spectralx.estimate.segments import segments_of
from spectralx.estimate.shifts import NODE, NODES, WEIGHTS, Shifts

_FARTHEST, _AT_REST = (
    3.0,
    0.01,
)  # in σ: to which a sample is stretched, and below which it is unmoved
_TINY = 1e-9  # a change of a label that only a selection by it can feel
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
    moving = np.hstack([x.reshape(f.samples, -1) for x in deviations if np.ndim(x)])
    stretch = np.ones(f.samples)
    ensembles = [rows for _, rows, _ in segments_of(f.results[0]["samples"])]
    for rows in ensembles:
        stretch[rows] = _stretch(moving[rows])
    wide = f.change([(x.T * stretch).T if np.ndim(x) else 0 for x in deviations])
    wide = (wide.T / stretch).T
    with np.errstate(all="ignore"):
        size, plain_size = (rms(np.moveaxis(x, 0, -1)) for x in (wide, plain))
        rounding = 1e-14 * np.abs(f.value.values)
        differs = (size < _AGREEING[0] * plain_size) | (size > _AGREEING[1] * plain_size)
        differs &= np.isfinite(size) & (np.maximum(size, plain_size) > rounding)
        for rows in ensembles:  # a step moves all of an ensemble's samples the same way
            wide[rows] -= wide[rows].mean(axis=0)
    return np.where(differs, wide, plain)


def _stretch(deviations: np.ndarray) -> np.ndarray:
    """For each sample of one ensemble, from (sample, point).

    If a point's variance is spread over n samples, they are √n too close to its mean. Missing
    configurations or an outlier make n smaller; for Gaussian ones it is 3(Σd²)²/Σd⁴.
    """
    relative = np.nan_to_num(deviations / (np.abs(deviations).max(axis=0) + 1e-300))
    squares = relative**2 / (np.square(relative).sum(axis=0) + 1e-300)
    count = np.minimum(3 / (np.square(squares).sum(axis=0) + 1e-300), len(deviations) - 1)
    allowed = np.minimum(count, _FARTHEST**2 / np.maximum(squares, 1e-300))
    moves = squares * len(deviations) > _AT_REST**2
    return np.sqrt(np.where(moves, allowed, len(deviations) - 1).min(axis=1).clip(min=1))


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
    """The function may read `a`, or `k` and `threshold` in GeV. They move with the scale."""
    a, a_error = spacing
    present = [name for name in OF_THE_SCALE if any(name in x.value.coords for x in f.arguments)]
    moving, outputs = [name for name in present if _can_move(f, a, name)], []
    if fixed := [name for name in present if name not in moving]:
        warn(
            f"The function selects or aligns by `{fixed[0]}`, so that stays fixed for the error of "
            f"the scale. If it also computes with `{fixed[0]}`, select outside of the function."
        )
    for node, z in enumerate(NODES):
        inputs = [
            (x.value.values + (shift[node] if np.ndim(shift) else 0))[None]
            for x, shift in zip(f.arguments, shifts, strict=True)
        ]
        outputs.append(_relabelled(f, a, 1 + z * a_error / a, moving).at(inputs)[0])
    return np.array(outputs) - f.value.values


def _can_move(f: Function, a: float, name: str) -> bool:
    """Whether the function is continuous in this label."""
    value = f.value.values
    try:
        moved = [_relabelled(f, a, 1 + x, [name]).value.values for x in (-_TINY, _TINY)]
    except (KeyError, ValueError):
        return False
    tolerance = 1e-6 * np.nanmax(np.abs(value), initial=0)
    return all(
        x.shape == value.shape and np.allclose(x, value, 1e-6, tolerance, True) for x in moved
    )


def _relabelled(f: Function, a: float, growth: float, names: Sequence[str]) -> Function:
    def of_argument(argument: Argument) -> Argument:
        if "a" not in argument.value.coords:
            return argument
        its_a = argument.value["a"].variable.to_base_variable()
        factor = its_a.copy(data=np.where(np.isclose(its_a, a, 1e-6), growth, 1.0))
        return replace(argument, value=with_larger_spacing(argument.value, factor, names))

    return Function(f.function, list(map(of_argument, f.arguments)))
