"""What the commands show, as text or as a figure. Only a figure waits for matplotlib."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx import Flag, InputError
from spectralx.interfaces import registry
from spectralx.interfaces.notation import brief, printable
from spectralx.io.files import atomically
from spectralx.results.budget import budget
from spectralx.results.latex import budget_table
from spectralx.results.result import Result
from spectralx.results.tables import all_assumptions, budget_text, settings, units_of


def describe_correlator(corr: xr.DataArray) -> Iterator[str]:
    """List a correlator's dimensions, and the other labels that its files gave it."""
    yield from _dimensions(corr)
    if labels := [name for name in corr.coords if name not in corr.dims]:
        yield "Labels"
    for name in labels:
        along = "".join(f", along {printable(dim)}" for dim in corr[name].dims)
        distinct = xr.DataArray(pd.unique(corr[name].values.ravel()))
        yield f"  {printable(name)}{along}: {brief(distinct)}"


def _dimensions(data: xr.Dataset | xr.DataArray) -> Iterator[str]:
    yield "Dimensions"
    for dim, size in data.sizes.items():
        labels = f": {brief(data[dim])}" if dim in data.coords else ""
        yield f"  {printable(dim)} ({size}){labels}"


def describe_archive(result: xr.Dataset) -> Iterator[str]:
    """List a result's dimensions and settings, and count its flags."""
    if "correlator" in result and "read" in result["correlator"].attrs:
        yield f"Read {printable(result['correlator'].attrs['read'])}."
    yield from _dimensions(result)
    if assumed := all_assumptions(Result(result).record):
        yield from ("Assumed", *(f"  {x}" for x in assumed))
    yield "Settings"
    yield from (f"  {name}: {text}" for name, text in settings(result).items())
    flags = result["flags"].values
    yield f"Flags: {np.count_nonzero(flags)} of {flags.size} points are flagged"
    for flag in Flag:
        if count := np.count_nonzero(flags & flag):
            yield f"  {str(flag.name).lower()}: {count}"


def describe_budget(dataset: xr.Dataset, point: dict[str, Any], latex: bool) -> str:
    from spectralx.plot.common import select

    result = select(Result.open_estimate(dataset), point, dataset.dims)
    if latex:
        return budget_table(budget(result), result.value)
    return f"{units_of(result)}\n{budget_text(budget(result), result.value)}"


def describe_plugins() -> Iterator[str]:
    """List the plugins of each kind with their owners, and those that failed to load."""
    plugins = registry.current()
    width = 2 + max(
        len(printable(name)) for entries in plugins.entries.values() for name in entries
    )
    for kind, entries in plugins.entries.items():
        yield registry.PLUGIN_KINDS[kind].hook.removeprefix("spectralx_").title()
        for name, claims in sorted(entries.items()):
            owners = [
                "built in" if owner.startswith("spectralx.") else owner for owner, _ in claims
            ]
            clash = " (name clash)" if len(owners) > 1 else ""
            yield f"  {printable(name):<{width}}{' and '.join(owners)}{clash}"
    for name, reason in plugins.failures.items():
        yield f"Failed to load: {name}: {reason}"


def draw(result: xr.Dataset, kind: str, point: dict[str, Any], bounds: Any) -> Any:
    """Draw one kind of figure, and return its axes."""
    from spectralx.plot.common import select

    if kind in ("stability", "kernel", "extrapolation", "continuum", "budget", "shape"):
        return getattr(result.hlt, f"plot_{kind}")(**point)
    result = select(Result.open(result), point, result.dims).dataset
    if kind == "profile":
        return result.hlt.plot_profile()
    return result.hlt.plot(bounds=bounds) if kind == "result" else result.hlt.correlator.hlt.plot()


def save(axes: Any, path: Path) -> None:
    """Write the figure of these axes, and close it."""
    import matplotlib.pyplot as plt

    figure, kind = np.ravel(axes)[0].figure, path.suffix[1:].lower()
    try:
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"{path} has no known image ending. Use .png, .pdf or .svg.")
        with atomically(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=120)
    finally:
        plt.close(figure)
