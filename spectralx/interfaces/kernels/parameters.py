"""The parameters of a kernel, a weight or a function, and the *traits* that tell it from others.

A text must be equal in two results that are to be one quantity. A number may also change with every
lattice spacing, since a user's function may hold that.
"""

import copy
import inspect
import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import FunctionKernel, Kernel
from spectralx.interfaces.units import has_units, in_units_of, to_lattice

_ENERGIES = ("k", "threshold")  # the coordinates that are energies without saying so
KERNEL_SHAPES = "kernels, as their means show"
_OMEGA = np.geomspace(0.01, 30, 8000)  # 0.1% apart
# Any values serve, if they are alike on every lattice. Results record the shapes made with these.
_ANY_COORDINATE, _ANY_E, _ANY_EPS = 0.1, 0.7, 0.13
_TOLERANCE = 1e-7  # relative; well above the rounding of a shape to nine digits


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


def shape_of(function: Callable[[np.ndarray], Any]) -> list[float]:
    """Return a mean over ω that changes if the function does; or nothing, if the call fails."""
    # A user's function may fail outside the range that it was written for.
    with suppress(Exception), np.errstate(all="ignore"), one_blas_thread():
        values = np.nan_to_num(function(_OMEGA.copy()), posinf=0, neginf=0) + 0j
        # The cube root keeps any one range of ω from hiding the others.
        return [float(f"{np.mean(np.cbrt(values.real) + 2 * np.cbrt(values.imag)):.9g}")]
    return []


def shape_of_kernel(kernel: Kernel) -> list[float]:
    """Return the `shape_of` a kernel at one fixed E and ε."""
    named = dict.fromkeys(named_by(function_of(kernel), 3), _ANY_COORDINATE)
    E, eps = np.array([[_ANY_E]]), np.array([[_ANY_EPS]])
    return shape_of(lambda omega: kernel(omega[None], E, eps, **named))


def shape_of_weight(weight: Callable[..., Any]) -> list[float]:
    """Return the `shape_of` a weight, with a fixed value for each coordinate that it names."""
    return shape_of(partial(weight, **dict.fromkeys(named_by(weight, 1), _ANY_COORDINATE)))


def code_of(function: Any) -> dict[str, list[Any]]:
    """Return a digest of a Python function's body, which tells one lambda from another."""
    if not inspect.isfunction(function):
        return {}
    return {"functions, as their code shows": [f"{_digest(function.__code__):08x}"]}


def _digest(code: CodeType) -> int:
    """Hash a body with those inside it. A set is sorted, since each process orders it otherwise."""
    constants = [
        _digest(x) if inspect.iscode(x) else sorted(map(repr, x)) if isinstance(x, frozenset) else x
        for x in code.co_consts
    ]
    return zlib.crc32(code.co_code + repr((constants, code.co_names)).encode())


def parameters_of(function: Any, what: str, with_closure: bool) -> dict[str, list[Any]]:
    """Return as traits a function's parameters and, `with_closure`, the outer values it uses."""
    function, values = function_of(function), own_parameters(function)
    while isinstance(function, partial):
        values |= {f"argument {i}": x for i, x in enumerate(function.args)}
        function = function.func
    if with_closure and inspect.isfunction(function):
        with suppress(ValueError):  # of a variable that is not set yet
            closure = inspect.getclosurevars(function)
            values |= {**closure.globals, **closure.nonlocals}
    return {
        f"{what}, in `{name}`": [x if isinstance(x, str) else float(x)]
        for name, x in values.items()
        if isinstance(x, int | float | str | np.integer | np.floating) and x == x  # not NaN
    }


def agree(x: Sequence[Any], y: Sequence[Any]) -> bool:
    """Return whether two traits are the same: equal in their texts, and close in their numbers."""
    return len(x) == len(y) and all(
        a == b
        if isinstance(a, str) or isinstance(b, str)
        else math.isclose(a, b, rel_tol=_TOLERANCE)
        for a, b in zip(x, y, strict=True)
    )
