"""A function and its arguments, as a map between plain arrays.

The function gets labelled arrays with one more dimension, `GUESS`. Each row is one guess at the
arguments: a sample, a draw, or the value under one unknown. So one call serves many guesses.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate import origin
from spectralx.estimate.draws import DRAW, TERM
from spectralx.estimate.probes import Probes
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import NODE, Unknown
from spectralx.execution.memory import require_memory
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.solver.white_noise import DRAWS

if TYPE_CHECKING:
    from spectralx.estimate.estimate import Estimate

GUESS = "derive_sample"
_COPIES = 6  # of the samples and the draws, which an evaluation holds at its peak
_NUMBERS_AT_ONCE = 2**22  # in one call: enough to outweigh xarray's overhead, and only 32 MB
#: For each argument its change, as (row, *points), or 0.
Changes = Sequence[Any]


def require_room(points: int, samples: int, what: str) -> None:
    """Refuse a function whose arguments or result would not fit into memory."""
    needed = _COPIES * 8.0 * points * (samples + DRAWS)
    require_memory(needed, f"The function's {what}", "Select fewer points first.")


class PlainDraws(NamedTuple):
    """The draws of one line of the budget."""

    values: np.ndarray  # (*points, term, draw)
    source: np.ndarray  # (*points, term)


@dataclass(frozen=True)
class Argument:
    """An estimate as plain arrays, whose points are in the order of `value`."""

    estimate: "Estimate"
    value: xr.DataArray

    def plain(self, numbers: xr.Variable, *first: Hashable) -> np.ndarray:
        """Return numbers of the points as an array, with any `first` dimensions in front."""
        return numbers.set_dims(
            {dim: numbers.sizes[dim] for dim in first} | {**self.value.sizes}
        ).values

    @cached_property
    def deviations(self) -> Any:
        """The samples less the value, as (sample, *points); or 0 for an input."""
        if not self.estimate.is_sampled:
            return 0
        samples = self.estimate.samples
        return self.plain(samples, sample_dim(samples)) - self.value.values

    @cached_property
    def shifts(self) -> dict[Unknown, np.ndarray]:
        """The change under each unknown, as (node, *points)."""
        return {k: self.plain(x, NODE) for k, x in self.estimate.shifts.by_unknown.items()}

    @cached_property
    def draws(self) -> dict[str, PlainDraws]:
        return {
            line: PlainDraws(
                np.moveaxis(self.plain(x.values, TERM, DRAW), (0, 1), (-2, -1)),
                np.moveaxis(self.plain(x.source, TERM), 0, -1),
            )
            for line, x in self.estimate.draws.items()
        }

    @cached_property
    def nudge(self) -> np.ndarray:
        """A change of each point by about its error, which no function leaves unseen by chance."""
        size = self.plain(self.estimate.error) + 1e-9 * np.abs(self.value.values)
        return size * np.random.default_rng(0).uniform(0.5, 1, size.shape)

    def labelled(self, rows: np.ndarray) -> xr.DataArray:
        return xr.DataArray(rows, self.value.coords, (GUESS, *self.value.dims))


@dataclass(frozen=True)
class Function:
    """A function of real DataArrays, bound to its arguments. `value` has its output's points."""

    function: Callable[..., Any]
    arguments: list[Argument]

    @classmethod
    def of(cls, function: Callable[..., Any], estimates: Sequence["Estimate"]) -> "Function":
        """Bind a function to estimates in memory, on samples that it may combine."""

        def bound(also_within: bool) -> Function:
            arguments = _on_common_samples(estimates, also_within)
            return cls(function, [Argument(x, x.labelled(x.value)) for x in arguments])

        plain = bound(also_within=False)
        if plain.probes.mixes_rows():
            raise _mixes_samples()
        return bound(also_within=True) if plain.probes.combines_origins() else plain

    @cached_property
    def probes(self) -> Probes:
        return Probes(self)

    @cached_property
    def sampled(self) -> xr.DataArray | None:
        """The samples of the first argument that has any. Those of the others correspond."""
        estimates = (x.estimate for x in self.arguments if x.estimate.is_sampled)
        return next((x.labelled(x.samples) for x in estimates), None)

    @property
    def samples(self) -> int:
        return 0 if self.sampled is None else self.sampled.sizes[sample_dim(self.sampled)]

    @cached_property
    def value(self) -> xr.DataArray:
        require_room(self._foreseen_points(), self.samples, "result")
        # Two rows, since a function may squeeze away a dimension of length one.
        value = self._called([np.stack([x.value.values] * 2) for x in self.arguments])[0]
        require_room(value.size, self.samples, "result")
        return value

    @property
    def labels(self) -> xr.Dataset:
        """The coordinates that the function has kept, and those that describe the samples."""
        labels = self.value.coords.to_dataset()
        if self.sampled is None:
            return labels
        given, dim = self.sampled.coords.variables, sample_dim(self.sampled)
        labels = labels.assign_coords(
            {
                name: x
                for name, x in given.items()
                if name not in labels.coords
                and (x.dims == (dim,) or (name in origin.OF_SAMPLES and not x.ndim))
            }
        )
        # A fact that a selection has dropped is no sign of a mix, so its witness must go too.
        lost = [x for fact, x in origin.WITNESSES.items() if fact in given.keys() - labels.coords]
        return labels.drop_vars(lost, errors="ignore")

    def at(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Evaluate the function, from (row, *points) for each argument."""
        rows, points = len(inputs[0]), self.value.sizes  # which refuses too large a result
        output = self._called([np.concatenate([x, x]) for x in inputs] if rows == 1 else inputs)
        if output.sizes != {GUESS: max(rows, 2), **points}:
            raise InputError(
                "The shape of the function's result depends on the values that it gets. Select "
                "by labels, such as with .sel, and not by values."
            )
        return output.transpose(GUESS, *self.value.dims).values[:rows]

    def change(self, changes: Changes) -> np.ndarray:
        """Return f(value + change) - f(value), as (row, *points)."""
        rows = max(len(change) for change in changes if np.ndim(change))
        inputs = [
            x.value.values + (change if np.ndim(change) else np.zeros((rows, *x.value.shape)))
            for x, change in zip(self.arguments, changes, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            return self.at(inputs) - self.value.values

    def batches(self, trials: Sequence[Any], rows: int) -> Iterator[Sequence[Any]]:
        """Group trials that take so many rows each, so that one call can evaluate a group."""
        numbers = rows * (self.value.size + sum(x.value.size for x in self.arguments))
        step = max(1, _NUMBERS_AT_ONCE // numbers)
        return (trials[start : start + step] for start in range(0, len(trials), step))

    def _foreseen_points(self) -> int:
        """Count the result's points by a call with no rows, which takes no memory."""
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # if it can do without
            empty = (x.labelled(np.zeros((0, *x.value.shape))) for x in self.arguments)
            return math.prod(n for dim, n in self.function(*empty).sizes.items() if dim != GUESS)
        return 0

    def _called(self, inputs: Sequence[np.ndarray]) -> xr.DataArray:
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
        output = output.drop_vars(GUESS, errors="ignore").astype(float, copy=False)
        return output.transpose(GUESS, "part", ..., missing_dims="ignore")

    def _check(self, output: Any, rows: int) -> None:
        is_array = isinstance(output, xr.DataArray)
        if not is_array or output.dtype.kind not in "biuf":
            returned = f"of {output.dtype}" if is_array else type(output).__name__
            raise InputError(
                f"The function must return a DataArray of numbers, and not {returned}. "
                "Compute with xarray, and do not take .values, which loses the labels. Pass any "
                "gvar to `derive` as an argument."
            )
        if output.sizes.get(GUESS) != rows:
            raise _mixes_samples()
        if foreign := {*SAMPLE_DIMS}.intersection(output.dims):
            raise InputError(
                f"The function's result has a dimension {foreign.pop()!r}. Pass all that has "
                "samples to `derive`, as a result: sx.result makes one of your own samples."
            )
        labelled = {dim for x in self.arguments for dim in x.value.indexes}
        if lost := [dim for dim in output.dims if dim in labelled and dim not in output.coords]:
            raise InputError(f"The function has lost the labels of {lost[0]!r}. Assign them again.")
        if not output.size:
            raise InputError(
                "The function's result is empty. Its arguments may have no labels in common: "
                "compute them on one grid."
            )


def _on_common_samples(estimates: Sequence["Estimate"], also_within: bool) -> list["Estimate"]:
    positions, moved = [i for i, x in enumerate(estimates) if x.is_sampled], list(estimates)
    common = CommonSamples.of([moved[i].labelled(moved[i].samples) for i in positions], also_within)
    for member, i in enumerate(positions):
        samples = common.summed({member: moved[i].samples})
        moved[i] = replace(moved[i], labels=common.relabelled(moved[i].labels), samples=samples)
    return moved


def _mixes_samples() -> InputError:
    return InputError(
        f"The function mixes the samples, which it gets along the dimension {GUESS!r}. Name the "
        'dimension in every reduction and selection: H.mean("E"), and not H.mean() or H[0].'
    )
