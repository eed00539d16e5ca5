"""LatAnalyze's matrices, and its samples of a matrix or of a number, as HDF5 or as text.

A matrix is one configuration. Its rows are t, and each column is a channel.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files

_BEGIN, _END = ["#L", "latan_begin"], ["#L", "latan_end"]
_MATRIX, _SAMPLE_OF_NUMBERS = 1, 3  # a group's attribute `type`


class Entry(NamedTuple):
    """One named object of a file."""

    name: str
    values: np.ndarray  # (row, column); a sample has an axis before those, with its centre first
    is_sample: bool


class LatAnalyze(sx.Reader):
    name = "latanalyze"

    def detect(self, path: Path, head: bytes) -> bool:
        in_hdf5 = files.hdf5_has(path, lambda file: any(map(_is_entry, file.values())))
        return in_hdf5 or re.search(rb"(?m)^\W*#L latan_begin", files.start(head)) is not None

    def read(self, path: Path) -> dict[str, xr.DataArray]:
        """Read each column as a channel. Samples are a bootstrap around their central value."""
        entries = list(_from_hdf5(path) if files.is_hdf5(path) else _from_text(path))
        # Beside the samples of a correlator, matrices and numbers are what a fit made of them.
        rank = max((x.values.ndim for x in entries), default=0)
        channels = {}
        for name, values, is_sample in (x for x in entries if x.values.ndim == rank):
            values = values if rank > 1 else values[:, None, None]  # a number is a single slice
            for c, column in enumerate(np.moveaxis(values, -1, 0)):
                label = f"{name}/{c}" if values.shape[-1] > 1 else name
                channels[label] = (
                    _bootstrap(name, column)
                    if is_sample
                    else xr.DataArray([column], dims=("config", "t"))
                )
        return channels


def _bootstrap(name: str, values: np.ndarray) -> xr.DataArray:
    """Centre the samples on the central value, which comes first."""
    if len(values) < 3:
        raise sx.InputError(f"{name!r} has too few samples. Write it again.")
    samples = values[1:] + (values[0] - values[1:].mean(axis=0))
    return xr.DataArray(samples, dims=("bootstrap", "t"))


def _stacked(name: str, arrays: list[np.ndarray]) -> np.ndarray:
    if len({x.shape for x in arrays}) != 1:
        raise sx.InputError(f"{name!r} needs samples, all of one shape. Write it again.")
    return np.array(arrays)


def _type(group: Any) -> Any:
    return next(iter(np.ravel(group.attrs.get("type", []))), None)


def _is_entry(group: Any) -> bool:
    if not hasattr(group, "keys"):  # a dataset, or a broken link
        return False
    is_plain = list(group) == ["data"] and _type(group) in (_MATRIX, _SAMPLE_OF_NUMBERS)
    return is_plain or ("nSample" in group.attrs and "data_C" in group)


def _from_hdf5(path: Path) -> Iterator[Entry]:
    def matrix(group: Any, key: str) -> np.ndarray:
        stored = files.dataset(group, key, path)
        # Eigen's memory is written as it lies, column by column, under the shape (rows, columns).
        return stored.reshape(stored.shape[::-1]).T

    with files.hdf5(path) as file:
        for name, group in file.items():
            if not _is_entry(group):
                continue
            if "data" in group:
                yield Entry(name, matrix(group, "data"), _type(group) != _MATRIX)
            else:
                count = min(int(np.ravel(group.attrs["nSample"])[0]), len(group))
                keys = ["data_C", *(f"data_S_{i}" for i in range(count))]
                yield Entry(name, _stacked(name, [matrix(group, key) for key in keys]), True)


def _from_text(path: Path) -> Iterator[Entry]:
    lines, begun, matrices = files.lines(path), [], []
    for number, line in enumerate(lines, 1):
        words = line.split()
        if words[:2] == _BEGIN:
            begun.append((" ".join(words[3:]), number))
        elif words[:2] == _END and begun:
            name, start = begun.pop()
            if words[2:] == ["mat"]:
                matrices.append(_matrix(lines[start : number - 1], start + 1))
            if not begun:
                yield (
                    _sample(name, matrices, lines[start], start + 1)
                    if words[2:] != ["mat"]
                    else Entry(name, matrices[0], False)
                )
                matrices = []
    if begun:
        raise files.truncated(f"line {len(lines)}, within {begun[0][0]!r}")


def _matrix(lines: list[str], first: int) -> np.ndarray:
    """Read the number of columns, and then the entries row by row, wherever the lines break."""
    each = [files.numbers(x.partition("#")[0], i) for i, x in enumerate(lines, first)]
    columns, *entries = np.concatenate([*each, []]).tolist() or [0]
    if columns < 1 or not entries or len(entries) % columns:
        raise sx.InputError(
            f"line {first}: {len(entries)} numbers do not fill {columns:g} columns. Write it again."
        )
    return np.reshape(entries, (-1, int(columns)))


def _sample(name: str, matrices: list[np.ndarray], count: str, line: int) -> Entry:
    """Check a sample against its count. One of numbers is a single column."""
    values = matrices[0].ravel() if len(matrices) == 1 else _stacked(name, matrices)
    if len(values) - 1 != files.numbers(count, line, 1)[0]:
        raise sx.InputError(
            f"line {line}: {name!r} promises {count.strip()} samples, but holds {len(values) - 1}. "
            "Write it again."
        )
    return Entry(name, values, True)
