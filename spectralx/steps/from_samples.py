"""`sx.result`: resampled numbers of a user or a plugin, as a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import factor_shifts, relative_scale_error, scale_shifts
from spectralx.errors import InputError, warn
from spectralx.estimate.draws import RECONSTRUCTION, Draws
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.inputs import require_name
from spectralx.estimate.origin import mismatch, warn_if_mismatched
from spectralx.estimate.shifts import NORMALISATION, SCALE, Shifts, Unknown
from spectralx.flags import Flag
from spectralx.interfaces.arguments import Labelled, along, require_free
from spectralx.interfaces.dimensions import PARTS, SAMPLE_DIMS, in_parts, label_of, sample_dim
from spectralx.interfaces.notation import brief
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record, Step
from spectralx.results.result import close
from spectralx.results.terms import Terms, Thresholds
from spectralx.results.variables import E_CHANGES, RESERVED, TEXTS
from spectralx.solver.sampling import MIN_SAMPLES


def result(samples: xr.DataArray, *, shifts: Mapping[str, Labelled] | None = None) -> xr.Dataset:
    """Make a result of your own numbers, such as a mass that you have fitted on each sample.

    It is correlated with all else on those samples, in `derive`, the budget and the limits.

    Args:
        samples: Along `jackknife` or `bootstrap`. Keep the coordinates of the correlator's samples,
            which say where they came from. Complex numbers give `part`.
        shifts: Systematic errors, each as its line in the budget and its signed change of the
            value. One name is one random number, as in `uncertain`. `"scale"` is the change at
            a + `a_error`, and `"normalisation"` that as `norm_error` raises its correlator.
    """
    samples = _checked(samples)
    if not isinstance(shifts := shifts or {}, Mapping):
        raise InputError('Give `shifts` by name, as in shifts={"fit window": 0.001}.')
    is_complex = samples.dtype.kind == "c"
    estimate = Estimate.of_samples(in_parts(samples) if is_complex else samples)
    value = estimate.labelled(estimate.value)
    changes = {name: _change(name, x, value, is_complex) for name, x in shifts.items()}
    of_lattice = {SCALE, NORMALISATION, *factor_shifts(value).lines}
    named = {name: x for name, x in changes.items() if name not in of_lattice}
    for name in named:
        require_name(name)
    estimate = estimate.with_errors(
        {RECONSTRUCTION: Draws.coherent(xr.zeros_like(estimate.value), 1.0)},
        Shifts.linear({Unknown(name): x for name, x in named.items()})
        + _of_the_scale(value, changes.get(SCALE))
        + _of_the_factors(value, changes),
        Flag.MISMATCHED_SAMPLES.value * bool(mismatch(samples)),
    )
    quantity = Quantity(
        "amplitude" if is_complex else "number",
        energy_units="GeV" if "a" in samples.coords else "lattice",
        function=str(samples.name or "result"),
    )
    quoted = [f"{name}, which shifts it by {brief(x.values)}" for name, x in named.items()]
    step = Step.on(estimate.labels, "result", {}, shifts=quoted)
    threshold = label_of(value, "threshold") if "threshold" in value.coords else None
    return close(estimate, Record("result", quantity, (step,), {}), Terms(Thresholds(threshold)))


def _checked(samples: Any) -> xr.DataArray:
    """Return the samples in double precision, or refuse what has no error to give."""
    if not isinstance(samples, xr.DataArray) or samples.dtype.kind not in "iufc":
        raise InputError(
            "`samples` must be a DataArray of numbers. Label yours like the correlator's samples, "
            "as in jack.isel(t=0, drop=True).copy(data=masses)."
        )
    if [dim for dim in SAMPLE_DIMS if dim in samples.dims] not in (["jackknife"], ["bootstrap"]):
        raise InputError(
            f"`samples` must lie along either 'jackknife' or 'bootstrap', and these have the "
            f"dimensions {samples.dims}. Resample the correlator first, and compute on its samples."
        )
    if (count := samples.sizes[sample_dim(samples)]) < MIN_SAMPLES:
        raise InputError(f"An error needs {MIN_SAMPLES} samples or more, and these are {count}.")
    require_free(samples, RESERVED - {"E", "eps", "part", E_CHANGES, *TEXTS})
    if "part" in samples.dims and (
        samples.dtype.kind == "c" or {*samples["part"].values} - {*PARTS}
    ):
        raise InputError("`part` is that of complex numbers. Pass those, or rename the dimension.")
    warn_if_mismatched(samples)
    if str(samples.attrs.get("units")).lower() == "mev":
        warn("A result has no units, and later steps read energies as GeV. Divide these by 1000.")
    return samples.astype(complex if samples.dtype.kind == "c" else float)


def _change(name: str, given: Any, value: xr.DataArray, is_complex: bool) -> xr.Variable:
    """Match one shift to the value's labels. Like the samples, it may be complex."""
    if (
        is_complex
        and "part" not in getattr(given, "dims", ())
        and (isinstance(given, xr.DataArray) or not np.ndim(given))
    ):
        given = in_parts(xr.DataArray(given))
    return along(f"shifts[{name!r}]", given, value, value.dims)


def _of_the_scale(value: xr.DataArray, change: xr.Variable | None) -> Shifts:
    """Tie the user's change to the spacing. No `units` can tell it: arithmetic hands those on."""
    if relative_scale_error(value) is None:
        if change is not None:
            raise InputError("A shift of the scale needs the samples' coordinate `a_error`.")
        return Shifts()
    if change is None:
        warn(
            "These samples have an `a_error`, and count as fixed in lattice units. Give their "
            'change at a + a_error: shifts={"scale": -value * a_error / a} for a mass in GeV, or 0.'
        )
    return scale_shifts(value, xr.zeros_like(value.variable) if change is None else change)


def _of_the_factors(value: xr.DataArray, changes: Mapping[str, xr.Variable]) -> Shifts:
    """Tie the user's changes to the correlator's uncertain factors. Only the user knows those."""
    factors = factor_shifts(value)
    if missing := sorted(factors.lines.keys() - changes.keys()):
        warn(
            f"These samples come from a correlator with the uncertain factor {missing[0]!r}, which "
            f"they do not carry. Give its effect, as in shifts={{{missing[0]!r}: 0}} for a mass."
        )
    if NORMALISATION in changes.keys() - factors.lines.keys():
        raise InputError("A shift of the normalisation needs the samples' coordinate `norm_error`.")
    shifts = []
    for line in factors.lines.keys() & changes.keys():
        relative, size = factors.on_lines(line), factors.lines[line]
        slope = size * np.sign(sum(relative.slopes.values()))  # negative where C is divided by it
        shifts.append(relative * (changes[line] / slope.where(slope != 0, np.inf)))
    return Shifts.total(shifts)
