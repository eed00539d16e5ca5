"""The symmetry C(period - t) = parity·C(t): the average over it, and a test of whether it holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from spectralx.correlators.model import fact, is_exact
from spectralx.errors import InputError
from spectralx.solver.ansatz import NO_FERMIONS, rises_again
from spectralx.solver.covariance import Samples

_FALSE_ALARM = 1e-9  # for each pair of slices
_SIGMAS = 10  # at least, since autocorrelation that is too weak to report hides some noise
_NEGLIGIBLE = 3e-3  # of C, as from a source that is not quite symmetric in time
_FEWEST_PAIRS = 3
_SLOWER = 0.85  # a backward signal falls less steeply once its excited states are gone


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


@dataclass(frozen=True)
class Mirror:
    """An unfolded correlator, to be compared with its own mirror images."""

    t: np.ndarray
    samples: Samples
    inflation: float  # of the variance, by autocorrelation

    def doubt(self, period: int | None, parity: int, used: np.ndarray) -> str | None:
        """Describe any conflict with `period` and `parity` on the folded slices `used`."""
        if period is None:
            symmetry = self._symmetry() if rises_again(self.samples) else None
            if symmetry and 2 * used[-1] > symmetry[0]:
                sign = " and parity=-1" * (symmetry[1] < 0)
                return (
                    f"The correlator rises again after t={symmetry[0] // 2}, like its own mirror "
                    f"image, but it has no `period`. Give period={symmetry[0]}{sign}."
                )
            return None
        t, lopsided, _ = self._compare(period, parity)
        wrong = t[lopsided & np.isin(t, used)]
        if not wrong.size:
            return None
        return (
            f"C(period - t) is far from parity·C(t) at t={wrong[0]}, so the correlator cannot be "
            f"folded. {self._remedy(period, parity)}"
        )

    def _remedy(self, period: int, parity: int) -> str:
        symmetry = self._symmetry()
        if symmetry is None and not rises_again(self.samples):
            return (
                "It never rises again. If it is folded already, give the lattice's whole time "
                f"extent as `period`, such as {2 * self.t[-1]}. If it has no backward signal, "
                "leave `period` out."
            )
        if symmetry is None:
            return (
                "No other `period` or `parity` fits. If the backward signal is another state, as "
                f"for a baryon, leave `period` out and end before it{self._forward_range()}. "
                f"{NO_FERMIONS}"
            )
        centre, sign = symmetry
        remedies = [f"give parity={sign}"] * (sign != parity)
        if centre != period and self.t.size == period and (centre - period) % 2 == 0:
            remedies.append(f"count t from {self.t[0] + (period - centre) // 2}")
        elif centre != period:
            remedies.append(f"give period={centre}")
        return f"It is mirrored at t={centre / 2:g}: {' and '.join(remedies)}."

    def _forward_range(self) -> str:
        """Suggest a t_range where the backward signal, continued from its clear part, is noise."""
        size, error = np.linalg.norm(self.samples.mean, axis=0), self.samples.error
        valley = int(np.argmin(size + 3 * error))
        clear = np.flatnonzero((self.t > self.t[valley]) & (size > 5 * error))
        if clear.size < 4:
            return ""
        near, far = clear[clear.size // 3], clear[2 * clear.size // 3]
        rate = _SLOWER * np.log(size[far] / size[near]) / (self.t[far] - self.t[near])
        backward = size[near] * np.exp(np.minimum(rate * (self.t - self.t[near]), 0))
        clean = self.t[(self.t > 0) & (self.t < self.t[valley]) & (backward < error / 3)]
        return f", with t_range=({clean[0]}, {clean[-1]})" if clean.size > 2 else ""

    def _compare(self, period: int, parity: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slices that have a mirror image, where that differs, and where there is a signal."""
        paired = np.flatnonzero(np.isin(period - self.t, self.t) & (2 * self.t < period))
        other = np.searchsorted(self.t, period - self.t[paired])
        mean, deviations = self.samples.mean, self.samples.deviations
        noise = np.square(deviations[..., paired] - parity * deviations[..., other]).sum(
            axis=(0, 1)
        )
        noise *= self.inflation * self.samples.variance_factor
        lost, kept = (
            np.square(mean[:, paired] + s * parity * mean[:, other]).sum(0) for s in (-1, 1)
        )
        sigmas = max(_SIGMAS, -stdtrit(max(self.samples.count - 1, 1), _FALSE_ALARM**0.5 / 10))
        lopsided = (lost > sigmas**2 * noise) & (lost > _NEGLIGIBLE**2 * kept)
        return self.t[paired], lopsided, kept > sigmas**2 * noise

    def _symmetry(self) -> tuple[int, int] | None:
        """The period and parity under which the most slices with a signal are mirrored."""
        size = np.square(self.samples.mean).sum(axis=0)
        # The last slice is the image of a slice of its own size.
        nearest = np.argsort(np.abs(size[: size.size // 2] - size[-1]))[:4]
        best, symmetry = _FEWEST_PAIRS - 1, None
        for period in (self.t[-1] + self.t[nearest]).tolist():
            for parity in (1, -1):
                _, lopsided, clear = self._compare(period, parity)
                if not lopsided.any() and clear.sum() > best:
                    best, symmetry = clear.sum(), (period, parity)
        return symmetry
