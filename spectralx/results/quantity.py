"""What a result's numbers are estimates of, whichever way they were computed."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

from spectralx.interfaces.kernels.parameters import agree

ALL_POWERS = (1, 2, 3, 4)
#: For each name, the distinct values that it has among the inputs, in order.
Traits = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Quantity:
    """What a number estimates. docs/archive.md describes each field; None does not apply."""

    name: str = "amplitude"  # or "density", "integral", "states", or "number" if derived and real
    energy_units: str | None = None
    dimension: float | None = None  # of the values, once they are in GeV
    # What ρ is integrated against, and which ρ.
    kernel: str | None = None
    integrand: str | None = None
    parameters: str | None = None
    basis: str | None = None
    oscillating: bool | None = None
    ordering: str | None = None
    complex_correlator: bool | None = None
    falls_as: Sequence[float] | None = None  # for each part of K at a = 0, the f in K ∝ ω^-f
    # How it depends on ε.
    eps_powers: Sequence[int] | None = None
    eps_parity: bool | None = None
    eps_step: bool | None = None
    linear: bool | None = None
    extrapolated: bool | None = None
    keeps_kernel: bool | None = None  # of a function: whether a peak in ρ still shows as its kernel
    in_lattice_units: str | None = None  # the axes that were given so, as in "E eps"
    pointwise: str | None = None  # JSON: for an E or ε that was given so, the dimensions it added
    # What has been made of it.
    function: str | None = None
    terms: int | None = None
    #: What tells the kernels and weights of all its inputs from any others.
    traits: Traits = field(default_factory=dict)
    #: The same for the functions and factors that have combined them.
    formula: Traits = field(default_factory=dict)

    @classmethod
    def of_inputs(cls, inputs: Sequence["Quantity"], has_eps: Sequence[bool]) -> "Quantity":
        """Return the quantity of a sum: with each term's powers of ε, and a parity if all have."""
        smeared = list(compress(inputs, has_eps))
        kernels = [name for x in smeared or inputs for name in x.kernels]
        orderings = {x.time_ordering for x in inputs} - {None}
        first, own_dims = inputs[0], united(x.pointwise_axes for x in inputs)
        return cls(
            name=first.name,
            energy_units=first.energy_units,
            dimension=first.dimension,
            kernel=" + ".join(dict.fromkeys(kernels)) or None,
            parameters=_common(x.parameters for x in smeared or inputs),
            basis=first.basis if first.meaning != first.name else None,
            oscillating=all(x.oscillating for x in inputs) or None,
            ordering="both" if len(orderings) > 1 else next(iter(orderings), None),
            complex_correlator=any(x.is_complex for x in smeared or inputs),
            eps_powers=sorted({power for x in smeared for power in x.powers}) or None,
            eps_parity=all(x.eps_parity for x in smeared) if smeared else None,
            eps_step=all(x.eps_step for x in smeared) if smeared else None,
            linear=False if any(x.linear is False for x in smeared) else None,
            extrapolated=(not smeared and any(x.extrapolated for x in inputs)) or None,
            keeps_kernel=all(x.has_its_kernel for x in smeared) if smeared else None,
            in_lattice_units=_common(x.in_lattice_units for x in smeared or inputs),
            pointwise=json.dumps(own_dims, sort_keys=True) if own_dims else None,
            function=next((x.function for x in inputs if x.function), None),
            traits=united(x.traits for x in inputs),
            formula=united(x.formula for x in inputs),
        )

    def of_first_ordering(self) -> "Quantity":
        """Return the same quantity for the first time ordering, whose kernel is at -E."""
        kernels = [f"{name} at -E" for name in self.traits.get("kernels", ())]
        traits = {**self.traits, **({"kernels": kernels} if kernels else {})}
        return replace(self, ordering="first", traits=traits)

    def through(self, step: Traits, **changes: Any) -> "Quantity":
        """Return the quantity after one more function or factor."""
        return replace(self, formula=united([self.formula, step]), **changes)

    @property
    def definition(self) -> Traits:
        """All in which two results must agree, to be estimates of one number."""
        plain = {
            "quantities": self.meaning,
            "mass dimensions": self.dimension,
            "`oscillating`": bool(self.oscillating),
            "smearing": "at ε = 0" if self.extrapolated else "not extrapolated",
        }
        traits = {name: [str(value)] for name, value in plain.items()} | dict(self.traits)
        return traits | {"time orderings": [str(self.time_ordering)]}  # last: it follows the kernel

    @property
    def meaning(self) -> str:
        """What must agree for two results to be added."""
        plain = self.basis in (None, "exponential", "staggered")
        return self.name + ("" if plain else f" in the {self.basis} basis")

    @property
    def pointwise_axes(self) -> dict[str, list[str]]:
        """Those of E and ε that were given point by point, with the dimensions that each added."""
        return json.loads(self.pointwise or "{}")

    @property
    def grid_dims(self) -> tuple[str, ...]:
        """The dimensions that the grid may have added to the correlator's."""
        return ("E", "eps", *sorted({dim for x in self.pointwise_axes.values() for dim in x}))

    @property
    def kernels(self) -> list[str]:
        return self.kernel.split(" + ") if self.kernel else []

    @property
    def has_its_kernel(self) -> bool:
        """Whether it is some ρ smeared by its kernel, as not every function of that is."""
        return not self.function or bool(self.keeps_kernel)

    @property
    def is_smeared(self) -> bool:
        return bool(self.kernel) and not self.extrapolated

    @property
    def powers(self) -> tuple[int, ...]:
        return tuple(self.eps_powers or ALL_POWERS)

    @property
    def time_ordering(self) -> str | None:
        """Which slices it sums, if it is such a sum or smears one: first, second or both."""
        if self.is_combined:
            smears_a_sum = "lattice_cauchy" in self.kernels and not self.function
            ordering = self.ordering or ("second" if smears_a_sum else None)
        else:
            is_sum = self.kernel == "lattice_cauchy" or (self.ordering and not self.kernel)
            ordering = self.ordering or "second" if is_sum else None
        return ordering if self.name not in ("density", "integral") else None

    @property
    def is_combined(self) -> bool:
        """Whether it is a sum or a function of other results."""
        return bool(self.terms or self.function or len(self.kernels) > 1)

    @property
    def is_density(self) -> bool:
        return self.name == "density"

    @property
    def is_complex(self) -> bool:
        return bool(self.complex_correlator)

    @property
    def has_parts(self) -> bool:
        """Whether it was made with a dimension `part`, whatever has been selected since."""
        return self.name == "amplitude" or self.is_complex

    @property
    def energy_unit_name(self) -> str:
        return "GeV" if self.energy_units == "GeV" else "lattice units"

    @property
    def value_unit_name(self) -> str:
        if self.name == "integral" and self.dimension != 0:
            return f"{self.value_units if self.dimension else 'lattice units'}, times the weight's"
        if self.dimension is not None:
            return self.value_units if self.dimension else "no units"
        return "the function's units" if self.function else "lattice units"

    @property
    def value_units(self) -> str:
        """The units of the values, as the CF conventions spell them."""
        if not self.dimension:
            return "1"
        return "GeV" if self.dimension == 1 else f"GeV^{self.dimension:g}"


def _common(values: Iterable[Any]) -> Any:
    """Return the value that all have, or None if they differ."""
    first, *others = dict.fromkeys(values)
    return None if others else first


def differing_trait(x: Traits, y: Traits) -> str | None:
    """Describe the first trait that both have, and in which they differ."""
    for name in [name for name in x if name in y and not agree(x[name], y[name])]:
        first, second = (" + ".join(map(str, values[name])) for values in (x, y))
        return f"different {name}: {first} and {second}"
    return None


def united(all_traits: Iterable[Traits]) -> Traits:
    """Collect the distinct values of each trait."""
    values: dict[str, set[Any]] = {}
    for traits in all_traits:
        for name, more in traits.items():
            values.setdefault(name, set()).update(more)
    return {name: sorted(x, key=lambda y: (isinstance(y, str), y)) for name, x in values.items()}
