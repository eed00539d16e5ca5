"""Where the error comes from: bars for one point, and shares of the variance for many."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spectralx.interfaces.notation import with_error
from spectralx.plot import common
from spectralx.results.budget import budget
from spectralx.results.result import Result
from spectralx.results.tables import title_of

_MOST_TICKS = 12


def plot_budget(result: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    result = common.select(result, point, result.points.dims)
    errors, value = budget(result).compute(), result.value.compute()
    sources = [common.inert(x) for x in errors["source"].values]
    by_point = errors.transpose("source", *value.dims).values.reshape(len(sources), -1)
    if ax is None:
        height = 1.4 + 0.27 * len(sources) if value.size == 1 else 4.3
        ax = plt.subplots(figsize=(7.5, height), layout="constrained")[1]
    if value.size == 1:
        _bars(ax, sources, by_point[:, 0], value.item(), common.value_label(result))
    else:
        _shares(ax, sources, by_point, value)
    return ax


def _colours(count: int) -> list[Any]:
    paired = plt.get_cmap("tab20")
    return [paired(2 * i % 20 + i // 10 % 2) for i in range(count)]


def _bars(ax: Any, sources: list[str], errors: np.ndarray, value: float, quantity: str) -> None:
    total = np.hypot.reduce(errors)
    bars = ax.barh(range(len(sources) + 1), [*errors, total], color=[*_colours(len(sources)), "k"])
    ax.bar_label(bars, fmt="%.2g", padding=3, fontsize="small")
    ax.set_yticks(range(len(sources) + 1), [*sources, "total"])
    ax.set(ylim=(len(sources) + 0.6, -0.6), xlabel=f"error of {quantity}")
    ax.margins(x=0.12)
    ax.set_title(with_error(value, total), fontsize="medium", loc="left")


def _shares(ax: Any, sources: list[str], errors: np.ndarray, value: xr.DataArray) -> None:
    total = np.hypot.reduce(errors, axis=0)
    shares = 100 * np.nan_to_num(errors / np.where(total > 0, total, np.inf)) ** 2
    edges, below = np.arange(value.size + 1) - 0.5, np.zeros(value.size)
    for source, share, colour in zip(sources, shares, _colours(len(sources)), strict=True):
        ax.stairs(below + share, edges, baseline=below, fill=True, color=colour, label=source)
        below = below + share
    ticks = range(0, value.size, -(-value.size // _MOST_TICKS))
    titles = [common.inert(title_of(value, np.unravel_index(i, value.shape))) for i in ticks]  # type: ignore[arg-type]
    ax.set_xticks(ticks, titles, rotation=35, ha="right", fontsize="small")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 100), ylabel="share of error² [%]")
    ax.legend(
        fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True
    )
