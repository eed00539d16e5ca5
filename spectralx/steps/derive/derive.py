"""A result for any function of results."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from spectralx.errors import InputError, warn
from spectralx.estimate.draws import RECONSTRUCTION
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.function import GUESS, Function, require_room
from spectralx.estimate.inputs import InputLike, Uncertain, as_input, has_error, quoted_by
from spectralx.estimate.origin import SEGMENTS
from spectralx.execution.blas import one_blas_thread
from spectralx.interfaces.arguments import require_free
from spectralx.interfaces.dimensions import as_complex, in_parts, sample_dim
from spectralx.results.ingredients import step_on
from spectralx.results.result import Result, close
from spectralx.results.variables import ESTIMATE, TEXTS
from spectralx.steps.derive.lineage import records_of, terms_of
from spectralx.steps.derive.moving_labels import MovingLabels
from spectralx.steps.meeting import warn_of_doubtful_meeting


def derive(function: Callable[..., xr.DataArray], *results: xr.Dataset | InputLike) -> xr.Dataset:
    """Apply any function to results and inputs, with all their correlations.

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
    given = _opened(results)
    opened = [x for x in given if isinstance(x, Result)]
    warn_of_doubtful_meeting(opened)
    with one_blas_thread():
        f = Function.of(_on_real_arrays(function, given), [x.estimate for x in given])
        require_free(f.value, ESTIMATE)
        moving = MovingLabels(f, given)
        estimate = Estimate.apply(f, moving.functions_at_nodes())
        labels = moving.with_changes_of_E(estimate.labels)
        inputs = quoted_by(x for x in given if isinstance(x, Uncertain))
        records = records_of(f, given, function, step_on(opened, "derived", inputs=inputs))
        terms = terms_of(f, given)
    residuals = estimate.draws[RECONSTRUCTION]
    if ((residuals.source < 0) & (residuals.values != 0)).any():
        warn(
            "An argument does not hold the correlation of its `syst`, so the worst case is taken "
            "and the errors may be too large. Compute it again with this release, with its "
            "kernel's plugin installed, and select the parts of a complex one inside the function. "
            'If you have used xr.align, give it exclude="t".'
        )
    labels = labels.assign_coords(_lattice_labels(opened, labels))
    return close(replace(estimate, labels=labels), records, terms)


def _refuse_arguments(arguments: Sequence[Any]) -> NoReturn:
    others = [x for x in arguments if not (isinstance(x, xr.Dataset) or has_error(x))]
    if not others:
        raise InputError("Give a function and then its results, as in derive(abs, amp).")
    raise InputError(
        f"`derive` takes results and inputs with errors, not a {type(others[0]).__name__}. Pass "
        "the whole Dataset, make your own samples one with sx.result, and put any constant inside "
        "the function."
    )


def _opened(arguments: Sequence[Any]) -> list[Result | Uncertain]:
    """Open and compute the results, and convert the inputs."""
    opened: list[Result | Uncertain] = []
    for given in arguments:
        if not isinstance(given, xr.Dataset):
            opened.append(
                as_input("input", given) if has_error(given) else _refuse_arguments([given])
            )
            continue
        result = Result.open_estimate(given)
        require_room(result.points.size, given.sizes[sample_dim(given)], "arguments")
        result = result.isel({"part": 0} if result.points.sizes.get("part") == 1 else {})
        opened.append(result.compute())
    return opened


def _on_real_arrays(function: Callable[..., Any], given: Sequence[Any]) -> Callable[..., Any]:
    """Wrap the user's function, which takes and returns complex numbers, and takes states."""

    def as_the_user_gets_it(array: xr.DataArray, argument: Result | Uncertain) -> Any:
        array = array.drop_vars(TEXTS, errors="ignore")
        if isinstance(argument, Result) and argument.holds_states:
            states, dims = array.to_dataset("parameter"), (GUESS, *argument.dataset["energy"].dims)
            shared = {dim: 0 for dim in states.dims if dim not in dims}
            return states.assign(energy=states.variables["energy"].isel(shared))
        return as_complex(array, is_complex=False)

    def wrapped(*arrays: xr.DataArray) -> Any:
        output = function(*map(as_the_user_gets_it, arrays, given))
        if not isinstance(output, xr.DataArray):
            return output
        if "part" in output.dims:
            raise InputError(
                "The function's result has a dimension 'part'. Return complex numbers instead."
            )
        output = output.drop_vars("part", errors="ignore")
        for array, argument in zip(arrays, given, strict=True):
            if isinstance(argument, Result) and argument.quantity.pointwise:
                output = _with_pointwise_axes(output, array, argument.quantity.pointwise_axes)
        return in_parts(output) if output.dtype.kind == "c" else output

    return wrapped


def _with_pointwise_axes(
    output: xr.DataArray, argument: xr.DataArray, names: Iterable[str]
) -> xr.DataArray:
    """Restore an E or ε that xarray has dropped, as from H - H.isel(x=0), if its points remain."""
    for name in (x for x in names if x in argument.coords and x not in output.coords):
        label = argument[name]
        if label.dims and all(
            dim in output.dims and output[dim].variable.equals(label[dim].variable)
            for dim in label.dims
        ):
            output = output.assign_coords({name: label.variable})
    return output


def _lattice_labels(results: Sequence[Result], kept: xr.Dataset) -> dict[str, Any]:
    """Return the lattice's labels that the function has dropped; NaN where ensembles differ."""
    labels: dict[str, Any] = {}
    for name in ("a", "a_error", "L", "period"):
        having = [x.label(name) for x in results if name in x.points.coords]
        if name in kept.coords and kept[name].ndim:
            continue
        if SEGMENTS in kept.coords and having and name != "period":
            values = np.unique(np.concatenate([x.values.ravel() for x in having]))
            labels[name] = values[0] if values.size == 1 else np.nan
        elif name not in kept.coords and name in results[0].points.coords and not having[0].ndim:
            labels[name] = having[0]
    return labels
