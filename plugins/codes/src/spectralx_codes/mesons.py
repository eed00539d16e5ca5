"""The binary files of `mesons`, which is built on openQCD. They are little-endian."""

from pathlib import Path

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_codes import files
from spectralx_codes.table import Configuration, Table

_SIZES = np.dtype([(name, "<i4") for name in ("correlators", "noises", "slices", "noise_type")])
_CORRELATOR = np.dtype([("kappas", "<f8", 2), ("gammas", "<i4", 2), ("x0", "<i4"), ("real", "<i4")])
_GAMMAS = "g0 g1 g2 g3 ? g5 1 g0g1 g0g2 g0g3 g0g5 g1g2 g1g3 g1g5 g2g3 g2g5 g3g5".split()  # noqa: SIM905


def _header(data: bytes) -> tuple[np.void, np.ndarray] | None:
    """None unless the data start as such a file does."""
    if len(data) < _SIZES.itemsize + _CORRELATOR.itemsize:
        return None
    sizes = np.frombuffer(data, _SIZES, 1)[0]
    if not all(0 < n < 10**5 for n in sizes.item()[:3]):
        return None
    count = min(sizes["correlators"], (len(data) - _SIZES.itemsize) // _CORRELATOR.itemsize)
    kinds = np.frombuffer(data, _CORRELATOR, count, _SIZES.itemsize)
    valid = ((kinds["kappas"] > 1e-3) & (kinds["kappas"] < 1)).all() and np.isin(
        kinds["real"], (0, 1)
    ).all()
    return (sizes, kinds) if valid and np.isin(kinds["gammas"], range(len(_GAMMAS))).all() else None


class Mesons(sx.Reader):
    name = "mesons"

    def detect(self, path: Path, head: bytes) -> bool:
        return _header(files.start(head)) is not None

    def read(self, path: Path) -> xr.DataArray:
        """t counts from the source at x0, and wraps around the lattice.

        Between open boundaries it runs towards the farther one, which may be backward.
        """
        data = files.content(path)
        if (header := _header(data)) is None:
            raise sx.InputError("This is no file of `mesons`. Check `format`.")
        (count, noises, slices, _), kinds = header[0].item(), header[1]
        offset = _SIZES.itemsize + count * _CORRELATOR.itemsize
        length = 4 + 8 * noises * slices * int((2 - kinds["real"]).sum())
        if len(data) <= offset or (len(data) - offset) % length:
            whole = max(len(data) - offset, 0) // length
            raise files.truncated(f"byte {len(data)}, after {whole} whole configurations")
        blocks = [
            (str(i), "<f8" if x["real"] else "<c16", (slices, noises)) for i, x in enumerate(kinds)
        ]
        table = Table()
        records = np.frombuffer(data, [("number", "<i4"), *blocks], offset=offset)
        times = [_from_the_source(records[str(i)], kind["x0"]) for i, kind in enumerate(kinds)]
        for record in records:
            for i, kind in enumerate(kinds):
                labels = {
                    "gamma": ",".join(_GAMMAS[x] for x in kind["gammas"]),
                    "kappas": ",".join(f"{x:.10g}" for x in kind["kappas"]),
                    "source_time": int(kind["x0"]),
                }
                for noise in record[str(i)][times[i]].T:
                    table.add(
                        labels, noise, f"byte {len(data)}", Configuration(int(record["number"]))
                    )
        return table.correlator()


def _from_the_source(values: np.ndarray, source: int) -> np.ndarray:
    """The x0 of each t, for values along (configuration, x0, noise)."""
    slices = values.shape[1]
    is_open = not values[:, 0].any()  # the quark fields vanish on an open boundary, at x0 = 0
    direction = -1 if is_open and 2 * source >= slices else 1
    return (source + direction * np.arange(slices)) % slices
