"""The ensembles of a continuum limit as one set of data, and its errors' way through the fits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import Ensemble
from spectralx.estimate.draws import (
    CONTINUUM,
    RECONSTRUCTION,
    STATE_FIT,
    TERM,
    Draws,
    from_deviations,
    number_for,
    source_for,
)
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import SCALE, Shifts, Unknown, in_quadrature
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, blockwise
from spectralx.interfaces.dimensions import sample_dim
from spectralx.steps.continuum.fits import Model, averaged

# The correlation of `syst` between ensembles, which all miss much the same part of the same ρ,
# and between two regularisations on one. docs/method.md has the measurement.
_COMMON, _COMMON_ON_ONE = 0.35, 0.8
_INPUT = "syst_shift"  # a dimension whose name no user's can have


class SpacingData:
    """The ensembles' estimates in GeV, with each regularisation of each as one `datum`."""

    def __init__(self, used: list[Ensemble], estimates: list[Estimate], shared: str | None) -> None:
        self.used, self.estimates, self.shared = used, estimates, shared
        self.points = [dim for dim in used[0].points.dims if dim != shared]
        self.variants = used[0].points.sizes[shared] if shared else 1
        self.ensemble, self.variant = np.divmod(np.arange(len(used) * self.variants), self.variants)

    def column(self, numbers_of: Callable[[Estimate], Any]) -> xr.Variable:
        """Stack some numbers of each ensemble's estimate, as (*points, datum)."""
        whole = (xr.zeros_like(x.value) + numbers_of(x) for x in self.estimates)
        stacked = [self._along_datum(x).transpose(*self.points, "datum") for x in whole]
        return xr.Variable.concat(stacked, "datum")

    def of_ensemble(self, position: int, column: xr.Variable) -> xr.Variable:
        """Return one ensemble's part of a column, along the dimensions that its estimate has."""
        part = column.isel(datum=self.ensemble == position)
        if not self.shared:
            return part.isel(datum=0)
        return xr.Variable([self.shared if d == "datum" else d for d in part.dims], part.data)

    def _along_datum(self, variable: xr.Variable) -> xr.Variable:
        dims = ["datum" if dim == self.shared else dim for dim in variable.dims]
        renamed = xr.Variable(dims, variable.data)
        return renamed if self.shared else renamed.set_dims(("datum", *dims))

    def _correlations(self, estimate: Estimate) -> xr.Variable:
        """Return the correlations of `stat` between the regularisations, as (..., datum, other)."""
        x, dim = self._along_datum(estimate.samples - estimate.value), sample_dim(estimate.samples)
        x = x / (np.sqrt((x**2).sum(dim)) + 1e-300)
        other = xr.Variable(["other" if d == "datum" else d for d in x.dims], x.data)
        return (x * other).sum(dim, skipna=False)

    def _slopes_of_inputs(self, values: xr.Variable) -> xr.Variable:
        """Return the slopes by each unknown but the scale's, as far as the fits weigh by them.

        One that all ensembles share moves them together. As far as it is a mere factor, it makes no
        fit better or worse, and in the covariance it would only bias them towards zero.
        """
        slopes_of = {id(x): x.shifts.without_line(SCALE).slopes for x in self.estimates}
        direction = values / (abs(values).max("datum") + 1e-300)
        columns = [0 * values]
        for unknown in dict.fromkeys(x for slopes in slopes_of.values() for x in slopes):
            slope = self.column(lambda x, unknown=unknown: slopes_of[id(x)].get(unknown, 0))  # type: ignore[misc]
            if all(unknown in slopes for slopes in slopes_of.values()):
                overlap = (slope * direction).sum("datum") / ((direction**2).sum("datum") + 1e-300)
                slope = slope - overlap * direction
            columns.append(slope)
        return xr.Variable.concat(columns, _INPUT)

    def fitted(self, fits: list[Model]) -> dict[str, Any]:
        """Average the fits at each point. `weights` is the derivative of `value` by each datum."""
        values = self.column(lambda x: x.value)
        columns = {
            "values": values,
            "stat": self.column(lambda x: x.stat),
            "syst": self.column(lambda x: in_quadrature(y.syst for y in x.biases.values())),
            "scale": self.column(lambda x: sum(x.shifts.on_lines(SCALE).slopes.values())),
        }
        inputs = {name: Whole(x, ["datum"]) for name, x in columns.items()}
        inputs["inputs"] = Whole(self._slopes_of_inputs(values), ["datum", _INPUT])
        if self.variants > 1:
            blocks = xr.Variable.concat(list(map(self._correlations, self.estimates)), "datum")
            inputs["between_variants"] = Whole(blocks, ["datum", "other"])
        terms = 1 + self.variants * max(fit.terms.shape[1] for fit in fits)
        outputs = dict.fromkeys(("value", "syst", "excess", "chi2", "dof"), Output()) | {
            "weights": Output({"datum": self.ensemble.size}),
            "drift": Output({"datum": self.ensemble.size}),
            "fit_share": Output({"fit": len(fits)}),
            "fit_coefficients": Output({"fit": len(fits), "term": terms}),
        }
        return blockwise(partial(_fit, fits, self.ensemble, self.variant), inputs, outputs)


@one_blas_thread()
def _fit(
    fits: list[Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    values: np.ndarray,
    stat: np.ndarray,
    syst: np.ndarray,
    scale: np.ndarray,
    inputs: np.ndarray,
    between_variants: np.ndarray | None = None,
) -> Arrays:
    """Build the covariance, and fit. `scale` and `inputs` are slopes, the latter of each input."""
    same, eye = ensemble == ensemble[:, None], np.eye(ensemble.size)
    correlations = (
        eye if between_variants is None else between_variants[..., variant] * same,
        np.maximum(np.where(same, _COMMON_ON_ONE, _COMMON), eye),
        np.where(same, 1, 0.5),  # between the two cases that the scale's error is quoted for
    )
    errors = zip((stat, syst, scale), correlations, strict=True)
    of_stat, of_syst, of_scale = (x[..., None] * x[..., None, :] * r for x, r in errors)
    covariance = of_stat + of_syst + of_scale + inputs @ inputs.swapaxes(-1, -2)
    average = averaged(fits, ensemble, variant, values, covariance)

    def through_weights(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...ij,...j->...", average["weights"], matrix, average["weights"])

    # The fits' mean variance exceeds the variance of their mean, since they are not all alike.
    excess = np.maximum(average["variance"] - through_weights(covariance), 0)
    return average | {
        "syst": np.sqrt(np.maximum(through_weights(of_syst), 0)),
        "excess": np.sqrt(excess),
    }


def through_the_fits(data: SpacingData, fitted: Mapping[str, xr.Variable]) -> Estimate:
    """Return Σ_i w_i·H_i over the ensembles, with the errors of the fits themselves."""
    over, first = ([data.shared], {data.shared: 0}) if data.shared else ([], {})
    terms, samples = [], {}
    for i, (ensemble, estimate) in enumerate(zip(data.used, data.estimates, strict=True)):
        samples[ensemble.name] = ensemble.a, estimate.labelled(estimate.samples).isel(first)
        # The draws of different ensembles are correlated by a model of their own, below.
        term = replace(estimate, labels=xr.Dataset(), draws={})
        term = term.linear(data.of_ensemble(i, fitted["weights"]), over)
        # Another spacing also moves the ensemble along the fit.
        drift = data.of_ensemble(i, fitted["drift"]).sum(over, skipna=False)
        spacings = estimate.shifts.on_lines(SCALE).unknowns
        along_fit = {x: -drift * x.numbers[1] / x.numbers[0] for x in spacings}
        terms.append(term.with_errors(shifts=Shifts.linear(along_fit)))
    common = CommonSamples.end_to_end(samples)
    limit = Estimate.total(terms, common).centred_on(fitted["value"])

    draws = _of_the_ensembles(data, fitted, first)
    draws[CONTINUUM] = _like_all_noise(fitted["excess"], limit, draws[RECONSTRUCTION])
    return limit.with_errors(draws, _spread_of_fits(fitted, common))


def _spread_of_fits(fitted: Mapping[str, xr.Variable], common: CommonSamples) -> Shifts:
    """Return the terms of Σ_i P_i (H_i - H)², each with its sign."""
    limits = fitted["fit_coefficients"].isel(term=0)
    spread = fitted["fit_share"] ** 0.5 * (limits - fitted["value"])
    these = f"of {number_for([x.a for x in common.segments]):.0f}"
    fits = range(spread.sizes["fit"])
    return Shifts.linear({Unknown(CONTINUUM, f"fit {i} {these}"): spread[{"fit": i}] for i in fits})


def _of_the_ensembles(
    data: SpacingData, fitted: Mapping[str, xr.Variable], first_variant: Mapping[Any, int]
) -> dict[str, Draws]:
    """Share the fit's `syst` among the lines. The finest and the coarsest give their shapes."""
    sizes, shapes = {}, {}
    for line in dict.fromkeys(line for x in data.estimates for line in x.draws):
        errors = data.column(lambda x, line=line: x.draws[line].syst if line in x.draws else 0)  # type: ignore[misc]
        sizes[line] = ((errors * fitted["weights"]) ** 2).sum("datum") ** 0.5
        having = [x.draws[line] for x in data.estimates if line in x.draws]
        ends = (x * (1 / x.syst.where(x.syst > 0, np.inf)) for x in (having[0], having[-1]))
        finest, coarsest = (Draws(x.values[first_variant], x.source[first_variant]) for x in ends)
        shapes[line] = finest + coarsest
    whole, total = in_quadrature(x for k, x in sizes.items() if k != STATE_FIT), fitted["syst"]
    to_total = total / whole.where(whole > 0, np.inf)
    return {
        line: shapes[line].scaled_to(
            size * (1 if line == STATE_FIT else to_total), -source_for(total)
        )
        for line, size in sizes.items()
    }


def _like_all_noise(size: xr.Variable, limit: Estimate, residuals: Draws) -> Draws:
    """Make draws of this size, correlated between points as `stat` and the residuals are."""
    values = from_deviations(limit.samples - limit.value) + residuals.values.sum(TERM)
    source = source_for(residuals.source[{TERM: 0}])
    return Draws.of_one_source(values, source).scaled_to(size, source)
