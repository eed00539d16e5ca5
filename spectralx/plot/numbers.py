"""A result without E, such as a rate: against whichever dimension it has, or as one point."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.interfaces.notation import with_error
from spectralx.plot import common
from spectralx.plot.layers import as_list, unresolved
from spectralx.results.result import Result


def plot_numbers(given: Result, ax: Any, model: Any) -> Any:
    result = common.drawn(given).dataset
    dims = [dim for dim in result["flags"].dims if dim != "part"]
    along = max(dims, key=lambda d: (result[d].dtype.kind in "iuf", result.sizes[d]), default=None)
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
            _draw(panel.ax, x, series, f"C{n % 10}", label)
            for other in as_list(model):
                labelled: Any = other if hasattr(other, "dims") else xr.DataArray(other)
                other = panel.pick(labelled)
                _draw(panel.ax, x, common.matching(other, series, [along]), "0.3", _name(other))
        if not numeric:
            panel.ax.set_xticks(x, [common.inert(label) for label in labels])
            panel.ax.set_xlim(-0.7, x.size - 0.3)
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _name(model: xr.Dataset | xr.DataArray) -> str:
    return "exact" if isinstance(model, xr.DataArray) else "bounds" if "lower" in model else "model"


def _draw(ax: Any, x: np.ndarray, series: Any, colour: str, label: str | None) -> None:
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
            ax.annotate(
                with_error(value[0], error[0]),
                (x[0], value[0]),
                (14, 4),
                textcoords="offset points",
            )
