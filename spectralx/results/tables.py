"""Results as tables."""

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.model import RENORMALISATION
from spectralx.estimate.origin import SEGMENTS
from spectralx.interfaces.dimensions import sample_dim
from spectralx.interfaces.notation import brief, flag_names, printable, span, with_error
from spectralx.results.opening import altered_samples
from spectralx.results.record import KINDS, Record, Step
from spectralx.results.result import Result
from spectralx.results.variables import (
    BUDGET,
    BUDGET_SOURCE,
    CORRELATOR_ID,
    E_CHANGES,
    PROFILE_ID,
    SERIAL,
    SIZE,
    TEXTS,
)

_WITH_ERRORS = {
    "value(error)": ("value", "error"),
    "energy": ("energy", "energy_error"),
    "weight": ("weight", "weight_error"),
}
_INTERNAL = (SERIAL, CORRELATOR_ID, PROFILE_ID, SIZE)
_MOST_ASSUMPTIONS = 2  # that are spelled out. The methods paragraph has all
_PREVIEWED = 6  # rows
MOST_COLUMNS = 8  # of a table with one for each point
_PLAIN = {"stat": 2, "syst": 2, "lower": 5, "upper": 5, "Delta": 2}  # with their digits


def settings(result: xr.Dataset) -> dict[str, str]:
    """List a result's attributes, and the coordinates that label no dimension."""
    facts: dict = {name: x.values for name, x in result.coords.items() if name not in result.dims}
    facts |= {
        name: "held in this archive"
        for name in (*TEXTS, E_CHANGES, SEGMENTS, RENORMALISATION, "ensemble_labels")
        if name in facts
    }
    return {printable(name): brief(value) for name, value in (result.attrs | facts).items()}


def rows_of(result: Result) -> pd.DataFrame:
    """Make one row per point, with its labels as the first columns. Samples give their mean."""
    dataset, points = result.dataset, result.points.dims
    last = ("state", "E", "eps", "part")
    dims = [dim for dim in points if dim not in last] + [dim for dim in last if dim in points]
    scalars = [
        name
        for name in ("channel", "k", *last)
        if name in dataset.coords and {*dataset[name].dims} <= {*dims}
    ]
    labels = [*(x for x in scalars if x not in dims), *dims]
    if result.quantity.pointwise:  # E and ε follow from the other labels, and so stand after them
        labels.sort(key=lambda name: last.index(name) if name in last else -1)
    columns = {name: dataset[name].variable for name in labels}
    for name, variable in dataset.data_vars.items():
        if name in ("energy", "weight"):
            variable = variable.mean(sample_dim(variable), skipna=False)
        if set(variable.dims) <= set(dims) and name not in _INTERNAL:
            columns[name] = variable.variable
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    return pd.DataFrame(
        {name: x.to_base_variable().set_dims(sizes).values.ravel() for name, x in columns.items()}
    )


def summary(result: Result) -> str:
    """Write the points as a table, and below it any budget that the result holds."""
    dataset = result.dataset
    if "pull" in dataset:
        return left_aligned(by_check(dataset))
    assumed = [f"Assumed: {x}." for x in all_assumptions(result.record)]
    points = "\n".join([units_of(result), *assumed, formatted(result).to_string(index=False)])
    if BUDGET_SOURCE not in dataset.dims:
        return points
    budget = dataset[BUDGET].rename({BUDGET_SOURCE: "source"})
    return f"{points}\n\n{budget_text(budget, dataset['value'])}"


def preview(dataset: xr.Dataset) -> str | None:
    """Write a result's first points in a few lines. It is None for what is no whole result."""
    result = Result(dataset)
    main, ledger = KINDS[result.kind].main, result.ledger
    if not (ledger.entries and {*main, "flags"} <= {*dataset}) or ledger.altered or "pull" in main:
        return None
    if not result.points.size or altered_samples(dataset):
        return None
    sizes = result.points.sizes
    extent = ", ".join(f"{printable(dim)}: {size}" for dim, size in sizes.items())
    lines = [f"<{KINDS[result.kind].title}{f' ({extent})' * bool(sizes)}> {units_of(result)}"]
    room, first = _PREVIEWED, {}
    for dim in sorted(sizes, key=lambda dim: (dim != "part", dim != "E")):
        first[dim], room = slice(room), max(room // sizes[dim], 1)
    if result.is_lazy:
        lines.append("It is lazy: .compute() gives its numbers.")
    else:
        table = formatted(Result(dataset.isel(first)))
        lines.append(table.drop(columns=["stat", "syst"], errors="ignore").to_string(index=False))
        flagged = np.count_nonzero(dataset["flags"].values)
        if len(table) < result.points.size:
            lines.append(f"... of {result.points.size} points, of which {flagged} are flagged.")
    return "\n".join([*lines, "This xarray.Dataset has more in .hlt.summary() and .data_vars."])


def assumptions(record: Record) -> list[str]:
    """Word what each analysis behind a result was told of ρ."""
    units = record.quantity.energy_unit_name
    steps = [x for x in record.history if "Delta" in x.choices]
    each = list(dict.fromkeys(assumed_by(x, units) for x in steps))
    if len(each) <= _MOST_ASSUMPTIONS:
        return each
    Delta = span([Delta for x in steps for Delta in x.choices["Delta"]])
    return [
        f"in each of {len(each)} analyses, ρ over any stated shape changes little over "
        f"Δ = {Delta} ({units})"
    ]


def all_assumptions(record: Record) -> list[str]:
    """Word those too that a limit ε → 0 was told."""
    units = record.quantity.energy_unit_name
    of_limits = (span(x.facts["Delta"]) for x in record.history if "Delta" in x.facts)
    return assumptions(record) + [
        f"for ε → 0, ρ has no structure narrower than Δ = {x} ({units})" for x in of_limits
    ]


def assumed_by(step: Step, units: str) -> str:
    """Word the `Delta`, `shape` and `box` of one analysis."""
    choices = step.choices
    what = "ρ less its known part" if choices["known"] else "ρ"
    what += f" is {choices['shape']} times a factor that" if "shape" in choices else ""
    box = "; the box's levels follow from that shape's phase shift" * ("box" in choices)
    return printable(f"{what} changes little over Δ = {span(choices['Delta'])} ({units}){box}")


def budget_text(budget: xr.DataArray, value: xr.DataArray) -> str:
    """Write a budget with a column for each point, or with a row for each if they are many."""
    table = by_source(budget.compute(), value.compute())
    if value.size > MOST_COLUMNS:
        table = table.set_index("source").T.reset_index(names="error at")
    return left_aligned(table)


def left_aligned(rows: pd.DataFrame) -> str:
    table = pd.DataFrame([rows.columns, *rows.values])
    padded = (column.str.ljust(column.str.len().max()) for _, column in table.items())
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))


def by_source(budget: xr.DataArray, value: xr.DataArray) -> pd.DataFrame:
    """Make a row of text for each source and for the total, and a column for each point."""
    errors = budget.transpose("source", *value.dims).values.reshape(budget.sizes["source"], -1)
    errors = np.vstack([errors, np.hypot.reduce(errors, axis=0)])
    titles = [title_of(value, index) for index in np.ndindex(value.shape)]
    columns = [[f"{x:#.2g}".removesuffix(".") if x else "0" for x in column] for column in errors.T]
    if value.size == 1 and (size := abs(value.values.item())) > 0:
        titles, columns = (
            ["error", "of the value"],
            [*columns, [_percent(x) for x in errors[:, 0] / size]],
        )
    sources = [*map(printable, budget["source"].values), "total"]
    return pd.DataFrame(list(zip(sources, *columns, strict=True)), columns=["source", *titles])


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def title_of(value: xr.DataArray, index: tuple[int, ...]) -> str:
    """Name the point at this position by the labels that tell it from the others."""
    varying = ((dim, i) for dim, i in zip(value.dims, index, strict=True) if value.sizes[dim] > 1)
    return (
        ", ".join(f"{printable(dim)} = {brief(value[dim].values[i])}" for dim, i in varying)
        or "error"
    )


def units_of(result: Result) -> str:
    quantities = [record.quantity for record in result.records.records]
    values = " or ".join(dict.fromkeys(x.value_unit_name for x in quantities))
    return f"Energies in {quantities[0].energy_unit_name}; values in {values}."


def by_check(checks: xr.Dataset) -> pd.DataFrame:
    """Make one row for each cross-check."""
    checks = checks if "check" in checks.dims else checks.expand_dims("check")
    rows = []
    for check in (checks.isel(check=i) for i in range(checks.sizes["check"])):
        pulls = np.abs(check["pull"].values)
        largest = f"{np.nanmax(pulls):.1f}" if np.isfinite(pulls).any() else "-"
        outcome = "FAILED" if check["failed"] else "passed" if check["applies"] else "-"
        rows.append((check["check"].item(), outcome, largest, printable(check["change"].item())))
    return pd.DataFrame(rows, columns=["check", "outcome", "largest pull", "change"])


def formatted(result: Result) -> pd.DataFrame:
    """Make one row of text for each point."""
    rows = rows_of(result)
    labels = [name for name in rows.columns if name not in result.dataset.data_vars]
    table = rows[labels].map(lambda x: f"{x:.6g}" if isinstance(x, float) else printable(x))
    for title, (value, error) in _WITH_ERRORS.items():
        if value in rows:
            table[title] = list(map(with_error, rows[value], rows[error]))
    for name, digits in _PLAIN.items():
        if name in rows:
            table[name] = [f"{x:.{digits}g}" for x in rows[name]]
    if "method" in rows:
        table["method"] = rows["method"].map(printable)
    table["flags"] = rows["flags"].map(flag_names)
    return table
