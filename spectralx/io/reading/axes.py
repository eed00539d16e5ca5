"""From an array with named axes to a correlator's dimensions, and a check of guessed ones."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.rows import ROW, SOURCE, STREAM
from spectralx.errors import InputError
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.io.reading.offers import Ambiguous, Option, falls_along_rows
from spectralx.io.reading.spellings import role, roles_of


def standard_name(name: Hashable) -> Hashable:
    """Return an axis's standard name. Sources and sinks keep theirs, for `roles_of` to judge."""
    its_role = role(str(name))
    if its_role in (None, "source", "sink"):
        return name
    return "part" if its_role in ("re", "im") else its_role


def named(values: Any, dims: Sequence[str | None], what: str) -> xr.DataArray:
    """Label the axes as the user names them. None stands for an axis of length one."""
    shape = np.shape(values)
    if len(dims) != len(shape) or any(
        x is None and n > 1 for x, n in zip(dims, shape, strict=True)
    ):
        raise InputError(
            f"{what} has shape {shape}, but dims={tuple(dims)}. Give one name for each axis; None "
            "may stand for an axis of length 1."
        )
    names = [standard_name(x) if x else f"_{i}" for i, x in enumerate(dims)]
    if "t" not in names or len(set(names)) < len(names):
        raise InputError(
            f'dims={tuple(dims)} must name each axis differently, and one of them "t".'
        )
    if isinstance(values, xr.DataArray):
        in_file = [standard_name(dim) for dim in values.dims]
        if any(
            x != y and x in ("t", *SAMPLE_DIMS) and x in names
            for x, y in zip(in_file, names, strict=True)
        ):
            raise InputError(
                f"dims={tuple(dims)}, but the file calls the axes {values.dims}. Keep those names "
                "for t and for the samples."
            )
        array = values.rename(dict(zip(values.dims, names, strict=True)))
    else:
        array = xr.DataArray(np.asarray(values), dims=names)
    return array.squeeze([name for name, x in zip(names, dims, strict=True) if not x], drop=True)


def standardised(array: xr.DataArray) -> xr.DataArray:
    """Join Re and Im, and make each source and each replica a labelled row."""
    renamed: dict[Hashable, Hashable] = {}
    for dim, its_role in zip(array.dims, roles_of(map(str, array.dims)), strict=True):
        name = its_role if its_role in ("source", "src") else standard_name(dim)
        if name not in (*array.dims, *array.coords, *renamed.values()):
            renamed[dim] = name
    array = array.rename(renamed) if renamed else array
    if (
        "source" in array.coords
        and array["source"].dims == ("config",)
        and "config" in array.coords
    ):
        array = array.rename(source=SOURCE)
    if array.sizes.get("part") == 2:
        labels = [role(str(x)) for x in array["part"].values] if "part" in array.coords else []
        order = (1, 0) if labels == ["im", "re"] else (0, 1)
        if not labels or sorted(map(str, labels)) == ["im", "re"]:
            real, imag = (array.isel(part=i, drop=True) for i in order)
            array = real + 1j * imag if imag.any() else real
    return _as_rows(array) if {"source", "replica"} & set(array.dims) else array


def _as_rows(array: xr.DataArray) -> xr.DataArray:
    if not (samples := [dim for dim in SAMPLE_DIMS if dim in array.dims]):
        if "source" not in array.dims or array.ndim > 2 + ("channel" in array.dims):
            return array  # which axis is config is yet to be said
        array, samples = array.expand_dims("config"), ["config"]
    dim = samples[0]
    stacked = [x for x in ("replica" * (dim == "config"), dim, "source") if x in array.dims]
    labels = {"replica": STREAM, "source": SOURCE, dim: dim if dim in array.coords else ROW}
    coords = {
        x: array[x].values.astype(str) if x == "replica" else array[x].values for x in stacked
    }
    rows = array.assign_coords(coords).stack(_row=stacked, create_index=False)
    rows = rows.rename({x: labels[x] for x in stacked if x != labels[x]}).swap_dims(_row=dim)
    return rows.transpose(*(x for x in array.dims if x in rows.dims))


def require_plausible(
    values: np.ndarray, period: int | None, options: Iterable[Option], otherwise: str
) -> None:
    """Refuse the guess (config, t) where the period or the numbers contradict it."""
    rows, columns = values.shape
    if period and columns <= 2 < period // 2:
        cause = f"{columns} columns cannot be the slices of period={period}"
    elif rows >= 6 and falls_along_rows(values):
        cause = "the numbers fall from row to row, as along t"
    else:
        return
    doubt = f"The layout is ambiguous: these {rows} rows of {columns} seem to be no configurations"
    raise Ambiguous(f"{doubt}, since {cause}", options, otherwise)
