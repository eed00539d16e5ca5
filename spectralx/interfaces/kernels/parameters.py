"""The parameters of a kernel or a weight: those that it takes from coordinates, and its own."""

import copy
import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.kernels.base import FunctionKernel, Kernel
from spectralx.interfaces.units import has_units, in_units_of, to_lattice

_ENERGIES = ("k", "threshold")  # the coordinates that are energies without saying so


def named_by(function: Callable[..., Any], fixed: int) -> list[str]:
    """List the parameters after the first `fixed`, less those with a default, as pluggy does."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # as for a ufunc
        return []
    positional = [x for x in parameters if x.kind < x.VAR_POSITIONAL][fixed:]
    by_keyword = [x for x in parameters if x.kind is x.KEYWORD_ONLY]
    return [x.name for x in positional + by_keyword if x.default is x.empty]


def given_to(function: Callable[..., Any], fixed: int, arguments: Mapping[str, Any]) -> Any:
    """Bind to a function those of the arguments that it names."""
    wanted = {name: arguments[name] for name in named_by(function, fixed) if name in arguments}
    return partial(function, **wanted) if wanted else function


def function_of(plugin: Any) -> Any:
    """Return what the user wrote: the function inside a `FunctionKernel`, or else the plugin."""
    return plugin.function if isinstance(plugin, FunctionKernel) else plugin


def bound_arguments(kernel: Kernel, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
    """Return the coordinates that a kernel names, with energies in lattice units."""
    arguments = {}
    for name in named_by(function_of(kernel), 3):  # after omega, E and eps
        value = coordinate(data, name, getattr(kernel, "name", "kernel"))
        is_energy = name in _ENERGIES or value.attrs.get("units") == "GeV"
        converted = is_energy and value.dtype.kind in "iuf"
        arguments[name] = value * to_lattice(data) if converted else value
    return arguments


def coordinate(data: xr.DataArray | xr.Dataset, name: str, wanted_by: str) -> xr.Variable:
    """Return the coordinate that a parameter names. It may not vary along t or the samples."""
    usable = [x for x in {*data.coords, *data.dims} if not {"t", *SAMPLE_DIMS} & {*data[x].dims}]
    if name not in usable:
        raise InputError(
            f"{wanted_by!r} has a parameter {name!r}, but there is no such coordinate. There are: "
            f"{', '.join(sorted(map(str, usable))) or 'none'}. Assign it, or give the parameter "
            "a default."
        )
    value = data[name].variable.to_base_variable()
    return (
        in_units_of(data, value, f"`{name}`") if name in _ENERGIES and has_units(value) else value
    )


def own_parameters(plugin: Any) -> dict[str, Any]:
    """Return the plain attributes of an instance, or the defaults of a function."""
    plugin = function_of(plugin)
    if inspect.isfunction(plugin) or isinstance(plugin, partial):
        parameters = inspect.signature(plugin).parameters.values()
        candidates = {x.name: x.default for x in parameters}
    else:
        candidates = getattr(plugin, "__dict__", {})
    return {
        name: np.asarray(value).item()
        for name, value in candidates.items()
        if isinstance(value, int | float | str | np.number)
        and not (name.startswith("_") or name == "name" or np.iscomplexobj(value))
    }


def recorded(plugin: Any) -> str | None:
    """Return a plugin's own parameters as JSON, or None if it has none."""
    parameters = own_parameters(plugin)
    return json.dumps(parameters, sort_keys=True) if parameters else None


def with_parameters(plugin: Any, parameters: Mapping[str, Any]) -> Any:
    """Return a plugin like this one, with other values of its own parameters."""
    present = own_parameters(plugin)
    if unknown := parameters.keys() - present.keys():
        raise InputError(
            f"{plugin.name!r} has no parameter {min(unknown)!r}. "
            f"It has: {', '.join(present) or 'none'}."
        )
    if all(present[name] == value for name, value in parameters.items()):
        return plugin
    try:  # so that whatever it computes from them is computed again
        return type(plugin)(**{**present, **parameters})
    except TypeError:
        changed = copy.copy(plugin)
        vars(changed).update(parameters)
        return changed
