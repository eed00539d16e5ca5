"""What `spectralx info` and `spectralx plugins` print."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spectralx import Flag
from spectralx.interfaces import registry
from spectralx.interfaces.notation import brief, printable
from spectralx.results.budget import budget
from spectralx.results.latex import budget_table
from spectralx.results.result import Result
from spectralx.results.tables import budget_text, settings, units_of


def describe_archive(result: xr.Dataset) -> Iterator[str]:
    yield "Dimensions"
    for dim, size in result.sizes.items():
        yield f"  {printable(dim)} ({size})" + (
            f": {brief(result[dim])}" if dim in result.coords else ""
        )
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
            yield f"  {printable(name):<{width}}{' and '.join(owners)}" + " (name clash)" * (
                len(owners) > 1
            )
    for name, reason in plugins.failures.items():
        yield f"Failed to load: {name}: {reason}"
