"""A result as a CSV file."""

import csv
import os
from typing import Any

from spectralx.interfaces.notation import flag_names
from spectralx.io.files import atomically
from spectralx.results.result import Result
from spectralx.results.tables import rows_of
from spectralx.results.variables import BUDGET, BUDGET_SOURCE


def to_csv(result: Result, path: str | os.PathLike[str]) -> None:
    rows, dataset = rows_of(result), result.dataset
    rows["flag_names"] = rows["flags"].map(flag_names)
    rows["energy_units"] = result.quantity.energy_units
    for source in dataset[BUDGET_SOURCE].values if BUDGET_SOURCE in dataset.dims else ():
        error = dataset[BUDGET].sel({BUDGET_SOURCE: source}, drop=True)
        rows[f"error: {source}"] = rows_of(Result(dataset.assign(error=error)))["error"]
    for name in rows.columns:
        if rows[name].dtype.kind not in "biuf":
            rows[name] = rows[name].map(_inert)
    with atomically(path) as temporary:
        rows.rename(columns=_inert).to_csv(
            temporary, index=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="nan"
        )


def _inert(text: Any) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    text = str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
