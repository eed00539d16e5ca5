"""Results as tables: printed, or as CSV."""

import csv
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.model import SAMPLE_DIMS
from spectralx.flags import Flag
from spectralx.io.files import atomically


def with_error(value: float, error: float) -> str:
    """0.41620(12): two digits of the error, in units of the value's last digit."""
    if not (np.isfinite(value) and np.isfinite(error)):
        return "nan"
    if error == 0:
        return f"{value:.6g}(0)"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    leading = int(f"{max(abs(value), error):e}".partition("e")[2])
    if last > 0 or leading < -4:
        exponent = max(leading, last + 1)
        return f"{with_error(value / 10.0**exponent, error / 10.0**exponent)}e{exponent:+03d}"
    digits = f"{error:.1f}" if last == -1 else f"{error * 10.0**-last:.0f}"
    return f"{value:.{-last}f}({digits})"


def flag_names(flags: int) -> str:
    return " ".join(str(flag.name).lower() for flag in Flag(int(flags)))


def printable(label: Any) -> str:
    """A user's text, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))


def _rows(result: xr.Dataset) -> pd.DataFrame:
    """One row per point, with its labels as the first columns."""
    first = [dim for dim in result["value"].dims if dim not in ("E", "eps", "part")]
    dims = first + [dim for dim in ("E", "eps", "part") if dim in result["value"].dims]
    columns = {dim: result[dim].variable for dim in dims}
    scalars = [name for name in ("channel", "k", "E", "eps", "part") if name in result.coords]
    columns = {name: result[name].variable for name in scalars if name not in dims} | columns
    for name, variable in result.data_vars.items():
        if set(variable.dims) <= set(dims) and not set(variable.dims) & set(SAMPLE_DIMS):
            columns[name] = variable.variable
    sizes = {dim: result.sizes[dim] for dim in dims}
    return pd.DataFrame(
        {name: x.to_base_variable().set_dims(sizes).values.ravel() for name, x in columns.items()}
    )


def summary(result: xr.Dataset) -> str:
    rows = _rows(result)
    labels = [name for name in rows.columns if name not in result.data_vars]
    table = rows[labels].map(lambda x: f"{x:.6g}" if isinstance(x, float) else printable(x))
    table["value(error)"] = list(map(with_error, rows["value"], rows["error"]))
    for name in ("stat", "syst"):
        table[name] = [f"{x:.2g}" for x in rows[name]]
    if "method" in rows:
        table["method"] = rows["method"].map(printable)
    table["flags"] = rows["flags"].map(flag_names)
    units = "GeV" if "a" in result.coords else "lattice units"
    return f"Energies in {units}; values in lattice units.\n{table.to_string(index=False)}"


def to_csv(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    rows = _rows(result)
    rows["flag_names"] = rows["flags"].map(flag_names)
    rows["energy_units"] = "GeV" if "a" in result.coords else "lattice"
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
