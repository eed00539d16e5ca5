"""What a figure is made of: points, bands, bounds and models."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.smeared_states import smeared_states
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.plot import common
from spectralx.plot.common import Panel
from spectralx.results.result import Result

_MARKERS = "os^Dv<>P"


def unresolved(series: xr.Dataset) -> np.ndarray:
    return (series["flags"].values & (Flag.UNRESOLVED | Flag.NO_PLATEAU | Flag.POOR_FIT)) != 0


def draw_band(panel: Panel, series: xr.Dataset, style: dict[str, Any], _: int) -> None:
    E, value, error = (series[name].values for name in ("E", "value", "error"))
    weak = unresolved(series)
    panel.ax.plot(
        E, np.where(weak, np.nan, value), lw=1.3, ls="--" if panel.second else "-", **style
    )
    panel.ax.plot(E, value, lw=0.8, ls=":", color=style["color"])
    panel.ax.fill_between(E, value - error, value + error, color=style["color"], alpha=0.14, lw=0)


def draw_points(panel: Panel, series: xr.Dataset, style: dict[str, Any], n: int) -> None:
    E, value, error = (series[name].values for name in ("E", "value", "error"))
    weak, marker = unresolved(series), _MARKERS[(n + 4 * panel.second) % len(_MARKERS)]
    look = {"fmt": marker, "ms": 3.5, "elinewidth": 0.9, "color": style["color"]}
    panel.ax.errorbar(E[~weak], value[~weak], error[~weak], label=style["label"], **look)
    panel.ax.errorbar(E[weak], value[weak], error[weak], mfc="white", alpha=0.55, **look)


def draw_bounds(panel: Panel, series: xr.Dataset, style: dict[str, Any], _: int) -> None:
    """Draw bounds as a band. An infinite side goes as far as the finite ones reach."""
    E, edges = series["E"].values, np.array([series["lower"].values, series["upper"].values])
    finite = edges[np.isfinite(edges)]
    margin = np.ptp(finite) / 5 if finite.size else 0
    reach = (finite.min() - margin, finite.max() + margin) if finite.size else (0, 0)
    if E.size == 1:
        panel.ax.vlines(E, *np.clip(edges, *reach), lw=8, alpha=0.25, zorder=0, **style)
    else:
        panel.ax.fill_between(E, *np.clip(edges, *reach), alpha=0.16, lw=0, zorder=0, **style)
        panel.ax.plot(E, edges.T, color=style["color"], lw=0.6, alpha=0.6, zorder=0)


def as_model(model: Any, result: Result) -> Any:
    """Smear fitted states as the result was, and refuse bounds on another quantity."""
    if not isinstance(model, xr.Dataset):
        return model
    quantity = result.quantity
    if "energy" in model:
        if quantity.meaning != quantity.name or quantity.dimension is not None:
            raise InputError(
                "Fitted states fit over a result of one ensemble, in exponentials, alone."
            )
        E, eps = result.label("E").values, result.label("eps", 0).values
        fine = np.linspace(E.min(), E.max(), 300)
        return smeared_states(
            Result(model), fine, eps, result.required_kernel(), quantity.is_density
        )
    other = Result(model).quantity
    same = (other.meaning, other.kernel) == (quantity.meaning, quantity.kernel)
    if "lower" in model and not (same and quantity.dimension is None):
        raise InputError(
            f"The bounds are on the {other.meaning} in lattice units with kernel {other.kernel!r}, "
            f"and the result is the {quantity.meaning} in {quantity.value_unit_name} "
            f"with {quantity.kernel!r}. Give `bounds` the same `density` and `kernel`."
        )
    return model


def as_list(model: Any) -> list[Any]:
    return list(model) if isinstance(model, list | tuple) else [] if model is None else [model]


def draw_model(panel: Panel, model: Any, along: str, colour: Any) -> None:
    """Draw a result as a band, or exact numbers as a line."""
    banded = type(model) is xr.Dataset
    if banded and "lower" in model:
        edges = panel.pick(model[["lower", "upper"]]).sortby(along)
        for _, curve in common.each(edges, [dim for dim in edges.dims if dim != along]):
            draw_bounds(panel, curve, {"color": colour}, 0)
        panel.ax.fill_between([], [], color="0.5", alpha=0.16, label="bounds")
        return
    model = panel.pick(model[["value", "error"]] if banded else model).sortby(along)
    for _, curve in common.each(model, [dim for dim in model.dims if dim != along]):
        x = curve[along].values
        if banded:
            value, error = curve["value"].values, curve["error"].values
            panel.ax.fill_between(
                x, value - error, value + error, color=colour, alpha=0.2, lw=0.8, zorder=0
            )
        else:
            panel.ax.plot(
                x, curve.values, color=colour, lw=0.9, marker="*" * (x.size == 1), zorder=1
            )
    if banded:
        panel.ax.fill_between([], [], color="0.5", alpha=0.2, label="model")
    else:
        panel.ax.plot([], [], color="0.2", lw=0.9, label="exact")


def draw_standard(panel: Panel, standard: xr.Dataset, at: float | None) -> None:
    """Draw a result of the standard approach at its energies, or all of it `at` one place."""
    points = panel.pick(standard[["value", "error"]])
    if not points["value"].size:
        return
    x, value, error = (
        y.values.ravel() for y in xr.broadcast(points["E"], points["value"], points["error"])
    )
    x, colour = (x, "k") if at is None else (np.full_like(x, at), "C3")
    panel.ax.errorbar(x, value, error, fmt="x", ms=5, color=colour, label="standard", zorder=5)
