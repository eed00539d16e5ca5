"""Which configurations share a bin."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.missing import Presence
from spectralx.correlators.model import is_exact, require_few_enough
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import origin_of
from spectralx.execution.labelled import Whole, applied
from spectralx.interfaces.dimensions import sample_dim
from spectralx.solver.autocorrelation import (
    FEWEST_BINS,
    bin_size_for,
    integrated_time,
    unit_columns,
)


@dataclass(frozen=True)
class Bins:
    """Bins that each run up to the next, so samples that fill no bin join the one before."""

    size: int
    starts: np.ndarray
    tau_int: float | None = None  # if that is what chose them

    @classmethod
    def of_size(cls, n: int, size: int) -> "Bins":
        if n // size < 2:
            raise InputError(
                f"Too few samples: {n} with bin_size={size} leave {n // size} for the jackknife. "
                "Use more configurations or smaller bins."
            )
        return cls(size, size * np.arange(n // size))

    @classmethod
    def by_autocorrelation(cls, corr: xr.DataArray) -> "Bins":
        """Choose one size, which suits the slowest channel, with no bin across two replicas."""
        require_few_enough(corr)
        n, replicas = corr.sizes[sample_dim(corr)], _replicas(corr)
        if n < 2 or is_exact(corr):
            raise InputError("Bins need two noisy measurements or more. Leave `bin_size` out.")
        tau_int = _slowest(corr, replicas)
        needed = bin_size_for(tau_int)
        size = max(1, min(needed, n // FEWEST_BINS))
        while size > 1 and _starts(replicas, size).size < FEWEST_BINS:
            size -= 1
        if size < needed or n < 2 * FEWEST_BINS:
            warn(
                f"The chain is too short to tell its autocorrelation: {n} samples give "
                f"τ_int ≈ {tau_int:.2g}, which may be far too low, and that takes "
                f"{max(needed, 2) * FEWEST_BINS} to measure. Bins of {size} are used, so `stat` "
                "may be too small. The ensemble needs to be longer."
            )
        return cls(size, _starts(replicas, size), tau_int)

    @property
    def uneven(self) -> bool:
        """Whether the end of a replica has moved any bin."""
        return bool((np.diff(self.starts) != self.size).any())

    def recorded(self, corr: xr.DataArray) -> dict[str, Any]:
        """The coordinates `bin_size` and `tau_int`, in configurations, once bins were chosen."""
        before = origin_of(corr).bin_size
        coords: dict[str, Any] = {"bin_size": before * self.size}
        if self.tau_int is not None:
            return coords | {"tau_int": before * self.tau_int}
        return coords if "tau_int" in corr.coords else {}


def _replicas(corr: xr.DataArray) -> list[slice]:
    dim, ends = sample_dim(corr), np.zeros(0, int)
    if "replica" in corr.coords and corr["replica"].dims == (dim,):
        names = corr["replica"].values
        ends = np.flatnonzero(names[1:] != names[:-1]) + 1
    return [slice(*edges) for edges in pairwise([0, *ends, corr.sizes[dim]])]


def _starts(replicas: list[slice], size: int) -> np.ndarray:
    """Return where each bin starts. A replica shorter than a bin is a bin of its own."""
    each = (range(x.start, max(x.stop - size, x.start) + 1, size) for x in replicas)
    return np.concatenate(list(each))


def _slowest(corr: xr.DataArray, replicas: list[slice]) -> float:
    def of_case(values: np.ndarray) -> float:
        presence = Presence.of(values, sample_dim(corr))
        values, before = values[presence.rows], np.r_[0, np.cumsum(presence.rows)]
        streams = [slice(before[x.start], before[x.stop]) for x in replicas]
        if np.iscomplexobj(values):
            values = np.hstack([values.real, values.imag])
        values = values[:, np.isfinite(values).all(axis=0)]
        fluctuating = np.ptp(values, axis=0) > 1e-14 * np.abs(values[0])
        columns = unit_columns((values - values.mean(axis=0)) * fluctuating)
        tau_int = integrated_time(columns, [x for x in streams if x.stop > x.start])
        return 0.5 + (tau_int - 0.5) * presence.gap if presence.gap > 1 else tau_int

    def of_block(chains: np.ndarray) -> np.ndarray:
        return np.vectorize(of_case, [float], signature="(n,t)->()")(chains)

    each = applied(of_block, chains=Whole(corr.variable, [sample_dim(corr), "t"]))
    return float(each.values.max())
