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
from spectralx.estimate.shifts import NODE, NODES, SCALE, Shifts, Unknown, at_any_z
from spectralx.interfaces.dimensions import label_of
from spectralx.results.result import Result
from spectralx.results.variables import E_CHANGES

_TINY = 1e-7  # in σ: a change of a label that only a selection by it can feel
_SAME = 1e-6  # of the output: far more than such a change does to a continuous function
_ROUNDED = 1e-3  # a relative change of E that leaves it the same label
_RELABELLED = (
    "This result's E has an error, and has got new labels since. The function reads them, and they "
    "count as exact. If they move with E, as in other units, assign them inside the function."
)
_SELECTS = (
    KeyError,
    ValueError,
    AttributeError,
)  # from a selection whose label has moved


class MovingLabels:
    """A function, and how the labels of its arguments move under each unknown."""

    def __init__(self, f: Function, given: Sequence[Any]) -> None:
        self._f = f
        self._powers = [_powers(x, y) for x, y in zip(f.arguments, given, strict=True)]
        self._of_E = list(map(_changes_of_E, given))
        self._scales = [x for y in f.arguments for x in y.shifts if x.line == SCALE]
        relabelled = list(map(_is_relabelled, given))
        if any(x and y for x, y in zip(relabelled, self._of_E, strict=True)):
            if self._reads_labels(self._unknowns_of_E, ["E"]):
                warn(_RELABELLED)
            self._of_E = [{} if x else y for x, y in zip(relabelled, self._of_E, strict=True)]

    @property
    def _unknowns_of_E(self) -> list[Unknown]:
        return list(dict.fromkeys(unknown for changes in self._of_E for unknown in changes))

    def functions_at_nodes(self) -> dict[Unknown, list[Function]]:
        """Return the function at each node of each unknown that moves a label which it reads."""
        of_scale = sorted({name for powers in self._powers for name in powers})
        moved_by = dict.fromkeys(self._scales, of_scale) | {x: ["E"] for x in self._unknowns_of_E}
        if not self._reads_labels(moved_by, {x for names in moved_by.values() for x in names}):
            return {}
        at_nodes = {}
        for unknown, names in moved_by.items():
            moving = [name for name in names if self._stays({unknown: _TINY}, [name], _SAME)]
            if fixed := [name for name in names if name not in moving]:
                cause = "the scale" if unknown in self._scales else repr(unknown.line)
                warn(
                    f"The function selects or aligns by `{fixed[0]}`, so that stays fixed for the "
                    f"error of {cause}. If it also computes with `{fixed[0]}`, select outside of "
                    "the function."
                )
            at_nodes[unknown] = [self._at({unknown: z}, moving) for z in NODES]
        return at_nodes

    def with_changes_of_E(self, labels: xr.Dataset) -> xr.Dataset:
        """Note how the output's own E moves. After `interp`, for example, it does not."""
        changes: dict[Unknown, xr.Variable] = {}
        for unknown in self._unknowns_of_E if "E" in labels.coords else ():
            try:
                at_nodes = (self._at({unknown: z}, ["E"]) for z in NODES)
                moved = [label_of(_under(unknown, *x).value, "E") for x in enumerate(at_nodes)]
                change = xr.Variable.concat(moved, NODE) - label_of(labels, "E")
            except _SELECTS:
                return labels  # with what xarray has selected
            changes |= {unknown: change} if change.any() else {}
        labels = labels.drop_vars(E_CHANGES, errors="ignore")
        return labels.assign_coords({E_CHANGES: Shifts(changes).as_texts()}) if changes else labels

    def _reads_labels(self, unknowns: Collection[Unknown], names: Collection[str]) -> bool:
        """Return whether the output feels them, by one trial with another z for each unknown."""
        z = np.linspace(NODES[-1], NODES[-1] + 1, len(unknowns))
        return bool(unknowns) and not self._stays(dict(zip(unknowns, z, strict=True)), names, 0)

    def _at(self, z: Mapping[Unknown, float], moving: Collection[str]) -> Function:
        """Return the function with these labels moved to where they are at z."""
        growths = {
            a: 1 + z[x] * error / a for x in z if x in self._scales for a, error in [x.numbers]
        }
        arguments = []
        for argument, powers, changes in zip(
            self._f.arguments, self._powers, self._of_E, strict=True
        ):
            chosen = {name: x for name, x in powers.items() if name in moving}
            argument = _grown(growths, argument, chosen)
            steps = [at_any_z(x, z[k]) for k, x in changes.items() if k in z and "E" in moving]
            arguments.append(_with_E_moved(argument, sum(steps)) if steps else argument)
        return Function(self._f.function, arguments)

    def _stays(self, z: Mapping[Unknown, float], moving: Collection[str], tolerance: float) -> bool:
        """Return whether the output stays as it is when the unknowns are at ±z."""
        try:
            moved = [self._at({k: sign * x for k, x in z.items()}, moving) for sign in (-1, 1)]
            outputs, value = [g.value.values for g in moved], self._f.value.values
        except _SELECTS:
            return False
        least = tolerance * np.nanmax(np.abs(value), initial=0)
        return all(
            x.shape == value.shape and np.allclose(x, value, tolerance, least, True)
            for x in outputs
        )


def _changes_of_E(given: Any) -> Mapping[Unknown, xr.Variable]:
    """Return how an argument's E moves under each of its unknowns."""
    has_E = isinstance(given, Result) and "E" in given.points.coords
    return given.changes_of_E.changes if has_E else {}


def _is_relabelled(given: Any) -> bool:
    """Return whether an E that has an error is no longer the one that its points were made with."""
    if not _changes_of_E(given):
        return False
    return bool((abs(given.grid["E"] - given.label("E")) > _ROUNDED * abs(given.grid["E"])).any())


def _under(unknown: Unknown, node: int, f: Function) -> Function:
    """Return the function with its arguments' values at one node of an unknown."""
    arguments = [
        replace(x, value=x.value.copy(data=x.value.values + x.shifts[unknown][node]))
        if unknown in x.shifts
        else x
        for x in f.arguments
    ]
    return Function(f.function, arguments)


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
