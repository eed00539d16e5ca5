"""Carries each kind of error through a function, for `Estimate.apply`."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from spectralx.errors import warn
from spectralx.estimate.draws import DRAW, SECOND_ORDER, Draws, rms
from spectralx.estimate.function import Function
from spectralx.estimate.probes import halves_of_rays
from spectralx.estimate.shifts import NODE, NODES, WEIGHTS, Shifts, Unknown
from spectralx.estimate.turns import drawn_in_turns
from spectralx.flags import Flag
from spectralx.interfaces.dimensions import sample_dim

_FARTHEST = 3.0  # in σ: no sample is stretched beyond this
_AT_REST = 0.01  # in σ: a sample that lies closer to the mean stands for a missing configuration
# The ratios of the two spreads between which the jackknife stands. Smooth functions with errors of
# up to 20% stay inside.
_AGREEING = 0.5, 1.25
#: The share of the error from which a product of errors is counted. Below, it would add under 3%.
SECOND_ORDER_MATTERS = 0.25
_SETS_OF_RAYS = 4  # one set gives the size of a product of two Gaussians to 18%, and four to 9%


def samples_of(f: Function) -> xr.Variable:
    """Return the output's samples, centred on f(value), from which their mean differs a little."""
    if f.sampled is None:
        return f.value.variable
    deviations = _deviations(f)
    with np.errstate(invalid="ignore"):
        centred = f.value.values + deviations - deviations.mean(axis=0)
    return xr.Variable((sample_dim(f.sampled), *f.value.dims), centred)


def _deviations(f: Function) -> np.ndarray:
    """Return the output's deviations, as (sample, *points).

    Jackknife samples lie within σ/√n of the mean, so they miss a step that is one σ away, and take
    one among them for a steep slope. So f is also tried on samples that are stretched to the
    spread σ. Where that gives another error, those count.
    """
    deviations = [x.deviations for x in f.arguments]
    plain = f.change(deviations)
    if f.probes.is_bootstrap or f.samples < 2:
        return plain
    moving = np.hstack([x.reshape(f.samples, -1) for x in deviations if np.ndim(x)])
    ensembles = [slice(*rows) for rows in f.probes.ensembles]
    stretch = np.ones(f.samples)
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
    """Return the factor that takes each sample of one ensemble, (sample, point), to one σ.

    If a point's variance is spread over n samples, they are √n too close to its mean. Missing
    configurations or an outlier make n smaller; for Gaussian ones it is 3(Σd²)²/Σd⁴.
    """
    relative = np.nan_to_num(deviations / (np.abs(deviations).max(axis=0) + 1e-300))
    squares = relative**2 / (np.square(relative).sum(axis=0) + 1e-300)
    count = np.minimum(3 / (np.square(squares).sum(axis=0) + 1e-300), len(deviations) - 1)
    allowed = np.minimum(count, _FARTHEST**2 / np.maximum(squares, 1e-300))
    moves = squares * len(deviations) > _AT_REST**2
    return np.sqrt(np.where(moves, allowed, len(deviations) - 1).min(axis=1).clip(min=1))


def draws_of(f: Function) -> dict[str, Draws]:
    """Return the output's draws, on each line of the budget that an argument has."""
    lines = dict.fromkeys(line for x in f.arguments for line in x.draws)
    return {line: drawn_in_turns(f, line) for line in lines}


def shifts_of(f: Function, relabelled: Mapping[Unknown, Sequence[Function]]) -> Shifts:
    """Return the output's change under each unknown, at each node."""
    unknowns = dict.fromkeys(unknown for x in f.arguments for unknown in x.shifts)
    changes: dict[Unknown, np.ndarray] = {}
    for batch in f.batches([x for x in unknowns if x not in relabelled], NODES.size):
        at_nodes = f.change(_under(batch, f)).reshape(len(batch), NODES.size, *f.value.shape)
        changes |= dict(zip(batch, at_nodes, strict=True))
    for unknown, by_node in relabelled.items():
        moved = [x.value.values + y for x, y in zip(f.arguments, _under([unknown], f), strict=True)]
        outputs = [g.at([x[[node]] for x in moved])[0] for node, g in enumerate(by_node)]
        changes[unknown] = np.array(outputs) - f.value.values
    return Shifts({x: xr.Variable((NODE, *f.value.dims), _finite(changes[x])) for x in unknowns})


def _under(unknowns: Sequence[Unknown], f: Function) -> list[np.ndarray]:
    """Return each argument's changes, with a row for each node of each of these unknowns."""
    position, changes = {unknown: i for i, unknown in enumerate(unknowns)}, []
    for argument in f.arguments:
        change = np.zeros((len(unknowns), NODES.size, *argument.value.shape))
        for unknown in position.keys() & argument.shifts.keys():
            change[position[unknown]] = argument.shifts[unknown]
        changes.append(change.reshape(-1, *argument.value.shape))
    return changes


def _finite(change: np.ndarray) -> np.ndarray:
    """Let the other nodes stand for one that leaves the function's domain. The point is flagged."""
    finite = np.isfinite(change)
    present = np.maximum(np.tensordot(WEIGHTS, finite, 1), WEIGHTS.min())
    return np.where(finite, change, 0) / present**0.5


def flags_of(f: Function) -> xr.Variable:
    """Return the flags that the output inherits or earns, and warn of the latter."""
    value, from_nan = f.value.values, f.probes.uses_nan()
    singular = f.probes.singular & ~(from_nan & np.isnan(value))
    if singular.any():
        warn(
            f"At {singular.sum()} of {singular.size} points the errors of the arguments reach a "
            "singularity of the function, or leave its domain, so `error` means little there. "
            "Derive a quantity that stays finite, such as the inverse or the square."
        )
    if (from_nan & ~np.isnan(value)).any():
        warn(
            "The function passes over points that are NaN, as xarray's sums and means do, so its "
            "result lacks their share. Select the points that you mean, or mend those."
        )
    return xr.Variable(f.value.dims, f.probes.inherited_flags() | singular * Flag.SINGULAR.value)


def second_order(f: Function, first_order: np.ndarray) -> dict[str, Draws]:
    """Return the error that causes make only together, as x·y does at x = y = 0, where it matters.

    With the two halves A and B of a ray, that is I = δf(A + B) - δf(A) - δf(B). Two causes fall
    into different halves in every second ray, so its variance is 2⟨I²⟩. But it counts only as far
    as it widens δf: a function that saturates has an I that narrows it.
    """

    def changes(halves: list[np.ndarray], together: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            apart = f.change([x[0] for x in halves]) + f.change([x[1] for x in halves])
            usable = np.isfinite(together + apart) & ~f.probes.singular
        return np.moveaxis(np.where(usable, [together, apart], 0), 1, -1)

    least = SECOND_ORDER_MATTERS * first_order + 1e-12 * np.abs(f.value.values)
    sets = [changes(f.probes.halves, f.probes.along_rays)]
    shape = sets[0][0] - sets[0][1]
    if not (2 * rms(shape) > least).any():  # √2, and as much again for the noise of one set
        return {}
    for halves in (halves_of_rays(f, seed) for seed in range(1, _SETS_OF_RAYS)):
        sets.append(changes(halves, f.change([x.sum(axis=0) for x in halves])))
    together, apart = np.concatenate(sets, axis=-1)
    widening = np.sqrt(np.maximum(rms(together) - rms(apart), 0)) * np.sqrt(
        rms(together) + rms(apart)
    )
    size = np.sqrt(2) * np.minimum(rms(together - apart), widening)
    if not (matters := size > least).any():
        return {}
    values = shape * (matters * size / np.maximum(rms(shape), 1e-300))[..., None]
    # The rays tell the causes apart, so one source serves for all products.
    return {SECOND_ORDER: Draws.of_one_source(xr.Variable((*f.value.dims, DRAW), values), 1.0)}
