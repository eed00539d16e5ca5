"""H against ε, with the fits that take it to zero."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import SpectralWarning
from spectralx.plot import common
from spectralx.plot.layers import as_list, draw_model, draw_standard
from spectralx.results.result import Result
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
    given = common.select(
        given, {k: v for k, v in point.items() if k != "part"}, ("eps",)
    ).compute()
    result = given.dataset
    parts = [point["part"]] if "part" in point else common.parts_of(result)
    panels, ax = common.panels(
        parts, ax, common.value_label(given), common.energy_label("ε", result)
    )
    for n, arguments in enumerate(fits):
        _draw_fit(panels, given, dict(arguments), n)
    for panel in panels:
        of_part = panel.pick(result[["value", "error"]])
        panel.ax.errorbar(
            of_part["eps"],
            of_part["value"],
            of_part["error"],
            fmt="s" if panel.second else "o",
            ms=4,
            color="k",
            elinewidth=0.9,
            label=panel.label("smeared"),
        )
        for each_model in as_list(model):
            draw_model(panel, common.matching(each_model, result, ["eps"]), "eps", "0.2")
        if standard is not None:
            draw_standard(panel, common.matching(standard, result, []), 0.0)
    common.finish(panels, result, common.scalar_labels(result, "E"))
    return ax


def _draw_fit(panels: list[common.Panel], result: Result, options: dict[str, Any], n: int) -> None:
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
        shift, at_zero = (
            -0.012 * (n + 1) * data.eps[-1],
            panel.pick(limit[["value", "error", "eps_max"]]),
        )
        panel.ax.errorbar(
            shift, at_zero["value"], at_zero["error"], fmt="D", ms=4, color=colour, label=label
        )
        if fit.curve is not None:
            eps = np.linspace(0, at_zero["eps_max"].item(), 200)
            value, weights = fit.curve(eps)
            # The terms that are not fitted, such as a known part, are known at the widths alone.
            exact = panel.pick(exact_terms).dropna("eps").sortby("eps")
            value = (
                value
                + np.interp(
                    eps, np.r_[0, exact["eps"]], np.r_[at_zero["value"] - fit.value[i], exact]
                )[:, None]
            )
            rows = weights[:, i].reshape(eps.size, -1)
            variance = np.einsum(
                "mi,ij,mj->m", rows, data.covariance.reshape(rows.shape[1], -1), rows
            )
            error = np.sqrt(np.maximum(variance, 0))
            panel.ax.fill_between(
                eps, value[:, i] - error, value[:, i] + error, color=colour, alpha=0.3, lw=0.8
            )
