"""sigmond's bins and samplings in HDF5, with a dataset for each part of each slice."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files

_KEY = re.compile(
    r"<CorrT>\s*\w\w\{(?P<sink>.*?)\}\s*\w\w\{(?P<source>.*?)\}\s*time=(?P<t>\d+)(?P<rest>[^<]*)"
    r"<\|CorrT>\s*<Arg>(?P<part>Re|Im)"
)
_IDENTIFIER = "Info/FIdentifier"
_SAMPLINGS = {"<Jackknif": "jackknife", "<Bootstrap": "bootstrap"}


class Sigmond(sx.Reader):
    name = "sigmond"

    def detect(self, path: Path, head: bytes) -> bool:
        in_hdf5 = files.hdf5_has(path, lambda file: _IDENTIFIER in file)
        return in_hdf5 or re.search(rb"Sigmond--(Bins|Samplings)File", head[:256]) is not None

    def read(self, path: Path) -> dict[str, xr.DataArray]:
        """A channel is named "sink | source". Vacuum expectation values are not subtracted."""
        if not files.is_hdf5(path):
            raise sx.InputError(
                "This is sigmond's fstream format, which has no reader. Have "
                "sigmond write it again, with the file format hdf5."
            )
        slices: dict[str, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
        with files.hdf5(path) as file:
            names: list[str] = []
            file.visit(names.append)
            dim = _kind_of_samples(file, names, path)
            for name in names:
                folder, _, last = name.rpartition("/")
                if folder.endswith("Values") and (key := _KEY.search(last)):
                    bins = files.dataset(file[folder], last, path).ravel()
                    channel = f"{folder.removesuffix('Values')}{key['sink']} | {key['source']}"
                    # Such as SubVEV or timeins=3, which make another observable.
                    channel = " ".join([channel, *key["rest"].replace("HermMat", "").split()])
                    slices[channel][int(key["t"])] += bins if key["part"] == "Re" else 1j * bins
        return {name: _correlator(name, by_time, dim) for name, by_time in slices.items()}


def _kind_of_samples(file: Any, names: list[str], path: Path) -> str:
    if "Samplings" not in files.text(file, _IDENTIFIER, path):
        return "config"
    headers = " ".join(files.text(file, x, path) for x in names if x.endswith("/Header"))
    kinds = [dim for tag, dim in _SAMPLINGS.items() if tag in headers]
    if len(kinds) != 1:
        raise sx.InputError(
            "These are sigmond's samplings, but their header does not say if of a jackknife or of "
            "a bootstrap. Read the bins instead, or have sigmond write them again."
        )
    return kinds[0]


def _correlator(name: str, by_time: dict[int, np.ndarray], dim: str) -> xr.DataArray:
    if len({x.size for x in by_time.values()}) > 1:
        raise sx.InputError(
            f"The slices of {name!r} have different numbers of bins. Write it again."
        )
    t = sorted(by_time)
    values = np.column_stack([by_time[x] for x in t])
    if dim != "config":  # the estimate from all bins comes first, and they are centred on it
        values = values[1:] + (values[0] - values[1:].mean(axis=0))
    return xr.DataArray(values if values.imag.any() else values.real, {"t": t}, (dim, "t"))
