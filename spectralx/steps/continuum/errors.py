"""The systematics of a continuum limit: the ensembles' own, the fits', and the volume's."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import erf

from spectralx.analyses.lattices import Ensemble
from spectralx.correlators.lattice_errors import held_shifts, spacing_in
from spectralx.estimate.draws import DRAW, DRAWS, TERM, Draws, fingerprint, number_for
from spectralx.estimate.segments import CommonSamples
from spectralx.estimate.shifts import NAME, SCALE, VOLUME, Shifts, in_quadrature, named
from spectralx.execution.labelled import Output, Whole, applied
from spectralx.results.stored import (
    CONTINUUM,
    RECONSTRUCTION,
    Systematics,
    drawn_errors,
    systematics_of,
)
from spectralx.steps.continuum.data import SpacingData


@dataclass(frozen=True)
class LimitErrors:
    """Those of each ensemble that is fitted, in physical units."""

    data: SpacingData
    drawn: list[dict[str, xr.Variable]]  # the errors on the lines that have draws
    shifts: list[Shifts]

    @classmethod
    def of(cls, data: SpacingData, scale: list[Shifts]) -> "LimitErrors":
        drawn, shifts = [], []
        for ensemble, unit, of_scale in zip(data.used, data.units, scale, strict=True):
            drawn.append({line: x * unit for line, x in drawn_errors(ensemble.result).items()})
            shifts.append(held_shifts(ensemble.result).without_line(SCALE) * unit + of_scale)
        return cls(data, drawn, shifts)

    def _column(self, each: list[Any]) -> xr.Variable:
        zeros = (xr.zeros_like(x.result.variables["value"]) for x in self.data.used)
        return self.data.stacked([zero + x for zero, x in zip(zeros, each, strict=True)])

    def columns(self) -> dict[str, xr.Variable]:
        """What the fits weigh the data by, besides `stat`.

        A number that all ensembles share moves them together. As far as it is a mere factor, it
        makes no fit better or worse, and in the covariance it would only bias them towards zero.
        """
        values, others = (
            self.data.column("value"),
            [x.without_line(SCALE).slopes for x in self.shifts],
        )
        direction = values / (abs(values).max("datum") + 1e-300)
        slopes = [0 * values]
        for name in dict.fromkeys(name for x in others for name in x):
            slope = self._column([x.get(name, 0) for x in others])
            if all(name in x for x in others):
                overlap = (slope * direction).sum("datum") / ((direction**2).sum("datum") + 1e-300)
                slope = slope - overlap * direction
            slopes.append(slope)
        return {
            "syst": self._column([in_quadrature(x.values()) for x in self.drawn]),
            "scale": self._column([sum(x.on_lines(SCALE).slopes.values()) for x in self.shifts]),
            "inputs": xr.Variable.concat(slopes, NAME),
        }

    def of_limit(
        self, fitted: dict[str, Any], samples: xr.Variable, common: CommonSamples
    ) -> Systematics:
        weights, shifts = fitted["weights"], Shifts()
        for i, its_shifts in enumerate(self.shifts):
            shifts += its_shifts.mapped(lambda x, i=i: self.data.effect(i, x, weights))  # type: ignore[misc]
            # Another spacing also moves the ensemble along the fit.
            drift = fitted["drift"].isel(datum=self.data.ensemble == i).sum("datum", skipna=False)
            spacings = {name: x for name in its_shifts.changes if (x := spacing_in(name))}
            shifts += Shifts.linear(
                {name: -drift * error / a for name, (a, error) in spacings.items()}
            )
        # The spread of the fits, Σ_i P_i (H_i - H)², with the sign of each.
        spread = fitted["fit_share"] ** 0.5 * (
            fitted["fit_coefficients"].isel(term=0) - fitted["value"]
        )
        these = f"of {number_for([x.a for x in common.segments]):.0f}"
        shifts += Shifts.linear(
            {
                named(CONTINUUM, f"fit {i} {these}"): spread[{"fit": i}]
                for i in range(spread.sizes["fit"])
            }
        )
        draws = self._draws(fitted["syst"], weights)
        draws[CONTINUUM] = _like_all_noise(fitted["excess"], samples, draws[RECONSTRUCTION])
        return Systematics(draws, shifts)

    def _draws(self, total: xr.Variable, weights: xr.Variable) -> dict[str, Draws]:
        """With the shapes of the finest and the coarsest ensemble's in equal shares."""
        sizes = {
            line: ((self._column([x.get(line, 0) for x in self.drawn]) * weights) ** 2).sum("datum")
            ** 0.5
            for line in dict.fromkeys(line for x in self.drawn for line in x)
        }
        whole, shared = in_quadrature(sizes.values()), self.data.shared
        shapes = Systematics({})
        for ensemble in (self.data.used[0], self.data.used[-1]):
            drawn = systematics_of(ensemble.result.isel({shared: 0} if shared else {})).draws
            shapes += Systematics(
                {k: x * (1 / x.syst.where(x.syst > 0, np.inf)) for k, x in drawn.items()}
            )
        alone = -applied(lambda total: fingerprint(total), total=total)
        return {
            line: shapes.draws.get(line, shapes.draws[RECONSTRUCTION]).scaled_to(
                total * (size / whole.where(whole > 0, np.inf)), alone
            )
            for line, size in sizes.items()
        }


def _like_all_noise(size: xr.Variable, samples: xr.Variable, residuals: Draws) -> Draws:
    """Draws of this size that are correlated between points as `stat` and the residuals are."""

    def mixed(samples: np.ndarray) -> np.ndarray:
        mixing = np.random.RandomState(5).standard_normal((samples.shape[-1], DRAWS))
        return (samples - samples.mean(axis=-1, keepdims=True)) @ mixing

    statistical = applied(mixed, Output({DRAW: DRAWS}), samples=Whole(samples, ["jackknife"]))
    values = (statistical + residuals.values.sum(TERM)).set_dims(
        {**size.sizes, TERM: 1, DRAW: DRAWS}
    )
    source = applied(lambda source: fingerprint(source), source=residuals.source[{TERM: [0]}])
    return Draws(values, source).scaled_to(size, source[{TERM: 0}])


def volume_shifts(groups: Iterable[list[Ensemble]], dimension: float, shared: str | None) -> Shifts:
    """Δ·erf(|Δ|/√2σ), for the largest shift Δ between the two largest volumes of a group."""
    largest: Any = xr.Variable((), 0.0)
    volumes = []
    for ensemble, group in ((x, each) for each in groups for x in each):
        larger = [x for x in group if x.L > ensemble.L]
        if len({x.L for x in larger}) != 1:
            continue
        large, small = larger[0].result.variables, ensemble.result.variables
        shift = (large["value"] - small["value"]) * ensemble.to_physical(dimension)
        # The two miss the same part of ρ, so `syst` is no part of their difference's error.
        sigma = np.hypot(large["stat"], small["stat"]) * ensemble.to_physical(dimension) + 1e-300
        shift = shift * erf(abs(shift) / sigma / np.sqrt(2))
        for variant in range(shift.sizes[shared]) if shared else [None]:
            candidate = shift.isel({shared: variant} if shared else {})
            largest = largest.where(abs(largest) >= abs(candidate), candidate)
        volumes.append(f"L = {larger[0].L:g} and {ensemble.L:g} at a = {ensemble.a:.7g} fm")
    return Shifts.linear({named(VOLUME, ", ".join(volumes)): largest} if volumes else {})
