"""Numbers that carry the texts which explain them, through whatever xarray does to them.

A join keeps the attrs of its first operand alone, so attrs cannot explain the other operands'
numbers. This array can: NumPy hands each join to it, as it does to pint's arrays with their units.
The attrs hold a copy of the texts, which is what a netCDF file keeps.
"""

import hashlib
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

_ATTRIBUTE = "entries"


class WithLegend(NDArrayOperatorsMixin):
    """An array of floats, and a *legend*: lines of text. Arithmetic gives a plain array."""

    def __init__(self, numbers: Any, legend: tuple[str, ...]) -> None:
        self.numbers, self.legend = np.asarray(numbers), legend

    def __repr__(self) -> str:
        return repr(self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.numbers.astype(dtype or self.numbers.dtype, copy=bool(copy))

    def __getitem__(self, key: Any) -> Any:
        return _keeping_legends(operator.getitem, self, key)

    def __setitem__(self, key: Any, numbers: Any) -> None:
        self.numbers[key] = numbers
        self.legend = tuple(dict.fromkeys((*self.legend, *getattr(numbers, "legend", ()))))

    def __getattr__(self, name: str) -> Any:
        # With a buffer in `data`, netCDF4 would take it for an ndarray.
        if name.startswith("_") or name in ("numbers", "data"):
            raise AttributeError(name)
        if callable(attribute := getattr(self.numbers, name)):
            return partial(_keeping_legends, getattr(np.ndarray, name), self)
        return attribute

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return _keeping_legends(function, *args, **kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        keywords = {name: _plain(x, {}) for name, x in kwargs.items()}
        return getattr(ufunc, method)(*_plain(args, {}), **keywords)


da.register_chunk_type(WithLegend)


def _keeping_legends(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function on the plain numbers, and give floats that it returns all the legends."""
    legend: dict[str, None] = {}
    output = function(*_plain(args, legend), **{k: _plain(x, legend) for k, x in kwargs.items()})
    is_floats = isinstance(output, np.ndarray | np.generic) and output.dtype == float
    return WithLegend(output, tuple(legend)) if is_floats else output


def _plain(given: Any, legend: dict[str, None]) -> Any:
    """Strip the legends from nested arguments, and collect their lines."""
    if type(given) in (list, tuple):
        return type(given)(_plain(x, legend) for x in given)
    if isinstance(given, WithLegend):
        legend |= dict.fromkeys(given.legend)
        return given.numbers
    return given


class _Copy(str):
    """The legend in the attrs. Two never conflict, so xarray may keep either in a merge."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Copy) or super().__eq__(other)


def with_legend(numbers: xr.Variable, lines: Iterable[str]) -> xr.Variable:
    """Give numbers this legend, in place of any that they have."""
    explain, data = partial(WithLegend, legend=tuple(lines)), numbers.data
    data = data.map_blocks(explain, meta=explain(data._meta)) if numbers.chunks else explain(data)
    text = _Copy("\n".join(explain.keywords["legend"]))
    return xr.Variable(numbers.dims, data, numbers.attrs | {_ATTRIBUTE: text})


def legend_in_attrs(numbers: xr.Variable) -> list[str]:
    """Return the legend's copy. After a join it is that of the first operand."""
    return str(numbers.attrs.get(_ATTRIBUTE, "")).splitlines()


def legend_of(numbers: xr.Variable) -> list[str]:
    """Return all the lines that came with these numbers. Lazy ones are computed for it."""
    carried = getattr(numbers.compute(scheduler="synchronous").data, "legend", ())
    return list(dict.fromkeys([*legend_in_attrs(numbers), *carried]))


def hashed(line: str) -> int:
    """Return 64 bits that follow from a line of a legend, so that its numbers lead to no other."""
    return int.from_bytes(hashlib.blake2b(line.encode(), digest_size=8).digest())
