"""Chroma's `hadspec`: the mesons and baryons of one configuration, as XML."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Table

_HADRONS = re.compile(r"(\w+)_Wilson_(Mesons|Baryons)")
#: For each kind, the elements that hold its number and its correlator.
_ELEMENTS = {"Mesons": ("gamma_value", "mesprop"), "Baryons": ("baryon_num", "barprop")}


class Chroma(sx.Reader):
    name = "chroma"

    def detect(self, path: Path, head: bytes) -> bool:
        return re.search(rb"<(chroma|hadspec)>", files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        table = Table()
        for run, hadspec in enumerate(files.xml(path).iter("hadspec")):
            for number, measurement in enumerate(
                hadspec.iterfind("Wilson_hadron_measurements/elem")
            ):
                try:
                    _add(table, measurement, f"{run}.{number}")
                except (TypeError, ValueError):
                    raise sx.InputError(
                        f"Measurement {number} of hadspec {run} lacks a number. Write it again."
                    ) from None
        return table.correlator()


def _add(table: Table, measurement: Element, position: str) -> None:
    """Two measurements may differ in what the file does not say, so each keeps its `position`."""
    masses = ",".join(measurement.findtext(f"Mass_{i}", "").strip() for i in (1, 2))
    for group in measurement:
        if kind := _HADRONS.fullmatch(group.tag):
            number, correlator = _ELEMENTS[kind[2]]
            for hadron in group:
                for momentum in hadron.iterfind("momenta/elem"):
                    labels = {
                        "hadron": f"{kind[2][:-1].lower()}{hadron.findtext(number, '').strip()}",
                        "smearing": kind[1],
                        "masses": masses,
                        "momentum": ",".join(momentum.findtext("sink_mom", "").split()),
                        "measurement": position,
                    }
                    slices = momentum.iterfind(f"{correlator}/elem")
                    pairs = np.array([[x.findtext("re"), x.findtext("im")] for x in slices], float)
                    table.add(labels, pairs @ [1, 1j], f"measurement {position}")
