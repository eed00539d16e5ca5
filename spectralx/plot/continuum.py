"""One point of a result at a = 0, with each ensemble's against a², and any fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.joint.data import CORRELATORS
from spectralx.analyses.joint.smear import JOINT
from spectralx.errors import InputError
from spectralx.plot import common
from spectralx.results.result import Result
from spectralx.steps.continuum.fits import design


def shared_dim(limit: Result) -> str | None:
    step = limit.record.last(JOINT) or limit.record.last("continuum")
    return step.choices.get("shared") if step else None


def has_ensembles(result: Result) -> bool:
    return "ensemble_value" in result.dataset or CORRELATORS in result.dataset


def plot_continuum(given: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    if not has_ensembles(given):
        raise InputError(
            "This figure needs what sx.continuum_limit or sx.ensembles returned, before any later "
            "step."
        )
    given = common.select(given, {k: x for k, x in point.items() if k != "part"}, ()).compute()
    result = _with_each_alone(given) if CORRELATORS in given.dataset else given.dataset
    parts = [point["part"]] if "part" in point else common.parts_of(result)
    panels, ax = common.panels(parts, ax, common.value_label(given), "a² [fm²]")
    shared, a = shared_dim(given), result["ensemble_a"].values
    for panel in panels:
        of_part = panel.pick(result.drop_vars("samples"))
        variants = [x for _, x in common.each(of_part, [shared])] if shared else [of_part]
        for n, variant in enumerate(variants):
            label = panel.label(common.describe(variant, [shared]) if shared else "ensembles")
            points = a**2, variant["ensemble_value"], variant["ensemble_error"]
            panel.ax.errorbar(*points, fmt="osv^D"[n % 5], ms=4, color="k", lw=0.9, label=label)
        for n, fit in common.each(of_part, ["fit"]) if "fit" in result.dims else ():
            _draw_fit(panel, fit, len(variants), f"C{n}", len(panels) == 1)
        colour, label = ("k", "a = 0") if "fit" in result.dims else ("C3", "all at once, at a = 0")
        panel.ax.errorbar(
            0,
            of_part["value"],
            of_part["error"],
            fmt="*",
            ms=9,
            color=colour,
            label=label,
            zorder=5,
        )
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _with_each_alone(result: Result) -> xr.Dataset:
    alone = [x.content.dataset.variables for x in Analysis.of(result).each_alone()]
    columns = {name: [x[name] for x in alone] for name in ("value", "error")}
    return result.dataset.assign(
        {f"ensemble_{k}": xr.Variable.concat(x, "ensemble") for k, x in columns.items()}
    )


def _draw_fit(
    panel: common.Panel, fit: xr.Dataset, variants: int, colour: str, alone: bool
) -> None:
    """Draw one fit. Powers of a make a curve; other terms are known only at the ensembles."""
    a, largest, share = (
        fit["ensemble_a"].values,
        fit["fit_largest_a"].item(),
        fit["fit_share"].item(),
    )
    if "fit_powers" in fit.coords:
        powers, coarsest = list(map(int, fit["fit_powers"].item().split())), a.max()
        a = np.linspace(0, largest, 60)
        terms, style = (
            np.power.outer(a / coarsest, powers),
            {"lw": 0.6 + 2.5 * np.nan_to_num(share)},
        )
        name = ", ".join("a" + {1: "", 2: "²", 3: "³", 4: "⁴"}.get(p, f"^{p}") for p in powers)
    else:
        terms, a = fit["ensemble_terms"].values[a <= largest], a[a <= largest]
        terms, a, name = np.vstack([0 * terms[0], terms]), np.r_[0, a], "the terms"
        style = {"ls": "", "marker": "_", "ms": 14}  # type: ignore[dict-item]
    columns = design(np.tile(terms, (variants, 1)), np.repeat(range(variants), a.size))
    curves = (columns @ fit["fit_coefficients"].values[: columns.shape[1]]).reshape(variants, -1)
    lines = panel.ax.plot(a**2, curves.T, color=colour, **style)
    lines[0].set_label(f"{name or 'constant'} up to {largest:g} fm" + f": {share:.0%}" * alone)
