"""The result that is being checked, and what a check says of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.options import Options
from spectralx.analyses.recipe import Recipe
from spectralx.correlators.model import sample_dim
from spectralx.correlators.resampling import spread
from spectralx.errors import InputError
from spectralx.estimate.draws import DRAW, TERM
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.results.ledger import record_of
from spectralx.results.stored import RECONSTRUCTION, systematics_of, without_shifts
from spectralx.solver.ridge.solve import ROUNDING_LIMIT


class NotApplicable(InputError):
    """Says why a check cannot be made."""


@dataclass(frozen=True)
class Outcome:
    change: str  # what was done, in words
    pull: xr.Variable  # the difference over its own error
    shift: xr.Variable  # the difference over the result's error


@dataclass(frozen=True)
class Numbers:
    """A result's numbers, without their labels."""

    samples: xr.DataArray
    draws: xr.Variable
    error: xr.Variable

    @classmethod
    def of(cls, result: xr.Dataset, kernel: KernelLike | None = None) -> "Numbers":
        numbers = {name: result.variables[name] for name in ("samples", "error")}
        numbers["draws"] = (
            systematics_of(result, kernel).draws[RECONSTRUCTION].values.isel({TERM: 0})
        )
        computed = xr.Dataset(numbers).compute()
        return cls(computed["samples"], computed["draws"].variable, computed["error"].variable)

    def against(self, other: "Numbers", change: str) -> Outcome:
        """Both share the samples and the draws of ρ, so most of their errors cancels."""
        difference = other.samples - self.samples
        mean = difference.variable.mean(sample_dim(difference), skipna=False)
        syst_squared = ((other.draws - self.draws) ** 2).mean(DRAW, skipna=False)
        rounding = ROUNDING_LIMIT * self.error
        variance = spread(difference).variable ** 2 + syst_squared + rounding**2
        return Outcome(change, ratio(mean, variance**0.5), ratio(mean, self.error))


def ratio(difference: xr.Variable, error: xr.Variable) -> xr.Variable:
    """Zero where a part vanishes together with its error."""
    return difference / error.where(error != 0, np.inf)


class Subject:
    def __init__(self, result: xr.Dataset, kernel: KernelLike | None) -> None:
        self.record, self.kernel = record_of(result), kernel
        self.result = without_shifts(result.compute())  # all variants would share those
        recipe, _ = Recipe.of(self.result, kernel)
        self.options: Options = replace(
            recipe.options, chunks="auto" if result["value"].chunks else None
        )
        self.recipe = replace(recipe, options=self.options)

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers.of(self.result, self.kernel)

    @cached_property
    def learned(self) -> Numbers:
        return self.variant(profile="learned")

    def variant(self, **options: Any) -> Numbers:
        """The same analysis, with these other options."""
        return Numbers.of(self.recipe.run(**options))

    def varied(self, change: str, **options: Any) -> Outcome:
        return self.numbers.against(self.variant(**options), change)
