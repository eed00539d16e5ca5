"""Tables whose leading columns are labels, with no header to say which is t."""

import numpy as np
import xarray as xr

from spectralx.interfaces.plugins import Hints
from spectralx.io.reading.formats.text.cells import Lines, is_integer
from spectralx.io.reading.formats.text.grid import assembled
from spectralx.io.reading.formats.text.keys import (
    FEW_VALUES,
)
from spectralx.io.reading.formats.text.preamble import (
    Preamble,
)
from spectralx.io.reading.names import MOST_PARAMETERS, TAKEN, Field
from spectralx.io.reading.offers import (
    ROW_FOR_EACH_T,
    Ambiguous,
    columns_of,
    is_fractional_label,
    steepness,
)

NAME_THE_COLUMNS = (
    "Give `period`, and name the columns with `columns` or the layout with `format`. "
    + ROW_FOR_EACH_T
)
_LARGEST_LABEL = 1e5  # that is written as a fraction, and does not rise


def count_labels(numbers: np.ndarray, first: list[str]) -> int:
    """Count the leading columns of labels. A constant alone is a normalised C(0)."""
    count, varies = 0, False
    for column, cell in zip(numbers.real.T, first, strict=False):
        # Large values in few digits are whole too, but they are neither written so nor in order.
        is_whole = not (column % 1).any() and (
            is_integer(cell)
            or np.abs(column).max() < _LARGEST_LABEL
            or (np.diff(column) >= 0).all()
        )
        if not (is_whole or is_fractional_label(column)):
            break
        count, varies = count + 1, varies or np.ptp(column) > 0
    if count == numbers.shape[1] > 1:  # the values are whole too
        return int(varies and (count <= 4 or (np.diff(numbers[:, 0].real) > 0).all()))
    return count if varies else 0


def with_unnamed_labels(
    lines: Lines, top: Preamble, rows: np.ndarray, numbers: np.ndarray, count: int, hints: Hints
) -> xr.DataArray:
    """Read a table such as `px py pz t re im`: one label is t, and the others make the channel."""
    labels = [
        Field(x if (x % 1).any() else x.astype(int), "channel", key=f"column_{c + 1}")
        for c, x in enumerate(numbers.real.T[:count])
    ]
    t, varying = (
        _time(labels, numbers[:, count], hints.period),
        [x for x in labels if x.distinct > 1],
    )
    keys = [x for x in varying if x is not t]
    if counters := [x.key for x in keys if _may_count_configurations(x, len(keys), hints)]:
        cause = f'{counters[0]} may count configurations, or be a label to be called "channel"'
    elif t is None or (t is labels[0] and count == 2):
        cause = f"it has {count} columns of labels, and no header to say which is t"
    elif numbers.shape[1] - count > 2:
        cause = f"after {count} columns of labels, there are more than Re and Im"
    else:
        values = from_parts(numbers[:, count:])
        corr = assembled(lines, rows, {"t": t.values}, values, None, hints, keys)
        return corr.assign_attrs({TAKEN: [f"{t.key} taken for t", *corr.attrs[TAKEN]]})
    options = [("format", "table")] * (t is not labels[0]) + list(columns_of(numbers))
    raise Ambiguous(
        f"line {lines.number(top.start)}: the file is ambiguous: {cause}",
        options,
        NAME_THE_COLUMNS,
    )


def _time(labels: list[Field], values: np.ndarray, period: int | None) -> Field | None:
    """Find the column of t. Another one that could be it must not fall more steadily."""
    could = [x for x in labels if x.numeric and x.values.min() >= 0]
    could = [x for x in could if 1 < x.distinct == np.ptp(x.values) + 1]
    t = _likeliest_time(labels, could, period)
    if t is None or t.distinct == period:
        return t
    slope = steepness(t.values, values)
    return None if any(steepness(x.values, values) > slope for x in could) else t


def _likeliest_time(labels: list[Field], could: list[Field], period: int | None) -> Field | None:
    """Choose among the columns whose values are consecutive, by the period or by their order."""
    if period and (fitting := [x for x in could if x.distinct in (period, period // 2 + 1)]):
        could = fitting
    elif len(could) > 1:
        could = [x for x in could if x.distinct > FEW_VALUES]
        last = [x for x in labels if x.distinct > 1][-1]
        if could and could[-1] is last and last.values[1] != last.values[0]:  # it runs fastest
            return last if all(x.rises or x.distinct <= last.distinct for x in could) else None
        could = [x for x in could if len(could) > 1 or not x.rises]
    return could[0] if len(could) == 1 else None


def _may_count_configurations(column: Field, keys: int, hints: Hints) -> bool:
    """Return whether a column only rises, and is not plainly an index or a momentum."""
    if not (column.numeric and column.rises) or column.values[0] < 0:
        return False
    if hints.one_of_many:  # then the files count the configurations, unless each is a stream
        return bool(column.values[-1] > MOST_PARAMETERS)
    return keys == 1 or column.distinct > FEW_VALUES or column.values[-1] > MOST_PARAMETERS


def from_parts(columns: np.ndarray) -> np.ndarray:
    """Return one column as it is, and two as Re and Im."""
    return columns[:, 0] + 1j * columns[:, 1] if columns.shape[1] == 2 else columns[:, 0]
