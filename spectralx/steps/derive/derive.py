"""A result for any function of results."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from spectralx.correlators.model import NORM_WITNESS
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.estimate.function import Argument, Function, in_memory
from spectralx.estimate.inputs import InputLike, Uncertain, as_input, has_error, quoted_by
from spectralx.estimate.probes import Probes
from spectralx.estimate.propagation import carried_samples
from spectralx.estimate.turns import carried
from spectralx.execution.blas import one_blas_thread
from spectralx.flags import Flag
from spectralx.interfaces.arguments import require_free
from spectralx.results.dataset import ESTIMATE, described, from_samples, mended
from spectralx.results.history import Step
from spectralx.results.ingredients import noted
from spectralx.results.ledger import resting_on
from spectralx.results.stored import RECONSTRUCTION, systematics_of, with_systematics
from spectralx.results.terms import (
    FIRST_THRESHOLD,
    THRESHOLDS,
    first_threshold_of,
    lowest,
    smeared_terms,
    threshold_of,
)
from spectralx.steps.common_samples import on_common_samples
from spectralx.steps.derive.lineage import energies, records
from spectralx.steps.derive.smeared import of_smeared_terms


def derive(function: Callable[..., xr.DataArray], *results: xr.Dataset | InputLike) -> xr.Dataset:
    """A result for any function of results and inputs, with all their correlations.

    Args:
        function: It gets a labelled DataArray for each argument: complex if that has `part`, and a
            Dataset of `energy` and `weight` for states. Each has one more dimension, which it must
            leave alone. It returns a DataArray; a complex one gives `part`.
        *results: Any that have samples: the same ones, unless their `ensemble` differs. Lazy ones
            are computed, since the function may couple all of their points. Among them may be
            inputs with errors: from `sx.uncertain`, or gvars.
    """
    if not callable(function) or not any(isinstance(x, xr.Dataset) for x in results):
        _refuse_arguments(results)
    given = [x if isinstance(x, xr.Dataset) else _as_input(x) for x in results]
    with one_blas_thread():
        probes = _probed(function, given)
        f = probes.function
        deviations, systematics = carried_samples(f), carried(f, probes)
        flags = xr.Variable(f.value.dims, _flags(probes))
        of_smeared = of_smeared_terms(f)
    draws = systematics.draws[RECONSTRUCTION]
    if ((draws.source < 0) & (draws.values != 0)).any():
        warn(
            "An argument does not hold the correlation of its `syst`, so the worst case is taken "
            "and the errors may be too large. Compute it again with this release, with its "
            "kernel's plugin installed, and select the parts of a complex one inside the function."
        )
    # The samples are centred on f(value), from which their own mean differs at second order.
    with np.errstate(invalid="ignore"):
        centred = f.value.values + deviations - deviations.mean(axis=0)
    dims = origin.sample_dim(f.results[0]), *f.value.dims
    samples = xr.DataArray(centred, _labels(f), dims)
    result = from_samples(samples, systematics.syst.where(f.value.variable.notnull()), flags)
    result["value"] = f.value.variable.transpose(*result["value"].dims)
    result = with_systematics(result.assign(of_smeared), systematics)
    facts = noted(mended(x) for x in given if isinstance(x, xr.Dataset))
    inputs = quoted_by(x for x in given if isinstance(x, Uncertain))
    step = Step.on(xr.Dataset(), "derived", {}, inputs=inputs, **facts)
    return described(result, records(probes, step), hidden=resting_on(result, energies(probes)))


def _refuse_arguments(arguments: Sequence[Any]) -> NoReturn:
    others = [x for x in arguments if not (isinstance(x, xr.Dataset) or has_error(x))]
    if not others:
        raise InputError("Give a function and then its results, as in derive(abs, amp).")
    raise InputError(
        f"`derive` takes results and inputs with errors, not a {type(others[0]).__name__}. Pass "
        "the whole Dataset, and put any constant inside the function."
    )


def _as_input(given: InputLike) -> Uncertain:
    return as_input("input", given) if has_error(given) else _refuse_arguments([given])


def _probed(function: Callable[..., Any], given: Sequence[xr.Dataset | Uncertain]) -> Probes:
    """The function with its arguments, once those are on samples that it may combine."""
    results = {i: in_memory(x) for i, x in enumerate(given) if isinstance(x, xr.Dataset)}
    systematics = {i: systematics_of(x) for i, x in results.items()}

    def on(common: list[xr.Dataset]) -> Probes:
        by_position = dict(zip(results, common, strict=True))
        arguments = [
            Argument.of_input(x)
            if isinstance(x, Uncertain)
            else Argument.of_result(by_position[i], systematics[i], x)
            for i, x in enumerate(given)
        ]
        probes = Probes(Function(function, arguments))
        require_free(probes.function.value, ESTIMATE)
        probes.require_samples_left_alone()
        return probes

    probes = on(on_common_samples(list(results.values())))
    if probes.combines_origins():
        return on(on_common_samples(list(results.values()), also_within=True))
    return probes


def _flags(probes: Probes) -> np.ndarray:
    value, from_nan = probes.function.value.values, probes.uses_nan()
    singular = probes.singular() & ~(from_nan & np.isnan(value))
    if singular.any():
        warn(
            f"At {singular.sum()} of {singular.size} points the errors of the arguments reach a "
            "singularity of the function, or leave its domain, so `error` means little there. "
            "Derive a quantity that stays finite, such as the inverse or the square."
        )
    if (from_nan & ~np.isnan(value)).any():
        warn(
            "The function passes over points that are NaN, as xarray's sums and means do, so its "
            "result lacks their share. Select the points that you mean, or mend those."
        )
    return probes.inherited_flags() | singular * Flag.SINGULAR.value


def _labels(f: Function) -> dict[Any, Any]:
    """Those that the function has kept, and those of the lattice and the samples."""
    first, labels = f.results[0], dict(f.value.coords.variables)
    dim = origin.sample_dim(first)
    for name, label in first["samples"].coords.variables.items():
        inherited = name in ("a", "a_error", "L", "period", *origin.OF_SAMPLES) and not label.ndim
        if inherited or label.dims == (dim,):
            labels.setdefault(name, label)
    for fact, witness in origin.WITNESSES.items():
        if fact in first.coords and fact not in labels:  # a selection has dropped it
            labels.pop(witness, None)
    for name in (*THRESHOLDS, NORM_WITNESS):
        labels.pop(name, None)
    return labels | _of_several_lattices(f, labels) | _thresholds(f)


def _of_several_lattices(f: Function, labels: dict[Any, Any]) -> dict[str, Any]:
    """What is made from ensembles that differ in `a` or `L` has NaN for it."""
    if origin.SEGMENTS not in labels:
        return {}
    unknown = {}
    for name in ("a", "a_error", "L"):
        each = [x[name].values.ravel() for x in f.results if name in x.coords]
        along_points = name in labels and labels[name].ndim
        if each and not along_points:
            values = np.unique(np.concatenate(each))
            unknown[name] = values[0] if values.size == 1 else np.nan
    return unknown


def _thresholds(f: Function) -> dict[str, xr.Variable]:
    """The lowest among the terms that depend on ε, and along any dimension that has changed."""
    results = [smeared_terms(x) for x in f.results if "eps" in x["value"].dims] or f.results

    def over_changed_dims(threshold: xr.Variable, result: xr.Dataset) -> xr.Variable:
        changed = [
            dim
            for dim in threshold.dims
            if dim not in f.value.dims or not f.value[dim].variable.equals(result[dim].variable)
        ]
        return threshold.min(changed, keep_attrs=True)

    labels: dict[str, xr.Variable] = {}
    for name, of_result in (("threshold", threshold_of), (FIRST_THRESHOLD, first_threshold_of)):
        each = ((of_result(x), x) for x in results)
        labels |= lowest(name, [over_changed_dims(y, x) for y, x in each if y is not None])
    return labels
