"""The user's function and its arguments, as a map between plain real arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import SAMPLE_DIMS, sample_dim
from spectralx.errors import InputError
from spectralx.execution.memory import require_memory
from spectralx.results.dataset import PARTS, TEXTS, as_estimate, in_parts
from spectralx.uncertainty.draws import DRAW, DRAWS, TERM
from spectralx.uncertainty.residuals import draws_of

ROW = "derive_sample"  # the dimension that the function must leave alone
_COPIES = 6  # of the samples and the draws, which an evaluation holds at its peak
#: For each argument its change, as (row, *points), or 0.
Shifts = Sequence[Any]


@dataclass(frozen=True)
class Argument:
    """One result. Its points are in the order of `value`, whose first dimension is any `part`."""

    result: xr.Dataset
    value: xr.DataArray
    deviations: np.ndarray  # (sample, *points)
    draws: np.ndarray  # (*points, term, draw)
    source: np.ndarray  # (*points, term)
    energy_dims: tuple[Any, ...] | None  # if it holds states

    @classmethod
    def of(cls, given: Any) -> "Argument":
        if not isinstance(given, xr.Dataset):
            raise InputError(
                f"`derive` takes results, not a {type(given).__name__}. Pass the whole Dataset, "
                "and put any constant inside the function."
            )
        result = as_estimate(given).drop_vars(TEXTS, errors="ignore")
        dim = sample_dim(result)
        needed = _COPIES * 8.0 * result["value"].size * (result.sizes[dim] + DRAWS)
        require_memory(needed, "The function's arguments", "Select fewer points first.")
        result = result.compute().transpose("part", ..., missing_dims="ignore")
        if result.sizes.get("part") == 1:
            result = result.isel(part=0)
        elif "part" in result.dims:
            result = result.sel(part=PARTS)
        value, draws = result["value"], draws_of(result)
        return cls(
            result,
            value,
            result["samples"].transpose(dim, *value.dims).values - value.values,
            draws.values.transpose(*value.dims, TERM, DRAW).values,
            draws.source.transpose(*value.dims, TERM).values,
            given["energy"].dims if "energy" in given else None,
        )

    @cached_property
    def nudge(self) -> np.ndarray:
        """A change of each point by about its error, which no function leaves unseen by chance."""
        size = self.result["error"].values + 1e-9 * np.abs(self.value.values)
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


@dataclass(frozen=True)
class Function:
    """Its output has the points of `value`, whose first dimension is `part` if it is complex."""

    function: Callable[..., Any]
    arguments: list[Argument]

    @cached_property
    def value(self) -> xr.DataArray:
        # Two rows, since a function may squeeze away a dimension of length one.
        return self._labelled([np.stack([x.value.values] * 2) for x in self.arguments])[0]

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

    def change(self, shifts: Shifts) -> np.ndarray:
        """f(value + shift) - f(value)"""
        rows = max(len(shift) for shift in shifts if np.ndim(shift))
        inputs = [
            x.value.values + (shift if np.ndim(shift) else np.zeros((rows, *x.value.shape)))
            for x, shift in zip(self.arguments, shifts, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            return self.at(inputs) - self.value.values

    def _labelled(self, inputs: Sequence[np.ndarray]) -> xr.DataArray:
        with np.errstate(all="ignore"):
            output = self.function(
                *(x.labelled(rows) for x, rows in zip(self.arguments, inputs, strict=True))
            )
        self._check(output, len(inputs[0]))
        output = output.drop_vars(["part", ROW], errors="ignore")
        output = in_parts(output) if output.dtype.kind == "c" else output.astype(float)
        return output.transpose(ROW, "part", ..., missing_dims="ignore")

    def _check(self, output: Any, rows: int) -> None:
        if not isinstance(output, xr.DataArray) or output.dtype.kind not in "biufc":
            raise InputError(
                f"The function must return a DataArray of numbers, and not {_kind(output)}. "
                "Compute with xarray, and do not take .values, which loses the labels."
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
