"""Text and tables for a paper."""

import re
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.notation import with_error
from spectralx.results.tables import MOST_COLUMNS, by_source

_ESCAPED = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPED |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_ESCAPED |= {x: "\\" + x for x in "%$&#_{}"}


def as_text(words: Any) -> str:
    """Escape words so that LaTeX prints them, and does not act on them."""
    return str(words).translate(str.maketrans(_ESCAPED))


def budget_table(budget: xr.DataArray, value: xr.DataArray) -> str:
    """Write a budget as a `tabular` that needs no package."""
    if value.size > MOST_COLUMNS:
        raise InputError(
            f"The table has a column for each point, and {value.size} do not fit on a page. "
            f"Select at most {MOST_COLUMNS}, with .sel."
        )
    budget, value = budget.compute(), value.compute()
    table = by_source(budget, value)
    errors = np.hypot.reduce(budget.transpose("source", *value.dims).values, axis=0)
    values = ["value", *map(with_error, value.values.flat, np.ravel(errors))]
    values += [""] * (table.columns.size - len(values))
    *sources, total = (_row(cells) for cells in table.values)
    heading = _row(table.columns).replace("eps = ", r"$\varepsilon$ = ")
    lines = [heading, r"\hline", *sources, r"\hline", total, _row(values)]
    begin = rf"\begin{{tabular}}{{l{'r' * (table.columns.size - 1)}}}"
    return "\n".join([begin, r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _row(cells: Any) -> str:
    # The braces keep a label that starts with [ or * from being read as part of the last \\.
    return "{" + as_text(cells[0]) + "} & " + " & ".join(map(_cell, cells[1:])) + r" \\"


def _cell(text: str) -> str:
    if not (number := re.fullmatch(r"(-?[\d.]+(?:\([\d.]+\))?)(?:e([+-]\d+))?", text)):
        return as_text(text)
    return f"${number[1]}" + (rf" \times 10^{{{int(number[2])}}}$" if number[2] else "$")
