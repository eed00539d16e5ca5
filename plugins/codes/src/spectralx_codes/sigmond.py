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
_OF_SAMPLING = ("Rebin", "Omissions", "Seed", "BootSkip")


class Sigmond(sx.Reader):
    name = "sigmond"

    def detect(self, path: Path, head: bytes) -> bool:
        in_hdf5 = files.hdf5_has(path, lambda file: _IDENTIFIER in file)
        return in_hdf5 or re.search(rb"Sigmond--(Bins|Samplings)File", head[:256]) is not None

    def read(self, path: Path) -> dict[str, xr.DataArray]:
        """Read each "root/sink | source", with the ensemble and the samples of its root's header.

        Vacuum expectation values are not subtracted.
        """
        if not files.is_hdf5(path):
            raise sx.InputError(
                "This is sigmond's fstream format, which has no reader. Have "
                "sigmond write it again, with the file format hdf5."
            )
        slices: dict[tuple, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
        with files.hdf5(path) as file:
            names: list[str] = []
            file.visit(names.append)
            for name in names:
                folder, _, last = name.rpartition("/")
                if folder.endswith("Values") and (key := _KEY.search(last)):
                    bins = files.dataset(file[folder], last, path).ravel()
                    # Such as SubVEV or timeins=3, which make another observable.
                    rest = key["rest"].replace("HermMat", "").split()
                    channel = " ".join([key["sink"], "|", key["source"], *rest])
                    by_time = slices[folder.removesuffix("Values"), channel]
                    by_time[int(key["t"])] += bins if key["part"] == "Re" else 1j * bins
            are_samplings = "Samplings" in files.text(file, _IDENTIFIER, path)
            headers = {
                root: files.text(file, f"{root}Header", path) for root in dict(slices.keys())
            }
        if not slices:
            raise sx.InputError(
                "This file of sigmond holds no correlator, but other observables, such as fitted "
                "energies. Read the file with the correlators' bins."
            )
        labels = _labels(headers)
        return {
            root + channel: _correlator(
                root + channel,
                by_time,
                _sampling(root, headers[root]) if are_samplings else "config",
            ).assign_coords(labels[root])
            for (root, channel), by_time in slices.items()
        }


def _labels(headers: dict[str, str]) -> dict[str, dict[str, str]]:
    """Return each root's ensemble; and how it was sampled, if the roots differ in that."""
    labels: dict[str, dict[str, str]] = {root: {} for root in headers}
    for root, header in headers.items():
        if ensemble := " ".join(_contents("MCEnsembleInfo", header)):
            labels[root]["ensemble"] = ensemble
    samplings = {
        root: ", ".join(f"{tag} {x}" for tag in _OF_SAMPLING for x in _contents(tag, header))
        for root, header in headers.items()
    }
    if len(set(samplings.values())) > 1:
        for root, sampling in samplings.items():
            labels[root]["sampling"] = sampling or "plain"
    return labels


def _contents(tag: str, header: str) -> list[str]:
    return re.findall(rf"<{tag}>\s*([^<]*?)\s*</{tag}>", header)


def _sampling(root: str, header: str) -> str:
    kinds = [dim for tag, dim in _SAMPLINGS.items() if tag in header]
    if len(kinds) != 1:
        raise sx.InputError(
            f"These are sigmond's samplings, but the header of '/{root}' does not say if of a "
            "jackknife or of a bootstrap. Read the bins instead, or have sigmond write them again."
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
