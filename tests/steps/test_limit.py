"""The limit ε → 0 above threshold says what it assumes, and uses what the user knows."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from limit_study import WIDTHS, smeared
from scipy.special import expit
from support import assert_same, pulls, said

import spectralx as sx

S = sx.spectra
SMOOTH = S.continuum(0.2, cutoff=3)
CORR = sx.mock.ensemble(SMOOTH, range(41), noise=1e-4, seed=0)
AMP = CORR.hlt.smear([0.1, 0.6, 0.9], WIDTHS)
PEAK = S.resonance(0.6, 0.02, threshold=0.3)


def parts(H):
    return np.array([H.real, H.imag]).reshape(2, -1)


@pytest.mark.parametrize("kernel", ["lattice_cauchy", "cauchy", "gaussian", "sinh"])
def test_the_true_Delta_covers_peaks_of_either_sign(kernel):
    found = [
        pulls(amp.hlt.extrapolate(Delta=world.Delta), parts(H))
        for world, amp, _, H in smeared("peaks of either sign", kernel, range(8))
    ]
    assert np.nanmean(np.array(found) < 2) > 0.85


def test_a_large_Delta_gives_small_errors():
    narrow, wide = (AMP.hlt.extrapolate(Delta=x).isel(E=[1, 2]) for x in (0.03, 0.5))
    assert pulls(wide, parts(SMOOTH.amplitude(wide.E, 0))).max() < 2.5
    assert (wide.error < narrow.error / 3).all()
    assert not wide.flags.any()


def test_what_is_assumed_is_shown():
    guessed, stated = AMP.hlt.extrapolate(), AMP.hlt.extrapolate(Delta=AMP.E - 0.2)
    assert (guessed.flags[0] == sx.Flag.ASSUMED_SMOOTH).values.tolist() == [False, True, True]
    np.testing.assert_allclose(stated.Delta[0], [0.1, 0.4, 0.7])
    assert_same(stated.isel(E=0), guessed.isel(E=0))
    assert "Delta" in guessed.hlt.summary()
    for word, limit in (("assumed Δ", guessed), ("stated Δ = 0.4 to 0.7", stated)):
        assert word in str(limit.hlt.plot()[0].get_legend_handles_labels()[1])
    axes = AMP.hlt.plot_extrapolation(E=0.6, fits=[{"Delta": 0.3}])
    assert "auto: smooth, Δ = 0.3" in axes[0].get_legend_handles_labels()[1]
    plt.close("all")
    assert "must be positive" in said(AMP.hlt.extrapolate, Delta=-1)[1]


def test_a_Delta_that_the_data_contradict_is_flagged():
    corr = sx.mock.ensemble(PEAK + S.continuum(0.1, 0.1, cutoff=3), range(41), noise=1e-5, seed=0)
    amp = corr.hlt.smear(0.6, WIDTHS)
    assert (amp.hlt.extrapolate(Delta=0.5).flags & sx.Flag.POOR_FIT).all()
    assert not (amp.hlt.extrapolate(Delta=0.02).flags & sx.Flag.POOR_FIT).any()
    assert (
        AMP.hlt.extrapolate("polynomial", eps_max=0.2, Delta=0.05).flags[:, 1] & sx.Flag.POOR_FIT
    ).all()


def test_Delta_holds_after_add_and_derive():
    amp, truth = AMP.isel(E=[1, 2]), SMOOTH.amplitude([0.6, 0.9], 0)
    limit = amp.hlt.extrapolate(Delta=0.4)
    assert_same(amp.hlt.add(amp).hlt.extrapolate(Delta=0.4), limit, scale=2)
    assert_same(sx.derive(lambda H: 2 * H, amp).hlt.extrapolate(Delta=0.4), limit, scale=2)
    squared = sx.derive(lambda H: abs(H) ** 2, amp).hlt.extrapolate(Delta=0.4)
    assert pulls(squared, abs(truth.values[:, 0]) ** 2).max() < 2.5


@pytest.mark.parametrize("Delta", [None, 0.3])
def test_a_soft_step_is_as_precise_as_its_narrowest_width(Delta):
    amp = CORR.hlt.smear(
        0.7, [0.02, 0.03, 0.04, 0.08], kernel=lambda w, E, eps: expit((E - w) / eps)
    )
    limit = amp.hlt.extrapolate(Delta=Delta).sel(part="real")
    assert pulls(limit, SMOOTH.integral(lambda omega: omega < 0.7)) < 3
    assert limit.error < 1.5 * amp.error[0, 0, 0]


@pytest.mark.parametrize("kernel", ["sinh", lambda w, E, eps: 1 / (w - E - 2j * eps)])
def test_a_named_resonance_serves_any_kernel(kernel):
    corr = sx.mock.ensemble(PEAK, range(41), noise=1e-4, seed=0)
    rho = corr.hlt.density([0.59, 0.6], np.linspace(0.05, 0.2, 6), kernel=kernel)
    limit = rho.hlt.extrapolate(kernel=kernel, resonances=[(0.6, 0.02)])
    truth = 0.02 / np.pi / (np.array([0.01, 0]) ** 2 + 0.02**2)
    assert pulls(limit, truth).max() < 3
    assert (limit.error < 0.2 * truth).all()
    if callable(kernel):
        assert "Pass `kernel=`" in said(rho.hlt.extrapolate, resonances=[(0.6, 0.02)])[1]


def test_a_known_part_is_not_extrapolated(tmp_path):
    def density(a, seed):
        corr = sx.mock.ensemble(PEAK + SMOOTH, range(1, 41), noise=1e-4, a=a, seed=seed)
        return corr.hlt.density(0.6, np.linspace(0.1, 0.4, 6), known=PEAK)

    each = {str(a): density(a, seed) for seed, a in enumerate((0.15, 0.13, 0.11))}
    truth = 1 / np.pi / 0.02 + np.sqrt(8 / 9)  # per GeV
    rho = sx.continuum_limit(each, dimension=-1)
    rho.hlt.save(tmp_path / "a.nc")
    chains = {
        truth: sx.load(tmp_path / "a.nc", chunks={}),
        3 * truth: rho.hlt.add(rho, 2),
        truth**2: sx.derive(np.square, rho),
        truth * 0.1973269804 / 0.11: each["0.11"],
    }
    for expected, result in chains.items():
        limit = result.hlt.extrapolate(Delta=0.4)
        assert abs(limit.value - expected) < 3 * limit.error < 0.15 * expected


def test_the_o3_model_reaches_its_exact_density(shared):
    data, E = np.load(shared / "data/o3.npz")["current_1.5"], np.array([3.0, 4, 6])
    corr = sx.correlator(data, period=112, a=0.1973269804 * 0.09025)
    rho = corr.hlt.density(E, np.geomspace(0.4, 4, 10), threshold=2)
    theta = 2 * np.arccosh(E / 2)
    exact = (
        3
        * np.pi**3
        / 8
        / theta**2
        * (theta**2 + np.pi**2)
        / (theta**2 + 4 * np.pi**2)
        * np.tanh(theta / 2) ** 3
    )
    limit = rho.hlt.extrapolate(Delta=xr.DataArray(E - 2, dims="E"))
    assert pulls(limit, exact).max() < 2.5
    assert np.median(limit.error / exact) < 0.25
