"""Gathers what the page says, and fills its template."""

import os
import platform
from importlib import metadata

import jinja2
import xarray as xr

from spectralx.checking.cross_check import cross_check, failures
from spectralx.correlators.origin import OF_SAMPLES, WITNESSES
from spectralx.errors import InputError
from spectralx.io.files import atomically
from spectralx.kernels.target import KernelLike
from spectralx.report import figures
from spectralx.report.doubts import Doubt, doubts_of
from spectralx.report.excerpt import reconstruction, thinned
from spectralx.report.paragraph import bibliography, paragraph
from spectralx.results import tables
from spectralx.results.dataset import point_dims
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import record_of

_MOST_ROWS = 48
_LIBRARIES = ("spectralx", "numpy", "scipy", "xarray", "dask")


def write(result: xr.Dataset, path: str | os.PathLike[str], kernel: KernelLike | None) -> None:
    record, of_checks = record_of(result), "pull" in result
    checked = result if of_checks else thinned(result, energies=40, widths=8, cases=16)
    checked = checked.compute()
    smeared, checks, why_unchecked = None, None, None
    if of_checks:
        checks = checked
    else:
        try:
            smeared = reconstruction(checked, kernel)
            checks = cross_check(smeared, kernel, report=None)
        except InputError as error:
            why_unchecked = str(error)
    doubts = doubts_of(result["flags"].values)
    if checks is not None:
        doubts += [Doubt("a failed cross-check", words, True) for words in failures(checks)]
    tabulated = result
    if result["flags"].size > _MOST_ROWS:
        tabulated = thinned(result, energies=6, widths=2, cases=2 if "E" in result.dims else 24)
    methods = paragraph(record, checks, result["flags"].size)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html").render(
        title=KINDS[record.kind].title,
        name=record.recipe.get("correlator_name"),
        units=tables.units_of(result),
        doubts=sorted(doubts, key=lambda doubt: not doubt.serious),
        points=result["flags"].size,
        tabulated_points=tabulated["flags"].size,
        checked_points=checked["flags"].size,
        table=None if of_checks else tables.formatted(tabulated.compute()),
        result=None if of_checks else figures.of_result(result),
        data=list(figures.of_data(checked)),
        reconstruction=[] if smeared is None else list(figures.of_reconstruction(smeared, kernel)),
        checks=None if checks is None else tables.by_check(checks),
        pulls=None if checks is None else figures.Figure.of("The pulls.", checks.hlt.plot),
        why_unchecked=why_unchecked,
        limits=list(figures.of_limits(checked, smeared)),
        facts=_facts(result),
        methods=methods,
        bibliography=bibliography(methods),
    )
    with atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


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
            x: text for x, text in origin.items() if x not in WITNESSES.values()
        },
        "Versions": versions | {"this page: Python": platform.python_version()},
    }
