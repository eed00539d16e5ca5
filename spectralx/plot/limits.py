"""One point on its way to a limit, ε → 0 or a → 0, with the fits that take it there."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis
from spectralx.analyses.joint.data import CORRELATORS
from spectralx.analyses.joint.smear import JOINT
from spectralx.errors import InputError, SpectralWarning
from spectralx.estimate.shifts import in_quadrature
from spectralx.plot import common
from spectralx.plot.layers import as_list, draw_model, draw_standard
from spectralx.results.result import Result
from spectralx.steps.continuum.fits import design
from spectralx.steps.widths.extrapolate import extrapolate, with_energies_converted
from spectralx.steps.widths.preparation import prepare
from spectralx.steps.widths.uncertain_options import UncertainOptions


def plot_extrapolation(
    given: Result,
    ax: Any,
    fits: Sequence[Mapping[str, Any]],
    model: Any,
    standard: xr.Dataset | None,
    point: Mapping[str, Any],
) -> Any:
    """Plot the smeared values against ε at one point, with a band for each fit."""
    given = common.computed_point(given, point, "eps")
    result = given.dataset
    parts, x_label = common.parts_of(result, point), common.energy_label("ε", result)
    panels, ax = common.panels(parts, ax, common.value_label(given), x_label)
    for n, arguments in enumerate(fits):
        _draw_fit_in_eps(panels, given, dict(arguments), n)
    for panel in panels:
        marker, label = "s" if panel.second else "o", panel.label("smeared")
        panel.error_bars(
            result["eps"], result, fmt=marker, ms=4, color="k", elinewidth=0.9, label=label
        )
        for each_model in as_list(model):
            draw_model(panel, common.matching(each_model, result, ["eps"]), "eps", "0.2")
        if standard is not None:
            draw_standard(panel, common.matching(standard, result, []), 0.0)
    common.finish(panels, result, common.scalar_labels(result, "E"))
    return ax


def _draw_fit_in_eps(
    panels: list[common.Panel], result: Result, options: dict[str, Any], n: int
) -> None:
    """Extrapolate with these options, and draw the limit and the band of the n-th fit."""
    asked, stated = options.pop("method", "auto"), options.pop("Delta", None)
    result = Result(result.dataset, options.pop("kernel", None))
    limit = extrapolate(result, asked, stated, options)
    Delta, options = with_energies_converted(
        result.points, stated, UncertainOptions(options, result).at()
    )
    with warnings.catch_warnings(action="ignore", category=SpectralWarning):  # said just now
        data, fit = prepare(result, asked, Delta, options).only_fit()
    exact_terms = result.value - result.terms.smeared_part(result.estimate).value
    scalars = xr.Dataset({k: v for k, v in options.items() if isinstance(v, int | float)})
    method = str(limit["method"].values.flat[0])
    if fit is not None and not data.threshold > data.E and not fit.model_dependent:
        scalars["Δ" if stated is not None else "assumed Δ"] = limit["Delta"].max().variable
    label = common.describe(scalars.assign(method=method), ["method", *scalars])
    label, colour = label.replace("method = ", "", 1).replace("none", "no limit"), f"C{n % 10}"
    label = f"auto: {label}" if asked == "auto" else label
    for panel in panels:
        i = int(panel.part == "imag" and "part" in limit.dims)
        if fit is None:
            panel.ax.plot([], [], " ", label=label)
            continue
        shift = -0.012 * (n + 1) * data.eps[-1]
        panel.error_bars(shift, limit, fmt="D", ms=4, color=colour, label=label)
        if fit.curve is not None:
            at_zero = panel.pick(limit[["value", "eps_max"]])
            eps = np.linspace(0, at_zero["eps_max"].item(), 200)
            value, weights = fit.curve(eps)
            # The terms that are not fitted, such as a known part, are known at the widths alone.
            exact = panel.pick(exact_terms).dropna("eps").sortby("eps")
            exact_at_zero = at_zero["value"] - fit.value[i]
            unfitted = np.interp(eps, np.r_[0, exact["eps"]], np.r_[exact_at_zero, exact])
            rows = weights[:, i].reshape(eps.size, -1)
            variance = np.einsum(
                "mi,ij,mj->m", rows, data.covariance.reshape(rows.shape[1], -1), rows
            )
            of_inputs = 0 * result.value + in_quadrature(result.estimate.shifts.lines.values())
            at_widths = panel.pick(of_inputs).dropna("eps").sortby("eps")
            variance += np.interp(eps, at_widths["eps"], at_widths) ** 2
            # The rest of the limit's error is that of the ansatz, which fades among the data.
            rest = panel.pick(limit["error"]).item() ** 2 - variance[0]
            variance += rest * np.linspace(1, 0, eps.size) ** 4
            error = np.sqrt(np.maximum(variance, 0))
            centre = value[:, i] + unfitted
            panel.ax.fill_between(
                eps, centre - error, centre + error, color=colour, alpha=0.3, lw=0.8
            )


def shared_dim(limit: Result) -> str | None:
    step = limit.record.last(JOINT) or limit.record.last("continuum")
    return step.choices.get("shared") if step else None


def has_ensembles(result: Result) -> bool:
    return "ensemble_value" in result.dataset or CORRELATORS in result.dataset


def plot_continuum(given: Result, ax: Any, point: Mapping[str, Any]) -> Any:
    """Plot one point at a = 0, with each ensemble's against a², and any fits."""
    if not has_ensembles(given):
        raise InputError(
            "This figure needs what sx.continuum_limit or sx.ensembles returned, before any later "
            "step."
        )
    given = common.computed_point(given, point)
    result = _with_each_alone(given) if CORRELATORS in given.dataset else given.dataset
    parts = common.parts_of(result, point)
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
            _draw_fit_in_a(panel, fit, len(variants), f"C{n}", len(panels) == 1)
        colour, label = ("k", "a = 0") if "fit" in result.dims else ("C3", "all at once, at a = 0")
        panel.error_bars(0, result, fmt="*", ms=9, color=colour, label=label, zorder=5)
    common.finish(panels, result, common.scalar_labels(result, "E", "eps"))
    return ax


def _with_each_alone(result: Result) -> xr.Dataset:
    alone = [x.content.dataset.variables for x in Analysis.of(result).each_alone()]
    columns = {name: [x[name] for x in alone] for name in ("value", "error")}
    return result.dataset.assign(
        {f"ensemble_{k}": xr.Variable.concat(x, "ensemble") for k, x in columns.items()}
    )


def _draw_fit_in_a(
    panel: common.Panel, fit: xr.Dataset, variants: int, colour: str, alone: bool
) -> None:
    """Draw one fit. Powers of a make a curve; other terms are known only at the ensembles."""
    a = fit["ensemble_a"].values
    largest, share = fit["fit_largest_a"].item(), fit["fit_share"].item()
    if "fit_powers" in fit.coords:
        powers, coarsest = list(map(int, fit["fit_powers"].item().split())), a.max()
        a = np.linspace(0, largest, 60)
        terms = np.power.outer(a / coarsest, powers)
        style = {"lw": 0.6 + 2.5 * np.nan_to_num(share)}
        name = ", ".join("a" + {1: "", 2: "²", 3: "³", 4: "⁴"}.get(p, f"^{p}") for p in powers)
    else:
        terms, a = fit["ensemble_terms"].values[a <= largest], a[a <= largest]
        terms, a, name = np.vstack([0 * terms[0], terms]), np.r_[0, a], "the terms"
        style = {"ls": "", "marker": "_", "ms": 14}  # type: ignore[dict-item]
    columns = design(np.tile(terms, (variants, 1)), np.repeat(range(variants), a.size))
    curves = (columns @ fit["fit_coefficients"].values[: columns.shape[1]]).reshape(variants, -1)
    lines = panel.ax.plot(a**2, curves.T, color=colour, **style)
    lines[0].set_label(f"{name or 'constant'} up to {largest:g} fm" + f": {share:.0%}" * alone)
