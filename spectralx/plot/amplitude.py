"""A result's values: against E, or against whatever else it has."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.interfaces.arguments import energies
from spectralx.interfaces.notation import with_error
from spectralx.plot import common
from spectralx.plot.common import Panel
from spectralx.plot.layers import (
    as_list,
    as_model,
    draw_band,
    draw_bounds,
    draw_model,
    draw_points,
    draw_standard,
    unresolved,
)
from spectralx.results.result import Result

_DENSE = 45  # energies, from which a band reads better than error bars
_CURVE = 8  # the same under a smooth prior, whose neighbouring points move together


def plot_result(
    given: Result, ax: Any, model: Any, standard: xr.Dataset | None, resonances: Sequence[float]
) -> Any:
    """Plot a result against E, over any models and the standard approach."""
    if "E" not in given.points.dims:
        return _plot_numbers(given, ax, [*as_list(model), *as_list(standard)])
    given = Result(common.drawn(given).dataset.sortby("E"))
    result, extrapolated = given.dataset, given.quantity.extrapolated
    resonances = energies("resonances", resonances, result).tolist() if len(resonances) else []
    points = result["flags"].dims
    models = [as_model(each_model, given) for each_model in as_list(model)]
    cases = [d for d in points if d not in ("part", "E", "eps") and result.sizes[d] > 1]
    if ax is None and cases:
        return _facets(result, cases, models, standard, resonances)
    panels, ax = common.panels(
        common.parts_of(result), ax, common.value_label(given), common.energy_label("E", result)
    )
    dims = [dim for dim in points if dim not in ("part", "E")]
    count = int(np.prod([result.sizes[dim] for dim in dims]))
    colours = _colours(count, ordered=all(result.sizes[d] == 1 for d in dims if d != "eps"))
    named = [dim for dim in dims if result.sizes[dim] > 1 or dim == "eps"]
    for panel in panels:
        for n, series in common.each(panel.pick(result), dims):
            label = common.describe(series, named) or ("ε → 0" if extrapolated else "")
            banded = series.sizes["E"] >= _DENSE and not models and not extrapolated
            banded |= "Delta" in given.recipe and series.sizes["E"] >= _CURVE
            style = {"color": colours[n], "label": panel.label(label) or None}
            draw = draw_bounds if "lower" in series else draw_band if banded else draw_points
            draw(panel, series, style, n)
            colour = colours[n] if count > 1 else "0.2"
            for each_model in models:
                draw_model(panel, common.matching(each_model, series, ["E"]), "E", colour)
        if standard is not None:
            draw_standard(panel, common.matching(standard, result, ["E"]), None)
        _annotate(panel, Result(panel.pick(result)), resonances)
        if "value" in result:
            _limit_to_resolved(panel, result if panel.shared else panel.pick(result))
    common.note_assumptions(panels[0].ax, given)
    more = ["eps"] if "eps" not in dims else []
    common.finish(panels, result, common.scalar_labels(result, *more))
    return ax


def _facets(
    result: xr.Dataset, cases: list[Any], model: Any, standard: Any, resonances: Any
) -> Any:
    """Give each channel axes of its own, since they differ in size."""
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
        facet_axes = [figure.add_subplot(grid[row * parts, column])]
        if parts > 1:
            below = grid[row * parts + 1, column]
            facet_axes.append(figure.add_subplot(below, sharex=facet_axes[0]))
        plot_result(Result(case), facet_axes, model, standard, resonances)
        facet_axes[0].set_title(common.describe(case, cases), fontsize="medium", loc="left")
        if legend := facet_axes[0].get_legend():
            if n == 0:
                labels = [text.get_text() for text in legend.get_texts()]
                figure.legend(
                    legend.legend_handles, labels, loc="outside right upper", fontsize="small"
                )
            legend.remove()
        axes += facet_axes
    return np.array(axes)


def _colours(count: int, ordered: bool) -> list[Any]:
    if count == 1 or (count <= 10 and not ordered):
        return [f"C{i}" for i in range(count)]
    return list(mpl.colormaps["viridis" if ordered else "turbo"](np.linspace(0.03, 0.88, count)))


def _annotate(panel: Panel, shown: Result, resonances: Sequence[float]) -> None:
    result, thresholds = shown.dataset, shown.thresholds
    ax, E = panel.ax, result["E"].values
    ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    for energy in resonances:
        ax.axvline(energy, color="0.5", lw=0.8, ls="--", zorder=0)
    for sign, threshold in ((1, thresholds.second), (-1, thresholds.first)):
        if threshold is None or len(resonances):
            continue
        for energy in sign * np.unique(threshold):
            if E[0] <= energy <= E[-1]:
                ax.axvline(energy, color="0.5", lw=0.8, ls="-.", zorder=0, label="E*")
    flags = result["flags"].transpose("E", ...).values.reshape(E.size, -1)
    if shown.quantity.extrapolated and E.size > 1:
        edges = np.r_[E[0], (E[1:] + E[:-1]) / 2, E[-1]]
        for flag, colour, label in (
            (Flag.MODEL_DEPENDENT, "orange", "model-dependent"),
            (Flag.NOT_EXTRAPOLATED, "0.6", "no limit"),
        ):
            for i in np.flatnonzero((flags & flag).any(axis=1)):
                ax.axvspan(edges[i], edges[i + 1], color=colour, alpha=0.15, lw=0, label=label)
    if "Delta" in result:
        _note_Delta(ax, result, thresholds.exceeded_by(shown.label("E")))
    if unresolved(result).any():
        dense = E.size >= _DENSE and not ax.containers
        ax.plot([], [], ":" if dense else "o", color="0.4", mfc="white", ms=3.5, label="flagged")


def _note_Delta(ax: Any, limit: xr.Dataset, is_above: xr.Variable) -> None:
    """Say in the legend how smooth ρ was taken to be above threshold, and on whose word."""
    above = limit["Delta"].notnull() & is_above
    assumed = (limit["flags"] & Flag.ASSUMED_SMOOTH) > 0
    for word, points in (("assumed", above & assumed), ("stated", above & ~assumed)):
        if points.any():
            ends = dict.fromkeys(
                f"{x.item():.2g}"
                for x in (limit["Delta"].where(points).min(), limit["Delta"].where(points).max())
            )
            ax.plot([], [], " ", label=f"{word} Δ = {' to '.join(ends)}")


def _limit_to_resolved(panel: Panel, result: xr.Dataset) -> None:
    """Limit the axis, so that the huge errors of unresolved points do not flatten the rest."""
    good = ~unresolved(result) & np.isfinite(result["value"].values)
    if good.sum() > good.size / 4 and unresolved(result).any():
        value, error = result["value"].values[good], result["error"].values[good]
        error = np.minimum(error, np.ptp(value) / 4 + np.median(error))
        low, high = min((value - error).min(), 0), max((value + error).max(), 0)
        if high > low:
            bottom, top = panel.ax.get_ylim()
            panel.ax.set_ylim(
                max(bottom, low - 0.3 * (high - low)), min(top, high + 0.3 * (high - low))
            )


def plot_model(amplitude: Callable[..., Any], E: np.ndarray, eps: np.ndarray, ax: Any) -> Any:
    panels, ax = common.panels(["real", "imag"], ax, "H(E; ε)", "E")
    for panel in panels:
        for width, colour in zip(eps, _colours(eps.size, ordered=True), strict=True):
            values = getattr(amplitude(E, width), str(panel.part))
            look = {"color": colour, "ls": "--" if panel.second else "-"}
            panel.ax.plot(E, values, label=panel.label(f"ε = {width:.3g}"), **look)
    common.finish(panels)
    return ax


def _plot_numbers(given: Result, ax: Any, model: Any) -> Any:
    """Plot a result without a dimension E, such as a rate, against any other, or as one point."""
    result = common.drawn(given).dataset
    dims = [dim for dim in result["flags"].dims if dim != "part"]
    if any("energy" in getattr(x, "data_vars", ()) for x in as_list(model)):
        raise InputError("Fitted states need a dimension `E`. Plot their .hlt.smear(E, eps) apart.")
    moves_E = [dim for dim in given.label("E").dims if result.sizes[dim] > 1]

    def fitness(dim: Any) -> tuple[bool, bool, int]:
        return dim in moves_E, result[dim].dtype.kind in "iuf", result.sizes[dim]

    along = max(dims, key=fitness, default=None)
    others = [dim for dim in dims if dim != along]
    panels, ax = common.panels(
        common.parts_of(result), ax, common.value_label(given), common.axis_label(along, result)
    )
    labels = result[along].values if along else np.array([""])
    numeric = labels.dtype.kind in "iuf"
    x = labels if numeric else np.arange(labels.size)
    for panel in panels:
        for n, series in common.each(panel.pick(result), others):
            label = panel.label(common.describe(series, others)) or None
            _draw_numbers(panel.ax, x, series, f"C{n % 10}", label)
            for other in as_list(model):
                labelled: Any = other if hasattr(other, "dims") else xr.DataArray(other)
                other = panel.pick(labelled)
                matched = common.matching(other, series, [along])
                _draw_numbers(panel.ax, x, matched, "0.3", _model_name(other))
        if not numeric:
            panel.ax.set_xticks(x, [common.inert(label) for label in labels])
            panel.ax.set_xlim(-0.7, x.size - 0.3)
    common.note_assumptions(panels[0].ax, given)
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _model_name(model: xr.Dataset | xr.DataArray) -> str:
    return "exact" if isinstance(model, xr.DataArray) else "bounds" if "lower" in model else "model"


def _draw_numbers(ax: Any, x: np.ndarray, series: Any, colour: str, label: str | None) -> None:
    def column(values: xr.DataArray) -> np.ndarray:
        return np.broadcast_to(values.values.ravel(), x.shape)

    if isinstance(series, xr.DataArray):
        ax.plot(x, column(series), "_", ms=22, color=colour, label=label)
    elif "lower" in series:
        ends = column(series["lower"]), column(series["upper"])
        ax.vlines(x, *ends, lw=9, alpha=0.25, color=colour, zorder=0, label=label)
    else:
        value, error = column(series["value"]), column(series["error"])
        weak = unresolved(series).ravel()
        ax.errorbar(x, value, error, fmt="o", ms=4, lw=0.9, color=colour, label=label)
        ax.plot(x[weak], value[weak], "o", ms=2.5, color="white", zorder=3)
        if x.size == 1:
            quoted = with_error(value[0], error[0])
            ax.annotate(quoted, (x[0], value[0]), (14, 4), textcoords="offset points")
