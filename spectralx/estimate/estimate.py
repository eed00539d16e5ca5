"""`Estimate`: numbers with all of their errors. Only `linear`, `total` and `apply` move those."""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import warn
from spectralx.estimate import propagation
from spectralx.estimate.draws import STATE_FIT, Draws
from spectralx.estimate.function import Function
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import Shifts, Unknown, in_quadrature
from spectralx.estimate.weights import Weights
from spectralx.flags import FLAG_DTYPE
from spectralx.interfaces.dimensions import sample_dim, spread

_NO_ERROR, _NO_FLAGS = xr.Variable((), 0.0), xr.Variable((), FLAG_DTYPE.type(0))


@dataclass(frozen=True)
class Estimate:
    """A value at each of some points, and everything that its error is made of.

    Attributes:
        labels: The coordinates of the points and of the samples.
        value: The best value.
        samples: The value on each sample. Those of an input have no sample dimension.
        stat: The spread of the samples.
        draws: The possible biases from unknown functions, by their line of the budget. Those of
            `state fit` add no error: they only trace a part of the samples' spread.
        shifts: The changes under unknown numbers.
        flags: The reasons for doubt.
    """

    labels: xr.Dataset
    value: xr.Variable
    samples: xr.Variable
    stat: xr.Variable = field(default_factory=_NO_ERROR.copy)
    draws: Mapping[str, Draws] = field(default_factory=dict)
    shifts: Shifts = field(default_factory=Shifts)
    flags: xr.Variable = field(default_factory=_NO_FLAGS.copy)

    @classmethod
    def of_samples(cls, samples: xr.DataArray) -> "Estimate":
        """Make an estimate whose only error is the spread of these samples."""
        rows = xr.Variable(samples.dims, samples.data)
        value = rows.mean(sample_dim(rows), skipna=False)
        return cls(samples.coords.to_dataset(), value, rows, spread(rows))

    @property
    def is_sampled(self) -> bool:
        """Whether it has samples, as an input has not."""
        return self.samples.ndim > self.value.ndim

    @property
    def biases(self) -> dict[str, Draws]:
        """The draws that count towards `syst`."""
        return {line: draws for line, draws in self.draws.items() if line != STATE_FIT}

    @cached_property
    def lines(self) -> dict[str, xr.Variable]:
        """The error on each line of the budget, but for those within the samples."""
        errors = {line: draws.syst for line, draws in self.biases.items()}
        for line, error in self.shifts.lines.items():
            errors[line] = in_quadrature([errors[line], error]) if line in errors else error
        return errors

    @cached_property
    def syst(self) -> xr.Variable:
        """The lines in quadrature. It is NaN where the value is."""
        return (0 * abs(self.value) + in_quadrature(self.lines.values())).transpose(
            *self.value.dims
        )

    @cached_property
    def error(self) -> xr.Variable:
        return in_quadrature([self.syst, self.stat])

    def labelled(self, numbers: xr.Variable) -> xr.DataArray:
        """Give the value, the samples or an error their coordinates."""
        return self.labels.assign({"": numbers})[""].rename(None)

    def linear(self, weights: Any, over: Sequence[Hashable] = ()) -> "Estimate":
        """Multiply by weights, and sum over some dimensions. A lazy estimate stays lazy.

        Args:
            weights: A number or a Variable. A dimension with a prime, such as `part'`, takes the
                place of one that is summed over. An `Estimate` of an input brings its own errors.
            over: The dimensions of the sum.
        """
        if isinstance(weights, Estimate):
            # δ(w·x) = w·δx + δw·x + δw·δx, under each unknown.
            _warn_of_second_order(weights, self)
            of_weights = weights.shifts * self.value + weights.shifts.product_with(self.shifts)
            return self.linear(weights.value).with_errors(shifts=of_weights).linear(1.0, over)
        if not over:
            return self._scaled(weights) if np.ndim(weights) or weights != 1 else self
        summed = Weights(xr.Variable((), 1.0) * weights, over)
        samples = summed(self.samples)
        shifts = self.shifts.split(lambda patches: any(dim in over for dim, _ in patches.sizes))
        return Estimate(
            summed.labels(self.labels),
            summed(self.value),
            samples,
            spread(samples),
            {line: draws.contracted(summed) for line, draws in self.draws.items()},
            shifts.mapped(lambda x: summed(x.set_dims({**self.value.sizes, **x.sizes}))),
            summed.flags(self.flags.set_dims(self.value.sizes)),
        )

    def _scaled(self, factor: Any) -> "Estimate":
        return replace(
            self,
            value=self.value * factor,
            samples=self.samples * factor,
            stat=self.stat * abs(factor),
            draws={line: draws * factor for line, draws in self.draws.items()},
            shifts=self.shifts * factor,
        )

    @classmethod
    def total(cls, terms: Sequence["Estimate"], common: CommonSamples | None = None) -> "Estimate":
        """Add estimates, with all their correlations. A label on which they disagree is dropped.

        Args:
            terms: On the same samples, or on those of several ensembles.
            common: The samples on which they meet, if the caller has found those already.
        """
        common = common or CommonSamples.of([x.labelled(x.samples) for x in terms])
        samples = common.summed({i: x.samples for i, x in enumerate(terms)})
        return cls(
            _agreed([common.relabelled(x.labels) for x in terms]),
            reduce(operator.add, (x.value for x in terms)),
            samples,
            spread(samples),
            _draws_added([x.draws for x in terms]),
            Shifts.total([x.shifts for x in terms]),
            reduce(operator.or_, (x.flags for x in terms)),
        )

    @classmethod
    def apply(
        cls, function: Function, relabelled: Mapping[Unknown, Sequence[Function]] = {}
    ) -> "Estimate":
        """Put estimates through any function, which may couple all their points. It is eager.

        Args:
            function: The function with its arguments, from `Function.of`.
            relabelled: For an unknown that also moves the arguments' labels, the function as it is
                at each of the nodes.
        """
        value, samples = function.value.variable, propagation.samples_of(function)
        first_order = cls(
            function.labels,
            value,
            samples,
            spread(samples) if function.samples else _NO_ERROR,
            propagation.draws_of(function),
            propagation.shifts_of(function, relabelled),
            propagation.flags_of(function),
        )
        return first_order.with_errors(propagation.second_order(function, first_order.error.values))

    def centred_on(self, value: xr.Variable) -> "Estimate":
        """Move the value and all samples by one amount, as adding an exact term does."""
        samples, stat = self.samples + (value - self.value), self.stat + 0 * abs(value)
        return replace(self, value=value, samples=samples, stat=stat)

    def with_errors(
        self, draws: Mapping[str, Draws] = {}, shifts: Shifts = Shifts(), flags: Any = 0
    ) -> "Estimate":
        """Add errors and flags that a step has brought about itself."""
        draws = _draws_added([self.draws, draws])
        return replace(self, draws=draws, shifts=self.shifts + shifts, flags=self.flags | flags)


def _draws_added(terms: Iterable[Mapping[str, Draws]]) -> dict[str, Draws]:
    total: dict[str, Draws] = {}
    for line, draws in (item for term in terms for item in term.items()):
        total[line] = total[line] + draws if line in total else draws
    return total


def _agreed(labels: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merge the coordinates of terms as xarray's arithmetic does."""
    dims = {dim for x in labels for dim in x.dims}
    labels = [x.drop_vars(dims & {*x.coords} - {*x.dims}) for x in labels]
    return xr.merge(labels, compat="minimal", join="exact", combine_attrs="override")


def _warn_of_second_order(factor: Estimate, x: Estimate) -> None:
    """Warn if δw·δx between different causes matters, which a linear map leaves out."""
    if not (factor.error > propagation.SECOND_ORDER_MATTERS * abs(factor.value)).any():
        return
    first_order = in_quadrature([factor.value * x.error, factor.error * x.value])
    matters = factor.error * x.error > propagation.SECOND_ORDER_MATTERS * first_order
    if matters.chunks or matters.any():
        warn(
            "The factor is poorly known. Where the result is too, the product of their errors "
            "matters, and a sum leaves it out. Use sx.derive(lambda x, y, f: x + f * y, ...)."
        )
