"""A result as a CSV file."""

import csv
import os
from typing import Any

import xarray as xr

from spectralx.io.files import atomically
from spectralx.results.dataset import BUDGET, BUDGET_SOURCE
from spectralx.results.ledger import quantity_of
from spectralx.results.tables import flag_names, rows_of


def to_csv(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    rows = rows_of(result)
    rows["flag_names"] = rows["flags"].map(flag_names)
    rows["energy_units"] = quantity_of(result).energy_units
    for source in result[BUDGET_SOURCE].values if BUDGET_SOURCE in result.dims else ():
        error = result[BUDGET].sel({BUDGET_SOURCE: source}, drop=True)
        rows[f"error: {source}"] = rows_of(result.assign(error=error))["error"]
    for name in rows.columns:
        if rows[name].dtype.kind not in "biuf":
            rows[name] = rows[name].map(_inert)
    with atomically(path) as temporary:
        rows.rename(columns=_inert).to_csv(
            temporary, index=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="nan"
        )


def _inert(text: Any) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    text = str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
