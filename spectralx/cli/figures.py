"""What `spectralx plot` draws, and how a figure is saved."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spectralx import InputError
from spectralx.io.files import atomically
from spectralx.plot.common import select
from spectralx.results.result import Result


def draw(result: xr.Dataset, kind: str, point: dict[str, Any], bounds: Any) -> Any:
    if kind in ("stability", "kernel", "extrapolation", "continuum", "budget"):
        return getattr(result.hlt, f"plot_{kind}")(**point)
    result = select(Result.open(result), point, result.dims).dataset
    if kind == "profile":
        return result.hlt.plot_profile()
    return result.hlt.plot(bounds=bounds) if kind == "result" else result.hlt.correlator.hlt.plot()


def save(axes: Any, path: Path) -> None:
    figure, kind = np.ravel(axes)[0].figure, path.suffix[1:].lower()
    try:
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"{path} has no known image ending. Use .png, .pdf or .svg.")
        with atomically(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=120)
    finally:
        plt.close(figure)
