"""A correlated one-state fit, repeated on every sample."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from spectralx.analyses.matching import slices_in_use
from spectralx.correlators.energies import log_decay, real_valued, solve_ratio
from spectralx.correlators.gate import Gate
from spectralx.correlators.resampling import spread
from spectralx.correlators.units import LATTICE, energy_attrs, to_lattice
from spectralx.errors import InputError, warn
from spectralx.solver.covariance import Samples, sample_noise, shrunk_noise, variance_factor

_SHORTEST = 3
_ACCEPTABLE_P = 0.05
_POOR_P = 0.001
# A window's χ² turns acceptable while excited states still shift it by about one σ.
_MARGIN = 1.6


@dataclass(frozen=True)
class _Fit:
    energy: np.ndarray
    weight: np.ndarray
    chi2: float
    t: np.ndarray

    @property
    def p_value(self) -> float:
        return float(np.nan_to_num(chdtrc(self.t.size - 2, self.chi2)))


def ground_state(corr: xr.DataArray, t_range: tuple[int, int] | None = None) -> xr.Dataset:
    gate = Gate(
        real_valued(corr, "The ground-state fit").compute(), partial(slices_in_use, t_range)
    )
    corr = gate.samples.transpose(*gate.cases, gate.dim, "t")
    fits, poor = [], []
    doubts: dict = {}
    for index, series in gate.series.items():
        admitted, where = series.admit(gate.data[index]), series.where[4:]
        doubts |= admitted.doubts
        values = admitted.samples.mean[0] + admitted.samples.deviations[:, 0]
        data = _Data(values, series.t, series.period or 0, series.parity, gate.dim == "bootstrap")
        fit = data.best_fit() if t_range is None else data.fit(slice(None))
        if fit is None:
            with series.explaining(admitted):
                raise InputError(
                    f"No ground state can be fitted: it needs {_SHORTEST} "
                    "or more noisy time slices on which the signal decays. Choose another `t_range`."
                )
        fits.append(fit)
        if fit.p_value < _POOR_P:
            poor.append(f"χ²/dof = {fit.chi2:.1f}/{fit.t.size - 2}{where and ' at ' + where}")
    for message in doubts.values():
        warn(message)
    if poor:
        warn(f"One state does not describe the data ({'; '.join(poor)}). Try a later `t_range`.")
    return _labelled(corr, fits)


def _labelled(corr: xr.DataArray, fits: list[_Fit]) -> xr.Dataset:
    def stacked(values: list) -> xr.Variable:
        array = np.reshape(values, corr.shape[:-2] + np.shape(values[0]))
        variable = xr.Variable(corr.dims[: array.ndim], array)
        return variable.transpose(corr.dims[-2], ..., missing_dims="ignore")

    result = xr.Dataset(
        {
            "energy": stacked([fit.energy for fit in fits]) / to_lattice(corr),
            "weight": stacked([fit.weight for fit in fits]),
            "chi2": stacked([fit.chi2 for fit in fits]),
            "dof": stacked([fit.t.size - 2 for fit in fits]),
            "t_first": stacked([fit.t[0] for fit in fits]),
            "t_last": stacked([fit.t[-1] for fit in fits]),
        },
        coords=corr.isel(t=0, drop=True).coords,
    )
    result["energy"].attrs = energy_attrs(corr, "ground-state energy")
    result["weight"].attrs = {"long_name": "ground-state weight", "units": LATTICE}
    return result.assign(energy_error=spread(result.energy), weight_error=spread(result.weight))


@dataclass(frozen=True)
class _Data:
    values: np.ndarray  # (sample, t)
    t: np.ndarray
    period: int
    parity: int
    bootstrap: bool

    def best_fit(self) -> _Fit | None:
        """Ends where the signal does, and starts safely past the first acceptable χ²."""
        n = len(self.values)
        error = self.values.std(axis=0) * np.sqrt(n * variance_factor(n, self.bootstrap))
        clear = np.flatnonzero(np.abs(self.values.mean(axis=0)) > 5 * error)
        if clear.size < _SHORTEST:
            return None
        runs = np.split(clear, np.flatnonzero(np.diff(clear) > 2) + 1)
        end = [run for run in runs if run.size >= _SHORTEST or run is runs[0]][-1][-1] + 1
        tried = []
        for start in range(end - _SHORTEST + 1):
            if fit := self.fit(slice(start, end)):
                tried.append(fit)
                if fit.p_value > _ACCEPTABLE_P:
                    later = int(np.searchsorted(self.t, _MARGIN * self.t[start]))
                    return self.fit(slice(min(later, end - _SHORTEST), end)) or fit
        return max(tried, key=lambda fit: (fit.p_value, fit.t[0]), default=None)

    def fit(self, inside: slice) -> _Fit | None:
        values, t = self.values[:, inside], self.t[inside]
        if t.size < _SHORTEST or not np.ptp(values, axis=0).all():
            return None
        mean = values.mean(axis=0)
        samples = Samples(mean[None], (values - mean)[:, None], self.bootstrap)
        whitening = shrunk_noise(samples, hold_out=False).whitening
        if len(values) >= 10 * t.size and not self.bootstrap:
            with suppress(InputError):  # if singular, keep the shrunk one
                whitening = sample_noise(samples).whitening
        white = np.vstack([mean, values]) @ whitening.T

        def shape(energy: np.ndarray) -> np.ndarray:
            return np.exp(log_decay(energy[:, None], t, self.period, self.parity)) @ whitening.T

        def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return (x * y).sum(axis=1, keepdims=True)

        half = t.size // 2
        guess = solve_ratio(mean[0], mean[half], t[0], t[half], self.period, self.parity)
        energy = np.full(len(white), guess)
        with np.errstate(all="ignore"):
            # Gauss-Newton in the energy, with the weight solved for at each step.
            for _ in range(50):
                b = shape(energy)
                weight = dot(b, white) / dot(b, b)
                slope = weight * (shape(energy + 1e-6) - shape(energy - 1e-6)) / 2e-6
                slope -= b * dot(b, slope) / dot(b, b)
                residual = white - weight * b
                step = (dot(slope, residual) / dot(slope, slope))[:, 0]
                if not np.abs(step).max() > 1e-11:
                    break
                energy += np.clip(step, -energy / 2, energy / 2)
        if not (np.abs(step).max() < 1e-8 and energy.min() > 0):
            return None
        return _Fit(energy[1:], weight[1:, 0], float(np.square(residual[0]).sum()), t)
