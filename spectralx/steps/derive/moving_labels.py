"""A function may read `a`, or `k` and `threshold` in GeV. Those labels move with the scale.

An `E` with an error moves with its own unknowns.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import powers_of_spacing, with_larger_spacing
from spectralx.errors import warn
from spectralx.estimate.function import Argument, Function
from spectralx.estimate.segments import SAME_SPACING
from spectralx.estimate.shifts import NODES, SCALE, Shifts, Unknown, at_any_z
from spectralx.interfaces.dimensions import label_of
from spectralx.results.result import Result
from spectralx.results.variables import E_CHANGES

_TINY = 1e-7  # in σ: a change of a label that only a selection by it can feel
_SAME = 1e-6  # of the output: far more than such a change does to a continuous function


def with_moving_labels(f: Function, given: Sequence[Any]) -> dict[Unknown, list[Function]]:
    """Return the function at each node of each unknown that moves a label which it reads."""
    powers = [_powers(argument, x) for argument, x in zip(f.arguments, given, strict=True)]
    of_E = [_changes_of_E(argument) for argument in f.arguments]
    scales = [x for y in f.arguments for x in y.shifts if x.line == SCALE]
    moved_by = {unknown: sorted({name for x in powers for name in x}) for unknown in scales}
    moved_by |= {unknown: ["E"] for changes in of_E for unknown in changes}

    def relabelled(z: Mapping[Unknown, float], moving: Collection[str]) -> Function:
        growths = {a: 1 + z[x] * error / a for x in z if x in scales for a, error in [x.numbers]}
        arguments = []
        for argument, its_powers, changes in zip(f.arguments, powers, of_E, strict=True):
            chosen = {name: x for name, x in its_powers.items() if name in moving}
            argument = _grown(growths, argument, chosen)
            steps = [at_any_z(x, z[k]) for k, x in changes.items() if k in z and "E" in moving]
            arguments.append(_with_E_moved(argument, sum(steps)) if steps else argument)
        return Function(f.function, arguments)

    def stays(z: Mapping[Unknown, float], moving: Collection[str], tolerance: float) -> bool:
        """Return whether the output stays as it is when the unknowns are at ±z."""
        try:
            moved = [relabelled({k: sign * x for k, x in z.items()}, moving) for sign in (-1, 1)]
            outputs, value = [g.value.values for g in moved], f.value.values
        except (KeyError, ValueError, AttributeError):
            return False
        least = tolerance * np.nanmax(np.abs(value), initial=0)
        return all(
            x.shape == value.shape and np.allclose(x, value, tolerance, least, True)
            for x in outputs
        )

    # Most functions read none, which one trial shows. Each unknown has another size in it.
    trial = dict(zip(moved_by, np.linspace(NODES[-1], NODES[-1] + 1, len(moved_by)), strict=True))
    if not moved_by or stays(trial, {name for names in moved_by.values() for name in names}, 0):
        return {}
    at_nodes = {}
    for unknown, names in moved_by.items():
        moving = [name for name in names if stays({unknown: _TINY}, [name], _SAME)]
        if fixed := [name for name in names if name not in moving]:
            cause = "the scale" if unknown in scales else repr(unknown.line)
            warn(
                f"The function selects or aligns by `{fixed[0]}`, so that stays fixed for the "
                f"error of {cause}. If it also computes with `{fixed[0]}`, select outside of the "
                "function."
            )
        at_nodes[unknown] = [relabelled({unknown: z}, moving) for z in NODES]
    return at_nodes


def _changes_of_E(argument: Argument) -> Mapping[Unknown, xr.Variable]:
    """Return how an argument's E moves under each of its unknowns."""
    has_E = "E" in argument.value.coords
    return Shifts.from_texts(label_of(argument.value, E_CHANGES, "")).changes if has_E else {}


def _with_E_moved(argument: Argument, step: Any) -> Argument:
    E = label_of(argument.value, "E")
    moved = E + step
    moved.attrs = E.attrs
    return replace(argument, value=argument.value.assign_coords(E=moved))


def _powers(argument: Argument, given: Any) -> dict[str, int]:
    """Return the labels of one argument that move, each with its power of `a`."""
    axes = given.quantity.in_lattice_units if isinstance(given, Result) else None
    powers = powers_of_spacing(argument.estimate.labels) | dict.fromkeys((axes or "").split(), -1)
    return {name: power for name, power in powers.items() if name in argument.value.coords}


def _grown(growths: Mapping[float, float], argument: Argument, powers: dict[str, int]) -> Argument:
    """Move the labels of an argument, whose spacings grow by these factors."""
    a = label_of(argument.value, "a")
    is_spacing = np.isclose(a.values[..., None], list(growths), rtol=SAME_SPACING)
    factor = a.copy(data=np.where(is_spacing, list(growths.values()), 1.0).prod(axis=-1))
    return replace(argument, value=with_larger_spacing(argument.value, factor, powers))
