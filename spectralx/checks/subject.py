"""The result that is being checked, and what a check says of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.errors import InputError
from spectralx.estimate.draws import DRAW, RECONSTRUCTION, TERM, rms
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import in_quadrature
from spectralx.execution.labelled import Whole, applied
from spectralx.interfaces.dimensions import spread
from spectralx.results.result import Result
from spectralx.solver.ridge.solve import ROUNDING_LIMIT
from spectralx.spectra.spectrum import unknowns_of


class NotApplicable(InputError):
    """Says why a check cannot be made."""


@dataclass(frozen=True)
class Outcome:
    """What one check has found at each point."""

    change: str  # what was done, in words
    pull: xr.Variable  # the difference over its own error
    shift: xr.Variable  # the difference over the result's error


class Subject:
    """One call's result, with the analysis behind it.

    The variants of one ensemble would all share the errors of its lattice, so those are left out.
    """

    def __init__(self, result: Result) -> None:
        self.result = result.compute()
        analysis = Analysis.of(self.result).on_exact_lattices()
        self.analysis = analysis.changed(chunks="auto" if result.points.chunks else None)
        self.options, estimate = self.analysis.options, self.result.estimate
        shapes = [] if self.options.shape is None else self.options.shape.values.flat
        unknowns = [x for shape in shapes for x in unknowns_of(shape)]
        of_shape = estimate.shifts.on_lines(*(x.line for x in unknowns))
        self.estimate = estimate if analysis.is_joint else replace(estimate, shifts=of_shape)

    @cached_property
    def learned(self) -> Estimate:
        """The variant with a learned profile, which two checks need."""
        return self.variant(profile="learned")

    def variant(self, **changes: Any) -> Estimate:
        """Run the analysis with these changes."""
        return self.analysis.run(**changes).compute().estimate

    def varied(self, change: str, **changes: Any) -> Outcome:
        """Compare the result with a variant, whose `change` is given in words."""
        return self.against(self.variant(**changes), change)

    def against(self, other: Estimate, change: str) -> Outcome:
        """Compare the result with another estimate of the same points."""
        if not self.analysis.is_joint:
            return compared(self.estimate, other, change)
        return self.against_other_prior(other, change)  # it has other profiles and modes

    def against_other_prior(self, other: Estimate, change: str) -> Outcome:
        """Compare with the larger of the two errors, as the draws do not say what is shared."""
        difference, error = other.value - self.estimate.value, self.estimate.error
        larger: Any = np.maximum(error, other.error)
        return Outcome(change, ratio(difference, larger), ratio(difference, error))


def compared(estimate: Estimate, other: Estimate, change: str) -> Outcome:
    """Compare two estimates on the same samples and draws of ρ, whose errors mostly cancel."""
    mine, theirs = (x.draws[RECONSTRUCTION].values[{TERM: 0}] for x in (estimate, other))
    of_draws = applied(rms, values=Whole(theirs - mine, [DRAW]))
    rounding = ROUNDING_LIMIT * estimate.error
    of_shape = (other.shifts + estimate.shifts * -1).lines.values()
    error = in_quadrature([spread(other.samples - estimate.samples), of_draws, rounding, *of_shape])
    difference = other.value - estimate.value
    return Outcome(change, ratio(difference, error), ratio(difference, estimate.error))


def ratio(difference: xr.Variable, error: xr.Variable) -> xr.Variable:
    """Divide, with zero where a part vanishes together with its error."""
    return difference / error.where(error != 0, np.inf)
