"""The checks against other methods."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.checks.subject import NotApplicable, Outcome, Subject, compared, ratio
from spectralx.errors import SpectralWarning
from spectralx.results.held import kernel_energy
from spectralx.results.result import Result
from spectralx.solver.positivity.region import Level
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.limit import limit_of

_CONFIDENCE = 0.9545  # 2σ
_FAR_BELOW = 0.9  # of E_th; nearer to it, the sum over t hardly converges


def bounds(subject: Subject) -> Outcome:
    """Measure how far the result lies outside of what positivity allows, in its own errors."""
    # The bounds know nothing of the first ordering's C(0).
    value = replace(subject.result.terms, known=None).smeared_part(subject.estimate).value
    analysis = subject.analysis.changed(known=None, constraint=None)

    def outside(analysis: Analysis, value: xr.Variable, from_inside: bool) -> xr.Variable:
        allowed = analysis.run(level=Level(_CONFIDENCE, False, from_inside)).dataset
        lower, upper, radius = allowed[["lower", "upper", "radius"]].compute().data_vars.values()
        if radius.isnull().all():
            raise NotApplicable("no spectrum of one sign fits the data")
        return (lower.variable - value).clip(min=0) + (upper.variable - value).clip(max=0)

    # Most points lie between values that are known to be allowed. Only the rest need bounds.
    distance = outside(analysis, value, from_inside=True)
    if (is_open := distance != 0).any():
        grid = [dim for dim in ("E", "eps") if dim in is_open.dims]
        at = {dim: is_open.any([x for x in is_open.dims if x != dim]).values for dim in grid}
        fewer = analysis.changed(**{dim: getattr(analysis, dim)[at[dim]] for dim in grid})
        distance[at] = outside(fewer, value[at], from_inside=False)
    pull = ratio(distance, subject.estimate.error)
    return Outcome("the distance to what positivity allows", pull, pull)


def standard(subject: Subject) -> Outcome:
    """Compare H(E) at ε = 0 by the result's settings with the sum over time slices."""
    analysis, options, quantity = subject.analysis, subject.options, subject.result.quantity
    if analysis.weight or quantity.basis not in (None, "exponential"):
        raise NotApplicable("it needs energies, and the exponential basis")
    if options.constant:
        raise NotApplicable("the sum over time slices would hold the constant")
    E = xr.Variable(["E"] * analysis.E.ndim, analysis.E.values)
    below = kernel_energy(E, options.ordering) < _FAR_BELOW * options.E_th.values.min()
    if not below.any():
        raise NotApplicable("no energy lies well below the threshold")
    lam = options.lam
    if not isinstance(lam, str):
        lam = lam.isel(eps=0, missing_dims="ignore").drop_vars("eps", errors="ignore")
    selection = {**analysis.selection, "eps": 0} | ({} if quantity.has_parts else {"part": 0})
    at_zero = analysis.changed(E=E.values[below.values], eps=0, selection=selection, density=False)
    smeared = at_zero.run(kernel="lattice_cauchy", lam=lam, constraint=None)
    summed = at_zero.run(method="standard", t_range=None)
    outcome = compared(smeared.compute().estimate, summed.compute().estimate, "")

    def on_the_grid(values: xr.Variable) -> xr.Variable:
        position = np.maximum(np.cumsum(below.values) - 1, 0)
        return values.isel(E=position, missing_dims="ignore").where(below)

    change = "the sum over time slices, at eps = 0 below threshold"
    return Outcome(change, on_the_grid(outcome.pull), on_the_grid(outcome.shift))


def stepwise(subject: Subject) -> Outcome:
    """Compare a joint result with the continuum limit of each ensemble's own."""
    alone, shared = subject.analysis.each_alone(), subject.analysis.data.shared
    with warnings.catch_warnings(action="ignore", category=SpectralWarning):
        limit = limit_of(alone, 0, Ansatz.of(DEFAULT_POWERS, None), shared, None)
    change = "each ensemble alone, and then the fits of continuum_limit"
    return subject.against(Result(limit).compute().estimate, change)
