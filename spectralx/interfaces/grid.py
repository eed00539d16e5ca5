"""The energies and widths at which an analysis is computed.

A number or a list becomes the dimension `E` or `eps`. A labelled array along the correlator's
dimensions, or along several, is taken *point by point*, and becomes a coordinate.
"""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.arguments import (
    along,
    axes_in_lattice_units,
    energies,
    reals,
    require_usable_grid,
)
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.units import energy_attrs, in_units_of

#: The attribute that makes an array pointwise, whatever its dimensions are.
POINTWISE = "pointwise"
_MEANINGS = {"E": "energy", "eps": "smearing width"}


class Points(NamedTuple):
    """The E and ε of some points, in two arrays that broadcast against each other."""

    E: np.ndarray
    eps: np.ndarray

    def flat(self) -> "Points":
        """List the points one by one, with the last axis running fastest."""
        return Points(*(x.ravel() for x in np.broadcast_arrays(*self)))


@dataclass(frozen=True, eq=False)
class Grid:
    """E and ε in the user's units, matched to a correlator's labels.

    Attributes:
        E: Along its own dimension, or along any of `sizes` and of the correlator's.
        eps: Likewise.
        sizes: The dimensions that the grid adds to the correlator's.
        labels: The user's labels along those.
        in_lattice_units: Which of E and ε were given so, and do not move with the scale.
        pointwise: Which of them are taken point by point.
    """

    E: xr.Variable
    eps: xr.Variable
    sizes: dict[Hashable, int]
    labels: dict[Hashable, xr.Variable]
    in_lattice_units: list[str]
    pointwise: list[str]

    @classmethod
    def of(cls, E: Any, eps: Any, data: xr.DataArray) -> "Grid":
        """Match a user's E and ε to a correlator. An `eps` of None is 0, with no dimension."""
        given = {"E": E} | ({} if eps is None else {"eps": eps})
        arrays = {name: _as_pointwise(name, x) for name, x in _pointwise_among(given, data).items()}
        labels = _own_labels(arrays, data)
        axes = {"eps": xr.Variable((), 0.0)} | {
            name: _matched(name, arrays[name], data, labels)
            if name in arrays
            else xr.Variable(name, energies(name, x, data))
            for name, x in given.items()
        }
        sizes = {
            dim: size
            for name in given
            for dim, size in axes[name].sizes.items()
            if dim not in data.dims or dim == name
        }
        require_usable_grid(math.prod(sizes.values()), axes["eps"].values)
        named = {dim: x.variable for dim, x in labels.coords.items()}
        fixed = axes_in_lattice_units(data, **given)
        return cls(axes["E"], axes["eps"], sizes, named, fixed, list(arrays))

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    @property
    def recorded(self) -> dict[str, Any]:
        """The fields of a `Quantity` that describe the grid."""
        own_dims = {
            name: sorted(str(dim) for dim in self.dims if dim in getattr(self, name).dims)
            for name in self.pointwise
        }
        return {
            "in_lattice_units": " ".join(self.in_lattice_units) or None,
            "pointwise": json.dumps(own_dims) if own_dims else None,
        }

    def coords(self, data: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Return the labels that a result of `data` gets from the grid."""
        return self.labels | {
            name: xr.Variable(axis.dims, axis.values, energy_attrs(data, _MEANINGS[name]))
            for name, axis in (("E", self.E), ("eps", self.eps))
        }

    def position(self, case: Mapping[Hashable, int]) -> tuple[int, ...]:
        """Return what tells a case's points from those of other cases."""
        return tuple(i for dim, i in case.items() if dim in self.E.dims or dim in self.eps.dims)

    def points(self, case: Mapping[Hashable, int], region: Mapping[Hashable, slice]) -> Points:
        """Return the points of one case, in a region along the grid's own dimensions."""

        def in_region(axis: xr.Variable) -> np.ndarray:
            kept = [dim for dim in axis.dims if dim in self.sizes]
            values = axis.values[tuple(region[d] if d in kept else case[d] for d in axis.dims)]
            values = np.transpose(values, [kept.index(d) for d in self.sizes if d in kept])
            return np.expand_dims(values, [i for i, d in enumerate(self.sizes) if d not in kept])

        return Points(in_region(self.E), in_region(self.eps))


def _pointwise_among(given: Mapping[str, Any], data: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the arrays that are no lists. One that shares a dimension with such is none either."""
    arrays = {name: x for name, x in given.items() if isinstance(x, xr.DataArray)}
    marked = [name for name, x in arrays.items() if x.attrs.get(POINTWISE)]
    tied = {*data.dims}.union(*(x.dims for x in arrays.values() if x.ndim > 1))
    return {name: x for name, x in arrays.items() if name in marked or tied.intersection(x.dims)}


def _as_pointwise(name: str, given: xr.DataArray) -> xr.DataArray:
    """Check an array, and rename any dimension whose name the result needs for a coordinate."""
    if of_data := [dim for dim in given.dims if dim in ("t", *SAMPLE_DIMS)]:
        raise InputError(
            f"`{name}` must not vary along {of_data[0]!r}. For a measured energy take its mean, "
            'and give its error with sx.uncertain("name", mean, error).'
        )
    if not reals(name, given.values).size:
        raise InputError(f"`{name}` has no values. Give at least one.")
    given = given.reset_coords(drop=True)
    return given.rename({dim: f"{dim}_label" for dim in given.dims if dim in _MEANINGS})


def _own_labels(arrays: Mapping[str, xr.DataArray], data: xr.DataArray) -> xr.DataArray:
    """Return an array along the dimensions that these have and the correlator does not name."""
    of_data = {*data.dims, *data.coords}
    own = [x.isel(dict.fromkeys(of_data & {*x.dims}, 0), drop=True) for x in arrays.values()]
    try:
        return xr.broadcast(xr.DataArray(0), *xr.align(*own, join="exact"))[0]
    except ValueError:
        raise InputError(
            "`E` and `eps` have different labels along a dimension that they share. Give both the "
            "same."
        ) from None


def _matched(
    name: str, given: xr.DataArray, data: xr.DataArray, labels: xr.DataArray
) -> xr.Variable:
    """Put an array in the order of the correlator's labels, and in its units."""
    onto = data.expand_dims(dict(labels.sizes))
    return in_units_of(data, along(name, given, onto, onto.dims), f"`{name}`")
