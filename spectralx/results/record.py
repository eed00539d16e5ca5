"""All that a point knows about itself: what it is, how it was computed, and what was done."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.results.history import History, Step, merged
from spectralx.results.kinds import KINDS
from spectralx.results.quantity import Quantity
from spectralx.version import FORMAT_VERSION, __version__

#: The attrs that copy the `Quantity`, the options of the analysis, and those of later steps.
OF_QUANTITY = [x.name for x in fields(Quantity) if x.name not in ("name", "traits", "formula")]
OF_RECIPE = [
    *("lam", "profile", "constraint", "covariance", "kappa", "precision", "t_range", "eps"),
    *("confidence", "simultaneous", "correlator_name", "from_plugin", "named_coordinates"),
    *("dimension_of_C", "constant"),
]
OF_STEPS = {
    "extrapolation": ("method", "method_options"),
    "continuum": ("a_powers", "shared"),
    "model": ("model",),
}


@dataclass(frozen=True)
class Record:
    kind: str
    quantity: Quantity
    history: History
    #: The options with which `analyses.recipe` repeats it. Empty if it has several correlators.
    recipe: Mapping[str, Any]
    version: str = __version__

    @classmethod
    def of_analysis(
        cls, result: xr.Dataset, kind: str, quantity: Quantity, **recipe: Any
    ) -> "Record":
        """Of the first step, from a correlator to this result."""
        recipe = {name: x for name, x in recipe.items() if x is not None}
        quantity = replace(quantity, energy_units="GeV" if "a" in result.coords else "lattice")
        choices = {
            name: x
            for name, x in recipe.items()
            if name not in ("t_range", "eps", "correlator_name")
        }
        choices |= {name: getattr(quantity, name) for name in ("kernel", "integrand", "basis")}
        choices |= {"quantity": quantity.name, "ordering": quantity.ordering}
        choices |= {name: name in result.coords for name in ("known", "exact_covariance")}
        choices["averaged_fits"] = "fit_share" in result
        choices["noise_free"] = result.sizes.get("jackknife") == 1
        return cls(kind, quantity, (Step.on(result, kind, choices),), recipe)

    @classmethod
    def made_from(cls, inputs: Sequence["Record"], step: Step, quantity: Quantity) -> "Record":
        before = merged(x.history for x in inputs)
        return cls(step.name, quantity, merged([(*before, step)]), {})

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        """What can be said of all of these at once."""
        first = records[0]
        if len(records) == 1:
            return first
        if len({(KINDS[x.kind].main, x.quantity.energy_units) for x in records}) > 1:
            raise InputError(
                "Results of different kinds or units were joined, such as bounds and estimates, "
                "or GeV and lattice units. Select one of them, or keep them apart."
            )
        quantities = [x.quantity for x in records]
        alike = all(x == first.quantity for x in quantities)
        return cls(
            first.kind if all(x.kind == first.kind for x in records) else "joined",
            first.quantity
            if alike
            else Quantity.of_inputs(quantities, [x.is_smeared for x in quantities]),
            merged(x.history for x in records),
            {k: x for k, x in first.recipe.items() if all(y.recipe.get(k) == x for y in records)},
            first.version,
        )

    def last(self, name: str) -> Step | None:
        return next((step for step in reversed(self.history) if step.name == name), None)

    def attrs(self) -> dict[str, Any]:
        """A copy for people, and for programs that read a result's attrs."""
        copy = {"kind": self.kind, "quantity": self.quantity.name, **self.recipe}
        copy |= {name: getattr(self.quantity, name) for name in OF_QUANTITY}
        for name, choices in OF_STEPS.items():
            if step := self.last(name):
                copy |= {choice: step.choices.get(choice) for choice in choices}
        if self.quantity.eps_powers:
            copy["eps_powers"] = " ".join(map(str, self.quantity.eps_powers))
        return {"format_version": FORMAT_VERSION, "spectralx_version": self.version} | {
            name: np.array(x) if isinstance(x, list) else int(x) if isinstance(x, bool) else x
            for name, x in copy.items()
            if x is not None
        }

    def as_plain(self) -> dict[str, Any]:
        """For JSON."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Record":
        history = tuple(Step(**step) for step in plain["history"])
        quantity = Quantity(**plain["quantity"])
        return cls(plain["kind"], quantity, history, plain["recipe"], plain["version"])


def notes_of(result: xr.Dataset) -> dict[Any, Any]:
    """The attrs that copy nothing from the record: the user's own, and a sum's from its terms."""
    ours = {"format_version", "spectralx_version", "kind", "quantity"}
    ours |= {*OF_QUANTITY, *OF_RECIPE, *(name for x in OF_STEPS.values() for name in x)}
    return {name: x for name, x in result.attrs.items() if name not in ours}


def format_of(result: xr.Dataset) -> int | None:
    """The format version of a Dataset that spectralx wrote; None for any other."""
    version = result.attrs.get("format_version")
    ours = "spectralx_version" in result.attrs and isinstance(version, int | np.integer)
    return int(version) if ours else None  # type: ignore[arg-type]
