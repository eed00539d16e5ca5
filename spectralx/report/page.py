"""Gathers what the page says, and fills its template."""

import os
import platform
from importlib import metadata
from typing import Any

import jinja2

from spectralx.correlators.model import NORM_WITNESS, RENORMALISATION
from spectralx.estimate.origin import OF_SAMPLES, SEGMENTS, WITNESSES
from spectralx.interfaces.notation import brief, printable
from spectralx.io.files import atomically
from spectralx.report import figures
from spectralx.report.doubts import doubts_of
from spectralx.report.excerpt import (
    Checked,
    Given,
    checked_ingredients,
    computed_once,
    table_of_ingredients,
    thinned,
)
from spectralx.report.paragraph import bibliography, paragraph
from spectralx.results import tables
from spectralx.results.budget import budget
from spectralx.results.latex import budget_table
from spectralx.results.record import KINDS, OF_QUANTITY
from spectralx.results.result import Result
from spectralx.results.tables import MOST_COLUMNS
from spectralx.results.variables import E_CHANGES, TEXTS

#: The attrs that tell later steps what a result is. The page says that in words.
_FOR_PROGRAMS = {
    *({*OF_QUANTITY} - {"kernel", "parameters", "basis", "ordering"}),
    *("format_version", "kind", "quantity", "automatic", "title", *TEXTS, E_CHANGES),
    *(RENORMALISATION, NORM_WITNESS, "from_plugin", "named_coordinates"),
}
_MOST_ROWS = 48
_LIBRARIES = ("spectralx", "numpy", "scipy", "xarray", "dask")


def write(
    result: Result, path: str | os.PathLike[str], given: Given = (), model: Any = None
) -> None:
    """Write the page about a result, and about those that it was made from."""
    record, of_checks = result.record, "pull" in result.dataset
    shown, flags = computed_once(result)
    checked, smeared, checks, why_unchecked = outcome = Checked.of(shown)
    ingredients = checked_ingredients(result, given)
    doubts = doubts_of(flags) + outcome.failures()
    doubts += [x for each in ingredients for x in each.checked.failures(f" of {each.title}")]
    tabulated = shown
    if flags.size > _MOST_ROWS:
        tabulated = thinned(
            shown, energies=6, widths=2, cases=2 if "E" in result.points.dims else 24
        )
    methods = paragraph(record, checks, flags.size)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html").render(
        title=printable(result.notes.get("title", KINDS[record.kind].title)),
        name=record.recipe.get("correlator_name"),
        assumed=tables.all_assumptions(record),
        units=tables.units_of(result),
        doubts=sorted(doubts, key=lambda doubt: not doubt.serious),
        points=flags.size,
        tabulated_points=tabulated.dataset["flags"].size,
        checked_points=checked.dataset["flags"].size,
        table=None if of_checks else tables.formatted(tabulated),
        result=None if of_checks else figures.of_result(shown, model),
        budget=_budget(shown),
        made_from=table_of_ingredients(record),
        ingredients=ingredients,
        data=list(figures.of_data(checked)),
        reconstruction=[] if smeared is None else list(figures.of_reconstruction(smeared)),
        checks=outcome.table,
        pulls=None if checks is None else figures.Figure.of("The pulls.", checks.hlt.plot),
        before_limit=bool(record.quantity.extrapolated),
        why_unchecked=why_unchecked,
        limits=list(figures.of_limits(checked, smeared)),
        facts=_facts(result),
        methods=methods,
        bibliography=bibliography(methods),
    )
    with atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _budget(result: Result) -> dict[str, Any] | None:
    """Return the page's table and figure of the budget, if the result has one."""
    names, size = {*result.dataset.variables, *result.dataset.dims}, result.dataset["flags"].size
    has_errors = {"samples", "syst"} <= names or result.holds_states
    # The budget needs the name `source`, which may be the user's.
    if not has_errors or "lam" in result.points.dims or "source" in names:
        return None
    few, many = _for_budget(result, MOST_COLUMNS), _for_budget(result, _MOST_ROWS)
    errors, value = budget(few), few.value
    return {
        "table": tables.by_source(errors, value),
        "latex": budget_table(errors, value) if value.size <= MOST_COLUMNS else None,
        "figure": figures.Figure.of("Where the error comes from.", many.dataset.hlt.plot_budget),
        "excerpt": few.dataset["flags"].size < size
        and "; ".join(f"{printable(dim)} = {brief(few.points[dim])}" for dim in few.points.dims),
    }


def _for_budget(result: Result, most: int) -> Result:
    """Thin a result that has more than the `most` points."""
    if result.dataset["flags"].size <= most:
        return result
    cases = 1 if "E" in result.points.dims else most // 2
    return thinned(result, energies=most // 2, widths=1, cases=cases)


def _facts(result: Result) -> dict[str, dict[str, str]]:
    dataset = result.dataset
    facts = tables.settings(dataset)
    origin = {x: facts.pop(x) for x in OF_SAMPLES if x in facts}
    if "correlator" in dataset and "read" in dataset["correlator"].attrs:
        origin["read"] = printable(dataset["correlator"].attrs["read"])
    grid = {printable(dim): brief(dataset[dim]) for dim in result.points.dims}
    versions = {"computed with spectralx": facts.pop("spectralx_version", "")}
    versions |= {f"this page: {name}": metadata.version(name) for name in _LIBRARIES}
    return {
        "Settings": grid | {name: x for name, x in facts.items() if name not in _FOR_PROGRAMS},
        "The origin of the samples": {
            x: text for x, text in origin.items() if x not in (*WITNESSES.values(), SEGMENTS)
        },
        "Versions": versions | {"this page: Python": platform.python_version()},
    }
