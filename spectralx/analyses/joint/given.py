"""The correlators of several ensembles: are they of one quantity, and independent?"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import (
    OF_THE_LATTICE,
    Ensemble,
    by_spacing,
    lattice_of,
    mean_meson_mass,
    require_independent,
    require_same_labels,
    same_labels_along,
)
from spectralx.correlators import model
from spectralx.correlators.energies import real_valued
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.interfaces.arguments import number
from spectralx.interfaces.units import has_units, in_units_of

_SAME_MASS = 1e-4  # relative; a decay rate goes as its sixth power or more


@dataclass(frozen=True, eq=False)
class Member:
    name: str
    corr: xr.DataArray  # with its dimensions in the order of the others, and `shared` last
    a: float
    L: float  # NaN if it is not known


@dataclass(frozen=True)
class Given:
    members: list[Member]  # from the finest to the coarsest, and the largest volume first
    dimension: float
    shared: str | None

    @classmethod
    def of(
        cls, correlators: Mapping[str, xr.DataArray], dimension: float, shared: str | None
    ) -> "Given":
        if not isinstance(correlators, Mapping) or not all(
            isinstance(x, xr.DataArray) for x in correlators.values()
        ):
            raise InputError(
                'Give the correlators by name, as in {"A": corr_A, "B": corr_B}. For results, use '
                "sx.continuum_limit."
            )
        checked = {str(name): _checked(str(name), x) for name, x in correlators.items()}
        ensembles = by_spacing([_as_ensemble(name, x) for name, x in checked.items()])
        dims = _common_dims(ensembles, shared)
        require_same_labels(ensembles)
        for pair in combinations(ensembles, 2):
            require_independent(*pair)
        if len({x.a for x in ensembles}) == 2:
            warn(
                "With 2 spacings nothing tests the model of the artefacts, so the error rests on "
                "its prior. Add a spacing."
            )
        members = [
            Member(x.name, checked[x.name].transpose(*dims, ...), x.a, x.L) for x in ensembles
        ]
        for member in members if shared else ():
            origin.require_one_origin(member.corr, [shared])
        return cls(members, number("dimension", dimension), shared)

    @property
    def used(self) -> list[Member]:
        """At each spacing the largest volume stands for the infinite one."""
        return [x for x in self.members if not any(y.a == x.a and y.L > x.L for y in self.members)]

    def alone(self, member: Member) -> "Given":
        """For its own result, with no limit."""
        return replace(self, members=[member], shared=None)

    def labels(self) -> xr.DataArray:
        """Those of the cases at a = 0, as a correlator's."""
        first = self.members[0].corr
        first = first.isel({self.shared: 0}, drop=True) if self.shared else first
        common = [
            name
            for name, label in first.coords.variables.items()
            if not {"t", *origin.SAMPLE_DIMS} & {*label.dims}
            and name not in OF_THE_LATTICE
            and all(
                name in x.corr.coords and same_labels_along(first, x.corr, name)
                for x in self.members
            )
        ]
        sizes = {dim: first.sizes[dim] for dim in model.other_dims(first)}
        labels: dict[Any, Any] = {name: first.coords.variables[name] for name in common}
        for name, mass in mean_meson_mass([x.corr for x in self.members]).items():
            labels[name] = mass.mean({self.shared} & {*mass.dims}, keep_attrs=True)
            if any(
                (abs(x.corr[name].variable / mass - 1) > _SAME_MASS).any() for x in self.members
            ):
                raise InputError(
                    f"The ensembles differ in `{name}`, so its value at a = 0 is not known. Give "
                    f"each the physical one, with .assign_coords({name}=...)."
                )
        return xr.DataArray(np.zeros(tuple(sizes.values())), labels | {"a": 0.0}, tuple(sizes))


def _checked(name: str, corr: xr.DataArray) -> xr.DataArray:
    corr = real_valued(
        model.checked(corr),
        f"{name!r} is complex, and sx.ensembles takes real correlators. Analyse corr.real and "
        "corr.imag one by one.",
    )
    if model.is_exact(corr):
        raise InputError(f"{name!r} has no noise, by which to weigh it. Use sx.continuum_limit.")
    if "k" in corr.coords and has_units(corr["k"]):
        corr = corr.assign_coords(k=in_units_of(corr, corr["k"].variable, "momentum k"))
    return corr


def _as_ensemble(name: str, corr: xr.DataArray) -> Ensemble:
    """With as much of a result as the checks of `continuum_limit` look at."""
    samples = resampled(corr.isel(dict.fromkeys(model.other_dims(corr), 0), drop=True))
    labels = corr.isel({"t": 0, origin.sample_dim(corr): 0})
    labels = labels.drop_vars(
        [k for k, x in corr.coords.items() if {"t", *origin.SAMPLE_DIMS} & {*x.dims}]
    )
    result = xr.Dataset(
        {"value": labels, "correlator": samples.variable}, {"t": corr["t"].variable}
    )
    of_samples = {
        k: x
        for k, x in samples.coords.variables.items()
        if k in origin.OF_SAMPLES and k not in result.coords
    }
    return Ensemble(name, result.assign_coords(of_samples), *lattice_of(name, corr))


def _common_dims(ensembles: list[Ensemble], shared: str | None) -> list[Hashable]:
    first = ensembles[0].result["value"]
    if shared is not None and shared not in first.dims:
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    for other in ensembles[1:]:
        names, labels = f"{ensembles[0].name!r} and {other.name!r}", other.result["value"]
        if set(labels.dims) != set(first.dims):
            raise InputError(
                f"{names} have the dimensions {first.dims} and {labels.dims}. Give all the same."
            )
        for dim in [d for d in first.dims if not same_labels_along(first, labels, d)]:
            raise InputError(f"{names} have different {dim}. Select the same in each, in GeV.")
    return sorted(first.dims, key=lambda dim: dim == shared)
