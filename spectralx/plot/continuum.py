"""One point of a continuum limit against a², with its fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.extrapolation.spacing_fits import Model
from spectralx.plot import common
from spectralx.results.ledger import record_of


def shared_dim(limit: xr.Dataset) -> str | None:
    step = record_of(limit).last("continuum")
    return step.choices.get("shared") if step else None


def plot_continuum(result: xr.Dataset, ax: Any, point: Mapping[str, Any]) -> Any:
    if "ensemble_value" not in result:
        raise InputError(
            "This figure needs what sx.continuum_limit returned, before any later step."
        )
    result = common.select(result, {k: x for k, x in point.items() if k != "part"}, ()).compute()
    parts = [point["part"]] if "part" in point else common.parts_of(result)
    panels, ax = common.panels(parts, ax, common.value_label(result), "a² [fm²]")
    shared, a = shared_dim(result), result["ensemble_a"].values
    for panel in panels:
        of_part = panel.pick(result.drop_vars("samples"))
        variants = [x for _, x in common.each(of_part, [shared])] if shared else [of_part]
        for n, variant in enumerate(variants):
            label = panel.label(common.describe(variant, [shared]) if shared else "ensembles")
            points = a**2, variant["ensemble_value"], variant["ensemble_error"]
            panel.ax.errorbar(*points, fmt="osv^D"[n % 5], ms=4, color="k", lw=0.9, label=label)
        for n, fit in common.each(of_part, ["fit"]):
            _draw_fit(panel, fit, a.max(), len(variants), f"C{n}", len(panels) == 1)
        panel.ax.errorbar(
            0, of_part["value"], of_part["error"], fmt="*", ms=9, color="k", label="a = 0", zorder=5
        )
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _draw_fit(
    panel: common.Panel, fit: xr.Dataset, coarsest: float, variants: int, colour: str, alone: bool
) -> None:
    model = Model(tuple(map(int, fit["fit_powers"].item().split())), fit["fit_largest_a"].item())
    a, share = np.linspace(0, model.largest, 60), fit["fit_share"].item()
    design = model.design(np.tile(a / coarsest, variants), np.repeat(range(variants), a.size))
    curves = (design @ fit["fit_coefficients"].values[: design.shape[1]]).reshape(variants, -1)
    terms = ", ".join("a" + {1: "", 2: "²", 3: "³", 4: "⁴"}.get(p, f"^{p}") for p in model.powers)
    lines = panel.ax.plot(a**2, curves.T, color=colour, lw=0.6 + 2.5 * np.nan_to_num(share))
    lines[0].set_label(
        f"{terms or 'constant'} up to {model.largest:g} fm" + f": {share:.0%}" * alone
    )
