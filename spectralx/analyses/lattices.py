"""Several ensembles on their way to a = 0: are they alike, and are they independent?"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr
from scipy.special import erf

from spectralx.correlators.model import LATTICE_ERRORS, measured_energies
from spectralx.errors import InputError
from spectralx.estimate.origin import OF_SAMPLES
from spectralx.estimate.segments import SAME_SPACING
from spectralx.estimate.shifts import VOLUME, Shifts, Unknown
from spectralx.interfaces.dimensions import Data, label_of, sample_dim
from spectralx.interfaces.units import per_user_unit
from spectralx.results.independence import Fluctuations
from spectralx.results.result import Result
from spectralx.results.variables import E_CHANGES, SETTINGS, TEXTS, THRESHOLDS

#: The labels that may differ between ensembles, besides the energies that were measured on them.
OF_THE_LATTICE = {
    *("a", "L", "period", "parity", "t_W"),
    *(*THRESHOLDS, *LATTICE_ERRORS, *SETTINGS, *TEXTS, *OF_SAMPLES, E_CHANGES),
}
Content = TypeVar("Content", Result, xr.DataArray)


@dataclass(frozen=True, eq=False)
class Ensemble(Generic[Content]):
    """The result or the correlator of one ensemble."""

    name: str
    content: Content
    points: xr.DataArray  # with its labels, but without the samples and the time slices
    measured: list[str]  # the labels that are energies which were measured on it
    a: float
    L: float  # NaN if it is not known

    @classmethod
    def of(cls, name: str, content: Content) -> "Ensemble[Content]":
        """Read the lattice from the labels."""
        if isinstance(content, Result):
            points, measured = content.points, measured_energies(content.dataset)
        else:
            points = content.isel({"t": 0, sample_dim(content): 0}, drop=True)
            measured = measured_energies(content)
        if "a" not in points.coords:
            raise InputError(
                f"{name!r} has no lattice spacing. Give the correlator its `a`, and compute it "
                "in GeV."
            )
        a, L = (np.unique(label_of(points, x)) for x in ("a", "L"))
        if a.size > 1 or L.size > 1 or not a[0] > 0:
            raise InputError(
                f"{name!r} must be one ensemble, with one `a` and `L`, but it has a = {a}."
            )
        return cls(name, content, points, measured, float(a[0]), float(L[0]))

    def to_physical(self, dimension: float) -> float:
        """Return (ħc/a)^dimension, which takes a number from lattice units to GeV."""
        return per_user_unit(self.a) ** -dimension


def by_spacing(ensembles: Iterable[Ensemble]) -> list[Ensemble]:
    """Order ensembles from the finest to the coarsest, with the largest volume first."""
    ordered = sorted(ensembles, key=lambda x: x.a)
    for i in range(1, len(ordered)):
        if ordered[i].a < ordered[i - 1].a * (1 + SAME_SPACING):
            ordered[i] = replace(ordered[i], a=ordered[i - 1].a)
    if len({x.a for x in ordered}) < 2:
        raise InputError("A continuum limit needs two lattice spacings or more. Add an ensemble.")
    return sorted(ordered, key=lambda x: (x.a, -np.nan_to_num(x.L), x.name))


def largest_volumes(groups: Iterable[Sequence[Ensemble]]) -> list[Ensemble]:
    """Keep the largest volume of each group, which stands for the infinite one."""
    return [x for group in groups for x in group if not any(y.L > x.L for y in group)]


def same_labels_along(first: Data, other: Data, name: Hashable) -> bool:
    """Return whether a label or an unlabelled dimension is the same in both, up to rounding."""
    x, y = (np.asarray(z[name] if name in (*z.coords, *z.dims) else []) for z in (first, other))
    numeric = x.dtype.kind in "iuf" and y.dtype.kind in "iuf"
    return x.shape == y.shape and (np.allclose(x, y, 1e-9, 0, True) if numeric else (x == y).all())


def require_same_labels(ensembles: list[Ensemble], free: Collection[str] = ()) -> None:
    """Refuse ensembles that differ in a label which says what the quantity is, such as `k`."""
    names = {name for x in ensembles for name in x.points.coords if name not in x.measured}
    for name in sorted(names - OF_THE_LATTICE - {*free}, key=str):
        pairs = list(combinations([x for x in ensembles if name in x.points.coords], 2))
        agree = [same_labels_along(x.points, y.points, name) for x, y in pairs]
        # A number that changes with every spacing, as β does, describes the lattice.
        runs = all(x.a == y.a or not same for (x, y), same in zip(pairs, agree, strict=True))
        if not all(agree) and (name in ("k", "channel") or not runs or len(pairs) < 3):
            x, y = pairs[agree.index(False)]
            raise InputError(
                f"{x.name!r} and {y.name!r} have different {name}, {x.points[name].values} and "
                f"{y.points[name].values}. Select the same in each. If they do stand for one "
                f"quantity, drop that label, with .drop_vars({name!r}). If it is mistuned, name "
                "it in the `terms` of sx.continuum_limit."
            )


def require_independent(ensembles: Sequence[Ensemble], noise: Iterable[Fluctuations]) -> None:
    """Refuse two ensembles that are in fact one. `noise` has the fluctuations of each."""
    for (first, x), (other, y) in combinations(zip(ensembles, noise, strict=True), 2):
        names = f"{first.name!r} and {other.name!r}"
        if x.are_same_data(y):
            raise InputError(f"{names} are the same ensemble. Give it once.")
        if first.a == other.a and x.move_with(y):
            raise InputError(
                f"{names} fluctuate together, so they are the same ensemble. If they are two "
                "regularisations, join their correlators along a dimension, and name that as "
                "`shared`."
            )


def mean_energies(ensembles: Sequence[Ensemble]) -> dict[str, xr.Variable]:
    """Average the measured energies. The ensembles are tuned to one value, and stray from it."""
    common = [name for name in ensembles[0].measured if all(name in x.measured for x in ensembles)]
    return {
        name: xr.Variable.concat([label_of(x.points, name) for x in ensembles], "ensemble").mean(
            "ensemble", keep_attrs=True
        )
        for name in common
    }


def labels_at_zero(ensembles: Sequence[Ensemble]) -> dict[str, Any]:
    """Return the labels by which a result at a = 0 lists its ensembles."""
    return {
        "a": ((), 0.0, {"units": "fm"}),
        "ensemble": [x.name for x in ensembles],
        "ensemble_a": ("ensemble", [x.a for x in ensembles], {"units": "fm"}),
        "ensemble_L": ("ensemble", [x.L for x in ensembles]),
    }


def volume_shifts(
    groups: Iterable[Sequence[Ensemble[Result]]], dimension: float, shared: str | None
) -> Shifts:
    """Return Δ·erf(|Δ|/√2σ), for the largest shift Δ between the two largest volumes of a group."""
    largest: Any = xr.Variable((), 0.0)
    volumes = []
    for ensemble, group in ((x, members) for members in groups for x in members):
        larger = [x for x in group if x.L > ensemble.L]
        if len({x.L for x in larger}) != 1:
            continue
        large, small = larger[0].content.estimate, ensemble.content.estimate
        shift = (large.value - small.value) * ensemble.to_physical(dimension)
        # The two miss the same part of ρ, so `syst` is no part of their difference's error.
        sigma = np.hypot(large.stat, small.stat) * ensemble.to_physical(dimension) + 1e-300
        shift = shift * erf(abs(shift) / sigma / np.sqrt(2))
        for variant in range(shift.sizes[shared]) if shared else [None]:
            candidate = shift.isel({shared: variant} if shared else {})
            largest = largest.where(abs(largest) >= abs(candidate), candidate)
        volumes.append(f"L = {larger[0].L:g} and {ensemble.L:g} at a = {ensemble.a:.7g} fm")
    return Shifts.linear({Unknown(VOLUME, ", ".join(volumes)): largest} if volumes else {})
