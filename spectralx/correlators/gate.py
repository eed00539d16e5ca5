"""The one way into every analysis: it resamples, folds and checks a correlator.

`Gate` reads the labels, at once. Each of its `Series` then admits the numbers of one *case*, a
position along the dimensions other than the samples and t, wherever that case is computed.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.arguments import window
from spectralx.correlators import origin
from spectralx.correlators.folding import Fold, folded_if_periodic
from spectralx.correlators.model import fact, is_exact, other_dims, place, sample_dim
from spectralx.correlators.published import is_published
from spectralx.correlators.resampling import one_sample, resampled
from spectralx.correlators.symmetry import Mirror
from spectralx.errors import InputError
from spectralx.execution.blocks import execute
from spectralx.execution.job import Doubts, Index, Job, Region, Stage, Tasks
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver import sampling
from spectralx.solver.covariance import Samples

#: From all the folded slices, the period and the parity to the slices that an analysis uses.
Selection = Callable[[Fold, int | None, int], Fold]
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Admitted:
    """One case, resampled and folded."""

    samples: Samples
    doubts: Doubts
    exact: np.ndarray | None = None  # a noise-free correlator, as (component, t) fractions


@dataclass(frozen=True)
class Series:
    """How to read the (sample, t) numbers of one case."""

    fold: Fold
    period: int | None
    parity: int
    raw_t: np.ndarray
    sample_dim: str
    sample_labels: np.ndarray
    n_config: int | None
    bin_size: int
    published: bool  # a mean with its covariance
    mismatch: str | None
    is_complex: bool
    where: str

    @property
    def t(self) -> np.ndarray:
        return self.fold.t

    def admit(self, values: np.ndarray) -> Admitted:
        values = values.reshape(values.shape[-2:])
        if values.dtype == object:
            return self._admit_exact(values[0])
        samples = self.folded(values)
        memory = sampling.autocorrelation(samples)
        finite = np.isfinite(values).all(axis=0)
        unfolded = self._samples(values[:, finite])
        mirror = Mirror(self.raw_t[finite], unfolded.normalised(), 2 * (memory or 0.5))
        lopsided = mirror.doubt(self.period, self.parity, self.t)
        found = {
            Flag.MISMATCHED_SAMPLES: self.mismatch,
            Flag.ANSATZ_MISMATCH: lopsided and f"The data do not fit the ansatz. {lopsided}",
            Flag.AUTOCORRELATED: memory and sampling.binning_advice(samples, memory, self.bin_size),
            Flag.FEW_SAMPLES: sampling.few_samples(samples),
        }
        return Admitted(samples, self.located(found))

    def folded(self, values: np.ndarray) -> Samples:
        used = np.union1d(self.fold.first, self.fold.second)
        bad = np.argwhere(~np.isfinite(values[:, used]))
        if bad.size:
            sample, column = bad[0][0], used[bad[0][1]]
            raise InputError(
                f"The correlator{self.where} has {values[sample, column]} at {self.sample_dim}="
                f"{self.sample_labels[sample]}, t={self.raw_t[column]} ({len(bad)} NaN or inf in "
                "all). Drop that configuration, or leave the slice out with t_range."
            )
        if np.abs(values[:, used]).max() > np.finfo(float).max / 2 / len(values):
            raise InputError(
                f"The correlator{self.where} is too large for float64 to sum. Rescale it."
            )
        return self._samples(np.add(*self.fold.halves(values, self.parity)) / 2)

    def require_noise(self, samples: Samples) -> None:
        """For an analysis that weighs the slices by their covariance."""
        size, constant = np.abs(samples.mean).max(axis=0), samples.constant
        if constant.all():
            raise InputError(
                f"The correlator{self.where} has zero variance at every slice. Check `parity` if "
                "it is folded. For a mean with errors, use sx.correlator(mean, covariance=matrix); "
                "for a noise-free correlator, mpmath numbers."
            )
        if (lost := samples.lost).any() and constant[lost].any():
            first = np.argmax(lost)
            remedy = (
                f"End earlier, with t_range=({self.t[0]}, {self.t[first - 1]})"
                if first and lost[-1]
                else "Leave that slice out with t_range or drop_sel"
            )
            raise InputError(
                f"The correlator{self.where} has zero variance at t={self.t[lost & constant][0]}, "
                f"where it is unset or lost to rounding. {remedy}."
            )
        largest = np.maximum(size, np.abs(samples.deviations).max(axis=(0, 1)))
        if largest.max() > 1e100 or largest.min() < 1e-130:
            raise InputError(
                f"The correlator{self.where} runs from {largest.max():.1e} to {largest.min():.1e}, "
                "so its covariance leaves float64's range. Rescale it, or end t_range earlier."
            )

    def located(self, found: dict[Flag, Any]) -> Doubts:
        suffix = self.where and f" Found{self.where}."
        return {flag: message + suffix for flag, message in found.items() if message}

    @contextmanager
    def explaining(self, admitted: Admitted) -> Iterator[None]:
        """A refusal names its case, and yields to a fault that the gate has seen."""
        try:
            yield
        except InputError as error:
            found = "" if self.where in str(error) else f" Found{self.where}."
            cause = admitted.doubts.get(Flag.ANSATZ_MISMATCH, f"{error}{found}")
            raise InputError(cause) from None

    def _samples(self, values: np.ndarray) -> Samples:
        values = np.stack([values.real, values.imag] if self.is_complex else [values], axis=1)
        mean = values.mean(axis=0)
        deviations = values - mean
        deviations *= np.ptp(values, axis=0) > _ROUNDING * np.abs(mean)
        if self.sample_dim == "config":
            deviations /= 1 - len(values)
        return Samples(
            mean, deviations, self.sample_dim == "bootstrap", self.n_config, self.published
        )

    def _admit_exact(self, values: np.ndarray) -> Admitted:
        parts = ("real", "imag") if self.is_complex else ("real",)
        exact = np.array([[_fraction(x, part) for x in values] for part in parts])
        folded = np.add(*self.fold.halves(exact, self.parity)) / 2
        mean = folded.astype(float)
        return Admitted(Samples(mean, np.zeros((1, *mean.shape))), {}, folded)


def _fraction(number: Any, part: str) -> Fraction:
    sign, mantissa, exponent, _ = getattr(number, part)._mpf_
    return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)


class Gate:
    """A correlator on its way into an analysis."""

    def __init__(self, corr: xr.DataArray, select: Selection) -> None:
        self.samples = resampled(corr)
        corr = one_sample(corr) if is_exact(corr) else corr
        own_dim, self.dim = sample_dim(corr), sample_dim(self.samples)
        self.cases: dict[Hashable, int] = {dim: corr.sizes[dim] for dim in other_dims(corr)}
        self.data = corr.variable.transpose(*self.cases, own_dim, "t").data
        self.is_complex = self.samples.dtype.kind == "c"
        facts = self.table(
            period=fact(corr, "period"),
            parity=fact(corr, "parity", 1),
            n_config=fact(corr, "n_config"),
        )
        t, labels = corr["t"].values, corr[own_dim].values
        bin_size, mismatch = origin.origin_of(corr).bin_size, origin.mismatch(corr)
        folds: dict[tuple, Fold] = {}
        self.series: dict[Index, Series] = {}
        for index, at in facts.items():
            period = int(at["period"]) or None
            parity = int(at["parity"]) if period else 1
            if (period, parity) not in folds:
                folds[period, parity] = select(Fold.of(t, period), period, parity)
            position = dict(zip(self.cases, index, strict=True))
            self.series[index] = Series(
                fold=folds[period, parity],
                period=period,
                parity=parity,
                raw_t=t,
                sample_dim=own_dim,
                sample_labels=labels,
                n_config=int(at["n_config"]) or None if own_dim == "bootstrap" else None,
                bin_size=bin_size,
                published=is_published(corr),
                mismatch=mismatch,
                is_complex=self.is_complex,
                where=f" at {place(corr, position)}" if position else "",
            )
        #: Every slice that one of the cases uses.
        self.times = np.unique(np.concatenate([fold.t for fold in folds.values()]))

    def table(self, **variables: xr.Variable) -> dict[Index, dict[str, Any]]:
        """The value of each variable in each case."""
        return tabulate(self.cases, variables)

    def used(self) -> xr.DataArray:
        """The samples that the analysis sees, with their labels."""
        used = folded_if_periodic(self.samples)
        used = used.isel(t=np.searchsorted(used.indexes["t"], self.times))
        return used.transpose(self.dim, "t", *self.cases)

    def labels(self) -> xr.Coordinates:
        """The coordinates that a result inherits."""
        along_t = [name for name, x in self.samples.coords.items() if "t" in x.dims]
        return self.samples.drop_vars(along_t).coords

    def job(
        self,
        variables: dict[str, tuple[Hashable, ...]],
        tasks: Callable[[Index, Region], Tasks],
        *,
        grid: dict[Hashable, int],
        sizes: dict[Hashable, int] | None = None,
        scanned: dict[Hashable, int] | None = None,
        cost: int = 1,
    ) -> Job:
        """`scanned` holds dimensions of the cases that the correlator does not have."""
        own = {self.dim: self.samples.sizes[self.dim], "part": 2, "t": self.times.size}
        cases, dtypes = (scanned or {}) | self.cases, {"flags": FLAG_DTYPE}
        return Job(self.data, cases, grid, own | (sizes or {}), variables, tasks, dtypes, cost)


def slices_in_use(t_range: Any, fold: Fold, period: int | None, parity: int) -> Fold:
    t = fold.t
    first, last = (1, np.inf) if t_range is None else window(t_range)
    if first < 0 or (t_range is not None and period and last > period // 2):
        raise InputError(
            f"t_range={t_range} must lie within t ≥ 0"
            + (f" and period/2 = {period // 2}, as the correlator is folded." if period else ".")
        )
    fold = fold.within(first, last, period, parity)
    if not fold.t.size:
        raise InputError(
            f"No time slice lies in t_range={t_range or '(1, ...)'}: t runs from {t[0]} to {t[-1]}."
        )
    if fold.t.size > limits.TIME_SLICES:
        raise InputError(
            f"{fold.t.size} time slices are past the limit of {limits.TIME_SLICES}. "
            "Shorten t_range, or keep every second slice."
        )
    return fold


def tabulate(
    sizes: dict[Hashable, int], variables: dict[str, xr.Variable]
) -> dict[Index, dict[str, Any]]:
    columns = {name: variable.set_dims(sizes).values for name, variable in variables.items()}
    return {
        index: {name: column[index].item() for name, column in columns.items()}
        for index in np.ndindex(*sizes.values())
    }


def screened(corr: xr.DataArray, derived: xr.DataArray, concerns: Flag) -> xr.DataArray:
    """`derived`, which warns as an analysis of `corr` would: now, or once it is computed.

    This is for steps after which the cause could no longer be seen, such as folding.
    """
    if is_exact(corr) or corr.sizes[sample_dim(corr)] < sampling.MIN_SAMPLES:
        return derived
    gate = Gate(corr, lambda fold, *_: fold)

    def tasks(index: Index, _: Region) -> Tasks:
        return Tasks(Stage(index, partial(_doubts, gate.series[index], concerns)), dict)

    flags = xr.Variable(*execute(gate.job({"flags": ()}, tasks, grid={}))["flags"])
    return (
        derived.copy(deep=False, data=(derived.variable + flags).data) if corr.chunks else derived
    )


def _doubts(series: Series, concerns: Flag, values: np.ndarray) -> dict[str, Any]:
    fold, finite = series.fold, np.isfinite(values.reshape(values.shape[-2:])).all(axis=0)
    # A contact term at t = 0 has no mirror image, and no analysis but `standard` uses it.
    fold = fold.only(finite[fold.first] & finite[fold.second] & (fold.t != 0))
    doubts = replace(series, fold=fold).admit(values).doubts if fold.t.size else {}
    kept = {flag: message for flag, message in doubts.items() if flag & concerns}
    return {"flags": np.zeros((), FLAG_DTYPE), "doubts": kept}
