"""How each ensemble's result, in physical units, moves with its lattice spacing."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from spectralx.analyses.lattices import Ensemble, ensemble_of, require_same_grid
from spectralx.analyses.recipe import NotRepeatable, Recipe
from spectralx.correlators.lattice_errors import held_shifts, scale_name, spacing_in
from spectralx.correlators.model import LARGEST_SCALE_ERROR
from spectralx.errors import InputError, warn
from spectralx.estimate.shifts import SCALE, Shifts
from spectralx.interfaces.arguments import number
from spectralx.results.ledger import record_of
from spectralx.results.pieces import by_piece
from spectralx.steps.continuum.one_quantity import require_one_quantity


def scale_shifts(ensembles: list[Ensemble], a_error: Any, dimension: float) -> list[Shifts]:
    """From `a_error` if that is given, and else from what the results hold."""
    names = [x.name for x in ensembles]
    given = (
        {str(k): x for k, x in a_error.items()}
        if isinstance(a_error, Mapping)
        else dict.fromkeys(names, a_error)
    )
    if missing := [name for name in names if name not in given]:
        raise InputError(f"`a_error` has nothing for {missing[0]!r}. Give each ensemble's, in fm.")
    each = [
        _in_physical_units(x, *_in_lattice_units(x, given[x.name]), dimension) for x in ensembles
    ]
    if a_error is None and any(each) and not all(each):
        warn(
            f"{names[[bool(x) for x in each].index(False)]!r} has no `a_error`, as others have, so "
            "its spacing counts as exact. Give it to that correlator too."
        )
    return each


def _in_physical_units(ensemble: Ensemble, a_error: float, change: Any, dimension: float) -> Shifts:
    """The unit (ħc/a)^d moves too."""
    if not a_error:
        return Shifts()
    value, growth = ensemble.result.variables["value"], 1 + a_error / ensemble.a
    slope = ((value + change) * growth**-dimension - value) * ensemble.to_physical(dimension)
    return Shifts.linear({scale_name(ensemble.a, abs(a_error)): slope * (1 if a_error > 0 else -1)})


def _in_lattice_units(ensemble: Ensemble, given: Any) -> tuple[float, Any]:
    """δa, and the result's change at a + δa."""
    if isinstance(given, xr.Dataset):
        other = ensemble_of(f"a_error[{ensemble.name!r}]", given)
        require_same_grid(ensemble, other)
        require_one_quantity({(x.name, x.a): x.result for x in (ensemble, other)}, None, str)
        if other.a == ensemble.a:
            raise InputError(f"{other.name} has the same `a`. Compute it at a + δa.")
        return other.a - ensemble.a, other.result.variables["value"] - ensemble.result.variables[
            "value"
        ]
    held_error, change = _held(ensemble)
    if given is None:
        return held_error, change
    if not 0 <= (error := number("a_error", given)) < LARGEST_SCALE_ERROR * ensemble.a:
        raise InputError(f"`a_error` is in fm, so {error:g} cannot be that of a = {ensemble.a:g}.")
    if held_error:
        return error, change * (error / held_error)
    if not error:
        return 0, 0
    again = by_piece(partial(_computed_again, error), ensemble.result, each_call=True)
    return error, again.variables["change"]


def _held(ensemble: Ensemble) -> tuple[float, Any]:
    slopes = held_shifts(ensemble.result).on_lines(SCALE).slopes
    # A selection from a join keeps the names of the other spacings, with no change.
    errors = {
        name: spacing[1]
        for name in slopes
        if (spacing := spacing_in(name)) and abs(spacing[0] / ensemble.a - 1) < 1e-5
    }
    if len(errors) > 1:
        raise InputError(
            f"{ensemble.name!r} was made with several `a_error`, {sorted(errors.values())}. Give "
            "all correlators of one ensemble the same."
        )
    return next(((error, slopes[name]) for name, error in errors.items()), (0.0, 0))


def _computed_again(a_error: float, result: xr.Dataset) -> xr.Dataset:
    try:
        if record_of(result).quantity.extrapolated:
            raise NotRepeatable("It is a limit.")
        recipe, again = Recipe.of(result)
        (change,) = held_shifts(recipe.with_scale_error(a_error).run()).slopes.values()
    except NotRepeatable as error:
        raise InputError(
            f"This result cannot be computed again from what it holds. {error} Give `a_error` to "
            "the correlators, from which it reaches all that is made of them. Or compute the "
            'result at a + δa too, and give that: a_error={"A": result_at_larger_a, ...}.'
        ) from None
    change = change + 0 * again.variables["value"]  # which refuses, if that is lazy and wrong
    return xr.Dataset({"change": change.set_dims(result["value"].sizes)})
