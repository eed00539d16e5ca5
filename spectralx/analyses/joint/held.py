"""The ensembles' correlators inside a result, from which it can be computed again.

Their samples lie end to end along `ensemble_sample`, with NaN on the slices that one lacks. The
labels of each ensemble and case are a JSON text.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import other_dims, sample_dim
from spectralx.errors import InputError
from spectralx.estimate.origin import SAMPLE_DIMS

CORRELATORS, LABELS, SAMPLE = "ensemble_correlator", "ensemble_labels", "ensemble_sample"
_ROWS = "rows"  # among the labels: the kind of samples, the first, their number, and the slices


def with_correlators(result: xr.Dataset, used: dict[str, xr.DataArray]) -> xr.Dataset:
    t = np.unique(np.concatenate([x["t"].values for x in used.values()]))
    values, texts, start = [], [], 0
    for corr in used.values():
        dim = sample_dim(corr)
        padded = xr.DataArray(corr.variable, {"t": corr["t"].values}).reindex(t=t)
        values.append(padded.rename({dim: SAMPLE}).variable)
        texts.append(_texts(corr, [dim, start, corr.sizes[dim], corr["t"].values.tolist()]))
        start += corr.sizes[dim]
    first = next(iter(used.values()))
    labels = {dim: first[dim].variable for dim in other_dims(first) if dim in first.coords}
    result = result.assign_coords(labels | {"t": t, LABELS: xr.Variable.concat(texts, "ensemble")})
    return result.assign({CORRELATORS: xr.Variable.concat(values, SAMPLE)})


def _texts(corr: xr.DataArray, rows: list[Any]) -> xr.Variable:
    sizes = {dim: corr.sizes[dim] for dim in other_dims(corr)}
    labels = {
        str(name): x.to_base_variable()
        for name, x in corr.coords.variables.items()
        if name not in corr.dims and not {"t", *SAMPLE_DIMS} & {*x.dims}
    }
    columns = {name: x.set_dims(sizes).values for name, x in labels.items()}
    texts = np.empty(tuple(sizes.values()), object)
    for index in np.ndindex(texts.shape):
        here = {
            name: [x.item(index), labels[name].attrs.get("units")] for name, x in columns.items()
        }
        texts[index] = json.dumps({_ROWS: rows, "cases": list(sizes), "labels": here}, default=str)
    return xr.Variable(tuple(sizes), texts)


def correlators_in(result: xr.Dataset) -> dict[str, xr.DataArray]:
    if CORRELATORS not in result or LABELS not in result.coords or "ensemble" not in result.dims:
        raise InputError("This result has lost its ensembles' correlators. Use it as it was made.")
    try:
        return {
            str(name): _correlator(result, i) for i, name in enumerate(result["ensemble"].values)
        }
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"`{LABELS}` is damaged, or results were joined. Use each as it was."
        ) from None


def _correlator(result: xr.Dataset, position: int) -> xr.DataArray:
    held = result.variables[CORRELATORS]
    sizes = {dim: n for dim, n in held.sizes.items() if dim not in (SAMPLE, "t")}
    texts = result.variables[LABELS].isel(ensemble=position).set_dims(sizes)
    by_case = [json.loads(text) for text in texts.values.flat]
    dim, start, count, t = by_case[0][_ROWS]
    values = held.isel(
        {SAMPLE: slice(start, start + count), "t": result.indexes["t"].get_indexer(t)}
    )
    labels: dict[Any, Any] = {"t": t}
    for name, (_, units) in by_case[0]["labels"].items():
        each = np.reshape([x["labels"][name][0] for x in by_case], texts.shape)
        label = xr.Variable(texts.dims, each, {"units": units} if units else {})
        labels[name] = label.isel(
            {d: 0 for d in sizes if label.broadcast_equals(label.isel({d: 0}))}
        )
    # A selection has made some of the cases' labels scalar, and a kernel may name them.
    of_cases = [x for x in by_case[0]["cases"] if x in result.coords]
    labels |= {name: result.variables[name] for name in of_cases}
    return xr.DataArray(values, labels).rename({SAMPLE: dim})
