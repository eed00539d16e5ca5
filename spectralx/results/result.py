"""`Result`, with which every step begins, and `close`, with which it ends."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from spectralx.correlators.model import NORM_WITNESS
from spectralx.errors import InputError
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import Shifts
from spectralx.execution.labelled import as_leaves
from spectralx.interfaces.dimensions import SAMPLE_DIMS, label_of
from spectralx.interfaces.kernels.goals import KernelLike, as_kernel
from spectralx.interfaces.kernels.parameters import (
    KERNEL_SHAPES,
    agree,
    shape_of_kernel,
    with_parameters,
)
from spectralx.interfaces.plugins import Kernel
from spectralx.results import opening
from spectralx.results.ledger import Entry, Ledger
from spectralx.results.legend import legend_in_attrs, with_legend
from spectralx.results.old_formats import record_from_attrs, with_errors_of_today
from spectralx.results.quantity import Quantity
from spectralx.results.record import KINDS, Patchwork, Record, notes_of
from spectralx.results.residuals import shapes_of_draws
from spectralx.results.stored import as_dataset, estimate_in, estimate_of_states
from spectralx.results.terms import Terms, Thresholds
from spectralx.results.variables import E_CHANGES, SERIAL, TEXTS, THRESHOLDS, with_meanings


class Result:
    """An `Estimate` together with what it is, how it was computed, and what was done to it.

    Users hold a plain Dataset. `Result.open` is the one place that distrusts that. The constructor
    is for a Dataset that this package has just made or opened.

    Attributes:
        dataset: The variables and labels, as they are meant.
        given_kernel: The kernel that made it, if the user has said which.
        ledger: The entries behind its points.
    """

    def __init__(self, dataset: xr.Dataset, kernel: KernelLike | None = None) -> None:
        self.dataset, self.given_kernel, self.ledger = dataset, kernel, Ledger(dataset)

    @classmethod
    def open(cls, dataset: xr.Dataset, *needed: str, kernel: KernelLike | None = None) -> "Result":
        """Check that a Dataset is a result with these variables, and restore what xarray lost."""
        result = cls(dataset, kernel)
        result.require(*needed)
        dataset = opening.mended(dataset, result.ledger, result.record, tell=True)
        result.dataset = opening.checked_labels(dataset, result.ledger, result.record, bool(needed))
        return result

    @classmethod
    def open_estimate(cls, dataset: xr.Dataset) -> "Result":
        """Open a result that has an `estimate`, as fitted states have too."""
        return cls.open(
            dataset, *(["energy"] if "energy" in dataset.data_vars else ["samples", "syst"])
        )

    # What it is.

    @cached_property
    def records(self) -> Patchwork:
        """The record of each point. Without serial numbers, the attrs must do."""
        if self.ledger.entries:
            return self.ledger.records
        return Patchwork.of(record_from_attrs(self.dataset))

    @cached_property
    def record(self) -> Record:
        """What holds for all of its points."""
        return Record.joined(self.records.records)

    @property
    def kind(self) -> str:
        return self.record.kind

    @property
    def quantity(self) -> Quantity:
        return self.record.quantity

    @property
    def recipe(self) -> Mapping[str, Any]:
        return self.record.recipe

    @property
    def notes(self) -> dict[Any, Any]:
        """The attrs that are no copy of the record."""
        return notes_of(self.dataset)

    def require(self, *needed: str) -> None:
        """Refuse unless it has these variables, as `open` does."""
        opening.require_variables(self.dataset, self.ledger, self.kind, needed)

    def require_identity(self) -> None:
        """Refuse points that cannot say what they are, for a step whose value depends on that."""
        if opening.has_lost_its_identity(self.dataset):
            raise InputError(opening.UNIDENTIFIED)

    # Its numbers.

    @cached_property
    def estimate(self) -> Estimate:
        """The values with all their errors. Those of states lie along a dimension `parameter`."""
        if self.holds_states:
            return estimate_of_states(self.dataset)
        return estimate_in(self.dataset, partial(shapes_of_draws, self))

    @property
    def value(self) -> xr.DataArray:
        """The estimate's value, with its labels."""
        return self.estimate.labelled(self.estimate.value)

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self)

    @cached_property
    def thresholds(self) -> Thresholds:
        return Thresholds.of(self)

    @property
    def holds_states(self) -> bool:
        return "energy" in self.dataset.data_vars

    # Its labels.

    @cached_property
    def points(self) -> xr.DataArray:
        """An array with one number for each point, and with the labels of the points."""
        main = self.dataset[KINDS[self.kind].main[0]]
        return main.isel({dim: 0 for dim in SAMPLE_DIMS if dim in main.dims}, drop=True)

    @property
    def has_widths(self) -> bool:
        return "eps" in self.points.dims

    def label(self, name: str, default: Any = np.nan) -> xr.Variable:
        return label_of(self.dataset, name, default)

    @cached_property
    def grid(self) -> dict[str, xr.Variable]:
        """The E and ε of each point as it was made, even if they were relabelled or dropped."""
        return {name: self.ledger.recorded(name).fillna(self.label(name)) for name in ("E", "eps")}

    @cached_property
    def changes_of_E(self) -> Shifts:
        """How the E with which each point was made moves under its unknowns, if it has an error."""
        return Shifts.from_texts(self.label(E_CHANGES, ""))

    # What made it.

    @cached_property
    def kernel(self) -> Kernel | None:
        """The kernel that made it; None if that is neither given nor registered."""
        if self.given_kernel is not None:
            return as_kernel(self.given_kernel)
        quantity = self.quantity
        with suppress(InputError):  # there is none of that name, or it only shares the name
            parameters = json.loads(quantity.parameters or "{}")
            kernel = with_parameters(as_kernel(str(quantity.kernel)), parameters)
            shape = quantity.traits.get(KERNEL_SHAPES)
            if not shape or agree(shape, shape_of_kernel(kernel)):
                return kernel
        return None

    @property
    def has_lost_slices(self) -> bool:
        """Whether time slices that it used were cut from `g` and `correlator`, as xr.align does."""
        used = {t for entry in self.ledger.entries for t in entry.t}
        return not used <= set(np.ravel(self.label("t").values).tolist())

    def required_kernel(self) -> Kernel:
        if self.kernel is None:
            raise InputError(
                f"This result's kernel, {self.quantity.kernel!r}, is not registered here, and "
                "archives hold no code. Pass it as `kernel=`, or install its plugin."
            )
        return self.kernel

    # Its parts.

    def with_dataset(self, dataset: xr.Dataset) -> "Result":
        """Return the result in a Dataset that was selected or joined from this one's."""
        result = Result(dataset, self.given_kernel)
        result.dataset = opening.mended(dataset, result.ledger, result.record)
        return result

    def isel(self, positions: Mapping[Any, Any]) -> "Result":
        return self.with_dataset(self.dataset.isel(positions)) if positions else self

    def compute(self) -> "Result":
        return Result(self.dataset.compute(), self.given_kernel) if self.is_lazy else self

    @property
    def is_lazy(self) -> bool:
        return dask.is_dask_collection(self.dataset)

    def by_piece(
        self,
        step: Callable[["Result"], xr.Dataset],
        uncut: Sequence[Hashable] = (),
        each_call: bool = False,
    ) -> xr.Dataset:
        """Apply a step to each piece of a join that is one quantity by one recipe, and join again.

        Args:
            step: It keeps the dimensions along which there are several pieces.
            uncut: Dimensions along which a piece may still have several records.
            each_call: Whether a piece must also stem from one call, and so from one correlator.
        """

        def sort_of(entry: Entry, record: Record) -> str:
            layout = entry.first if each_call else (entry.variables, entry.t, sorted(entry.labels))
            return repr((record.kind, record.quantity, record.recipe, layout))

        sort = self.ledger.numbered(sort_of)
        if (dim := next((dim for dim in sort.dims if dim not in uncut), None)) is None:
            return step(self)
        rows = sort.fillna(-1).transpose(dim, ...).values.reshape(sort.sizes[dim], -1)
        pattern = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        groups = [np.flatnonzero(pattern == i) for i in dict.fromkeys(pattern)]
        outputs = [self.isel({dim: group}).by_piece(step, uncut, each_call) for group in groups]
        return self.rejoined(outputs, dim, groups)

    def rejoined(
        self, outputs: Sequence[xr.Dataset], dim: Hashable, groups: Sequence[Any]
    ) -> xr.Dataset:
        """Join what a step has made of these groups of positions along `dim`."""
        # xarray cannot join a label that some lack. The ledger has it, and brings it back.
        common = set.intersection(*(set(x.coords) for x in outputs))
        outputs = [x.drop_vars(set(x.coords) - common - set(x.dims)) for x in outputs]
        joined = xr.concat(outputs, dim, "all", "minimal", "override", join="outer")
        joined = joined.isel({dim: np.argsort(np.concatenate(groups))})
        return self.with_dataset(joined).dataset if SERIAL in joined else joined


def close(
    estimate: Estimate,
    records: Record | Patchwork,
    terms: Terms = Terms(),
    details: xr.Dataset | None = None,
    notes: Mapping[Any, Any] = {},
) -> xr.Dataset:
    """Make the Dataset that a step returns.

    Args:
        estimate: The numbers.
        records: What they are: one record for all points, or one for each.
        terms: What a later limit ε → 0 must know.
        details: Further variables and labels, such as a fit's χ².
        notes: Further attrs.
    """
    records = Patchwork.of(records) if isinstance(records, Record) else records
    # These labels describe an input, and no longer what has been made of it.
    dataset = as_dataset(estimate).drop_vars([*TEXTS, *THRESHOLDS, NORM_WITNESS], errors="ignore")
    if details is not None:
        dataset = dataset.assign_coords(details.coords).assign(details.data_vars.variables)
    thresholds = terms.thresholds.lowest_along(lambda dim: dim not in estimate.value.dims)
    dataset = dataset.assign_coords(thresholds.as_labels(Record.joined(records.records).quantity))
    dataset = dataset.assign(terms.as_variables())
    return described(dataset, records, notes, terms.as_hidden(dataset["value"]))


def described(
    dataset: xr.Dataset,
    records: Record | Patchwork,
    notes: Mapping[Any, Any] = {},
    hidden: Mapping[str, xr.Variable] = {},
) -> xr.Dataset:
    """Give a new Dataset its units, its attrs, and a serial number for each point."""
    records = Patchwork.of(records) if isinstance(records, Record) else records
    record = Record.joined(records.records)
    dataset = with_meanings(dataset, record.quantity)
    dataset.attrs = record.attrs() | dict(notes)
    serial = Entry.write(dataset, records, hidden).serial_numbers(dataset.variables["flags"])
    return as_leaves(dataset.assign({SERIAL: serial}))


def upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """Make a Dataset from a file fit for joins: with serial numbers, and with its legends."""
    dataset = with_errors_of_today(dataset)
    if SERIAL not in dataset and "flags" in dataset and not opening.has_lost_its_identity(dataset):
        entry = Entry.write(dataset, Patchwork.of(record_from_attrs(dataset)), {})
        return dataset.assign({SERIAL: entry.serial_numbers(dataset.variables["flags"])})
    explained = {name: x for name, x in dataset.data_vars.variables.items() if legend_in_attrs(x)}
    return dataset.assign({k: with_legend(x, legend_in_attrs(x)) for k, x in explained.items()})
