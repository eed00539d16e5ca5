"""The limit a → 0 of results on several ensembles. See docs/method.md#the-limit-a-0."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import (
    Ensemble,
    labels_at_zero,
    largest_volumes,
    mean_energies,
    same_labels_along,
    volume_shifts,
)
from spectralx.errors import InputError
from spectralx.estimate import origin
from spectralx.estimate.shifts import SCALE, VOLUME
from spectralx.execution.labelled import Output, applied
from spectralx.interfaces.arguments import number, require_free
from spectralx.interfaces.dimensions import label_of
from spectralx.results.ingredients import step_on
from spectralx.results.record import Patchwork, Record
from spectralx.results.result import Result, close
from spectralx.results.terms import KnownPart, Terms
from spectralx.results.variables import E_CHANGES
from spectralx.steps.continuum import doubts
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.data import SpacingData, through_the_fits
from spectralx.steps.continuum.fits import Model
from spectralx.steps.continuum.one_quantity import ensembles_of, moving_axes
from spectralx.steps.continuum.scale import in_physical_units

_NAMES = ("chi2", "dof", "fit", "term", "datum", "other", "given_term")


def continuum_limit(
    results: Mapping[str, xr.Dataset],
    *,
    dimension: float,
    powers: Sequence[int] = DEFAULT_POWERS,
    shared: str | None = None,
    a_error: float | Mapping[str, float | xr.Dataset] | None = None,
    terms: Callable[..., Sequence[float]] | None = None,
) -> xr.Dataset:
    """Take results on independent ensembles to a = 0, point by point and in GeV.

    Args:
        results: By the ensembles' names, all on one grid in GeV. Ensembles with the same `a` and
            different `L` give a finite-volume error.
        dimension: The result's mass dimension d. Its value in GeV^d is that in lattice units
            times (ħc/a)^d.
        powers: The powers of a in the ansatz.
        shared: A dimension, such as one of regularisations, whose entries have one limit.
        a_error: The error of each spacing in fm, as one number or by name, in place of the
            correlators' own. Instead of a number it takes the same result computed at a + δa.
        terms: In place of `powers`, a function that returns the ansatz's terms, each zero at the
            physical point. It gets the coordinates that it names, with `a` in fm. The ensembles
            may differ in those.
    """
    dimension, ansatz = number("dimension", dimension), Ansatz.of(powers, terms)
    given = ensembles_of(results, shared, ansatz.named)
    if shared is not None and (
        shared not in given[0].points.dims or shared in ("E", "eps", "part")
    ):
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    for ensemble in given:
        require_free(ensemble.points, _NAMES)
        origin.require_one_origin(ensemble.points, [shared] if shared else [])
    return limit_of(given, dimension, ansatz, shared, a_error)


def limit_of(
    given: list[Ensemble[Result]],
    dimension: float,
    ansatz: Ansatz,
    shared: str | None,
    a_error: Any,
) -> xr.Dataset:
    """Fit results that were checked and ordered, and return their limit."""
    volumes = ansatz.comparable(given)
    used = sorted(largest_volumes(volumes), key=given.index)
    models = ansatz.models(used)
    data = SpacingData(used, in_physical_units(used, a_error, dimension), shared)
    fitted = data.fitted(models)

    limit = through_the_fits(data, fitted).with_errors(
        shifts=volume_shifts(volumes, dimension, shared)
    )
    limit = replace(limit, labels=limit.labels.assign_coords(_labels(used, shared, ansatz)))
    flags = applied(doubts.of_poor_fits, Output({}, int), chi2=fitted["chi2"], dof=fitted["dof"])
    flags = flags | doubts.of_few_spacings(limit, data, ansatz)
    flags = flags | doubts.of_divergence(used[0].content, dimension, shared)
    flags = flags | doubts.of_known_parts(limit, data, fitted["weights"], dimension)
    if "E" in moving_axes(used[0]):
        flags = flags | doubts.of_mistuned_energies(limit, data, fitted["weights"])
    limit = limit.with_errors(flags=flags)

    nothing = 0 * limit.stat
    variables = {
        "chi2": fitted["chi2"],
        "dof": fitted["dof"].astype("int32"),
        **{f"{line}_error": nothing + limit.lines.get(line, 0) for line in (VOLUME, SCALE)},
        **{name: fitted[name] for name in ("fit_share", "fit_coefficients")},
        **{f"ensemble_{x}": _by_ensemble(given, x, dimension) for x in ("value", "error")},
    }
    labels = labels_at_zero(given) | _of_the_fits(models, ansatz, given, used)
    records = _records(given, dimension, ansatz, shared)
    return close(limit, records, _terms(used, dimension, shared), xr.Dataset(variables, labels))


def _by_ensemble(given: list[Ensemble[Result]], name: str, dimension: float) -> xr.Variable:
    """Stack the ensembles' values or errors, in GeV."""
    numbers = [getattr(x.content.estimate, name) * x.to_physical(dimension) for x in given]
    return xr.Variable.concat([x.transpose(*given[0].points.dims) for x in numbers], "ensemble")


def _labels(used: list[Ensemble], shared: str | None, ansatz: Ansatz) -> dict[Any, Any]:
    """Return the limit's labels. It lies where the terms vanish, so it has no mistuned ones."""
    first, mistuned = used[0].points, ansatz.named
    kept = {*first.dims, *used[0].content.quantity.grid_dims, "part"}
    kept |= {"k", "channel"} - {*mistuned}
    if all(same_labels_along(first, x.points, E_CHANGES) for x in used):
        kept.add(E_CHANGES)
    labels: dict[Any, Any] = {k: x for k, x in first.coords.variables.items() if k in kept}
    labels |= {name: _at_zero_spacing(used, name, ansatz) for name in moving_axes(used[0])}
    if shared and (varying := [x for x in ("E", "eps") if shared in label_of(first, x).dims]):
        raise InputError(f"At a = 0 there is no {shared!r}. Give all the same {varying[0]}.")
    measured = mean_energies(used).items()
    return labels | {k: x for k, x in measured if k not in mistuned and shared not in x.dims}


def _at_zero_spacing(used: list[Ensemble], name: str, ansatz: Ansatz) -> xr.Variable:
    """Extrapolate an E or ε that follows each ensemble's masses, by the ansatz's leading terms."""
    a = np.array([[x.a] for x in used])
    terms = ansatz.terms(used) if ansatz.function else a ** ansatz.powers[0]
    weights = np.linalg.pinv(np.c_[np.ones_like(a), terms])[0]
    finest = label_of(used[0].points, name)
    limit = finest + sum(
        weight * (label_of(x.points, name) - finest)
        for weight, x in zip(weights, used, strict=True)
    )
    return xr.Variable(limit.dims, limit.values, finest.attrs)


def _terms(used: list[Ensemble[Result]], dimension: float, shared: str | None) -> Terms:
    """Take the known part and the size from the finest ensemble.

    What its known part misses is extrapolated with the rest. `of_known_parts` tests if it may be.
    """

    def in_GeV(numbers: xr.Variable) -> xr.Variable:
        first = numbers.isel({shared: 0}, missing_dims="ignore") if shared else numbers
        return first * used[0].to_physical(dimension)

    finest = used[0].content.terms
    return replace(
        Terms.labels_of_all([x.content.terms for x in used]),
        known=KnownPart(*map(in_GeV, finest.known)) if finest.known else None,
        size=None if finest.size is None else in_GeV(finest.size),
    )


def _of_the_fits(
    fits: list[Model], ansatz: Ansatz, given: list[Ensemble], used: list[Ensemble]
) -> dict[str, Any]:
    """Return the labels that say which terms and spacings each fit has."""
    a = np.array([x.a for x in used])
    labels: dict[str, Any] = {
        "fit_largest_a": ("fit", [a[x.fitted].max() for x in fits], {"units": "fm"})
    }
    if ansatz.function:
        return labels | {"ensemble_terms": (("ensemble", "given_term"), ansatz.terms(given))}
    return labels | {"fit_powers": ("fit", [" ".join(map(str, x.powers or ())) for x in fits])}


def _records(
    given: list[Ensemble], dimension: float, ansatz: Ansatz, shared: str | None
) -> Patchwork:
    inputs = [variant for x in given for variant in x.content.records.along(shared)]
    choices, spacings = ansatz.recorded() | {"shared": shared}, [x.a for x in given]
    step = step_on((x.content for x in given), "continuum", choices, ensemble_a=spacings)

    def record(*records: Record) -> Record:
        finest = records[0].quantity
        kernels = ["cauchy" if x == "lattice_cauchy" else x for x in finest.kernels]  # as a → 0
        quantity = replace(
            finest,
            kernel=" + ".join(kernels) or None,
            dimension=dimension,
            ordering=None,
            terms=None,
        )
        return Record.made_from(records, step, quantity)

    return Patchwork.pointwise(record, *inputs)
