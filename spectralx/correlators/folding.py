"""Averaging C(t) with parity·C(period - t)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import fact, is_exact
from spectralx.errors import InputError


@dataclass(frozen=True)
class Fold:
    """Where each folded slice comes from. A slice without a partner is its own."""

    t: np.ndarray
    first: np.ndarray
    second: np.ndarray
    first_mirrored: np.ndarray
    second_mirrored: np.ndarray

    @classmethod
    def of(cls, t: np.ndarray, period: int | None) -> "Fold":
        index = {int(time): i for i, time in enumerate(t)}
        if period is None:
            everything, never = np.arange(t.size), np.zeros(t.size, dtype=bool)
            return cls(t, everything, everything, never, never)
        folded = np.unique(np.minimum(t, period - t)[t <= period])
        has_own, has_mirror = np.isin(folded, t), np.isin(period - folded, t)
        first = [index[x] for x in np.where(has_own, folded, period - folded)]
        second = [index[x] for x in np.where(has_mirror, period - folded, folded)]
        return cls(folded, np.array(first), np.array(second), ~has_own, has_mirror)

    def only(self, keep: np.ndarray) -> "Fold":
        return Fold(*(values[keep] for values in vars(self).values()))

    def within(self, first: float, last: float, period: int | None, parity: int) -> "Fold":
        """Keep the slices in a range, less period/2 for an odd correlator, which vanishes there."""
        vanishing = (2 * self.t == period) & (parity < 0)
        return self.only((self.t >= first) & (self.t <= last) & ~vanishing)

    def halves(self, values: np.ndarray, parity: int) -> tuple[np.ndarray, np.ndarray]:
        """The two estimates of each folded slice, from values with t as the last axis."""
        return (
            values[..., self.first] * np.where(self.first_mirrored, parity, 1).astype(values.dtype),
            values[..., self.second]
            * np.where(self.second_mirrored, parity, 1).astype(values.dtype),
        )


def fold(corr: xr.DataArray) -> xr.DataArray:
    if "period" not in corr.coords:
        raise InputError("Only a periodic correlator can be folded. Give its `period`.")
    period, parity = fact(corr, "period"), fact(corr, "parity", 1)
    pieces = {int(T): _fold(corr, int(T), parity) for T in np.unique(period.values)}
    if len(pieces) == 1:
        return next(iter(pieces.values()))
    # Past its own period/2, a channel repeats its mirror image.
    t = np.unique(np.concatenate([piece["t"].values for piece in pieces.values()]))
    folded = None
    for T, piece in pieces.items():
        sign = xr.where(xr.Variable("t", 2 * t > T), parity, 1)
        padded = piece.reindex(t=np.minimum(t, T - t)).assign_coords(t=t) * sign
        folded = padded if folded is None else folded.where(period != T, padded)
    assert folded is not None
    return folded


def _fold(corr: xr.DataArray, period: int, parity: xr.Variable) -> xr.DataArray:
    plan = Fold.of(corr["t"].values, period)
    sign = parity.set_dims(corr.dims).data if parity.ndim else parity.values
    along_t = [-1 if dim == "t" else 1 for dim in corr.dims]
    first, halves = corr.isel(t=plan.first), []
    second = corr.variable.isel(t=plan.second)
    for half, mirrored in ((first, plan.first_mirrored), (second, plan.second_mirrored)):
        halves += [half.data, np.where(mirrored.reshape(along_t), sign, 1) / 2]
    if is_exact(corr):
        # Plain arithmetic would round to the user's current mp.dps.
        values = np.frompyfunc(_exact_sum, 4, 1)(*halves)
    else:
        values = halves[0] * halves[1] + halves[2] * halves[3]
    folded = first.copy(deep=False, data=values)
    return folded.assign_coords(t=plan.t) if plan.first_mirrored.any() else folded


def _exact_sum(x: Any, x_weight: float, y: Any, y_weight: float) -> Any:
    ctx = x.context
    return ctx.fadd(
        ctx.fmul(x, x_weight, exact=True), ctx.fmul(y, y_weight, exact=True), exact=True
    )


def folded_if_periodic(corr: xr.DataArray) -> xr.DataArray:
    return fold(corr) if "period" in corr.coords else corr
