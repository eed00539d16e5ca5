"""The decaying meson, whose numbers may have errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_radiative.constants import SAMPLE_DIMS

# No meson that decays weakly comes near these, and any number in MeV exceeds them.
_LARGEST = {"M": 20.0, "f": 2.0, "V": 1.0}


@dataclass(frozen=True, eq=False)
class Meson:
    """A charged pseudoscalar meson.

    Each number may be plain, from `sx.uncertain`, a gvar, a result, or a DataArray of samples.

    Args:
        M: Its mass in GeV.
        f: Its decay constant in GeV, in the convention in which the pion's is 0.130.
        V: The modulus of its CKM element.
    """

    M: Any
    f: Any
    V: Any

    def __post_init__(self) -> None:
        for name, largest in _LARGEST.items():
            try:
                value = central(getattr(self, name))
            except (TypeError, ValueError, KeyError):
                raise sx.InputError(
                    f"The meson's `{name}` must be one real number, with or without an error."
                ) from None
            if not 0 < value <= largest:
                raise sx.InputError(
                    f"The meson's `{name}` is {value:g}, and must lie above 0 and up to "
                    f"{largest:g}. M and f are in GeV, and V is a modulus."
                )


def is_plain(number: Any) -> bool:
    """Return whether a number has no error."""
    if isinstance(number, xr.DataArray):
        return not has_samples(number)
    return isinstance(number, int | float | np.number | np.ndarray)


def has_samples(number: Any) -> bool:
    return isinstance(number, xr.DataArray) and bool(SAMPLE_DIMS & {*number.dims})


def central(number: Any) -> float:
    """Return a number without its error."""
    if has_samples(number):
        number = number.mean(SAMPLE_DIMS & {*number.dims})
    elif hasattr(number, "sdev"):
        number = number.mean
    return float(np.asarray(getattr(number, "value", number)).item())


def error_of(number: Any) -> float:
    """Return the error of anything that `propagated` takes."""
    if has_samples(number):
        number = sx.result(number)
    return float(np.asarray(getattr(number, "error", getattr(number, "sdev", 0))).item())


def propagated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function with `sx.derive` if an argument is a result, and otherwise directly."""
    if not any(isinstance(x, xr.Dataset) for x in arguments):
        return function(*arguments)
    return sx.derive(function, *arguments)


def with_errors(meson: Meson) -> dict[str, Any]:
    """Return those of the meson's numbers that have errors, as arguments of `sx.derive`."""
    numbers = {name: x for name, x in vars(meson).items() if not is_plain(x)}
    return {name: sx.result(x) if has_samples(x) else x for name, x in numbers.items()}


def without_errors(meson: Meson) -> dict[str, float]:
    return {name: central(x) for name, x in vars(meson).items()}
