"""Gathers what the page says, and fills its template."""

import os
import platform
from importlib import metadata
from typing import Any

import jinja2
import xarray as xr

from spectralx.estimate.origin import OF_SAMPLES, SEGMENTS, WITNESSES
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.io.files import atomically
from spectralx.report import figures, made_from
from spectralx.report.doubts import doubts_of
from spectralx.report.excerpt import computed_once, thinned
from spectralx.report.paragraph import bibliography, paragraph
from spectralx.results import tables
from spectralx.results.budget import budget
from spectralx.results.dataset import point_dims
from spectralx.results.kinds import KINDS
from spectralx.results.latex import MOST_COLUMNS
from spectralx.results.ledger import record_of
from spectralx.results.states import estimate_of

_MOST_ROWS = 48
_LIBRARIES = ("spectralx", "numpy", "scipy", "xarray", "dask")


def write(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    kernel: KernelLike | None,
    given: made_from.Given = (),
) -> None:
    record, of_checks = record_of(result), "pull" in result
    shown, flags = computed_once(result)
    checked, smeared, checks, why_unchecked = outcome = made_from.Checked.of(shown, kernel)
    ingredients = made_from.shown(record, given, kernel)
    doubts = doubts_of(flags) + outcome.failures()
    doubts += [x for each in ingredients for x in each.checked.failures(f" of {each.title}")]
    tabulated = shown
    if flags.size > _MOST_ROWS:
        tabulated = thinned(shown, energies=6, widths=2, cases=2 if "E" in result.dims else 24)
    methods = paragraph(record, checks, result["flags"].size)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html").render(
        title=tables.printable(result.attrs.get("title", KINDS[record.kind].title)),
        name=record.recipe.get("correlator_name"),
        units=tables.units_of(result),
        doubts=sorted(doubts, key=lambda doubt: not doubt.serious),
        points=result["flags"].size,
        tabulated_points=tabulated["flags"].size,
        checked_points=checked["flags"].size,
        table=None if of_checks else tables.formatted(tabulated),
        result=None if of_checks else figures.of_result(shown),
        budget=_budget(shown),
        made_from=made_from.listed(record),
        ingredients=ingredients,
        data=list(figures.of_data(checked)),
        reconstruction=[] if smeared is None else list(figures.of_reconstruction(smeared, kernel)),
        checks=None if checks is None else tables.by_check(checks),
        pulls=None if checks is None else figures.Figure.of("The pulls.", checks.hlt.plot),
        before_limit=bool(record.quantity.extrapolated),
        why_unchecked=why_unchecked,
        limits=list(figures.of_limits(checked, smeared, kernel)),
        facts=_facts(result),
        methods=methods,
        bibliography=bibliography(methods),
    )
    with atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _budget(result: xr.Dataset) -> dict[str, Any] | None:
    if (
        not ({"samples", "syst"} <= set(result.data_vars) or "energy" in result)
        or "lam" in result.dims
    ):
        return None
    if (
        "source" in result.coords or "source" in result.dims
    ):  # the user's; the budget needs that name
        return None
    few, many = (
        result
        if result["flags"].size <= most
        else thinned(
            result, energies=most // 2, widths=1, cases=1 if "E" in result.dims else most // 2
        )
        for most in (MOST_COLUMNS, _MOST_ROWS)
    )
    value = estimate_of(few)["value"]
    return {
        "table": tables.by_source(budget(few), value),
        "latex": few.hlt.to_latex() if value.size <= MOST_COLUMNS else None,
        "figure": figures.Figure.of("Where the error comes from.", many.hlt.plot_budget),
        "excerpt": few["flags"].size < result["flags"].size
        and "; ".join(
            f"{tables.printable(dim)} = {tables.brief(few[dim])}" for dim in point_dims(few)
        ),
    }


def _facts(result: xr.Dataset) -> dict[str, dict[str, str]]:
    facts = tables.settings(result)
    origin = {x: facts.pop(x) for x in OF_SAMPLES if x in facts}
    if "correlator" in result and "read" in result["correlator"].attrs:
        origin["read"] = tables.printable(result["correlator"].attrs["read"])
    grid = {tables.printable(dim): tables.brief(result[dim]) for dim in point_dims(result)}
    versions = {"computed with spectralx": facts.pop("spectralx_version", "")}
    versions |= {f"this page: {name}": metadata.version(name) for name in _LIBRARIES}
    return {
        "Settings": grid | facts,
        "The origin of the samples": {
            x: text for x, text in origin.items() if x not in (*WITNESSES.values(), SEGMENTS)
        },
        "Versions": versions | {"this page: Python": platform.python_version()},
    }
