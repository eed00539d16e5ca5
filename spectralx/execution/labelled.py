"""Runs a function of plain arrays on labelled ones, lazily if any of them is lazy.

Inputs and outputs go by name. The function sees the dimensions that it needs *whole* as the last
axes of an array. All others are *points*: they broadcast, and Dask may cut them.
"""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr

from spectralx.errors import InputError, warn

Arrays = Mapping[str, np.ndarray]


class Whole(NamedTuple):
    """An input of which the function needs these dimensions whole."""

    variable: xr.Variable
    dims: Sequence[Hashable] = ()


class Output(NamedTuple):
    """The last axes of an output, with their sizes."""

    sizes: Mapping[Any, int] = {}
    dtype: Any = float


Inputs = Mapping[str, xr.Variable | Whole]


def blockwise(
    function: Callable[..., Arrays], inputs: Inputs, outputs: Mapping[str, Output]
) -> dict[str, xr.Variable]:
    """Apply a function that takes its inputs as keywords, and returns its outputs by name."""
    given = list(_as_whole(inputs).values())
    sizes = {dim: size for output in outputs.values() for dim, size in output.sizes.items()}
    variables = xr.apply_ufunc(
        _ByName(function, list(inputs), list(outputs)),
        *(x.chunk(dict.fromkeys(dims, -1)) if x.chunks else x for x, dims in given),
        input_core_dims=[x.dims for x in given],
        output_core_dims=[list(output.sizes) for output in outputs.values()],
        exclude_dims={dim for x in given for dim in x.dims},
        dask="parallelized",
        output_dtypes=[output.dtype for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
    )
    return dict(zip(outputs, variables if len(outputs) > 1 else [variables], strict=True))


def applied(
    function: Callable[..., Any], output: Output = Output(), /, **inputs: xr.Variable | Whole
) -> xr.Variable:
    """Apply a function that returns a single array, as `blockwise` does."""
    return blockwise(lambda **arrays: {"": function(**arrays)}, inputs, {"": output})[""]


def casewise(
    function: Callable[[dict[str, Any], Arrays], Arrays],
    settings: Inputs,
    inputs: Inputs,
    outputs: Mapping[str, Output],
) -> dict[str, xr.Variable]:
    """Call `function(settings, inputs)` once per *case*: all points with the same settings.

    The inputs come with one first axis for the case's points, and the outputs must have it too.
    """
    given = _as_whole({**settings, **inputs})
    axes = {name: len(x.dims) for name, x in given.items()}
    return blockwise(
        partial(_case_by_case, function, list(settings), axes, outputs), given, outputs
    )


def refused_where(wrong: xr.Variable, message: str) -> xr.Variable:
    """Return zeros, or refuse. Added to a lazy result, they refuse once it is computed."""

    def checked(wrong: np.ndarray) -> np.ndarray:
        if wrong.any():
            raise InputError(message)
        return np.zeros(wrong.shape)

    return applied(checked, wrong=wrong)


def warned_where(doubtful: Any, message: str) -> xr.Variable:
    """Return this mask, and warn if it is set anywhere. A lazy one warns once it is computed."""

    def checked(doubtful: np.ndarray) -> np.ndarray:
        if doubtful.any():
            warn(message)
        return doubtful

    return applied(checked, Output({}, bool), doubtful=doubtful)


def as_leaves(result: xr.Dataset) -> xr.Dataset:
    """Copy each lazy variable that feeds another, which `dask.compute(dataset)` would lose."""
    if (graph := result.__dask_graph__()) is None:
        return result
    feeding = set().union(*graph.dependencies.values())
    lazy = {name: x.variable for name, x in result.data_vars.items() if x.chunks}
    return result.assign(
        {
            name: x.copy(data=x.data.map_blocks(np.asarray, meta=np.empty((0,) * x.ndim, x.dtype)))
            for name, x in lazy.items()
            if x.data.name in feeding
        }
    )


def _as_whole(inputs: Inputs) -> dict[str, Whole]:
    return {name: x if isinstance(x, Whole) else Whole(x) for name, x in inputs.items()}


@dataclass(frozen=True)
class _ByName:
    """Calls a function of named arrays with positional ones. Any pickler can send it."""

    function: Callable[..., Arrays]
    inputs: list[str]
    outputs: list[str]

    # Dask joins the names of the tasks that it fuses, and cuts the whole at 115 letters. A long
    # name, such as the `repr` that it would take, pushes the token out: then one task may
    # replace another.
    __name__ = "step"

    def __call__(self, *arrays: Any) -> Any:
        given = zip(self.inputs, map(np.asarray, arrays), strict=True)
        named = self.function(**dict(given))
        return tuple(map(named.get, self.outputs)) if self.outputs[1:] else named[self.outputs[0]]

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickle takes no lambda and no local function, and the steps are full of them.
        return _unpickled, (cloudpickle.dumps((self.function, self.inputs, self.outputs)),)


def _unpickled(state: bytes) -> _ByName:
    return _ByName(*cloudpickle.loads(state))


def _case_by_case(
    function: Callable[[dict[str, Any], Arrays], Arrays],
    settings: list[str],
    whole_axes: dict[str, int],
    outputs: Mapping[str, Output],
    /,
    **arrays: np.ndarray,
) -> Arrays:
    outer = {name: x.shape[: x.ndim - whole_axes[name]] for name, x in arrays.items()}
    inner = {name: x.shape[len(outer[name]) :] for name, x in arrays.items()}
    points = np.broadcast_shapes(*outer.values())
    cases = np.broadcast_shapes((1,) * len(points), *(outer[name] for name in settings))
    arrays = {
        name: np.broadcast_to(x, (cases if name in settings else points) + inner[name])
        for name, x in arrays.items()
    }
    filled = {name: np.empty((*points, *x.sizes.values()), x.dtype) for name, x in outputs.items()}
    function = copy.copy(function)  # for this thread alone, so that it may keep a cache
    for case in np.ndindex(cases):
        its_points: Any = (
            *(i if n > 1 else slice(None) for i, n in zip(case, cases, strict=True)),
            ...,
        )
        at = {
            name: arrays[name][case] if inner[name] else arrays[name].item(case)
            for name in settings
        }
        inputs = {
            name: x[its_points].reshape(-1, *inner[name])
            for name, x in arrays.items()
            if name not in settings
        }
        for name, values in function(at, inputs).items():
            filled[name][its_points] = values.reshape(filled[name][its_points].shape)
    return filled
