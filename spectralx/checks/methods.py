"""The checks against methods that assume less."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spectralx.analyses.recipe import Recipe
from spectralx.checks.subject import NotApplicable, Numbers, Outcome, Subject, ratio
from spectralx.correlators.model import sample_dim
from spectralx.results.points import as_reconstructed
from spectralx.results.terms import CONSTANT
from spectralx.solver.positivity.region import Level

_CONFIDENCE = 0.9545
_FAR_BELOW = 0.9  # of E_th; nearer to it, the sum over t hardly converges


def bounds(subject: Subject) -> Outcome:
    """The pull is how far the result lies outside of them, in its own errors."""
    recipe, value = subject.recipe, subject.result.variables["value"]
    if CONSTANT in subject.result:
        value = value - subject.result.variables[CONSTANT].mean(sample_dim(subject.result))

    def outside(recipe: Recipe, value: xr.Variable, from_inside: bool) -> xr.Variable:
        allowed = recipe.bounds(Level(_CONFIDENCE, False, from_inside))
        lower, upper, radius = allowed[["lower", "upper", "radius"]].compute().data_vars.values()
        if radius.isnull().all():
            raise NotApplicable("no spectrum of one sign fits the data")
        return (lower.variable - value).clip(min=0) + (upper.variable - value).clip(max=0)

    # Most points lie between values that are known to be allowed. Only the rest need bounds.
    distance = outside(recipe, value, from_inside=True)
    if (is_open := distance != 0).any():
        grid = [dim for dim in ("E", "eps") if dim in is_open.dims]
        at = {dim: is_open.any([x for x in is_open.dims if x != dim]).values for dim in grid}
        fewer = recipe.at(**{dim: recipe.points.variables[dim][at[dim]] for dim in grid})
        distance[at] = outside(fewer, value[at], from_inside=False)
    pull = ratio(distance, subject.result.variables["error"])
    return Outcome("the distance to what positivity allows", pull, pull)


def standard(subject: Subject) -> Outcome:
    """The result's settings give H(E) at ε = 0, which the sum over time slices gives as well."""
    result, quantity = subject.result, subject.record.quantity
    if "E" not in result.coords or quantity.basis not in (None, "exponential"):
        raise NotApplicable("it needs energies, and the exponential basis")
    if subject.options.constant:
        raise NotApplicable("the sum over time slices would hold the constant")
    E = as_reconstructed(result, quantity.ordering).variables["E"].to_base_variable()
    below = E < _FAR_BELOW * result["E_th"].values.min()
    if not below.any():
        raise NotApplicable("no energy lies well below the threshold")
    points = result.isel(E=below.values) if below.ndim else result
    points = points.isel(eps=0, missing_dims="ignore")
    lam = (
        subject.options.lam
        if isinstance(subject.options.lam, str)
        else points["lam"].drop_vars("eps")
    )
    recipe = subject.recipe.at(E=points.variables["E"], eps=xr.Variable((), 0.0))
    estimates = [
        replace(recipe, analysis="smear").run(kernel="lattice_cauchy", lam=lam, constraint=None),
        replace(recipe, analysis="standard").run(),
    ]
    if not quantity.has_parts:
        estimates = [x.sel(part="real") for x in estimates]
    outcome = Numbers.of(estimates[0]).against(Numbers.of(estimates[1]), "")

    def on_the_grid(values: xr.Variable) -> xr.Variable:
        position = np.maximum(np.cumsum(below.values) - 1, 0)
        return values.isel(E=position, missing_dims="ignore").where(below)

    change = "the sum over time slices, at eps = 0 below threshold"
    return Outcome(change, on_the_grid(outcome.pull), on_the_grid(outcome.shift))
