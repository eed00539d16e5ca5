"""Correlators and effective masses against t."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.plateau import effective_mass
from spectralx.correlators.model import other_dims
from spectralx.correlators.resampling import resampled
from spectralx.estimate.origin import warn_if_mismatched
from spectralx.interfaces.dimensions import sample_dim, spread
from spectralx.plot import common


def _draw(samples: xr.DataArray, ax: Any, quantity: str, modulus: bool) -> tuple[common.Panel, Any]:
    panels, ax = common.panels([None], ax, quantity, "t")
    dims = list(other_dims(samples))
    for _, series in common.each(samples.compute(), dims):
        mean, error = series.mean(sample_dim(series), skipna=False), spread(series)
        label = common.describe(series, dims) or None
        panels[0].ax.errorbar(
            series["t"], abs(mean) if modulus else mean, error, fmt="o", ms=3, label=label
        )
    common.finish(panels)
    return panels[0], ax


def plot_correlator(corr: xr.DataArray, ax: Any) -> Any:
    warn_if_mismatched(corr)
    panel, ax = _draw(resampled(corr), ax, "|C(t)|", modulus=True)
    panel.ax.set_yscale("log")
    return ax


def plot_effective_mass(corr: xr.DataArray, fit: xr.Dataset | None, ax: Any) -> Any:
    panel, ax = _draw(
        effective_mass(corr), ax, common.energy_label("effective mass", corr), modulus=False
    )
    if fit is not None:
        fit = fit.isel(state=0, missing_dims="ignore")
        energy = fit["energy"].mean(sample_dim(fit))
        columns = xr.broadcast(energy, fit["energy_error"], fit["t_first"], fit["t_last"])
        for centre, error, *ends in zip(*(np.ravel(x) for x in columns), strict=True):
            panel.ax.fill_between(
                ends, centre - error, centre + error, color="k", alpha=0.4, lw=0.8, zorder=5
            )
    return ax
