"""The weights of a linear map between points."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from spectralx.execution.labelled import Output, Whole, applied

PRIME = "'"


@dataclass(frozen=True)
class Weights:
    """The map y = Σ_over w·x. A dimension of w with a prime, such as part', is y's `part`."""

    w: xr.Variable
    over: Sequence[Hashable]

    def __abs__(self) -> "Weights":
        return Weights(abs(self.w), self.over)

    def __call__(self, x: xr.Variable) -> xr.Variable:
        """Apply the map. A point that is NaN does no harm where it has no weight."""
        if x.chunks or np.isnan(x.data.sum()):
            x = x.where(self._is_used, 0)
        return self._unprimed(xr.dot(x, self.w, dim=self.over))

    def flags(self, flags: xr.Variable) -> xr.Variable:
        """Give each point of y the flags of all points of x that have a weight in it."""
        axes = tuple(range(-len(self.over), 0))
        used = Whole((self.w != 0) * flags, self.over)
        either = applied(lambda x: np.bitwise_or.reduce(x, axes), Output({}, flags.dtype), x=used)
        return self._unprimed(either)

    def labels(self, labels: xr.Dataset) -> xr.Dataset:
        """Return the labels of y, from those of x."""
        returning = [dim for dim in self.over if f"{dim}{PRIME}" in self.w.dims]
        summed = labels.drop_dims(self.over, errors="ignore")
        return summed.assign_coords({dim: labels[dim].variable for dim in returning})

    @cached_property
    def _is_used(self) -> xr.Variable:
        return (self.w != 0).any([dim for dim in self.w.dims if dim in self._primed])

    @property
    def _primed(self) -> dict[Hashable, Hashable]:
        return {f"{dim}{PRIME}": dim for dim in self.over}

    def _unprimed(self, y: xr.Variable) -> xr.Variable:
        return xr.Variable([self._primed.get(dim, dim) for dim in y.dims], y.data)
