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
    first, second = corr.isel(t=plan.first), corr.variable.isel(t=plan.second)

    def sign(mirrored: np.ndarray) -> Any:
        signs = 1 + xr.Variable("t", mirrored.astype(int)) * (parity.astype(int) - 1)
        return signs.astype(object) if is_exact(corr) else signs

    if is_exact(corr):
        # Plain arithmetic would round to the user's current mp.dps.
        average = np.frompyfunc(_exact_average, 4, 1)
        values = xr.apply_ufunc(
            average, first.variable, sign(plan.first_mirrored), second, sign(plan.second_mirrored)
        )
    else:
        values = first.variable * (sign(plan.first_mirrored) / 2)
        values = values + second * (sign(plan.second_mirrored) / 2)
    return first.copy(deep=False, data=values.transpose(*corr.dims).data).assign_coords(t=plan.t)


def _exact_average(x: Any, x_sign: int, y: Any, y_sign: int) -> Any:
    ctx = x.context
    halves = ctx.fmul(x, x_sign / 2, exact=True), ctx.fmul(y, y_sign / 2, exact=True)
    return ctx.fadd(*halves, exact=True)


def folded_if_periodic(corr: xr.DataArray) -> xr.DataArray:
    return fold(corr) if "period" in corr.coords else corr
