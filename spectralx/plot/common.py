"""Axes, labels and selections that every figure needs."""

import textwrap
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection, PathCollection

from spectralx.errors import InputError
from spectralx.flags import SERIOUS
from spectralx.interfaces.arguments import energies
from spectralx.interfaces.notation import flag_names, printable
from spectralx.results.result import Result
from spectralx.results.tables import assumptions
from spectralx.results.variables import SERIAL

Data = TypeVar("Data", xr.DataArray, xr.Dataset)
_SYMBOLS = {"eps": "ε", "alpha": "α", "lam": "λ"}
_LEGEND_LINES = 3  # that an assumption may take
_LEGEND_WIDTH = 42  # characters
LONGEST_LEGEND = 16
MOST_FACETS = 48


@dataclass(frozen=True)
class Panel:
    ax: Any
    part: str | None
    shared: bool  # whether both parts are on these axes

    def pick(self, data: Data) -> Data:
        if "part" in data.dims:
            return data.sel(part=self.part)
        if isinstance(data, xr.DataArray) and data.dtype.kind == "c":
            return data.imag if self.part == "imag" else data.real
        return data

    def error_bars(self, x: Any, data: xr.Dataset, **look: Any) -> None:
        """Draw the `value` of this panel's part, with its `error`."""
        of_part = self.pick(data[["value", "error"]])
        self.ax.errorbar(x, of_part["value"], of_part["error"], **look)

    def label(self, text: str) -> str:
        return f"{prefix(self.part)}{text}" if self.shared else text

    @property
    def second(self) -> bool:
        """Whether this must look different from the real part beneath it."""
        return self.shared and self.part == "imag"


def prefix(part: str | None) -> str:
    return {"real": "Re ", "imag": "Im ", None: ""}[part]


def parts_of(result: xr.Dataset, point: Mapping[str, Any] = {}) -> list[Any]:
    """List the part that `point` names, or else those of the result."""
    if "part" in point:
        return [point["part"]]
    return np.atleast_1d(result["part"].values).tolist() if "part" in result.coords else [None]


def panels(parts: list[Any], ax: Any, quantity: str, x_label: str) -> tuple[list[Panel], Any]:
    """Return a panel for each part, and the axes to hand back."""
    if ax is None:
        size = (7.5, 1.8 + 2.5 * len(parts))
        ax = plt.subplots(len(parts), sharex=True, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) not in (1, len(parts)):
        raise InputError(f"`ax` holds {len(axes)} axes. Give one, or one for each of {parts}.")
    shared = len(axes) < len(parts)
    by_part = [Panel(axes[0 if shared else i], part, shared) for i, part in enumerate(parts)]
    for panel in by_part:
        panel.ax.set_ylabel(("" if shared else prefix(panel.part)) + quantity)
        if panel.ax is axes[-1] or not panel.ax.get_shared_x_axes().joined(panel.ax, axes[-1]):
            panel.ax.set_xlabel(x_label)
    return by_part, ax


def value_label(result: Result) -> str:
    quantity = result.quantity
    if named := quantity.function or quantity.integrand:
        unnamed = "derived" if quantity.function else "integral"
        name = unnamed if named == "<lambda>" else inert(named)
    elif quantity.name == "integral":
        name = "integral"
    else:
        name = ("ρ" if quantity.is_density else "H") + (
            "(E; ε)" if result.label("eps", 0).values.any() else "(E)"
        )
        name += "/E" if quantity.basis == "thermal" and quantity.is_density else ""
    return f"{name} [{quantity.value_units}]" if quantity.dimension else name


def drawn(result: Result) -> Result:
    """Compute what a figure of the values needs, and drop the rest."""
    names = ("value", "error", "lower", "upper", "flags", "Delta", SERIAL)
    return Result(result.dataset[[name for name in names if name in result.dataset]].compute())


def axis_label(dim: Hashable | None, data: xr.Dataset) -> str:
    name = _SYMBOLS.get(str(dim), inert(dim or ""))
    return energy_label(name, data) if dim in ("E", "eps", "k") else name


def energy_label(symbol: str, data: xr.DataArray | xr.Dataset) -> str:
    return f"{symbol} [{'GeV' if 'a' in data.coords else 'lattice units'}]"


def describe(data: xr.DataArray | xr.Dataset, names: Iterable[Hashable]) -> str:
    """Write scalar labels as plain text."""
    pieces = []
    for name in names:
        value = data[name].values.item()
        shown = f"{value:.3g}" if isinstance(value, float) else value
        pieces.append(f"{_SYMBOLS.get(str(name), name)} = {shown}")
    return inert(", ".join(pieces))


def inert(label: Any) -> str:
    """Escape a user's text, so that matplotlib neither typesets nor hides it."""
    text = printable(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def each(data: Data, dims: list[Hashable]) -> Iterator[tuple[int, Data]]:
    """Yield the data at every position along `dims`, counted."""
    data = data.assign_coords({dim: data[dim] for dim in dims})
    for n, index in enumerate(np.ndindex(*(data.sizes[dim] for dim in dims))):
        yield n, data.isel(dict(zip(dims, index, strict=True)))


def matching(other: Data, point: xr.Dataset, keep: list[Hashable]) -> Data:
    """Select the part of a model or a standard result that has the same labels as `point`."""
    for dim in [d for d in other.dims if d in point.coords and d in other.coords and d not in keep]:
        if point[dim].ndim == 0:
            labels, wanted = other[dim].values, point[dim].values
            close = np.isclose(labels, wanted) if labels.dtype.kind == "f" else labels == wanted
            other = other.isel({dim: np.argmax(close) if close.any() else slice(0)})
    return other


def select(result: Result, point: Mapping[str, Any], free: Iterable[Hashable]) -> Result:
    """Select the nearest labels, and leave only the `free` dimensions open."""
    points, positions = result.points, {}
    for dim, wanted in point.items():
        if dim not in points.dims:
            raise InputError(f"The result has no dimension {dim!r}; it has {points.dims}.")
        labels = points[dim].values
        numeric = labels.dtype.kind in "iuf"
        try:
            index = (
                np.argmin(np.abs(labels - float(_converted(points, dim, wanted))))
                if numeric
                else labels.tolist().index(wanted)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"There is no {dim}={wanted!r}. Choose from {labels.tolist()}."
            ) from None
        positions[dim] = index
    for dim in map(str, points.dims):
        if dim not in ("part", *free, *point):
            if points.sizes[dim] > 1:
                raise InputError(
                    f"This figure shows one point, and the result has {points.sizes[dim]} values "
                    f"of {dim!r}. Choose one, such as {dim}={points[dim].values[0].item()!r}."
                )
            positions[dim] = 0
    return result.isel(positions)


def computed_point(result: Result, point: Mapping[str, Any], *free: str) -> Result:
    """Select one point but for the `free` dimensions, and compute it with all of its parts."""
    return select(result, {dim: x for dim, x in point.items() if dim != "part"}, free).compute()


def _converted(points: xr.DataArray, dim: str, label: Any) -> Any:
    labelled = dim in ("E", "eps", "k") and isinstance(label, xr.DataArray)
    return energies(dim, label, points).item() if labelled else label


def note_assumptions(ax: Any, result: Result) -> None:
    """Say in the legend what the analyses were told of ρ."""
    text = "; ".join(assumptions(result.record))
    if len(text) > _LEGEND_LINES * _LEGEND_WIDTH:
        text = "ρ follows a stated shape or is smooth, as the summary says"
    if text:
        ax.plot([], [], " ", label=textwrap.fill(inert(f"assumed: {text}"), _LEGEND_WIDTH))


def finish(panels: list[Panel], result: xr.Dataset | None = None, title: str = "") -> None:
    """Add the legend, the title, and any reason to distrust the whole figure."""
    ax = panels[0].ax
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        unique = dict(zip(labels, handles, strict=True))
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(unique) > 6 else {}
        shown = list(unique)[: 2 * LONGEST_LEGEND]
        _mark_error_bars(ax)
        ax.legend([unique[x] for x in shown], shown, fontsize="small", frameon=not beside, **beside)
    if title:
        ax.set_title(title, fontsize="medium", loc="left")
    if result is not None:
        doubts = np.bitwise_or.reduce(result["flags"].values, axis=None) & SERIOUS
        if doubts:
            ax.set_title(
                f"flagged: {flag_names(doubts)}", fontsize="small", loc="right", color="C3"
            )


def _mark_error_bars(ax: Any) -> None:
    """Put unseen points along the error bars, since a legend avoids points but not bars."""
    bars = [
        bar for x in ax.collections if isinstance(x, LineCollection) for bar in x.get_segments()
    ]
    if ends := [bar for bar in bars if len(bar) == 2]:
        start, stop = np.swapaxes(ends, 0, 1)
        points = np.linspace(start, stop, 9).reshape(-1, 2)
        marks = PathCollection([], offsets=points, offset_transform=ax.transData, visible=False)
        ax.add_collection(marks, autolim=False)


def scalar_labels(result: xr.Dataset, *more: str) -> str:
    return describe(
        result, [n for n in (*more, "k", "channel") if n in result.coords and not result[n].ndim]
    )
