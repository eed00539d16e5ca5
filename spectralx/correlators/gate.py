"""The one way into every analysis: it resamples, folds and checks a correlator.

`Gate` reads the labels, at once. Each of its `Series` then admits the numbers of one *case*, a
position along the dimensions other than the samples and t, wherever that case is computed.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.correlators.folding import Fold, folded_if_periodic
from spectralx.correlators.missing import Presence
from spectralx.correlators.model import (
    case_count,
    fact,
    is_exact,
    other_dims,
    place,
    require_few_enough,
)
from spectralx.correlators.resampling import one_sample, resampled
from spectralx.correlators.rows import chain_order
from spectralx.correlators.series import Series
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.estimate.published import is_published
from spectralx.execution.blocks import execute
from spectralx.execution.job import Index, Job, Region, Stage, Tasks
from spectralx.execution.memory import require_memory
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.arguments import require_free, window
from spectralx.interfaces.dimensions import sample_dim
from spectralx.solver import sampling

#: From all the folded slices, the period and the parity to the slices that an analysis uses.
Selection = Callable[[Fold, int | None, int], Fold]
_COPIES = 3  # of the data, which the gate holds at its peak
_ZERO = "zero once screened"


class Gate:
    """A correlator on its way into an analysis."""

    def __init__(self, corr: xr.DataArray, select: Selection) -> None:
        require_few_enough(corr)
        if not corr.chunks:
            remedy = "Split the call, or make the correlator lazy with .chunk."
            require_memory(_COPIES * corr.nbytes, "Resampling and folding the correlator", remedy)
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
        order = chain_order(corr)
        place_in_chain = np.arange(labels.size) if order is None else np.argsort(order)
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
                place_in_chain=place_in_chain,
                n_config=int(at["n_config"]) or None if own_dim == "bootstrap" else None,
                bin_size=bin_size,
                published=is_published(corr),
                mismatch=mismatch,
                is_complex=self.is_complex,
                where=f" at {place(corr, position)}" if position else "",
            )
        #: Every slice that one of the cases uses.
        self.times = np.unique(np.concatenate([fold.t for fold in folds.values()]))

    @property
    def recipe(self) -> dict[str, Any]:
        """What a result records of its input."""
        name = None if self.samples.name is None else str(self.samples.name)
        return {"t_range": self.times[[0, -1]].tolist(), "correlator_name": name}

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
        together: Sequence[Hashable] = (),
        dtypes: dict[str, np.dtype] | None = None,
        cost: int = 1,
    ) -> Job:
        """The work of an analysis on these cases.

        `scanned` holds dimensions of the cases that the correlator does not have. Along those in
        `together`, one task gets all of the correlator's.
        """
        whole = {self.dim: self.samples.sizes[self.dim], "part": 2, "t": self.times.size}
        needed = {*variables, *(dim for dims in variables.values() for dim in dims)}
        require_free(self.samples, needed - {self.dim, "t", *together, *(scanned or ())})
        apart = {dim: size for dim, size in self.cases.items() if dim not in together}
        axes = [list(self.cases).index(dim) for dim in (*apart, *together)]
        return Job(
            data=self.data.transpose(*axes, len(axes), len(axes) + 1),
            data_cases=len(apart),
            cases=(scanned or {}) | apart,
            grid=grid,
            sizes=whole | {dim: self.cases[dim] for dim in together} | (sizes or {}),
            variables=variables,
            tasks=tasks,
            dtypes={"flags": FLAG_DTYPE} | (dtypes or {}),
            cost=cost,
        )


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
    if t[-1] < last < np.inf:
        warn(f"t_range={t_range} reaches past the last time slice, so it ends at t={t[-1]}.")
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
        index: {name: column.item(index) for name, column in columns.items()}
        for index in np.ndindex(*sizes.values())
    }


def screened(corr: xr.DataArray, derived: xr.DataArray, concerns: Flag) -> xr.DataArray:
    """Return `derived`, which warns as an analysis of `corr` would: now, or once computed.

    This is for steps after which the cause could no longer be seen, such as folding.
    """
    too_few = is_exact(corr) or corr.sizes[sample_dim(corr)] < sampling.MIN_SAMPLES
    if too_few or case_count(corr) > limits.BLOCKS:  # no analysis takes these as they are
        return derived
    gate = Gate(corr, lambda fold, *_: fold)

    def tasks(index: Index, _: Region) -> Tasks:
        return Tasks(Stage(index, partial(_doubts, gate.series[index], concerns)), dict)

    # Adding a zero makes lazy data wait for the checks.
    zero = xr.Variable(*execute(gate.job({_ZERO: ()}, tasks, grid={}))[_ZERO])
    return derived.copy(deep=False, data=(derived.variable + zero).data) if corr.chunks else derived


def _doubts(series: Series, concerns: Flag, values: np.ndarray) -> dict[str, Any]:
    fold, values = series.fold, values.reshape(values.shape[-2:])
    finite = np.isfinite(values[Presence.of(values, series.sample_dim).rows]).all(axis=0)
    # A contact term at t = 0 has no mirror image, and no analysis but `standard` uses it.
    fold = fold.only(finite[fold.first] & finite[fold.second] & (fold.t != 0))
    doubts = replace(series, fold=fold).admit(values).doubts if fold.t.size else {}
    kept = {flag: message for flag, message in doubts.items() if flag & concerns}
    return {_ZERO: 0.0, "doubts": kept}
