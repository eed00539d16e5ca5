"""Takes each ensemble's result to GeV, with its change under the error of its lattice spacing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis, NotRepeatable
from spectralx.analyses.lattices import Ensemble
from spectralx.correlators.lattice_errors import scale_unknown
from spectralx.correlators.model import LARGEST_SCALE_ERROR
from spectralx.errors import InputError, warn
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import SCALE, Shifts
from spectralx.interfaces.arguments import number
from spectralx.results.result import Result
from spectralx.steps.continuum.one_quantity import (
    open_ensemble,
    require_one_quantity,
    require_same_grid,
)


def in_physical_units(
    ensembles: list[Ensemble[Result]], a_error: Any, dimension: float
) -> list[Estimate]:
    """Return the estimates in GeV. `a_error` replaces the errors that the results hold."""
    names = [x.name for x in ensembles]
    by_name = isinstance(a_error, Mapping)
    given = {str(k): x for k, x in a_error.items()} if by_name else dict.fromkeys(names, a_error)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"`a_error` has nothing for {missing[0]!r}. Give each ensemble's, in fm.")
    estimates = [_converted(x, *_in_lattice_units(x, given[x.name]), dimension) for x in ensembles]
    has_error = [bool(x.shifts.on_lines(SCALE)) for x in estimates]
    if a_error is None and any(has_error) and not all(has_error):
        warn(
            f"{names[has_error.index(False)]!r} has no `a_error`, as others have, so its spacing "
            "counts as exact. Give it to that correlator too."
        )
    return estimates


def _converted(
    ensemble: Ensemble[Result], a_error: float, change: Any, dimension: float
) -> Estimate:
    """Multiply by (ħc/a)^d, which moves with the spacing too."""
    estimate, growth = ensemble.content.estimate, 1 + a_error / ensemble.a
    shifts = estimate.shifts.without_line(SCALE)
    if unknown := scale_unknown(ensemble.a, abs(a_error)):
        slope = (estimate.value + change) * growth**-dimension - estimate.value
        shifts += Shifts.linear({unknown: slope * np.sign(a_error)})
    return replace(estimate, shifts=shifts).linear(ensemble.to_physical(dimension))


def _in_lattice_units(ensemble: Ensemble[Result], given: Any) -> tuple[float, Any]:
    """Return δa, and the result's change at a + δa."""
    if isinstance(given, xr.Dataset):
        other = open_ensemble(f"a_error[{ensemble.name!r}]", given)
        require_same_grid(ensemble, other)
        require_one_quantity([ensemble, other], None, str)
        if other.a == ensemble.a:
            raise InputError(f"{other.name} has the same `a`. Compute it at a + δa.")
        return other.a - ensemble.a, other.content.estimate.value - ensemble.content.estimate.value
    held_error, change = _held(ensemble)
    if given is None:
        return held_error, change
    if not 0 <= (error := number("a_error", given)) < LARGEST_SCALE_ERROR * ensemble.a:
        raise InputError(f"`a_error` is in fm, so {error:g} cannot be that of a = {ensemble.a:g}.")
    if held_error:
        return error, change * (error / held_error)
    if not error:
        return 0, 0
    again = ensemble.content.by_piece(partial(_computed_again, error), each_call=True)
    return error, again.variables["change"]


def _held(ensemble: Ensemble[Result]) -> tuple[float, Any]:
    """Return the δa that a result has from its correlator, and its change under that."""
    slopes = ensemble.content.estimate.shifts.on_lines(SCALE).slopes
    # A selection from a function of several spacings keeps the others' unknowns, with no change.
    errors = {
        x.numbers[1]: y for x, y in slopes.items() if abs(x.numbers[0] / ensemble.a - 1) < 1e-5
    }
    lacking = [0.0] if errors and not (ensemble.content.label("a_error", 1) > 0).all() else []
    if len(errors) + len(lacking) > 1:
        raise InputError(
            f"{ensemble.name!r} was made with several `a_error`, {lacking + sorted(errors)}. "
            "Give all correlators of one ensemble the same."
        )
    return next(iter(errors.items()), (0.0, 0))


def _computed_again(a_error: float, result: Result) -> xr.Dataset:
    try:
        if result.quantity.extrapolated:
            raise NotRepeatable("It is a limit.")
        analysis = Analysis.of(result).on_exact_lattices()
        analysis = analysis.with_correlators(lambda corr: corr.assign_coords(a_error=a_error))
        analysis.require_movable_weight()
    except InputError as error:
        raise InputError(
            f"This result cannot be computed again from what it holds. {error} Give `a_error` to "
            "the correlators, from which it reaches all that is made of them. Or compute the "
            'result at a + δa too, and give that: a_error={"A": result_at_larger_a, ...}.'
        ) from None
    (change,) = analysis.run().estimate.shifts.on_lines(SCALE).slopes.values()
    return xr.Dataset({"change": change.set_dims(result.points.sizes)})
