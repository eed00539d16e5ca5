"""Amplitudes and densities against E."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spectralx.analyses.smeared_states import smeared_states
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.plot import common
from spectralx.plot.common import Panel
from spectralx.results.points import required_kernel
from spectralx.results.record import Record

_DENSE = 45  # energies, from which a band reads better than error bars
_MARKERS = "os^Dv<>P"


def plot_result(
    result: xr.Dataset,
    ax: Any,
    model: Any,
    standard: xr.Dataset | None,
    resonances: Sequence[float],
) -> Any:
    if "E" not in result.dims:
        raise InputError(
            "This figure runs along E. Select with a list, E=[...], or use plot_extrapolation."
        )
    names = [name for name in ("value", "error", "lower", "upper", "flags") if name in result]
    result = result[names].sortby("E").compute()
    points = result["flags"].dims
    models = [_as_model(one, result) for one in as_list(model)]
    cases = [d for d in points if d not in ("part", "E", "eps") and result.sizes[d] > 1]
    if ax is None and cases:
        return _facets(result, cases, models, standard, resonances)
    found, ax = common.panels(
        common.parts_of(result), ax, common.quantity_of(result), common.energy_label("E", result)
    )
    dims = [dim for dim in points if dim not in ("part", "E")]
    count = int(np.prod([result.sizes[dim] for dim in dims]))
    colours = _colours(count, ordered=all(result.sizes[d] == 1 for d in dims if d != "eps"))
    named = [dim for dim in dims if result.sizes[dim] > 1 or dim == "eps"]
    for panel in found:
        for n, series in common.each(panel.pick(result), dims):
            label = common.describe(series, named) or ("ε → 0" if Record.of(result).method else "")
            banded = series.sizes["E"] >= _DENSE and not models and not Record.of(result).method
            style = {"color": colours[n], "label": panel.label(label) or None}
            draw = _bounds if "lower" in series else _band if banded else _points
            draw(panel, series, style, n)
            for one in models:
                draw_model(
                    panel,
                    common.matching(one, series, ["E"]),
                    "E",
                    colours[n] if count > 1 else "0.2",
                )
        if standard is not None:
            draw_standard(panel, common.matching(standard, result, ["E"]), None)
        _annotate(panel, panel.pick(result), resonances)
        if "value" in result:
            _limit_to_resolved(panel, result if panel.shared else panel.pick(result))
    more = ["eps"] if "eps" not in dims else []
    common.finish(found, result, common.scalar_labels(result, *more))
    return ax


def _facets(
    result: xr.Dataset, cases: list[Any], model: Any, standard: Any, resonances: Any
) -> Any:
    """Channels differ in size, so each gets axes of its own."""
    count, parts = int(np.prod([result.sizes[d] for d in cases])), len(common.parts_of(result))
    if count > common.MOST_FACETS:
        raise InputError(
            f"{count} channels and momenta do not fit in one figure; the limit is "
            f"{common.MOST_FACETS}. Select some along {cases[0]!r} first."
        )
    columns = min(count, max(3, int(np.ceil(np.sqrt(count)))))
    rows = -(-count // columns)
    figure: Any = plt.figure(
        figsize=(1.3 + 3.6 * columns, rows * (0.9 + 1.7 * parts)), layout="constrained"
    )
    grid, axes = figure.add_gridspec(rows * parts, columns), []
    for n, case in common.each(result, cases):
        row, column = divmod(n, columns)
        own = [figure.add_subplot(grid[row * parts, column])]
        own += (
            [figure.add_subplot(grid[row * parts + 1, column], sharex=own[0])] if parts > 1 else []
        )
        plot_result(case, own, model, standard, resonances)
        own[0].set_title(common.describe(case, cases), fontsize="medium", loc="left")
        if legend := own[0].get_legend():
            if n == 0:
                labels = [text.get_text() for text in legend.get_texts()]
                figure.legend(
                    legend.legend_handles, labels, loc="outside right upper", fontsize="small"
                )
            legend.remove()
        axes += own
    return np.array(axes)


def _colours(count: int, ordered: bool) -> list[Any]:
    if count == 1 or (count <= 10 and not ordered):
        return [f"C{i}" for i in range(count)]
    return list(mpl.colormaps["viridis" if ordered else "turbo"](np.linspace(0.03, 0.88, count)))


def _unresolved(series: xr.Dataset) -> np.ndarray:
    return (series["flags"].values & (Flag.UNRESOLVED | Flag.NO_PLATEAU | Flag.POOR_FIT)) != 0


def _band(panel: Panel, series: xr.Dataset, style: dict[str, Any], _: int) -> None:
    E, value, error = (series[name].values for name in ("E", "value", "error"))
    weak = _unresolved(series)
    panel.ax.plot(
        E, np.where(weak, np.nan, value), lw=1.3, ls="--" if panel.second else "-", **style
    )
    panel.ax.plot(E, value, lw=0.8, ls=":", color=style["color"])
    panel.ax.fill_between(E, value - error, value + error, color=style["color"], alpha=0.14, lw=0)


def _points(panel: Panel, series: xr.Dataset, style: dict[str, Any], n: int) -> None:
    E, value, error = (series[name].values for name in ("E", "value", "error"))
    weak, marker = _unresolved(series), _MARKERS[(n + 4 * panel.second) % len(_MARKERS)]
    look = {"fmt": marker, "ms": 3.5, "elinewidth": 0.9, "color": style["color"]}
    panel.ax.errorbar(E[~weak], value[~weak], error[~weak], label=style["label"], **look)
    panel.ax.errorbar(E[weak], value[weak], error[weak], mfc="white", alpha=0.55, **look)


def _bounds(panel: Panel, series: xr.Dataset, style: dict[str, Any], _: int) -> None:
    """An infinite side is drawn as far as the finite ones reach."""
    E, edges = series["E"].values, np.array([series["lower"].values, series["upper"].values])
    finite = edges[np.isfinite(edges)]
    reach = (
        (finite.min() - np.ptp(finite) / 5, finite.max() + np.ptp(finite) / 5)
        if finite.size
        else (0, 0)
    )
    if E.size == 1:
        panel.ax.vlines(E, *np.clip(edges, *reach), lw=8, alpha=0.25, zorder=0, **style)
    else:
        panel.ax.fill_between(E, *np.clip(edges, *reach), alpha=0.16, lw=0, zorder=0, **style)
        panel.ax.plot(E, edges.T, color=style["color"], lw=0.6, alpha=0.6, zorder=0)


def _as_model(model: Any, result: xr.Dataset) -> Any:
    """Fitted states are smeared as the result was. Any other result must be the same quantity."""
    if not isinstance(model, xr.Dataset):
        return model
    own, other = Record.of(result), Record.of(model)
    if other.kind == "states":
        if own.meaning != own.quantity or own.dimension is not None:
            raise InputError(
                "Fitted states fit over a result of one ensemble, in exponentials, alone."
            )
        E, eps = result["E"].values, result["eps"].values if "eps" in result.coords else 0
        fine = np.linspace(E.min(), E.max(), 300)
        return smeared_states(model, fine, eps, required_kernel(result, None), own.is_density)
    if other.kind == "bounds" and (other.meaning, other.kernel, None) != (
        own.meaning,
        own.kernel,
        own.dimension,
    ):
        raise InputError(
            f"The bounds are on the {other.meaning} in lattice units with kernel {other.kernel!r}, "
            "and the result "
            "is "
            f"the {own.meaning} in {own.value_unit_name} with {own.kernel!r}. Give `bounds` the "
            "same `density` and "
            "`kernel`."
        )
    return model


def as_list(model: Any) -> list[Any]:
    return list(model) if isinstance(model, list | tuple) else [] if model is None else [model]


def draw_model(panel: Panel, model: Any, along: str, colour: Any) -> None:
    """A result as a band, or exact numbers as a line."""
    banded = type(model) is xr.Dataset
    if banded and "lower" in model:
        edges = panel.pick(model[["lower", "upper"]]).sortby(along)
        for _, curve in common.each(edges, [dim for dim in edges.dims if dim != along]):
            _bounds(panel, curve, {"color": colour}, 0)
        panel.ax.fill_between([], [], color="0.5", alpha=0.16, label="bounds")
        return
    model = panel.pick(model[["value", "error"]] if banded else model).sortby(along)
    for _, curve in common.each(model, [dim for dim in model.dims if dim != along]):
        x = curve[along].values
        if banded:
            value, error = curve["value"].values, curve["error"].values
            panel.ax.fill_between(x, value - error, value + error, color=colour, alpha=0.3, lw=0.8)
        else:
            panel.ax.plot(
                x, curve.values, color=colour, lw=0.9, marker="*" * (x.size == 1), zorder=1
            )
    if banded:
        panel.ax.fill_between([], [], color="0.5", alpha=0.3, label="model")
    else:
        panel.ax.plot([], [], color="0.2", lw=0.9, label="exact")


def draw_standard(panel: Panel, standard: xr.Dataset, at: float | None) -> None:
    points = panel.pick(standard[["value", "error"]])
    if not points["value"].size:
        return
    x, value, error = (
        y.values.ravel() for y in xr.broadcast(points["E"], points["value"], points["error"])
    )
    x = x if at is None else np.full_like(x, at)
    panel.ax.errorbar(
        x,
        value,
        error,
        fmt="x",
        ms=5,
        color="k" if at is None else "C3",
        label="standard",
        zorder=5,
    )


def _annotate(panel: Panel, result: xr.Dataset, resonances: Sequence[float]) -> None:
    ax, E = panel.ax, result["E"].values
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    for energy in resonances:
        ax.axvline(energy, color="0.5", lw=0.8, ls="--", zorder=0)
    if "threshold" in result.coords and not len(resonances):
        for energy in np.unique(result["threshold"]):
            if E[0] <= energy <= E[-1]:
                ax.axvline(energy, color="0.5", lw=0.8, ls="-.", zorder=0, label="E*")
    flags = result["flags"].transpose("E", ...).values.reshape(E.size, -1)
    if Record.of(result).method and E.size > 1:
        edges = np.r_[E[0], (E[1:] + E[:-1]) / 2, E[-1]]
        for flag, colour, label in (
            (Flag.MODEL_DEPENDENT, "orange", "model-dependent"),
            (Flag.NOT_EXTRAPOLATED, "0.6", "no limit"),
        ):
            for i in np.flatnonzero((flags & flag).any(axis=1)):
                ax.axvspan(edges[i], edges[i + 1], color=colour, alpha=0.15, lw=0, label=label)
    if _unresolved(result).any():
        dense = E.size >= _DENSE and not ax.containers
        ax.plot([], [], ":" if dense else "o", color="0.4", mfc="white", ms=3.5, label="flagged")


def _limit_to_resolved(panel: Panel, result: xr.Dataset) -> None:
    """The huge errors of unresolved points must not flatten the rest."""
    good = ~_unresolved(result) & np.isfinite(result["value"].values)
    if good.sum() > good.size / 4 and _unresolved(result).any():
        value, error = result["value"].values[good], result["error"].values[good]
        error = np.minimum(error, np.ptp(value) / 4 + np.median(error))
        low, high = min((value - error).min(), 0), max((value + error).max(), 0)
        if high > low:
            bottom, top = panel.ax.get_ylim()
            panel.ax.set_ylim(
                max(bottom, low - 0.3 * (high - low)), min(top, high + 0.3 * (high - low))
            )


def plot_model(amplitude: Callable[..., Any], E: np.ndarray, eps: np.ndarray, ax: Any) -> Any:
    found, ax = common.panels(["real", "imag"], ax, "H(E; ε)", "E")
    for panel in found:
        for width, colour in zip(eps, _colours(eps.size, ordered=True), strict=True):
            values = getattr(amplitude(E, width), str(panel.part))
            look = {"color": colour, "ls": "--" if panel.second else "-"}
            panel.ax.plot(E, values, label=panel.label(f"ε = {width:.3g}"), **look)
    common.finish(found)
    return ax
