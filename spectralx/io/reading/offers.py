"""The one place where an option is offered for an ambiguous file, after it has been tried."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.errors import InputError

Option = tuple[str, Any]
_MOST_TRIES = 40
_FEWEST_SLICES = 4  # under one label
_LONG_ROW = 50  # numbers, among which the next figure is 3.5σ
_LONGEST_LATTICE = 384  # in use
_ALIKE_NEIGHBOURS = 0.5  # the correlation of their ranks, which is near 1 for a correlator
_STEEPER = 2  # by this factor a correlator varies more along t than from row to row
_ALIKE = 5  # and by no more than this does a row differ from the others
ROW_FOR_EACH_T = (
    "For a table with a row for each t, take what you need with NumPy: after table = "
    'np.loadtxt(path), sx.correlator(table[:, 3:].T, ("jackknife", "t"), t=table[:, 0]) has the '
    "samples from the fourth column on. For a mean, give table[:, 1] with `t` and `covariance`."
)


class Ambiguous(InputError):
    """A refusal of a file that may be sound, with arguments of `read` to try, best first."""

    def __init__(self, cause: str, options: Iterable[Option], otherwise: str) -> None:
        super().__init__(f"{cause}. {otherwise}")
        self.cause, self.options, self.otherwise = cause, options, otherwise

    def with_offers(
        self, read: Callable[[Option], xr.DataArray], period: int | None, rows: int
    ) -> InputError:
        """Offer the first option of each kind that reads a correlator of at least `rows` rows."""
        offers: dict[Any, str] = {}
        for _, (name, value) in zip(range(_MOST_TRIES), self.options, strict=False):
            if name in offers:
                continue
            try:
                corr = read((name, value))
            except InputError:
                continue
            if _is_correlator(corr, period, rows):
                shape = " × ".join(f"{n} {dim}" for dim, n in corr.sizes.items())
                offers[name] = f"{name}={value!r} reads it as {shape}".replace("'", '"')
        remedy = (
            f"Say what it holds: {'; or '.join(offers.values())}." if offers else self.otherwise
        )
        return InputError(f"{self.cause}. {remedy}")


def _is_correlator(corr: xr.DataArray, period: int | None, fewest_rows: int) -> bool:
    slices = corr.sizes["t"]
    if (
        slices < 2
        or (period and not period / 8 < slices <= period + 1)
        or "config" not in corr.dims
    ):
        return False
    values = corr.transpose("config", "t", ...).values.reshape(corr.sizes["config"], slices, -1)
    values = values[:2000, :, np.argmax(np.abs(values[0]).sum(axis=0))]
    if len(values) < fewest_rows or (values == 0).mean() > 0.3:
        return False
    if len(values) > 2 and ((values == values[0]).all() or any(map(_is_label, values.real.T))):
        return False
    if len(values) >= 6 and falls_along_rows(values):
        return False
    logs = np.log(np.maximum(np.abs(values), 1e-300))
    by_slice = np.median(logs, axis=0)
    by_row = np.median(logs - by_slice, axis=1)
    return bool(by_slice.std() > _STEEPER * by_row.std() and np.abs(by_row).max() < np.log(_ALIKE))


def falls_along_rows(values: np.ndarray) -> bool:
    """Return whether the size changes much and steadily from row to row, as it does along t."""
    size = np.abs(values[:2000, :200])
    size = size[:, np.asarray((size > 0).mean(axis=0) > 0.5)]
    if not size.size or not np.isfinite(size).all():
        return False
    logs = np.log(np.maximum(size, size[size > 0].min()))
    by_row, by_column = np.median(logs, axis=1), np.median(logs, axis=0)
    rough = min(np.median(np.abs(by_row[lag:] - by_row[:-lag])) / lag for lag in (1, 2))
    steps = np.sign(by_row[2:] - by_row[:-2])
    # A few columns, such as t and the error, may be unlike the rest.
    between_columns = 1.5 * np.median(np.abs(by_column - np.median(by_column)))
    least = 0 if steps.size > 5 and np.count_nonzero(np.diff(steps)) < 2 else 0.15
    dominant = by_row.std() > (0.5 if values.shape[1] <= 3 else max(least, 3 * between_columns))
    steady = np.mean(steps[1:] == steps[:-1]) > 0.7 or rough < 0.2 * by_row.std()
    return bool(dominant and steady and rough < 0.7 * by_row.std())


def is_counter(column: np.ndarray) -> bool:
    """Return whether whole numbers rise, like configurations, or start again, like slices."""
    steps = np.diff(column)
    if (column % 1).any() or not steps.any():
        return False
    return bool(
        (steps >= 0).all() or (steps <= 0).all() or np.mean(steps == np.median(steps)) > 0.6
    )


def is_fractional_label(column: np.ndarray) -> bool:
    """Return whether fractions each come many times, and about equally often, as masses do."""
    return bool((column % 1).any()) and _recurs_evenly(column)


def _is_label(column: np.ndarray) -> bool:
    """Return whether a column counts, or has a few values that each come many times."""
    return is_counter(column) or (np.ptp(column) > 0 and _recurs_evenly(column))


def _recurs_evenly(column: np.ndarray) -> bool:
    counts = np.unique(column, return_counts=True)[1]
    return bool(counts.min() >= max(_FEWEST_SLICES, counts.max() / 2))


def steepness(column: np.ndarray, values: np.ndarray) -> float:
    """Return the steady slope of log |C| along a column's labels, which is largest along t.

    That is its typical step less the typical change of that step. A step spans two labels, since a
    staggered correlator alternates.
    """
    logs = pd.Series(np.log(np.abs(values) + 1e-300)).groupby(column).median().to_numpy()
    steps = logs[2:] - logs[:-2]
    if steps.size < 3:
        return -np.inf
    return float(np.median(np.abs(steps)) - np.median(np.abs(steps[2:] - steps[:-2])) / 2)


def axes_of(values: np.ndarray, names: Sequence[Any] = ()) -> Iterator[Option]:
    """Each choice of t and of the configurations, with the most configurations first."""
    shape = values.shape
    long = [axis for axis, n in enumerate(shape) if n > 1]
    pairs: list[Any] = sorted(permutations(long, 2), key=lambda pair: -shape[pair[1]])
    for t, config in pairs + [(t, None) for t in long]:
        dims = [_name(values, axis, names) for axis in range(values.ndim)]
        dims[t] = "t"
        if config is not None:
            dims[config] = "config"
        if config is not None or len(long) == 1 + ("part" in dims):
            yield "dims", tuple(dims)


def _name(values: np.ndarray, axis: int, names: Sequence[Any]) -> str | None:
    if values.shape[axis] == 1:
        return None
    if values.shape[axis] == 2 and values.dtype.kind != "c":
        real, imag = (np.abs(values.take(i, axis)).max() for i in (0, 1))
        if imag < real / 10:
            return "part"
    return str(names[axis]) if names and names[axis] not in ("t", "config") else f"axis_{axis}"


def columns_of(numbers: np.ndarray, before: Sequence[str | None] = ()) -> Iterator[Option]:
    """The first column of measurements, with each reading of the columns that label its rows.

    Each of those gets a role, since a label that is skipped would merge its rows. Only one that
    never falls is offered as the configuration, and the rest are channels.
    """
    real, width = numbers.real, numbers.shape[1]
    varies = np.ptp(real, axis=0) > 0
    labels = [c for c in range(width) if varies[c] and not (real[:, c] % 1).any()]
    masses = [c for c in range(width) if varies[c] and is_fractional_label(real[:, c])]
    measured = [
        c for c in range(width) if c not in labels and 2 * np.unique(real[:, c]).size > len(real)
    ]
    if not measured:
        return
    value, base = measured[0], dict.fromkeys(range(width))
    base[value] = "re"
    if (
        value + 1 in measured
        and real[:, value + 1].min() < 0
        and np.abs(real[:, value + 1]).max() < np.abs(real[:, value]).max() / 10
    ):
        base[value + 1] = "im"
    base |= dict.fromkeys(labels, "channel")
    rising = [c for c in labels if real[0, c] >= 0 and (np.diff(real[:, c]) >= 0).all()]
    steepest_first = sorted(labels, key=lambda c: (-steepness(real[:, c], real[:, value]), -c))
    for config in (*(c for c in rising if c not in steepest_first[:1] or not labels[1:]), None):
        times: list[int | None] = [c for c in steepest_first if c != config]
        for t in times or [None]:
            # Without another t, a fraction that changes in every row is the time, such as τT.
            chosen = {
                c: "channel" for c in masses if t is not None or not np.diff(real[:, c]).all()
            }
            chosen |= {c: name for c, name in ((config, "config"), (t, "t")) if c is not None}
            yield "columns", (*before, *(base | chosen).values())


def require_plausible(
    values: np.ndarray, period: int | None, options: Iterable[Option], otherwise: str
) -> None:
    """Refuse the guess (config, t) where the period or the numbers contradict it."""
    rows, columns = values.shape
    if period and columns <= 2 < period // 2:
        cause = f"{columns} columns cannot be the slices of period={period}"
    elif rows >= 6 and falls_along_rows(values):
        cause = "the numbers fall from row to row, as along t"
    elif rows >= _LONG_ROW and (columns <= 2 or (np.diff(values[:, 0].real) > 0).all()):
        sign = "they are so narrow" if columns <= 2 else "the first column only rises"
        cause = f"{sign}. They may be a table of energies, which is no correlator"
        options = (x for x in options if x[0] == "columns")
        otherwise += ' If they are configurations after all, give dims=("config", "t").'
    else:
        return
    doubt = f"The layout is ambiguous: these {rows} rows of {columns} seem to be no configurations"
    raise Ambiguous(f"{doubt}, since {cause}", options, otherwise)


def refuse_samples_of_one_number(corr: xr.DataArray, period: int | None) -> None:
    """Refuse a long unlabelled row whose entries do not depend on their place, as slices do."""
    slices, is_labelled = corr.sizes["t"], "t" in corr.coords and corr["t"].dtype.kind == "i"
    if is_labelled or "config" not in corr.dims or corr.dtype == object or slices <= (period or 0):
        return
    if slices < (_LONG_ROW if corr.sizes["config"] == 1 else _LONGEST_LATTICE):
        return
    size = np.abs(corr.isel(config=0).transpose("t", ...).values).reshape(slices, -1)
    ranks = pd.DataFrame(size).rank().to_numpy() - (slices + 1) / 2
    # Every second slice is compared, since a staggered correlator alternates.
    alike = (ranks[2:] * ranks[:-2]).sum(axis=0) > _ALIKE_NEIGHBOURS * np.square(ranks).sum(axis=0)
    is_grid = np.ptp(np.diff(size, axis=0), axis=0) < 1e-4 * np.ptp(size, axis=0)
    if (alike & ~is_grid).mean() < 0.5:
        raise InputError(
            f"This seems to be no correlator: its {slices} numbers do not fall off as C(t) does. "
            "They may be a table of energies, or the samples of one. Read the correlator that they "
            'came from; or, if they are time slices, say so with `dims`, as in dims=("t",).'
        )
