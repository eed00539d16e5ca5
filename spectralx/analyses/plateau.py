"""C(t) as a single state: its effective mass, and a correlated fit on one window."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from spectralx.correlators.energies import log_decay, ratio_energies, solve_ratio
from spectralx.correlators.gate import screened
from spectralx.correlators.series import Admitted, Series
from spectralx.errors import InputError
from spectralx.flags import Flag
from spectralx.solver.covariance import Samples, sample_noise, shrunk_noise, variance_factor
from spectralx.solver.states.windows import NoState

PLATEAU = "plateau"  # as a `t_range`: search for the window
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


def one_state(
    search: bool, series: list[Series], admitted: list[Admitted]
) -> tuple[dict[str, Any], dict[Flag, Any]]:
    (only_series,), samples = series, admitted[0].samples
    scaled = samples.normalised()
    values = scaled.mean[0] + scaled.deviations[:, 0]
    data = _Data(
        values,
        only_series.t,
        only_series.period or 0,
        only_series.parity,
        samples.bootstrap,
        samples.known,
    )
    fit = data.best_fit() if search else data.fit(slice(None))
    if fit is None:
        raise NoState(
            f"No ground state can be fitted: it needs {_SHORTEST} or more noisy time slices on "
            "which the signal decays. Choose another `t_range`."
        )
    variables = {
        "energy": fit.energy[:, None],
        "weight": fit.weight[:, None] * samples.scale.max(),
        "flags": np.zeros(1, int),
        "chi2": fit.chi2,
        "dof": fit.t.size - 2,
        "t_first": fit.t[0],
        "t_last": fit.t[-1],
    }
    poor = fit.p_value < _POOR_P and (
        f"One state does not describe the data: χ²/dof = {fit.chi2:.1f}/{fit.t.size - 2}. Average "
        f"over windows and numbers of states, with "
        f"states(1, t_range=({only_series.t[0]}, {only_series.t[-1]}))."
    )
    return variables, {Flag.POOR_FIT: poor}


@dataclass(frozen=True)
class _Data:
    values: np.ndarray  # (sample, t)
    t: np.ndarray
    period: int
    parity: int
    bootstrap: bool
    known: bool

    def best_fit(self) -> _Fit | None:
        """Fit from safely past the first start with an acceptable χ² to the end of the signal."""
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
        mean = values.mean(axis=0)
        deviations = (values - mean) * (np.ptp(values, axis=0) > 0)
        samples = Samples(mean[None], deviations[:, None], self.bootstrap, known=self.known)
        if t.size < _SHORTEST or samples.lost.any() or not (samples.error + samples.floor).all():
            return None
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


def effective_mass(corr: xr.DataArray) -> xr.DataArray:
    return screened(corr, ratio_energies(corr), ~Flag.FEW_SAMPLES)
