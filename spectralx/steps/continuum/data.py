"""The ensembles of a continuum limit as one set of data, with its covariance and its samples."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.lattices import Ensemble
from spectralx.correlators.model import sample_dim
from spectralx.estimate.shifts import NAME
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, blockwise
from spectralx.flags import Flag
from spectralx.solver.covariance import variance_factor
from spectralx.steps.continuum import fits as spacing_fits

# The correlation of `syst` between ensembles, which all miss much the same part of the same ρ,
# and between two regularisations on one. docs/method.md has the measurement.
_COMMON, _COMMON_ON_ONE = 0.35, 0.8


class SpacingData:
    """The ensembles in physical units, with each regularisation of each as one `datum`."""

    def __init__(self, used: list[Ensemble], dimension: float, shared: str | None) -> None:
        self.used, self.shared = used, shared
        self.units = [x.to_physical(dimension) for x in used]
        self.points = [dim for dim in used[0].result["value"].dims if dim != shared]
        self.variants = used[0].result.sizes[shared] if shared else 1
        self.ensemble, self.variant = np.divmod(np.arange(len(used) * self.variants), self.variants)
        self.a = np.array([x.a for x in used])[self.ensemble]

    def _along_datum(self, variable: xr.Variable) -> xr.Variable:
        dims = ["datum" if dim == self.shared else dim for dim in variable.dims]
        renamed = xr.Variable(dims, variable.data)
        return renamed if self.shared else renamed.set_dims(("datum", *dims))

    def stacked(self, variables: Sequence[xr.Variable]) -> xr.Variable:
        each = [self._along_datum(x).transpose(*self.points, "datum") for x in variables]
        return xr.Variable.concat(each, "datum")

    def column(self, name: str) -> xr.Variable:
        return self.stacked(
            [x.result.variables[name] * u for x, u in zip(self.used, self.units, strict=True)]
        )

    def flags(self) -> xr.Variable:
        flags = self.stacked([x.result.variables["flags"] for x in self.used])
        return sum(((flags & flag.value).max("datum") for flag in Flag), 0 * flags.max("datum"))

    def _correlations(self, ensemble: Ensemble) -> xr.Variable:
        """Of `stat` between the regularisations, as (..., datum, other)."""
        samples, dim = (
            self._along_datum(ensemble.result.variables["samples"]),
            sample_dim(ensemble.result),
        )
        x = samples - samples.mean(dim, skipna=False)
        x = x / (np.sqrt((x**2).sum(dim)) + 1e-300)
        other = xr.Variable(["other" if d == "datum" else d for d in x.dims], x.data)
        return (x * other).sum(dim, skipna=False)

    def effect(self, position: int, change: xr.Variable, weights: xr.Variable) -> xr.Variable:
        """On the limit, of a change in the ensemble at this position."""
        its_weights = weights.isel(datum=self.ensemble == position)
        change = self._along_datum(change) if self.shared in change.dims else change
        return (change * its_weights).sum("datum", skipna=False)

    def fitted(
        self, fits: list[spacing_fits.Model], errors: dict[str, xr.Variable]
    ) -> dict[str, Any]:
        """`errors` holds the systematic ones, as `_fit` takes them."""
        columns = {"values": self.column("value"), "stat": self.column("stat"), **errors}
        inputs = {
            name: Whole(x, ["datum", NAME] if NAME in x.dims else ["datum"])
            for name, x in columns.items()
        }
        if self.variants > 1:
            blocks = xr.Variable.concat(list(map(self._correlations, self.used)), "datum")
            inputs["between_variants"] = Whole(blocks, ["datum", "other"])
        terms = 1 + self.variants * max(fit.terms.shape[1] for fit in fits)
        outputs = dict.fromkeys(("value", "syst", "excess", "chi2", "dof"), Output()) | {
            "weights": Output({"datum": self.a.size}),
            "drift": Output({"datum": self.a.size}),
            "fit_share": Output({"fit": len(fits)}),
            "fit_coefficients": Output({"fit": len(fits), "term": terms}),
        }
        return blockwise(partial(_fit, fits, self.ensemble, self.variant), inputs, outputs)

    def samples(self, weights: xr.Variable, value: xr.Variable) -> tuple[xr.Variable, Any]:
        """One jackknife, in which each ensemble's segment varies alone; and its spread."""
        counts = [x.result.sizes[sample_dim(x.result)] for x in self.used]
        blocks, variance = [], 0 * value
        for i, (ensemble, n) in enumerate(zip(self.used, counts, strict=True)):
            dim, its_samples = (
                sample_dim(ensemble.result),
                weights.isel(datum=self.ensemble == i) * self.units[i],
            )
            factor = variance_factor(n, dim == "bootstrap")
            stretched = its_samples * np.sqrt(
                factor / variance_factor(sum(counts), bootstrap=False)
            )
            samples, centre, stat = (
                self._along_datum(ensemble.result.variables[x])
                for x in ("samples", "value", "stat")
            )
            if self.variants == 1:
                block = samples.isel(datum=0) * stretched.isel(datum=0)
                variance = variance + (its_samples * stat).isel(datum=0) ** 2
            else:
                block = (samples * stretched).sum("datum", skipna=False)
                variance = variance + n * factor * (samples * its_samples).sum("datum").var(
                    dim, skipna=False
                )
            block += value - (centre * stretched).sum("datum", skipna=False)
            blocks.append(block.transpose(dim, *self.points).data)
        return xr.Variable(("jackknife", *self.points), np.concatenate(blocks)), np.sqrt(variance)


@one_blas_thread()
def _fit(
    fits: list[spacing_fits.Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    values: np.ndarray,
    stat: np.ndarray,
    syst: np.ndarray,
    scale: np.ndarray,
    inputs: np.ndarray,
    between_variants: np.ndarray | None = None,
) -> Arrays:
    """`scale` and `inputs` are slopes; the latter as (..., datum, input)."""
    same, eye = ensemble == ensemble[:, None], np.eye(ensemble.size)
    correlations = (
        eye if between_variants is None else between_variants[..., variant] * same,
        np.maximum(np.where(same, _COMMON_ON_ONE, _COMMON), eye),
        np.where(same, 1, 0.5),  # between the two cases that the scale's error is quoted for
    )
    errors = zip((stat, syst, scale), correlations, strict=True)
    of_stat, of_syst, of_scale = (x[..., None] * x[..., None, :] * r for x, r in errors)
    covariance = of_stat + of_syst + of_scale + inputs @ inputs.swapaxes(-1, -2)
    average = spacing_fits.averaged(fits, ensemble, variant, values, covariance)

    def through_weights(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...ij,...j->...", average["weights"], matrix, average["weights"])

    # The fits' mean variance exceeds the variance of their mean, since they are not all alike.
    excess = np.maximum(average["variance"] - through_weights(covariance), 0)
    return average | {
        "syst": np.sqrt(np.maximum(through_weights(of_syst), 0)),
        "excess": np.sqrt(excess),
    }
