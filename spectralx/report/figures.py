"""The figures of the page, each as an image that can hold no script."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.plot import common
from spectralx.plot.checks import plot_kernel
from spectralx.plot.limits import has_ensembles, plot_continuum, shared_dim
from spectralx.report.excerpt import middle, thinned
from spectralx.results.held import correlator_of
from spectralx.results.result import Result


class Figure(NamedTuple):
    caption: str
    address: str | None  # None if it cannot be drawn, as the caption then says

    @classmethod
    def of(cls, caption: str, draw: Callable[[], Any]) -> "Figure":
        open_before, image = set(plt.get_fignums()), io.BytesIO()
        try:
            with plt.ioff(), warnings.catch_warnings(action="ignore"):
                np.ravel(draw())[0].figure.savefig(image, format="svg", metadata={"Date": None})
        except InputError as error:
            return cls(f"Not shown: {caption} {error}", None)
        finally:
            for number in set(plt.get_fignums()) - open_before:
                plt.close(number)
        return cls(
            caption, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        )


def of_result(result: Result, model: Any) -> Figure:
    dims = result.points.dims
    shown = thinned(result, energies=100, widths=4, cases=4 if "E" in dims else 8)
    shown = middle(result, "alpha", "E_th") if "lam" in dims else shown
    plot = partial(shown.dataset.hlt.plot, model=model)
    return Figure.of("The result, with its total error.", plot)


def of_data(result: Result) -> Iterator[Figure]:
    shown = thinned(result, energies=1, widths=1, cases=4)
    if "correlator" in shown.dataset:
        try:
            corr = correlator_of(shown)
        except InputError as error:
            yield Figure(f"Not shown: the correlator. {error}", None)
            return
        yield Figure.of("The correlator, as it was used.", corr.hlt.plot)
        real = max(corr.real, corr.imag, key=lambda part: float(abs(part).sum()))
        yield Figure.of("Its effective mass.", real.hlt.plot_effective_mass)


def of_reconstruction(smeared: Result) -> Iterator[Figure]:
    if "g" in smeared.dataset and "Delta" not in smeared.recipe:
        yield Figure.of(
            "The target at one point, and what the time slices make of it. The gap sets the "
            "systematic error.",
            lambda: plot_kernel(middle(smeared), None, {}),
        )
    if "Delta" in smeared.recipe:
        yield Figure.of(
            "What the data make of ρ under the assumption, beside any shape.",
            middle(smeared, "E").dataset.hlt.plot_shape,
        )
    if "profile" in (shown := thinned(smeared, energies=1, widths=1, cases=4).dataset):
        yield Figure.of(
            "The profile: the prior variance of ρ, relative to its largest.",
            shown.hlt.plot_profile,
        )


def of_limits(result: Result, smeared: Result | None) -> Iterator[Figure]:
    if has_ensembles(result):
        draw = partial(plot_continuum, middle(result, shared_dim(result) or ""), None, {})
        yield Figure.of("The limit a → 0 at one point.", draw)
    elif smeared is not None and result.quantity.extrapolated:
        limit, widths = middle(result, "E"), middle(smeared, "E", "eps")
        for i in np.unique(np.array([0.2, 0.8]) * limit.label("E").size // 1).astype(int):
            at_E = [x.isel({"E": i} if "E" in x.points.dims else {}) for x in (limit, widths)]
            yield Figure.of("The limit ε → 0 at one energy.", partial(_against_eps, *at_E))


def _against_eps(result: Result, widths: Result) -> Any:
    """Plot the smeared values, with the fit's band if the recorded options give this limit."""
    limit, smeared, step = result.dataset, widths.dataset, result.record.last("extrapolation")
    choices = step.choices if step else {}
    fit = {"method": choices.get("method"), **json.loads(choices.get("method_options") or "{}")}
    if not (limit["flags"] & Flag.MODEL_DEPENDENT).any():
        fit.pop("resonances", None)  # they play no part here, and may be those of many channels
    if (
        result.thresholds.exceeded_by(result.label("E"))
        and not (limit["flags"] & Flag.ASSUMED_SMOOTH).any()
    ):
        fit["Delta"] = limit["Delta"].values.flat[0]
    with suppress(InputError):
        again = smeared.hlt.extrapolate(**fit)
        if (abs(again["value"] - limit["value"]) <= limit["error"] / 10).all():
            return smeared.hlt.plot_extrapolation(fits=[fit])
    axes = smeared.hlt.plot_extrapolation(fits=[])
    for ax, part in zip(np.ravel(axes), common.parts_of(smeared), strict=True):
        if part in common.parts_of(limit):
            point = limit.sel(part=part) if "part" in limit.dims else limit
            ax.errorbar(0, point["value"], point["error"], fmt="*", ms=9, label="the limit")
            ax.legend(fontsize="small")
    return axes
