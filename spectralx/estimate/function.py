"""The user's function and its arguments, as a map between plain real arrays."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.correlators.model import SAMPLE_DIMS, sample_dim
from spectralx.errors import InputError
from spectralx.estimate.draws import DRAW, DRAWS, TERM
from spectralx.estimate.inputs import ROW, Uncertain
from spectralx.estimate.shifts import NODE, NODES, Shifts
from spectralx.execution.memory import require_memory
from spectralx.results.dataset import PARTS, TEXTS, in_parts
from spectralx.results.states import estimate_of
from spectralx.results.stored import Systematics

_COPIES = 6  # of the samples and the draws, which an evaluation holds at its peak
#: For each argument its change, as (row, *points), or 0.
Changes = Sequence[Any]


def in_memory(given: xr.Dataset) -> xr.Dataset:
    """A result as `derive` works on it: computed, with any `part` first."""
    result = estimate_of(given)
    _require_room(result["value"].size, result.sizes[sample_dim(result)], "arguments")
    result = result.compute().transpose("part", ..., missing_dims="ignore")
    if result.sizes.get("part") == 1:
        return result.isel(part=0)
    return result.sel(part=PARTS) if "part" in result.dims else result


def _require_room(points: int, samples: int, what: str) -> None:
    needed = _COPIES * 8.0 * points * (samples + DRAWS)
    require_memory(needed, f"The function's {what}", "Select fewer points first.")


class Terms(NamedTuple):
    """The draws of one line of the budget."""

    values: np.ndarray  # (*points, term, draw)
    source: np.ndarray  # (*points, term)


@dataclass(frozen=True)
class Argument:
    """A result or an input. Its points are in the order of `value`."""

    value: xr.DataArray
    error: np.ndarray
    shifts: dict[str, np.ndarray]  # each is (node, *points)
    draws: dict[str, Terms] = field(default_factory=dict)
    result: xr.Dataset | None = None  # None for an input
    energy_dims: tuple[Any, ...] | None = None  # if it holds states

    @classmethod
    def of_result(
        cls, result: xr.Dataset, systematics: Systematics, given: xr.Dataset
    ) -> "Argument":
        value = result["value"].drop_vars(TEXTS, errors="ignore")
        draws = {
            line: Terms(
                x.values.transpose(*value.dims, TERM, DRAW).values,
                x.source.transpose(*value.dims, TERM).values,
            )
            for line, x in systematics.draws.items()
        }
        energy_dims = given["energy"].dims if "energy" in given else None
        shifts = _at_nodes(systematics.shifts, value)
        return cls(value, result["error"].values, shifts, draws, result, energy_dims)

    @classmethod
    def of_input(cls, given: Uncertain) -> "Argument":
        return cls(given.value, given.error.values, _at_nodes(given.shifts, given.value))

    @cached_property
    def deviations(self) -> Any:
        """Of its samples, as (sample, *points). An input has none."""
        if self.result is None:
            return 0
        samples = self.result["samples"].transpose(sample_dim(self.result), *self.value.dims)
        return samples.values - self.value.values

    @property
    def flags(self) -> np.ndarray:
        if self.result is None:
            return np.zeros(self.value.shape, int)
        return self.result["flags"].values

    def terms(self, line: str) -> Terms:
        none = np.zeros((*self.value.shape, 1))
        return self.draws.get(
            line, Terms(np.broadcast_to(none[..., None], (*none.shape, DRAWS)), none)
        )

    @cached_property
    def nudge(self) -> np.ndarray:
        """A change of each point by about its error, which no function leaves unseen by chance."""
        size = self.error + 1e-9 * np.abs(self.value.values)
        return size * np.random.default_rng(0).uniform(0.5, 1, size.shape)

    def labelled(self, rows: np.ndarray) -> xr.DataArray | xr.Dataset:
        """As the function gets it."""
        labels = self.value
        if "part" in labels.dims:
            rows, labels = rows[:, 0] + 1j * rows[:, 1], labels.isel(part=0, drop=True)
        array = xr.DataArray(rows, labels.coords, (ROW, *labels.dims))
        if self.energy_dims is None:
            return array
        states = array.to_dataset("parameter")
        shared = {dim: 0 for dim in states.dims if dim not in (ROW, *self.energy_dims)}
        return states.assign(energy=states.variables["energy"].isel(shared))


def _at_nodes(shifts: Shifts, value: xr.DataArray) -> dict[str, np.ndarray]:
    sizes = {NODE: NODES.size, **value.sizes}
    return {name: change.set_dims(sizes).values for name, change in shifts.changes.items()}


@dataclass(frozen=True)
class Function:
    """Its output has the points of `value`, whose first dimension is `part` if it is complex."""

    function: Callable[..., Any]
    arguments: list[Argument]

    @property
    def results(self) -> list[xr.Dataset]:
        return [x.result for x in self.arguments if x.result is not None]

    @property
    def samples(self) -> int:
        return self.results[0].sizes[sample_dim(self.results[0])]

    @cached_property
    def value(self) -> xr.DataArray:
        _require_room(self._foreseen_points(), self.samples, "result")
        # Two rows, since a function may squeeze away a dimension of length one.
        value = self._labelled([np.stack([x.value.values] * 2) for x in self.arguments])[0]
        _require_room(value.size, self.samples, "result")
        return value

    def _foreseen_points(self) -> int:
        """Without any rows, a function shows the shape of its result and takes no memory."""
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # if it can do without
            empty = (x.labelled(np.zeros((0, *x.value.shape))) for x in self.arguments)
            return math.prod(n for dim, n in self.function(*empty).sizes.items() if dim != ROW)
        return 0

    def at(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """From (row, *points) for each argument."""
        rows = len(inputs[0])
        output = self._labelled([np.concatenate([x, x]) for x in inputs] if rows == 1 else inputs)
        if output.sizes != {ROW: max(rows, 2), **self.value.sizes}:
            raise InputError(
                "The shape of the function's result depends on the values that it gets. Select "
                "by labels, such as with .sel, and not by values."
            )
        return output.transpose(ROW, *self.value.dims).values[:rows]

    def change(self, shifts: Changes) -> np.ndarray:
        """f(value + shift) - f(value)"""
        rows = max(len(shift) for shift in shifts if np.ndim(shift))
        inputs = [
            x.value.values + (shift if np.ndim(shift) else np.zeros((rows, *x.value.shape)))
            for x, shift in zip(self.arguments, shifts, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            return self.at(inputs) - self.value.values

    def _labelled(self, inputs: Sequence[np.ndarray]) -> xr.DataArray:
        try:
            with np.errstate(all="ignore"):
                output = self.function(
                    *(x.labelled(rows) for x, rows in zip(self.arguments, inputs, strict=True))
                )
        except MemoryError:
            raise InputError(
                "The function runs out of memory, since it gets all samples at once. Select fewer "
                "points first, or use xr.dot in place of a product that is summed."
            ) from None
        self._check(output, len(inputs[0]))
        output = output.drop_vars(["part", ROW], errors="ignore")
        output = in_parts(output) if output.dtype.kind == "c" else output.astype(float)
        return output.transpose(ROW, "part", ..., missing_dims="ignore")

    def _check(self, output: Any, rows: int) -> None:
        if not isinstance(output, xr.DataArray) or output.dtype.kind not in "biufc":
            raise InputError(
                f"The function must return a DataArray of numbers, and not {_kind(output)}. "
                "Compute with xarray, and do not take .values, which loses the labels. Pass any "
                "gvar to `derive` as an argument."
            )
        if output.sizes.get(ROW) != rows:
            raise mixes_samples()
        if foreign := {"part", *SAMPLE_DIMS}.intersection(output.dims):
            raise InputError(
                f"The function's result has a dimension {foreign.pop()!r}. Return complex numbers "
                "for two parts, and pass all that has samples to `derive`, as a result."
            )
        labelled = {dim for x in self.arguments for dim in x.value.indexes}
        if lost := [dim for dim in output.dims if dim in labelled and dim not in output.coords]:
            raise InputError(f"The function has lost the labels of {lost[0]!r}. Assign them again.")
        if not output.size:
            raise InputError(
                "The function's result is empty. Its arguments may have no labels in common: "
                "compute them on one grid."
            )


def _kind(output: Any) -> str:
    return f"of {output.dtype}" if isinstance(output, xr.DataArray) else type(output).__name__


def mixes_samples() -> InputError:
    return InputError(
        f"The function mixes the samples, which it gets along the dimension {ROW!r}. Name the "
        'dimension in every reduction and selection: H.mean("E"), and not H.mean() or H[0].'
    )
