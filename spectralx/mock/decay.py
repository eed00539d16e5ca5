"""A synthetic ensemble with the parameters of the paper's."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.correlators.model import correlator
from spectralx.interfaces.units import per_user_unit
from spectralx.mock.ensembles import ensemble
from spectralx.spectra import Spectrum, continuum, pole, resonance

_A, _L, _PERIOD, _CONFIGS, _T_W = 0.07957, 64, 128, 300, 22
_M_DS, _M_DS_STAR, _M_PHI, _M_PHI_PRIME, _M_J_PSI = 1.990, 2.112, 1.019, 1.680, 3.097
_Z_A_Z_V = 0.7428 * 0.70638
_CHARGES = {"strange": -1 / 3, "charm": 2 / 3}
_MESON_WEIGHT = 0.03


class RadiativeDecay(NamedTuple):
    three_point: xr.DataArray
    two_point: xr.DataArray
    spectra: dict[tuple[float, str], Spectrum]

    def first_ordering(self, k: float) -> Spectrum:
        """The spectrum of the renormalised C(-t), summed over both channels."""
        return sum((_first_ordering(k, channel) for channel in _CHARGES), Spectrum())


def radiative_decay(seed: int = 0, t_W: int = _T_W) -> RadiativeDecay:
    """Synthetic correlators of D_s → ℓνγ*, and the truth behind them.

    There are 300 configurations, with the paper's lattice, momenta and masses. The weights are
    invented. One `seed` is one set of configurations, whatever the slice `t_W` of the weak current.

    Returns:
        A named tuple. `three_point` is bare, over (config, t, k, channel), with ±k in GeV, the
        channels `strange` and `charm`. `two_point` is the D_s meson's.
        `spectra[k, channel]`, for k > 0, is the spectrum of the renormalised second
        time ordering.
    """
    rng, unit = np.random.default_rng(seed), per_user_unit(_A)
    t = np.arange(_PERIOD)
    meson = pole(_M_DS, _MESON_WEIGHT) + pole(2.7, 0.02)
    two_point = ensemble(
        meson,
        t,
        _CONFIGS,
        noise=1e-3,
        growth=0.01,
        period=_PERIOD,
        a=_A,
        L=_L,
        seed=int(rng.integers(2**31)),
    ).drop_vars("threshold")
    # The same gauge fields shake the meson in both functions.
    shaken = two_point.values[:, [t_W]] / meson.correlator(t_W, period=_PERIOD, a=_A)
    overlap = np.sqrt(_MESON_WEIGHT / (2 * _M_DS * unit)) * np.exp(-_M_DS * unit * t_W)

    def measured(spectrum: Spectrum, slices: int) -> np.ndarray:
        noise: dict[str, Any] = {"noise": 2e-3, "growth": 0.08, "correlation_length": 8.0}
        its_seed = int(rng.integers(2**31)) ^ t_W ^ _T_W  # each t_W has noise of its own
        return ensemble(spectrum, range(slices), _CONFIGS, a=_A, seed=its_seed, **noise).values

    momenta = np.round(_M_DS * np.array([0.1, 0.25, 0.35]), 6)
    spectra, signed = {}, np.r_[-momenta[::-1], momenta]
    data = np.empty((_CONFIGS, _PERIOD, signed.size, len(_CHARGES)))
    for i, j in np.ndindex(data.shape[2:]):
        k, channel = abs(float(signed[i])), list(_CHARGES)[j]
        spectra[k, channel] = after = _second_ordering(k, channel)
        before = _first_ordering(k, channel)
        both = np.hstack([measured(before, t_W + 1)[:, :0:-1], measured(after, _PERIOD - t_W)])
        data[:, :, i, j] = (
            np.sign(signed[i]) * both * shaken * overlap / (_Z_A_Z_V * _CHARGES[channel])
        )
    coords = {"k": ("k", signed, {"units": "GeV"}), "channel": list(_CHARGES)}
    dims = ("config", "t", "k", "channel")
    three_point = correlator(data, dims, coords=coords, period=_PERIOD, a=_A, L=_L)
    return RadiativeDecay(three_point.assign_attrs(source="synthetic"), two_point, spectra)


def _first_ordering(k: float, channel: str) -> Spectrum:
    """One state, with the weight that joins the two orderings at t = 0."""
    weight = _second_ordering(k, channel).correlator(0, a=_A)[0]
    return pole(np.hypot(_M_DS_STAR, k) - _M_DS, weight)


def _second_ordering(k: float, channel: str) -> Spectrum:
    """Build the spectrum at t > 0, with weights ∝ k: the vector form factor's tensor is odd."""
    weight = 0.01 * k
    if channel == "charm":
        return pole(np.hypot(_M_J_PSI, k), -0.8 * weight)
    onset = np.hypot(1.25, k)
    return (
        pole(np.hypot(_M_PHI, k), weight)
        + resonance(np.hypot(_M_PHI_PRIME, k), 0.075, 0.6 * weight, threshold=onset)
        + continuum(onset, 0.3 * weight, cutoff=4.0)
    )
