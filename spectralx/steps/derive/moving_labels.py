"""A function may read `a`, or `k` and `threshold` in GeV. Those labels move with the scale."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spectralx.correlators.lattice_errors import powers_of_spacing, with_larger_spacing
from spectralx.errors import warn
from spectralx.estimate.function import Argument, Function
from spectralx.estimate.segments import SAME_SPACING
from spectralx.estimate.shifts import NODES, SCALE, Unknown
from spectralx.interfaces.dimensions import label_of
from spectralx.results.result import Result

_TINY = 1e-9  # a change of a label that only a selection by it can feel
_SAME = 1e-6  # of the output: far more than such a change does to a continuous function


def with_moving_labels(f: Function, given: Sequence[Any]) -> dict[Unknown, list[Function]]:
    """Return the function at each node of each spacing's unknown, if it reads such labels."""
    scales = list(dict.fromkeys(x for y in f.arguments for x in y.shifts if x.line == SCALE))
    powers = [_powers(argument, x) for argument, x in zip(f.arguments, given, strict=True)]
    names = list(dict.fromkeys(name for of_argument in powers for name in of_argument))

    def relabelled(growths: Mapping[float, float], moving: Sequence[str]) -> Function:
        chosen = ({name: x[name] for name in moving if name in x} for x in powers)
        return Function(f.function, list(map(partial(_grown, growths), f.arguments, chosen)))

    def stays(growth: Mapping[float, float], moving: Sequence[str], tolerance: float) -> bool:
        """Return whether the output stays as it is when spacings change by ± these shares."""
        try:
            moved = [relabelled({a: 1 + z * x for a, x in growth.items()}, moving) for z in (-1, 1)]
            outputs, value = [g.value.values for g in moved], f.value.values
        except (KeyError, ValueError):
            return False
        least = tolerance * np.nanmax(np.abs(value), initial=0)
        return all(
            x.shape == value.shape and np.allclose(x, value, tolerance, least, True)
            for x in outputs
        )

    # Most functions read none, which one trial shows. Each spacing moves by another share in it.
    spacings = {x.numbers[0]: x.numbers[1] for x in scales}
    shares = np.linspace(NODES[-1], NODES[-1] + 1, len(spacings))
    growths = {a: x * error / a for x, (a, error) in zip(shares, spacings.items(), strict=True)}
    if not scales or stays(growths, names, 0):
        return {}
    at_nodes = {}
    for unknown in scales:
        a, a_error = unknown.numbers
        moving = [name for name in names if stays({a: _TINY}, [name], _SAME)]
        if fixed := [name for name in names if name not in moving]:
            warn(
                f"The function selects or aligns by `{fixed[0]}`, so that stays fixed for the "
                f"error of the scale. If it also computes with `{fixed[0]}`, select outside of the "
                "function."
            )
        at_nodes[unknown] = [relabelled({a: 1 + z * a_error / a}, moving) for z in NODES]
    return at_nodes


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
