"""The weight of an integral: a real function of ω alone, in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.interfaces.kernels.base import Weight
from spectralx.interfaces.kernels.parameters import coordinate, named_by, recorded
from spectralx.interfaces.kernels.traits import parameters_of, shape_of_weight
from spectralx.interfaces.units import to_lattice
from spectralx.solver.quadrature import Target

UNIT = "lattice units per user's unit"  # among the arguments; no parameter can have this name


WeightLike = str | Weight | Callable[..., Any]


@dataclass(frozen=True)
class Weighting:
    """A weight in the place of a `Smearing`. It is the same at every E and ε."""

    weight: Callable[..., Any]
    parts = 1

    @classmethod
    def of(cls, weight: WeightLike) -> "Weighting":
        if isinstance(weight, str):
            return cls(registry.find("weight", weight))
        if not callable(weight) or isinstance(weight, type):
            raise InputError(f"`weight` must be a name or a function of ω, not {weight!r}.")
        return cls(weight)

    @property
    def name(self) -> str:
        function = getattr(self.weight, "func", self.weight)  # of a partial
        return getattr(function, "name", getattr(function, "__name__", type(function).__name__))

    @property
    def by_name(self) -> bool:
        """Never true: a weight may be found again, but has no E and ε to draw `syst` at."""
        return False

    def arguments(self, data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
        """Return the coordinates that the weight names, and the factor to lattice units."""
        optional = self.weight.optional if isinstance(self.weight, Weight) else ()
        names = [*named_by(self.weight, 1), *(name for name in optional if name in data.coords)]
        return {name: coordinate(data, name, self.name) for name in names} | {
            UNIT: to_lattice(data)
        }

    def target(self, arguments: Mapping[str, Any]) -> Target:
        """Return the function for the solver to approximate, given one case's `arguments`."""
        return Target(self.name, partial(self._parts, arguments), None, None, of_weight=True)

    @property
    def from_plugin(self) -> bool:
        """True if a weight of this name and class is registered."""
        claims = registry.current().entries["weight"].get(self.name, [])
        return any(type(x) is type(self.weight) for _, x in claims)

    def recorded(self) -> dict[str, Any]:
        """Return the fields of a result's `Quantity` that come from the weight."""
        traits: dict[str, list[Any]] = {"weights": [self.name]}
        if self.from_plugin:
            traits["parameters of the weights"] = [f"{self.name} {recorded(self.weight)}"]
        else:
            shape = shape_of_weight(self.weight)
            traits |= parameters_of(self.weight, "weights", not shape)
            traits |= {"weights, as their means show": shape} if shape else {}
        return {
            "name": "integral",
            "integrand": self.name,
            "parameters": recorded(self.weight),
            "traits": traits,
        }

    def values(self, arguments: Mapping[str, Any], omega: np.ndarray) -> np.ndarray:
        """Evaluate the weight at energies in the user's units."""
        named = {name: value for name, value in arguments.items() if name != UNIT}
        remedy = "It must take a NumPy array of ω, and return a real number for each."
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.weight(omega.flatten(), **named)) if omega.size else omega
            values = np.broadcast_to(values.ravel(), omega.size).reshape(omega.shape)
            return values.astype(float, casting="same_kind")
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The weight {self.name!r} failed: {error}. {remedy}") from error

    def _parts(
        self, arguments: Mapping[str, Any], omega: np.ndarray, _: Any, __: Any, rate: float
    ) -> tuple[np.ndarray]:
        """Return e^{rate·ω} times the weight, at ω in lattice units. E and ε are ignored."""
        values = self.values(arguments, omega / arguments[UNIT])
        return (np.where(values == 0, 0, values * np.exp(rate * omega)) if rate else values,)
