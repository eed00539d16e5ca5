"""Correlators, effective masses and the fits of their states, against t."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spectralx.analyses.plateau import effective_mass
from spectralx.correlators.model import other_dims
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError
from spectralx.estimate.origin import warn_if_mismatched
from spectralx.interfaces.dimensions import sample_dim, spread
from spectralx.interfaces.notation import with_error
from spectralx.plot import common

_SHOWN = 0.01  # the least share of a fit that is drawn


def _draw_means(
    samples: xr.DataArray, ax: Any, quantity: str, modulus: bool
) -> tuple[common.Panel, Any]:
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
    panel, ax = _draw_means(resampled(corr), ax, "|C(t)|", modulus=True)
    panel.ax.set_yscale("log")
    return ax


def plot_effective_mass(corr: xr.DataArray, fit: xr.Dataset | None, ax: Any) -> Any:
    panel, ax = _draw_means(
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


def plot_states(result: xr.Dataset, ax: Any) -> Any:
    """Plot the fits that carry the average of each state."""
    if "fit_share" not in result:
        raise InputError(
            "This is a single fit. Show it with corr.hlt.plot_effective_mass(fit=...)."
        )
    result = result.drop_vars(["weight", "weight_error"]).compute()
    dims = list(result["energy_error"].dims)
    count = result["energy_error"].size
    if count > common.MOST_FACETS:
        raise InputError(f"{count} energies do not fit in one figure. Select some along {dims}.")
    if ax is None:
        columns = int(np.ceil(count / 4))
        rows = -(-count // columns)
        size = (2 + 5.5 * columns, 1.6 + 2.3 * rows)
        axes = np.ravel(plt.subplots(rows, columns, figsize=size, layout="constrained")[1])
        for unused in axes[count:]:
            unused.remove()
        ax = axes[:count] if count > 1 else axes[0]
    if np.size(ax) != count:
        raise InputError(
            f"`ax` holds {np.size(ax)} axes. Give one for each of the {count} energies."
        )
    for (_, state), its_ax in zip(common.each(result, dims), np.ravel(ax), strict=True):
        _draw_fits(state, its_ax, common.describe(state, dims))
    return ax


def _draw_fits(state: xr.Dataset, ax: Any, label: str) -> None:
    panels, _ = common.panels(
        [None], ax, common.energy_label("energy", state), "first slice of the fit"
    )
    mean, error = state["energy"].mean(sample_dim(state)).item(), state["energy_error"].item()
    if np.isfinite(mean):
        ax.axhspan(mean - error, mean + error, color="0.85", label="average")
    fits = state.isel(fit=state["fit_share"].values > _SHOWN)
    for n in np.unique(fits["fit_states"]).astype(int):
        of_size = fits.isel(fit=fits["fit_states"].values == n)
        # Fits that differ in their last slice or their states stand side by side.
        x = (
            of_size["fit_t_first"]
            + 0.12 * (n - 2.5)
            + 0.02 * (state["t_last"] - of_size["fit_t_last"])
        )
        ax.errorbar(
            x, of_size["fit_energy"], of_size["fit_energy_error"], fmt="none", color=f"C{n}", lw=0.9
        )
        ax.scatter(x, of_size["fit_energy"], 8 + 300 * of_size["fit_share"], f"C{n}", zorder=3)
        ax.plot([], [], "o", color=f"C{n}", label=f"{n}-state fits; area is share")
    ax.xaxis.get_major_locator().set_params(integer=True)
    text = with_error(mean, error) if np.isfinite(mean) else "not determined"
    common.finish(panels, state, f"{label}{label and ': '}{text}")
