"""What an analysis hands over to be run: a grid of points for each of many cases."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Index = tuple[int, ...]
Region = Mapping[Hashable, slice]
#: One message for each cause of doubt.
Doubts = dict[Any, str]


class Stage(NamedTuple):
    """Work that is done once for all the blocks that give it the same identity."""

    identity: Hashable
    function: Callable[..., Any]


class Tasks(NamedTuple):
    """The work behind one block.

    `prepare` gets the case's data. `finish` gets its result, then those of `shared`, and
    returns the block of each variable, and its `doubts`.
    """

    prepare: Stage
    finish: Callable[..., dict[str, Any]]
    shared: tuple[Stage, ...] = ()


@dataclass(frozen=True)
class Job:
    data: Any  # NumPy or Dask
    data_cases: int  # so many of its first axes are the last of `cases`; a task gets the rest whole
    cases: dict[Hashable, int]
    grid: dict[Hashable, int]
    sizes: dict[Hashable, int]  # of the dimensions that are never cut
    variables: dict[str, tuple[Hashable, ...]]  # each with its dimensions before the cases'
    tasks: Callable[[Index, Region], Tasks]
    dtypes: dict[str, np.dtype] = field(default_factory=dict)  # float, unless named here
    cost: int = 1  # of a point, in units of the cheapest kind

    @property
    def all_sizes(self) -> dict[Hashable, int]:
        return self.sizes | self.grid | self.cases

    def dims(self, name: str) -> tuple[Hashable, ...]:
        return (*self.variables[name], *self.cases)

    def shape(self, name: str, region: Region | None = None) -> tuple[int, ...]:
        """Return the shape of a whole variable, or of its block in one case."""
        sizes = self.all_sizes
        if region is not None:
            sizes |= {dim: part.stop - part.start for dim, part in region.items()}
            sizes |= dict.fromkeys(self.cases, 1)
        return tuple(sizes[dim] for dim in self.dims(name))

    def dtype(self, name: str) -> np.dtype:
        return self.dtypes.get(name, np.dtype(float))

    @property
    def points(self) -> int:
        return int(np.prod([*self.grid.values(), *self.cases.values()], dtype=object))

    @property
    def bytes(self) -> float:
        return sum(
            self.dtype(name).itemsize * float(np.prod(self.shape(name), dtype=float))
            for name in self.variables
        )
