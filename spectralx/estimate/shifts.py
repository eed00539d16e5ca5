"""The errors that are one random number each, such as that of an input or of a lattice spacing.

Each has a name, and one name is one unit Gaussian z wherever it occurs. A result holds its change
at four values of z. Unlike a derivative, those go through any function, and their weighted mean
square is the variance, exactly so up to z³.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss

from spectralx.execution.labelled import Whole, applied

SHIFTS, NAME, NODE = "syst_shifts", "syst_shift", "syst_node"
NODES, _weights = hermegauss(4)
WEIGHTS = _weights / _weights.sum()
#: A name is its line in the budget, then this, and then what tells it from that line's others.
SEPARATOR = " // "
SCALE, NORMALISATION, VOLUME = "scale", "normalisation", "volume"


@dataclass(frozen=True)
class Shifts:
    changes: Mapping[str, xr.Variable] = field(default_factory=dict)  # each is (..., NODE)

    @classmethod
    def linear(cls, slopes: Mapping[str, xr.Variable]) -> "Shifts":
        """From the change at z = 1."""
        return cls({name: slope * xr.Variable(NODE, NODES) for name, slope in slopes.items()})

    @classmethod
    def unstacked(cls, stacked: xr.Variable, names: Iterable[str]) -> "Shifts":
        return cls({str(name): stacked.isel({NAME: i}) for i, name in enumerate(names)})

    def stacked(self, sizes: Mapping[Any, int]) -> xr.Variable:
        """As (*points, NAME, NODE), for points of these sizes."""
        each = [x.set_dims({**sizes, NAME: 1, NODE: NODES.size}) for x in self.changes.values()]
        return xr.Variable.concat(each, NAME)

    def __bool__(self) -> bool:
        return bool(self.changes)

    def __add__(self, other: "Shifts") -> "Shifts":
        total = dict(self.changes)
        for name, change in other.changes.items():
            total[name] = total[name] + change if name in total else change
        return Shifts(total)

    def __mul__(self, factor: Any) -> "Shifts":
        return self.mapped(lambda change: change * factor)

    def compounded(self, other: "Shifts") -> "Shifts":
        """Of relative changes: those of the product, (1 + x)(1 + y) - 1."""
        both = {
            name: x * other.changes[name]
            for name, x in self.changes.items()
            if name in other.changes
        }
        return self + other + Shifts(both)

    def mapped(self, function: Callable[[xr.Variable], Any]) -> "Shifts":
        return Shifts({name: function(change) for name, change in self.changes.items()})

    def on_lines(self, *lines: str) -> "Shifts":
        return Shifts({name: x for name, x in self.changes.items() if line_of(name) in lines})

    def without_line(self, line: str) -> "Shifts":
        return Shifts({name: x for name, x in self.changes.items() if line_of(name) != line})

    @property
    def slopes(self) -> dict[str, xr.Variable]:
        """The linear part of each change, ⟨z·change⟩."""
        moment = xr.Variable(NODE, WEIGHTS * NODES)
        return {name: (x * moment).sum(NODE, skipna=False) for name, x in self.changes.items()}

    @property
    def lines(self) -> dict[str, xr.Variable]:
        """The error on each line of the budget.

        The spacings of several ensembles share their physical input to an unknown degree. So the
        scale's is the larger of what independent and fully correlated spacings would give.
        """
        by_line = defaultdict(list)
        for name, change in self.changes.items():
            by_line[line_of(name)].append(change)
        errors: dict[str, Any] = {
            line: in_quadrature(map(size_of, changes)) for line, changes in by_line.items()
        }
        if len(scales := by_line.get(SCALE, [])) > 1:
            errors[SCALE] = np.maximum(errors[SCALE], size_of(sum(scales[1:], scales[0])))
        return errors


def named(line: str, detail: Any) -> str:
    return f"{line}{SEPARATOR}{detail}"


def line_of(name: str) -> str:
    return name.partition(SEPARATOR)[0]


def size_of(change: xr.Variable) -> xr.Variable:
    """√⟨change²⟩, without any square leaving float64's range."""
    return applied(
        lambda change: np.hypot.reduce(change * np.sqrt(WEIGHTS), axis=-1),
        change=Whole(change, [NODE]),
    )


def in_quadrature(errors: Iterable[Any]) -> Any:
    errors = list(errors)
    return reduce(np.hypot, errors) if errors else xr.Variable((), 0.0)


def by_label(slope: xr.Variable, names: xr.Variable) -> Shifts:
    """One shift for each distinct name, which moves only the points that have that name."""
    distinct = np.unique(names.values.astype(str)).tolist()
    return Shifts.linear({name: slope * (names == name) for name in distinct if name})
