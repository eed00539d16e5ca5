"""The checks that analyse the data again: with one setting changed, or by another method."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.assumption import scaled_Delta
from spectralx.checks.subject import NotApplicable, Outcome, Subject, compared, ratio
from spectralx.errors import InputError, SpectralWarning
from spectralx.flags import Flag
from spectralx.interfaces.grid import POINTWISE
from spectralx.interfaces.notation import span
from spectralx.interfaces.units import to_lattice
from spectralx.results.held import kernel_energy, reconstructed_slices
from spectralx.results.result import Result
from spectralx.solver.positivity.region import Level
from spectralx.spectra import spectrum as spectra
from spectralx.spectra.constructors import table
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.limit import limit_of

_LOWER_E_TH = 0.8  # times the result's: twice the margin that the default leaves
_BEYOND_ANY_STATE = 10.0  # an energy in lattice units, where e^{-ω} is lost in any noise
_FAR_ABOVE = 1e4  # an energy beyond any cutoff, in GeV or in lattice units
_FEWEST_SLICES = 4  # so that a variant keeps two
_CONFIDENCE = 0.9545  # 2σ
_MUCH_BETTER = 2  # the ratio of the errors from which the other way to a = 0 is recommended
_FAR_BELOW = 0.9  # of E_th; nearer to it, the sum over t hardly converges


def profile(subject: Subject) -> Outcome:
    if subject.result.recipe.get("profile") in ("learned", "auto"):
        return subject.varied("a flat profile", profile="flat")
    return subject.against(subject.learned, "a learned profile")


def error_size(subject: Subject) -> Outcome:
    """Test that a flat profile, which is no knowledge, gives no far smaller error than a learned.

    Both may have the same bias, which no difference shows. The pull is the excess of the learned
    error, in the result's errors.
    """
    recipe, error = subject.result.recipe, subject.estimate.error
    if recipe.get("profile") not in (None, "flat") or recipe.get("lam") == "fixed":
        raise NotApplicable("it is for a flat profile, with a rule for λ")
    excess = ratio((subject.learned.error - error).clip(min=0), error)
    return Outcome("the error under a learned profile", excess, excess)


def alpha(subject: Subject) -> Outcome:
    return subject.varied("alpha lower by 1", alpha=subject.options.alpha - 1)


def E_th(subject: Subject) -> Outcome:
    if subject.options.Delta is not None:
        raise NotApplicable("a smooth ρ begins at the threshold, or where its shape does")
    lower, grid = _LOWER_E_TH * subject.options.E_th, subject.result.grid
    if not lower.any():
        raise NotApplicable("E_th is zero")
    if (grid["eps"] == 0).any():  # then E must stay below it
        E = kernel_energy(grid["E"], subject.options.ordering)
        highest = xr.DataArray(E.max({*E.dims} & {*subject.result.quantity.grid_dims}))
        lower = np.maximum(lower, (subject.options.E_th + highest) / 2)
    return subject.varied(f"E_th lowered to {span(lower)}", E_th=lower)


def E_max(subject: Subject) -> Outcome:
    start = subject.options.E_th
    if np.isfinite(subject.options.E_max).any():
        with suppress(InputError):  # A[g] may diverge without one
            return subject.varied("no E_max", E_max=None)
        start = subject.options.E_max
    far = start + _BEYOND_ANY_STATE / xr.DataArray(to_lattice(subject.result.points))
    return subject.varied(f"E_max = {span(far)}", E_max=far)


def t_first(subject: Subject) -> Outcome:
    # The first slice sets the reach in ω, as 1/t. So a late one must move further to matter.
    ranges = _ranges(subject, lambda t: (t[min(max(1, t[0] - 1), len(t) // 3)], t[-1]))
    if subject.analysis.is_joint:
        return subject.varied("without each ensemble's first slice", t_range=ranges)
    return subject.varied(f"from t = {ranges[0]} on", t_range=ranges)


def t_last(subject: Subject) -> Outcome:
    ranges = _ranges(subject, lambda t: (t[0], t[2 * len(t) // 3 - 1]))
    if subject.analysis.is_joint:
        return subject.varied("the first two thirds of each ensemble's slices", t_range=ranges)
    return subject.varied(f"up to t = {ranges[1]}", t_range=ranges)


def lam(subject: Subject) -> Outcome:
    other = "stability" if subject.result.recipe.get("lam") == "auto" else "auto"
    return subject.varied(f'lam="{other}"', lam=other)


def truncation(subject: Subject) -> Outcome:
    if subject.result.recipe.get("lam") == "truncation":
        raise NotApplicable("the result is truncated already")
    return subject.varied('lam="truncation"', lam="truncation")


def known(subject: Subject) -> Outcome:
    if subject.options.known is None:
        raise NotApplicable("no part of the spectrum is taken as known")
    return subject.varied("without the known part", known=None)


def Delta(subject: Subject) -> Outcome:
    """Halve Δ."""
    if subject.options.Delta is None:
        raise NotApplicable("ρ is not taken to be smooth")
    halved = scaled_Delta(subject.options.Delta, 1 / 2)
    return subject.against_other_prior(subject.variant(Delta=halved), "half of Delta")


def shape(subject: Subject) -> Outcome:
    """Drop the shape but for its poles. Δ must then resolve the peaks that the shape held."""
    options = subject.options
    shapes = [] if options.shape is None else list(options.shape.values.flat)
    if all(x == spectra.Spectrum() for x in shapes):
        raise NotApplicable("there is no shape")
    if options.box:
        raise NotApplicable("the box's levels follow from the shape")
    widths = [width for x in shapes for _, width in spectra.peaks(x) if width]
    finer = scaled_Delta(options.Delta, 1 / 3, at_most=min(widths, default=np.inf))
    flat = table([options.threshold.values.min(), _FAR_ABOVE], [1, 1])

    def of_case(full: spectra.Spectrum) -> spectra.Spectrum:
        poles = spectra.poles_of(full)
        return poles if poles == spectra.Spectrum() else poles + flat

    poles_alone = options.shape.copy(data=np.vectorize(of_case, [object])(options.shape.values))
    variant = subject.variant(Delta=finer, shape=poles_alone)
    return subject.against_other_prior(variant, "no shape but its poles, and a smaller Delta")


def coarsest(subject: Subject) -> Outcome:
    data = subject.analysis.data
    if len(data.by_volume) < 3:
        raise NotApplicable("there are only two spacings")
    finer = replace(data, members=[x for x in data.members if x.a < data.members[-1].a])
    return subject.varied(f"without a = {data.members[-1].a:g} fm", data=finer)


def _ranges(subject: Subject, shortened: Callable[[list[int]], tuple[int, int]]) -> Any:
    """Return the `t_range` that shortens the slices of each ensemble in this way."""
    ranges = {}
    for name, corr in subject.analysis.correlators.items():
        t = reconstructed_slices(corr, subject.options.ordering)["t"].values.tolist()
        if len(t) < _FEWEST_SLICES:
            raise NotApplicable(f"there are only {len(t)} time slices")
        ranges[name] = shortened(t)
    return ranges if subject.analysis.is_joint else ranges[""]


def bounds(subject: Subject) -> Outcome:
    """Measure how far the result lies outside of what positivity allows, in its own errors."""
    if (
        subject.options.Delta is not None
        and (subject.result.grid["eps"] == 0).any()
        and not subject.analysis.weight
    ):
        raise NotApplicable("positivity bounds nothing at eps = 0")
    _require_same_volume(subject)
    # The bounds know nothing of the first ordering's C(0).
    value = replace(subject.result.terms, known=None).smeared_part(subject.estimate).value
    analysis = subject.analysis.changed(known=None, constraint=None, Delta=None)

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
    _require_same_volume(subject)
    if options.constant:
        raise NotApplicable("the sum over time slices would hold the constant")
    E, reach = analysis.E, _FAR_BELOW * options.E_th.variable
    is_pointwise = E.attrs.get(POINTWISE)
    below = kernel_energy(E.variable, options.ordering) < (reach if is_pointwise else reach.min())
    if not below.any():
        raise NotApplicable("no energy lies well below the threshold")
    # The other points take an energy at which any sum converges, and are then left out.
    harmless = kernel_energy(reach.values.min() - 1, options.ordering)
    E = E.where(xr.DataArray(below), harmless).assign_attrs(E.attrs)
    lam = options.lam
    if not isinstance(lam, str):
        of_widths = {*analysis.eps.dims} & {*quantity.grid_dims} - {*E.dims}
        lam = lam.isel(dict.fromkeys(of_widths & {*lam.dims}, 0))
        lam = lam.drop_vars(["E", "eps", *of_widths], errors="ignore")
    selection = {**analysis.selection, "eps": 0} | ({} if quantity.has_parts else {"part": 0})
    at_zero = analysis.changed(E=E, eps=0, selection=selection, density=False)
    smeared = at_zero.run(kernel="lattice_cauchy", lam=lam, constraint=None)
    summed = at_zero.run(method="standard", t_range=None)
    outcome = compared(smeared.compute().estimate, summed.compute().estimate, "")
    change = "the sum over time slices, at eps = 0 below threshold"
    return Outcome(change, outcome.pull.where(below), outcome.shift.where(below))


def _require_same_volume(subject: Subject) -> None:
    if subject.options.box:
        raise NotApplicable("it would be in the box, and the result is in infinite volume")


def stepwise(subject: Subject) -> Outcome:
    """Compare a joint result with the continuum limit of each ensemble's own."""
    alone, shared = subject.analysis.each_alone(), subject.analysis.data.shared
    with warnings.catch_warnings(action="ignore", category=SpectralWarning):
        limit = limit_of(alone, 0, Ansatz.of(DEFAULT_POWERS, None), shared, None)
    change = "each ensemble alone, and then the fits of continuum_limit"
    other = Result(limit).compute().estimate
    gain = float(ratio(subject.estimate.error, other.error).median())
    # On three spacings its small error does not cover.
    is_trusted = (
        len(subject.analysis.data.by_volume) > 3 and not (other.flags & Flag.POOR_FIT).any()
    )
    if gain > _MUCH_BETTER and is_trusted:
        change += f", whose error is {gain:.2g} times smaller: prefer that way here"
    return subject.against(other, change)
