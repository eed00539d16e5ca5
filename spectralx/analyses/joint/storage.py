"""The ensembles' correlators inside a result, from which it can be computed again.

Their samples lie end to end along `ensemble_sample`, with NaN on the slices that one lacks. The
labels of each ensemble and case are a JSON text.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.joint.data import JointData
from spectralx.analyses.lattices import Ensemble, by_spacing
from spectralx.correlators.model import checked, other_dims
from spectralx.errors import InputError
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.results.result import Result

CORRELATORS, LABELS, SAMPLE = "ensemble_correlator", "ensemble_labels", "ensemble_sample"
_ROWS = "rows"  # among the labels: the kind of samples, the first, their number, and the slices


def with_correlators(dataset: xr.Dataset, used: dict[str, xr.DataArray]) -> xr.Dataset:
    """Add the correlators that were used, by their ensembles' names, to a result."""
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
    dataset = dataset.assign_coords(
        labels | {"t": t, LABELS: xr.Variable.concat(texts, "ensemble")}
    )
    return dataset.assign({CORRELATORS: xr.Variable.concat(values, SAMPLE)})


def _texts(corr: xr.DataArray, rows: list[Any]) -> xr.Variable:
    """Write the labels of each case of one correlator as JSON."""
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


def joint_data_in(result: Result) -> JointData:
    """Rebuild the data from which a joint result was made."""
    dataset, shared = result.dataset, result.recipe.get("shared")
    if CORRELATORS not in dataset or LABELS not in dataset.coords or "ensemble" not in dataset.dims:
        raise InputError("This result has lost its ensembles' correlators. Use it as it was made.")
    if shared and shared not in dataset.dims:
        raise InputError(f"This result has lost a regularisation. Do not select {shared!r}.")
    try:
        stored = {str(x): _correlator(dataset, i) for i, x in enumerate(dataset["ensemble"].values)}
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"`{LABELS}` is damaged, or results were joined. Use each as it was."
        ) from None
    dims = [*result.points.dims, *filter(None, [shared])]
    ordered = {
        k: checked(x).transpose(*dims, ..., missing_dims="ignore") for k, x in stored.items()
    }
    members = by_spacing(Ensemble.of(name, corr) for name, corr in ordered.items())
    return JointData(members, result.recipe["dimension_of_C"], shared)


def _correlator(dataset: xr.Dataset, position: int) -> xr.DataArray:
    """Rebuild the correlator of the ensemble at this position."""
    samples = dataset.variables[CORRELATORS]
    sizes = {dim: n for dim, n in samples.sizes.items() if dim not in (SAMPLE, "t")}
    texts = dataset.variables[LABELS].isel(ensemble=position).set_dims(sizes)
    by_position = [json.loads(text) for text in texts.values.flat]
    dim, start, count, t = by_position[0][_ROWS]
    values = samples.isel(
        {SAMPLE: slice(start, start + count), "t": dataset.indexes["t"].get_indexer(t)}
    )
    labels: dict[Any, Any] = {"t": t}
    for name, (_, units) in by_position[0]["labels"].items():
        values_of_label = np.reshape([x["labels"][name][0] for x in by_position], texts.shape)
        label = xr.Variable(texts.dims, values_of_label, {"units": units} if units else {})
        labels[name] = label.isel(
            {d: 0 for d in sizes if label.broadcast_equals(label.isel({d: 0}))}
        )
    # A selection has made some of the cases' labels scalar, and a kernel may name them.
    of_cases = [x for x in by_position[0]["cases"] if x in dataset.coords]
    labels |= {name: dataset.variables[name] for name in of_cases}
    return xr.DataArray(values, labels).rename({SAMPLE: dim})
