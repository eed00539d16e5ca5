"""The errors that a correlator brings along: of its lattice spacing, and of its normalisation."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import astuple, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import NORM_WITNESS, RENORMALISATION, measured_energies
from spectralx.estimate.shifts import (
    NODE,
    NODES,
    NORMALISATION,
    SCALE,
    SEPARATOR,
    Shifts,
    Unknown,
    unknowns_at,
)
from spectralx.interfaces.dimensions import Data, label_of
from spectralx.interfaces.units import LATTICE

#: The labels that the lattice fixes in its own units, with the power of `a` that each goes with.
_OF_THE_SCALE = {"a": 1, "k": -1, "threshold": -1}


def powers_of_spacing(data: Data) -> dict[str, int]:
    """Return the labels that move with the lattice spacing, each with its power of `a`."""
    return _OF_THE_SCALE | dict.fromkeys(measured_energies(data), -1)


def relative_scale_error(data: Data) -> xr.Variable | None:
    """Return δa/a, if there is any."""
    if "a_error" not in data.coords:
        return None
    a_error = label_of(data, "a_error").fillna(0)
    return a_error / label_of(data, "a") if a_error.any() else None


def scale_unknown(a: float, a_error: float) -> Unknown | None:
    """Return the unknown of one spacing, which all its ensembles share. Its `numbers` are these."""
    rounded = float(f"{a:.7g}"), float(f"{a_error:.7g}")
    detail = f"a = {a:.7g} ± {a_error:.7g} fm"
    return Unknown(SCALE, detail, numbers=rounded) if a_error > 0 else None


def scale_shifts(data: Data, change: xr.Variable) -> Shifts:
    """Make the scale's shifts, from the change of each point when `a` is raised by `a_error`."""
    unknowns = _pointwise(scale_unknown, label_of(data, "a"), label_of(data, "a_error"))
    return Shifts.by_point(unknowns, change * xr.Variable(NODE, NODES))


def with_larger_spacing(
    data: Data, growth: xr.Variable, powers: Mapping[str, int] | None = None
) -> Any:
    """Move labels to where they would be if `a` were larger by the factor `growth`."""
    moved = {}
    for name, power in (powers_of_spacing(data) if powers is None else powers).items():
        label = label_of(data, name, 0)
        if label.dtype.kind == "f" and label.attrs.get("units") != LATTICE:
            moved[name] = label * growth**power
            moved[name].attrs = label.attrs
    # A momentum that labels a dimension cannot vary along another.
    return data.assign_coords(
        {name: x for name, x in moved.items() if name not in data.dims or x.dims == (name,)}
    )


def factor_shifts(data: Data) -> Shifts:
    """Return the relative change of a correlator under each uncertain factor that multiplies it."""

    def normalisation(error: float, a: float) -> Unknown | None:
        detail = f"± {error:.6g}" + f" at a = {a:.6g} fm" * bool(a > 0)
        return Unknown(NORMALISATION, detail) if error > 0 else None

    if "norm_error" not in data.coords and RENORMALISATION not in data.coords:
        return Shifts()
    norm_error, texts = label_of(data, "norm_error").fillna(0), label_of(data, RENORMALISATION, "")
    unknowns = _pointwise(normalisation, norm_error, label_of(data, "a"))
    shifts = Shifts.by_point(unknowns, norm_error * xr.Variable(NODE, NODES))
    factors = Shifts.from_texts(_pointwise(_in_format_5, texts))
    return on_their_ensembles(shifts.compounded(factors), data)


def with_factors(corr: xr.DataArray, *more: Shifts) -> xr.DataArray:
    """Note in a correlator's labels that factors with these relative changes have multiplied it."""
    relative = reduce(Shifts.compounded, more, factor_shifts(corr))
    labels = {RENORMALISATION: relative.as_texts(), NORM_WITNESS: RENORMALISATION}
    return corr.drop_vars("norm_error", errors="ignore").assign_coords(labels)


def on_their_ensembles(shifts: Shifts, data: Data) -> Shifts:
    """Give each ensemble its own normalisation, also if it got its label after the analysis."""

    def owned(unknown: Unknown, ensemble: Any) -> Unknown:
        return replace(unknown, owner=unknown.owner or str(ensemble))

    factors = [
        Shifts.by_point(_pointwise(owned, unknowns_at(mover), label_of(data, "ensemble", "")), x)
        for mover, x in shifts.on_lines(NORMALISATION).changes.items()
    ]
    return Shifts.total([shifts.without_line(NORMALISATION), *factors])


def unknown_of_format_4(name: str) -> Unknown:
    """Rebuild an unknown from its name, which is all that format 4 holds of it."""
    line, _, detail = name.partition(SEPARATOR)
    if spacing := re.fullmatch(r"a = ([\d.e+-]+) ± ([\d.e+-]+) fm", detail):
        return Unknown(line, detail, numbers=(float(spacing[1]), float(spacing[2])))
    detail, _, owner = detail.partition(" on ")
    return Unknown(line, detail, owner)


def _in_format_5(text: Any) -> str:
    """Rewrite the factors that format 4 has noted, by the names of their unknowns."""
    if not isinstance(noted := json.loads(str(text) or "[]"), dict):
        return str(text)
    return json.dumps([[astuple(unknown_of_format_4(name)), x] for name, x in noted.items()])


def _pointwise(function: Callable[..., Any], *labels: xr.Variable) -> xr.Variable:
    with np.errstate(invalid="ignore"):  # a label that is not given is NaN
        return xr.apply_ufunc(np.vectorize(function, [object]), *labels, keep_attrs=False)
