"""The limit a → 0 of results on several ensembles. See docs/method.md#the-limit-a-0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from spectralx.arguments import number, reals, require_free
from spectralx.correlators import origin
from spectralx.correlators.segments import CommonSamples
from spectralx.errors import InputError, warn
from spectralx.extrapolation import spacing_fits
from spectralx.extrapolation.continuum_errors import LimitErrors, volume_shifts
from spectralx.extrapolation.ensembles import (
    Ensemble,
    ensembles_of,
    segments_along,
)
from spectralx.extrapolation.joint import Joint
from spectralx.extrapolation.scale import scale_shifts
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.results.dataset import described
from spectralx.results.history import Step
from spectralx.results.ingredients import noted
from spectralx.results.ledger import Patchwork, energies_behind, patchwork_of, resting_on
from spectralx.results.record import Record
from spectralx.results.terms import KNOWN, SIZE, has_known_part, smeared_terms, threshold_of
from spectralx.uncertainty.shifts import SCALE, VOLUME
from spectralx.uncertainty.systematics import Systematics, with_systematics

_POOR_P = 0.001
_NAMES = ("chi2", "dof", "fit", "term", "datum", "other")


def continuum_limit(
    results: Mapping[str, xr.Dataset],
    *,
    dimension: float,
    powers: Sequence[int] = (2,),
    shared: str | None = None,
    a_error: float | Mapping[str, float | xr.Dataset] | None = None,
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
    """
    dimension, ansatz = number("dimension", dimension), _checked(powers)
    given = ensembles_of(results, shared, ())
    first = given[0].result
    if shared is not None and (shared not in first["value"].dims or shared in ("E", "eps", "part")):
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    for ensemble in given:
        require_free(ensemble.result["value"], _NAMES)
        origin.require_one_origin(ensemble.result, [shared] if shared else [])
    # At each spacing the largest volume stands for the infinite one.
    used = [x for x in given if not any(y.a == x.a and y.L > x.L for y in given)]
    _check_ansatz(used, ansatz)
    data = Joint(used, dimension, shared)
    common = CommonSamples(segments_along(used, shared))
    errors = LimitErrors.of(data, scale_shifts(used, a_error, dimension))
    fits = spacing_fits.models(data.a, ansatz)
    fitted = data.fitted(fits, errors.columns())

    stat: Any
    samples, stat = data.samples(fitted["weights"], fitted["value"])
    volume = volume_shifts(given, dimension, shared)
    systematics = errors.of_limit(fitted, samples, common) + Systematics({}, volume)
    syst, lines = systematics.syst + 0 * stat, systematics.shifts.lines
    poor = chdtrc(fitted["dof"], fitted["chi2"]) < _POOR_P
    limit = xr.Dataset(
        {
            "samples": samples,
            "value": fitted["value"],
            "stat": stat,
            "syst": syst,
            "error": np.hypot(stat, syst),
            "flags": (data.flags() | (poor & (fitted["dof"] > 0)) * Flag.POOR_FIT.value).astype(
                FLAG_DTYPE
            ),
            "chi2": fitted["chi2"],
            "dof": fitted["dof"].astype("int32"),
            **{f"{line}_error": 0 * stat + lines.get(line, 0) for line in (VOLUME, SCALE)},
            "fit_share": fitted["fit_share"],
            "fit_coefficients": fitted["fit_coefficients"],
            **{f"ensemble_{x}": _by_ensemble(given, x, dimension) for x in ("value", "error")},
        },
        _labels(given, used, fits, shared) | common.labels(),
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


def _checked(powers: Any) -> tuple[int, ...]:
    values = np.unique(reals("powers", powers))
    if not values.size or (values < 1).any() or (values % 1).any():
        raise InputError(f"`powers` must be positive integers, such as (2, 4), not {powers!r}.")
    return tuple(values.astype(int).tolist())


def _check_ansatz(used: list[Ensemble], powers: tuple[int, ...]) -> None:
    spacings, records = len({x.a for x in used}), patchwork_of(used[0].result).records
    if spacings <= len(powers):
        raise InputError(
            f"powers={powers} needs {len(powers) + 1} spacings, and there are {spacings}. Use "
            "fewer."
        )
    if spacings == len(powers) + 1:
        warn(
            f"With {spacings} spacings the ansatz has no check, and its error is not in `syst`. "
            "Add a spacing."
        )
    if {x.quantity.time_ordering for x in records} & {"first", "second"} and 1 not in powers:
        warn(
            "`lattice_cauchy` and the standard sum leave an O(a) term in one time ordering alone, "
            "which the ansatz lacks. Add the other ordering to each result first, or use "
            f"powers={(1, *powers)}."
        )


def _by_ensemble(given: list[Ensemble], name: str, dimension: float) -> xr.Variable:
    dims = given[0].result[name].dims
    each = [x.result.variables[name].transpose(*dims) * x.to_physical(dimension) for x in given]
    return xr.Variable(("ensemble", *dims), np.stack([x.data for x in each]))


def _labels(
    given: list[Ensemble], used: list[Ensemble], fits: list[spacing_fits.Model], shared: str | None
) -> dict[Any, Any]:
    first = given[0].result
    kept = {*first["value"].dims, "E", "eps", "part", "k", "channel"}
    labels: dict[Any, Any] = {k: x for k, x in first.coords.variables.items() if k in kept}
    for name, of in (("threshold", lambda x: x), ("smeared_threshold", smeared_terms)):
        each = [threshold_of(of(x.result)) for x in used]
        if name in first.coords and all(x is not None for x in each):
            lowest = xr.Variable.concat(each, "ensemble")  # type: ignore[arg-type]
            labels[name] = lowest.min(
                [d for d in lowest.dims if d in ("ensemble", shared)], keep_attrs=True
            )
    return labels | {
        "a": ((), 0.0, {"units": "fm"}),
        "ensemble": [x.name for x in given],
        "ensemble_a": ("ensemble", [x.a for x in given], {"units": "fm"}),
        "ensemble_L": ("ensemble", [x.L for x in given]),
        "fit_powers": ("fit", [" ".join(map(str, fit.powers)) for fit in fits]),
        "fit_largest_a": ("fit", [fit.largest for fit in fits], {"units": "fm"}),
    }


def _records(
    given: list[Ensemble], dimension: float, powers: tuple[int, ...], shared: str | None
) -> Patchwork:
    inputs = [variant for x in given for variant in patchwork_of(x.result).along(shared)]
    choices = {"a_powers": " ".join(map(str, powers)), "shared": shared}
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
