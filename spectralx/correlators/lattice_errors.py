"""The errors that a correlator brings along: of its lattice spacing, and of its normalisation."""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import MESON_MASS, NORM_WITNESS, RENORMALISATION
from spectralx.estimate.shifts import (
    NAME,
    NODE,
    NODES,
    NORMALISATION,
    SCALE,
    SEPARATOR,
    SHIFTS,
    Shifts,
    by_label,
    line_of,
    named,
)
from spectralx.interfaces.units import LATTICE

Data = xr.DataArray | xr.Dataset
_SPACING = re.compile(named(SCALE, r"a = ([\d.e+-]+) ± ([\d.e+-]+) fm"))
#: The labels that the lattice fixes in its own units, with the power of `a` that each goes with.
OF_THE_SCALE = {"a": 1, "k": -1, "threshold": -1, MESON_MASS: -1}
_ON = " on "  # comes before the ensemble, in the name of a normalisation


def _label(data: Data, name: str, default: Any = 0.0) -> xr.Variable:
    if name not in data.coords:
        return xr.Variable((), default)
    return data.coords.variables[name].to_base_variable()


def _texts(function: Any, *labels: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(np.vectorize(function, [object]), *labels, keep_attrs=False)


def relative_scale_error(data: Data) -> xr.Variable | None:
    """δa/a, if there is any."""
    a_error = _label(data, "a_error").fillna(0)
    return a_error / _label(data, "a") if a_error.any() else None


def scale_name(a: float, a_error: float) -> str:
    """Ensembles with one spacing have one error of it."""
    return named(SCALE, f"a = {a:.7g} ± {a_error:.7g} fm") if a_error > 0 else ""


def spacing_in(name: str) -> tuple[float, float] | None:
    """The `a` and the `a_error` of a shift, if it is the scale's."""
    match = _SPACING.fullmatch(name)
    return (float(match[1]), float(match[2])) if match else None


def scale_shifts(data: Data, change: xr.Variable) -> Shifts:
    """From the change of each point when its `a` is raised by `a_error`."""
    return by_label(change, _texts(scale_name, _label(data, "a"), _label(data, "a_error")))


def with_larger_spacing(
    data: Data, growth: xr.Variable, names: Iterable[str] = OF_THE_SCALE
) -> Any:
    """With these labels as they would be if `a` were larger by the factor `growth`."""
    moved = {}
    for name in names:
        label = _label(data, name, 0)
        if label.dtype.kind == "f" and label.attrs.get("units") != LATTICE:
            moved[name] = label * growth ** OF_THE_SCALE[name]
            moved[name].attrs = label.attrs
    # A momentum that labels a dimension cannot vary along another.
    return data.assign_coords(
        {name: x for name, x in moved.items() if name not in data.dims or x.dims == (name,)}
    )


def factor_shifts(data: Data) -> Shifts:
    """The relative change of a correlator under each uncertain factor that multiplies it."""
    norm_error = _label(data, "norm_error").fillna(0)

    def name_of(error: float, a: float) -> str:
        return named(NORMALISATION, f"± {error:.6g}" + f" at a = {a:.6g} fm" * bool(a > 0))

    names = _texts(name_of, norm_error, _label(data, "a")).where(norm_error > 0, "")
    shifts = by_label(norm_error, names)
    texts = _label(data, RENORMALISATION, "")
    by_case = [json.loads(text or "{}") for text in texts.values.astype(str).flat]
    for name in dict.fromkeys(name for changes in by_case for name in changes):
        changes = np.reshape(
            [x.get(name, [0] * NODES.size) for x in by_case], (*texts.shape, NODES.size)
        )
        shifts = shifts.compounded(Shifts({name: xr.Variable((*texts.dims, NODE), changes)}))
    return _by_ensemble(shifts, data)


def with_factors(corr: xr.DataArray, *more: Shifts) -> xr.DataArray:
    """It has been multiplied by factors with these relative changes, which its labels now note."""
    relative = factor_shifts(corr)
    for shifts in more:
        relative = relative.compounded(shifts)
    sizes = {d: n for x in relative.changes.values() for d, n in x.sizes.items() if d != NODE}
    texts = np.full(tuple(sizes.values()), "{}", object)
    # Rounded, so that the terms of a sum agree. An exact term has the label too, and differs.
    stacked = np.round(relative.stacked(sizes).values, 12) + 0.0 if relative else texts
    for index in np.ndindex(texts.shape) if relative else ():
        texts[index] = json.dumps(dict(zip(relative.changes, stacked[index].tolist(), strict=True)))
    labels = {RENORMALISATION: (tuple(sizes), texts.astype(str)), NORM_WITNESS: RENORMALISATION}
    return corr.drop_vars("norm_error", errors="ignore").assign_coords(labels)


def held_shifts(result: xr.Dataset) -> Shifts:
    if SHIFTS not in result:
        return Shifts()
    # A join pads with NaN where a point has no such error.
    shifts = Shifts.unstacked(result.variables[SHIFTS].fillna(0), result[NAME].values)
    return _by_ensemble(shifts, result["value"])


def _by_ensemble(shifts: Shifts, data: Data) -> Shifts:
    """Each ensemble has its own normalisation, also if it got its label after the analysis."""
    ensembles = _label(data, "ensemble", "")
    ensembles = ensembles.copy(data=ensembles.values.astype(str))
    apart = Shifts()
    for name, change in shifts.changes.items():
        if line_of(name) != NORMALISATION or _ON in name.partition(SEPARATOR)[2]:
            apart += Shifts({name: change})
            continue
        for ensemble in np.unique(ensembles.values).tolist():
            its_name = f"{name}{_ON}{ensemble}" if ensemble else name
            apart += Shifts({its_name: change * (ensembles == ensemble)})
    return apart
