"""LatAnalyze's samples of a matrix, as HDF5 or as text. The rows are t."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files

_BEGIN = "#L latan_begin"


class LatAnalyze(sx.Reader):
    name = "latanalyze"

    def detect(self, path: Path, head: bytes) -> bool:
        in_hdf5 = files.hdf5_has(path, lambda file: any(map(_is_sample, file.values())))
        return in_hdf5 or files.start(head).lstrip().startswith(_BEGIN.encode())

    def read(self, path: Path) -> dict[str, xr.DataArray]:
        """The samples are taken as a bootstrap, and are centred on the central value."""
        by_name = _from_hdf5(path) if files.is_hdf5(path) else _from_text(path)
        channels = {}
        for name, matrices in by_name.items():
            if len({x.shape for x in matrices}) > 1 or len(matrices) < 3:
                raise sx.InputError(f"{name!r} needs samples, all of one shape. Write it again.")
            central, samples = matrices[0], np.array(matrices[1:])
            samples += central - samples.mean(axis=0)
            for column, values in enumerate(np.moveaxis(samples, -1, 0)):
                label = f"{name}/{column}" if central.shape[1] > 1 else name
                channels[label] = xr.DataArray(values, dims=("bootstrap", "t"))
        return channels


def _is_sample(group: Any) -> bool:
    return group is not None and "nSample" in group.attrs and "data_C" in group


def _from_hdf5(path: Path) -> dict[str, list[np.ndarray]]:
    """The central value, and then each sample."""
    by_name = {}
    with files.hdf5(path) as file:
        for name, group in file.items():
            if _is_sample(group):
                count = min(int(np.ravel(group.attrs["nSample"])[0]), len(group))
                keys = ["data_C", *(f"data_S_{i}" for i in range(count))]
                # Eigen's matrices are written as they lie in memory, column by column.
                stored = (files.dataset(group, key, path) for key in keys)
                by_name[name] = [x.reshape(x.shape[::-1]).T for x in stored]
    return by_name


def _from_text(path: Path) -> dict[str, list[np.ndarray]]:
    by_name: dict[str, list[np.ndarray]] = defaultdict(list)
    lines, name, start = files.lines(path), None, 0
    for number, line in enumerate(lines, 1):
        words = line.split()
        if words[:3] == [*_BEGIN.split(), "rs_sample"]:
            name = " ".join(words[3:])
        elif words[:3] == [*_BEGIN.split(), "mat"]:
            start = number
        elif words == ["#L", "latan_end", "mat"] and name is not None:
            columns = int(files.numbers(lines[start], start + 1, 1)[0])
            rows = range(start + 1, number - 1)
            by_name[name].append(np.array([files.numbers(lines[i], i + 1, columns) for i in rows]))
        elif words == ["#L", "latan_end", "rs_sample"]:
            name = None
    if name is not None:
        raise files.truncated(f"line {len(lines)}, within {name!r}")
    return by_name
