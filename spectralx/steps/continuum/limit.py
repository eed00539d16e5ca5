"""The limit a → 0 of results on several ensembles. See docs/method.md#the-limit-a-0."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import (
    Ensemble,
    ensembles_of,
    labels_of,
    mean_meson_mass,
    segments_along,
)
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import SCALE, VOLUME
from spectralx.execution.labelled import Output, applied
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.arguments import number, require_free
from spectralx.results.dataset import described
from spectralx.results.history import Step
from spectralx.results.ingredients import noted
from spectralx.results.ledger import Patchwork, energies_behind, patchwork_of, resting_on
from spectralx.results.record import Record
from spectralx.results.stored import Systematics, with_systematics
from spectralx.results.terms import (
    FIRST_THRESHOLD,
    KNOWN,
    SIZE,
    SMEARED_THRESHOLD,
    first_threshold_of,
    has_known_part,
    smeared_terms,
    threshold_of,
)
from spectralx.steps.continuum import fits as spacing_fits
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.data import SpacingData
from spectralx.steps.continuum.errors import LimitErrors, volume_shifts
from spectralx.steps.continuum.scale import scale_shifts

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
    first = given[0].result
    if shared is not None and (shared not in first["value"].dims or shared in ("E", "eps", "part")):
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    for ensemble in given:
        require_free(ensemble.result["value"], _NAMES)
        origin.require_one_origin(ensemble.result, [shared] if shared else [])
    return limit_of(given, dimension, ansatz, shared, a_error)


def limit_of(
    given: list[Ensemble], dimension: float, ansatz: Ansatz, shared: str | None, a_error: Any
) -> xr.Dataset:
    # At each spacing the largest volume stands for the infinite one.
    volumes = ansatz.comparable(given)
    smaller = {x.name for group in volumes for x in group if any(y.L > x.L for y in group)}
    used = [x for x in given if x.name not in smaller]
    fits = ansatz.models(used)
    data = SpacingData(used, dimension, shared)
    common = CommonSamples(segments_along(used, shared))
    errors = LimitErrors.of(data, scale_shifts(used, a_error, dimension))
    fitted = data.fitted(fits, errors.columns())

    stat: Any
    samples, stat = data.samples(fitted["weights"], fitted["value"])
    volume = volume_shifts(volumes, dimension, shared)
    systematics = errors.of_limit(fitted, samples, common) + Systematics({}, volume)
    syst, lines = systematics.syst + 0 * stat, systematics.shifts.lines
    poor = applied(_warned_if_poor, Output({}, bool), chi2=fitted["chi2"], dof=fitted["dof"])
    limit = xr.Dataset(
        {
            "samples": samples,
            "value": fitted["value"],
            "stat": stat,
            "syst": syst,
            "error": np.hypot(stat, syst),
            "flags": (data.flags() | poor * Flag.POOR_FIT.value).astype(FLAG_DTYPE),
            "chi2": fitted["chi2"],
            "dof": fitted["dof"].astype("int32"),
            **{f"{line}_error": 0 * stat + lines.get(line, 0) for line in (VOLUME, SCALE)},
            "fit_share": fitted["fit_share"],
            "fit_coefficients": fitted["fit_coefficients"],
            **{f"ensemble_{x}": _by_ensemble(given, x, dimension) for x in ("value", "error")},
        },
        _labels(given, used, shared, ansatz.named)
        | _of_the_fits(fits, ansatz, given, used)
        | common.labels(),
    )
    if has_known_part(finest := used[0].result.isel({shared: 0} if shared else {})):
        # Any ensemble's will do, since what it misses is smooth and is extrapolated with the rest.
        limit = limit.assign({x: finest.variables[x] * data.units[0] for x in KNOWN})
    if SIZE in finest:
        limit = limit.assign({SIZE: finest.variables[SIZE] * data.units[0]})
    limit = with_systematics(limit, systematics)
    ranges = [energies_behind(x.result) for x in used if "eps" in x.result.coords]
    return described(
        limit, _records(given, dimension, ansatz, shared), hidden=resting_on(limit, ranges)
    )


def _warned_if_poor(chi2: np.ndarray, dof: np.ndarray) -> np.ndarray:
    if (poor := spacing_fits.is_poor(chi2, dof)).any():
        worst = np.argmax(np.where(poor, chi2, 0))
        warn(
            f"The ensembles do not follow the ansatz at {poor.sum()} of {poor.size} points: χ²/dof "
            f"reaches {chi2.flat[worst]:.1f}/{dof.flat[worst]:.0f}. The errors there are widened "
            "to their scatter. Look at plot_continuum. Give the correlators their `a_error` and "
            "`norm_error`, or name what is mistuned in `terms`."
        )
    return poor


def _by_ensemble(given: list[Ensemble], name: str, dimension: float) -> xr.Variable:
    dims = given[0].result[name].dims
    each = [x.result.variables[name].transpose(*dims) * x.to_physical(dimension) for x in given]
    return xr.Variable(("ensemble", *dims), np.stack([x.data for x in each]))


def _labels(
    given: list[Ensemble], used: list[Ensemble], shared: str | None, mistuned: list[str]
) -> dict[Any, Any]:
    """The limit is where the terms vanish, so no ensemble's `mistuned` label is its own."""
    first = given[0].result
    kept = {*first["value"].dims, "E", "eps", "part"} | ({"k", "channel"} - {*mistuned})
    labels: dict[Any, Any] = {k: x for k, x in first.coords.variables.items() if k in kept}
    thresholds = {
        "threshold": threshold_of,
        SMEARED_THRESHOLD: lambda result: threshold_of(smeared_terms(result)),
        FIRST_THRESHOLD: first_threshold_of,
    }
    for name, of_result in thresholds.items():
        each = [of_result(x.result) for x in used]
        if (name in first.coords or name == FIRST_THRESHOLD) and all(x is not None for x in each):
            lowest = xr.Variable.concat(each, "ensemble")  # type: ignore[arg-type]
            labels[name] = lowest.min(
                [d for d in lowest.dims if d in ("ensemble", shared)], keep_attrs=True
            )
    for name, mass in mean_meson_mass([x.result for x in used]).items():
        if name not in mistuned and shared not in mass.dims:
            labels[name] = mass
    return labels | labels_of(given)


def _of_the_fits(
    fits: list[spacing_fits.Model], ansatz: Ansatz, given: list[Ensemble], used: list[Ensemble]
) -> dict[str, Any]:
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
    inputs = [variant for x in given for variant in patchwork_of(x.result).along(shared)]
    choices = ansatz.recorded() | {"shared": shared}
    facts = noted(x.result for x in given)
    step = Step.on(xr.Dataset(), "continuum", choices, ensemble_a=[x.a for x in given], **facts)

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
