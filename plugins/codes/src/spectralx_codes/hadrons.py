"""Hadrons' XML: the contractions of one configuration. Its HDF5 needs no plugin."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Table

#: A baryon's parity is that of its projector, and not the sign in C(period - t) = parity·C(t).
_RENAMED = {"parity": "baryon_parity"}


class Hadrons(sx.Reader):
    name = "hadrons"

    def detect(self, path: Path, head: bytes) -> bool:
        return re.search(rb"(?s)<grid>.*<corr>", files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        """Whatever stands beside a `corr`, such as `gamma_snk` and `gamma_src`, labels it."""
        table, seen = Table(), set()
        results = (x for x in files.xml(path).iter() if x.find("corr") is not None)
        for number, result in enumerate(results):
            beside = (leaf for x in result if x.tag != "corr" for leaf in _leaves(x))
            labels: dict[str, str] = {}
            for tag, text in beside:
                name = _RENAMED.get(tag, tag)
                labels[name] = f"{labels.get(name, '')} {text}".strip()
            if not labels or tuple(labels.items()) in seen:  # they differ in what is not written
                labels["position"] = str(number)
            seen.add(tuple(labels.items()))
            slices = [_complex(x, number) for x in result.iterfind("corr/*")]
            table.add(labels, np.array(slices), f"contraction {number}")
        return table.correlator()


def _leaves(element: Element, tag: str = "") -> Iterator[tuple[str, str]]:
    """Yield each text with its tag. The entries of a vector, such as `mom`, have the vector's."""
    tag = tag if element.tag == "elem" and tag else element.tag
    if not len(element):
        yield tag, (element.text or "").strip()
    for child in element:
        yield from _leaves(child, tag)


def _complex(element: Element, number: int) -> complex:
    """C++ writes it as (re,im)."""
    try:
        real, imag = map(float, (element.text or "").strip().strip("()").split(","))
    except ValueError:
        raise sx.InputError(
            f"Contraction {number} does not hold one complex number for each t. Write it again, or "
            "take the trace first."
        ) from None
    return complex(real, imag)
