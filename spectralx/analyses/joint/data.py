"""The correlators of several ensembles: as a user gives them, and as a result holds them.

There, their samples lie end to end along `ensemble_sample`, with NaN on the slices that one lacks.
The labels of each ensemble and case are a JSON text.
"""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.analyses.lattices import (
    OF_THE_LATTICE,
    Ensemble,
    by_spacing,
    largest_volumes,
    mean_energies,
    require_independent,
    require_same_labels,
    same_labels_along,
)
from spectralx.correlators import model
from spectralx.correlators.energies import has_imaginary_part
from spectralx.correlators.model import checked, other_dims
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.interfaces.arguments import number
from spectralx.interfaces.dimensions import SAMPLE_DIMS, label_of, sample_dim
from spectralx.interfaces.units import has_units, in_units_of
from spectralx.results.independence import Fluctuations
from spectralx.results.result import Result

_SAME_MASS = 1e-4  # relative; a decay rate goes as its sixth power or more
CORRELATORS, LABELS, SAMPLE = "ensemble_correlator", "ensemble_labels", "ensemble_sample"
_ROWS = "rows"  # among the labels: the kind of samples, the first, their number, and the slices
_COMPLEX = "complex"  # among them too: whether Im C follows Re C, in as many rows


@dataclass(frozen=True)
class JointData:
    """The correlators of several ensembles, which are to have one limit.

    Attributes:
        members: In the order of `by_spacing`. All have their dimensions in one order, with
            `shared` last.
        dimension: The mass dimension of C.
        shared: A dimension of regularisations.
    """

    members: list[Ensemble[xr.DataArray]]
    dimension: float
    shared: str | None

    @classmethod
    def of(
        cls, correlators: Mapping[str, xr.DataArray], dimension: float, shared: str | None
    ) -> "JointData":
        """Check that the correlators are alike and independent, and order them."""
        if not isinstance(correlators, Mapping) or not all(
            isinstance(x, xr.DataArray) for x in correlators.values()
        ):
            raise InputError(
                'Give the correlators by name, as in {"A": corr_A, "B": corr_B}. For results, use '
                "sx.continuum_limit."
            )
        if len(correlators) > limits.ENSEMBLES:
            raise InputError(
                f"{len(correlators)} ensembles are past the limit of {limits.ENSEMBLES} at once. "
                "Analyse each, and use sx.continuum_limit."
            )
        named = ((str(name), corr) for name, corr in correlators.items())
        by_name = {name: _checked(name, corr) for name, corr in named}
        if any(corr.dtype.kind == "c" for corr in by_name.values()):
            by_name = {name: corr.astype(complex) for name, corr in by_name.items()}
        members = by_spacing(Ensemble.of(name, corr) for name, corr in by_name.items())
        dims = _common_dims(members, shared)
        require_same_labels(members)
        first_cases = (resampled(x.content.isel(dict.fromkeys(dims, 0))) for x in members)
        as_real = (x.real + x.imag for x in first_cases)
        require_independent(members, (Fluctuations(x, x) for x in as_real))
        if len({x.a for x in members}) == 2:
            warn(
                "With 2 spacings nothing tests the model of the artefacts, so the error rests on "
                "its prior. Add a spacing."
            )
        for member in members if shared else ():
            origin.require_one_origin(member.content, [shared])
        members = [replace(x, content=x.content.transpose(*dims, ...)) for x in members]
        return cls(members, number("dimension", dimension), shared)

    @property
    def is_complex(self) -> bool:
        return self.members[0].content.dtype.kind == "c"

    @property
    def by_volume(self) -> list[list[Ensemble]]:
        """The members, in groups that have one spacing."""
        return [list(group) for _, group in groupby(self.members, lambda x: x.a)]

    @property
    def used(self) -> list[Ensemble[xr.DataArray]]:
        return largest_volumes(self.by_volume)

    def alone(self, member: Ensemble[xr.DataArray]) -> "JointData":
        """Return the data for one member's own result, which has no limit."""
        return replace(self, members=[member], shared=None)

    def require_names(self, t_range: Any) -> None:
        """Refuse a `t_range` by name that has a name of no ensemble."""
        names = {*map(str, t_range)} if isinstance(t_range, Mapping) else set()
        if unknown := names - {x.name for x in self.members}:
            raise InputError(f"`t_range` names {min(unknown)!r}, which is none of the ensembles.")

    def labels(self) -> xr.DataArray:
        """Return the labels of the cases at a = 0, as those of a correlator."""
        first = self.members[0].points.transpose(*model.other_dims(self.members[0].content))
        first = first.isel({self.shared: 0}, drop=True) if self.shared else first
        labels: dict[Any, Any] = {
            name: label
            for name, label in first.coords.variables.items()
            if name not in OF_THE_LATTICE
            and all(
                name in x.points.coords and same_labels_along(first, x.points, name)
                for x in self.members
            )
        }
        for name, mean in mean_energies(self.members).items():
            labels[name] = mean.mean({self.shared} & {*mean.dims}, keep_attrs=True)
            if any(
                (abs(label_of(x.points, name) / mean - 1) > _SAME_MASS).any() for x in self.members
            ):
                raise InputError(
                    f"The ensembles differ in `{name}`, so its value at a = 0 is not known. Give "
                    f"each the physical one, with .assign_coords({name}=...)."
                )
        return xr.DataArray(np.zeros(first.shape), labels | {"a": 0.0}, first.dims)


def _checked(name: str, corr: xr.DataArray) -> xr.DataArray:
    """Check that a correlator is noisy, and put its `k` in GeV. Rounding is no imaginary part."""
    corr = model.checked(corr)
    if corr.dtype.kind == "c" and not has_imaginary_part(corr).any():
        corr = corr.real
    if model.is_exact(corr):
        raise InputError(f"{name!r} has no noise, by which to weigh it. Use sx.continuum_limit.")
    if "k" in corr.coords and has_units(corr["k"]):
        corr = corr.assign_coords(k=in_units_of(corr, corr["k"].variable, "momentum k"))
    return corr


def _common_dims(ensembles: list[Ensemble], shared: str | None) -> list[Hashable]:
    """Return the dimensions that all ensembles must have alike, with `shared` last."""
    first = ensembles[0].points
    if shared is not None and shared not in first.dims:
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    for other in ensembles[1:]:
        names, labels = f"{ensembles[0].name!r} and {other.name!r}", other.points
        if set(labels.dims) != set(first.dims):
            raise InputError(
                f"{names} have the dimensions {first.dims} and {labels.dims}. Give all the same."
            )
        for dim in [d for d in first.dims if not same_labels_along(first, labels, d)]:
            raise InputError(f"{names} have different {dim}. Select the same in each, in GeV.")
    return sorted(first.dims, key=lambda dim: dim == shared)


def with_correlators(dataset: xr.Dataset, used: dict[str, xr.DataArray]) -> xr.Dataset:
    """Add the correlators that were used, by their ensembles' names, to a result."""
    t = np.unique(np.concatenate([x["t"].values for x in used.values()]))
    values, texts, start = [], [], 0
    for corr in used.values():
        dim = sample_dim(corr)
        padded = xr.DataArray(corr.variable, {"t": corr["t"].values}).reindex(t=t)
        rows = padded.rename({dim: SAMPLE}).variable
        components = [rows.real, rows.imag] if corr.dtype.kind == "c" else [rows]
        values += components
        texts.append(_texts(corr, [dim, start, corr.sizes[dim], corr["t"].values.tolist()]))
        start += corr.sizes[dim] * len(components)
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
        content: dict[str, Any] = {_ROWS: rows, "cases": list(sizes), "labels": here}
        content |= {_COMPLEX: True} if corr.dtype.kind == "c" else {}
        texts[index] = json.dumps(content, default=str)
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
    samples = samples.isel(t=dataset.indexes["t"].get_indexer(t))
    values = samples[{SAMPLE: slice(start, start + count)}]
    if by_position[0].get(_COMPLEX):
        values = values + 1j * samples[{SAMPLE: slice(start + count, start + 2 * count)}]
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
