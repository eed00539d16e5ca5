"""A shape beside what the data made of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.errors import InputError
from spectralx.plot import common
from spectralx.plot.layers import draw_band
from spectralx.results.result import Result
from spectralx.spectra import spectrum as spectra

_ENERGIES = 300
_REACH = 2.0  # times the distance from threshold to the highest E, or to the highest peak


def plot_shape(given: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    """Plot ρ at ε = 0, less any known part, over its shape at the size that fits it best."""
    if "Delta" not in given.recipe:
        raise InputError("Only a result of one analysis with `Delta` has a shape to show.")
    selected = common.select(given, point, given.quantity.grid_dims).compute()
    analysis = Analysis.of(selected).on_exact_lattices()
    shape, threshold = analysis.options.shape.item(), analysis.options.threshold.values.min()
    sign = -1 if analysis.options.ordering == "first" else 1
    peaks = [energy for energy, _ in spectra.peaks(shape)]
    highest = max([np.max(sign * analysis.grid.E.values), *peaks, 2 * threshold])
    omega = np.linspace(threshold, threshold + _REACH * (highest - threshold), _ENERGIES)[1:]
    as_density: Any = {"weight": None, "kernel": "gaussian", "density": True, "selection": {}}
    density = analysis.run(E=sign * omega, eps=0, **as_density)
    shown = density.dataset.isel(eps=0).assign_coords(E=omega)
    if "known_value" in shown:
        shown["value"] = shown["value"] - shown["known_value"]

    name = common.value_label(density).replace("(E)", "(ω)" + " − known" * ("known" in shown))
    panels, ax = common.panels(common.parts_of(shown), ax, name, common.energy_label("ω", shown))
    outline = spectra.outline(shape)
    for panel in panels:
        of_part = panel.pick(shown)
        draw_band(panel, of_part, {"color": "C0", "label": panel.label("from the data")}, 0)
        if (curve := outline.density(omega)).any():
            fitted = _best_factor(curve, of_part) * curve
            panel.ax.plot(omega, fitted, "k--", lw=1, label="the shape, scaled")
        for energy in outline.poles:
            panel.ax.axvline(energy, color="k", lw=1, label="a pole of the shape")
        panel.ax.axhline(0, color="0.85", lw=0.8, zorder=0)
    common.note_assumptions(panels[0].ax, selected)
    common.finish(panels, shown, common.scalar_labels(shown))
    return ax


def _best_factor(curve: np.ndarray, density: xr.Dataset) -> float:
    """Return the c for which c·curve lies closest to the density, in units of its error."""
    error = density["error"].values
    weight = (curve / (error + 1e-3 * error.max())) ** 2
    return float(weight @ (density["value"].values / np.where(curve, curve, 1)) / weight.sum())
