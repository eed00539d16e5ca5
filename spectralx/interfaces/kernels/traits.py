"""What tells one kernel, weight or function from another, where no code can be kept.

A text must be equal in two results that are to be one quantity. A number may also change with every
lattice spacing, since a user's function may hold that.
"""

import inspect
import math
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from spectralx.execution.blas import one_blas_thread
from spectralx.interfaces.kernels.base import Kernel
from spectralx.interfaces.kernels.parameters import function_of, named_by, own_parameters

KERNEL_SHAPES = "kernels, as their means show"
_OMEGA = np.geomspace(0.01, 30, 8000)  # 0.1% apart
# Any values serve, if they are alike on every lattice. Results record the shapes made with these.
_ANY_COORDINATE, _ANY_E, _ANY_EPS = 0.1, 0.7, 0.13
_TOLERANCE = 1e-7  # relative; well above the rounding of a shape to nine digits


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
