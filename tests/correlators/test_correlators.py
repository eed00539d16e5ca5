import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import GEV, channels, synthetic

import spectralx as sx


@given(st.integers(1, 7), st.integers(2, 9))
def test_jackknife_leaves_out_one_bin(bin_size, bins):
    x = np.random.default_rng(0).random((bin_size * bins, 3))
    expected = [
        np.delete(x, np.s_[i * bin_size : (i + 1) * bin_size], 0).mean(0) for i in range(bins)
    ]
    corr = sx.correlator(x)
    np.testing.assert_allclose(corr.hlt.jackknife(bin_size), expected)
    np.testing.assert_allclose(corr.hlt.jackknife().hlt.jackknife(bin_size), expected)


def test_binning_loses_no_configuration():
    corr = synthetic(n=23)
    np.testing.assert_allclose(corr.hlt.jackknife(5).mean("jackknife"), corr.mean("config"))


def test_bootstrap_is_seeded_and_has_the_error_of_the_mean():
    corr = channels()
    samples = corr.hlt.bootstrap(2000, seed=3)
    assert samples.identical(corr.hlt.bootstrap(2000, seed=3))
    assert not samples.equals(corr.hlt.bootstrap(2000, seed=4))
    np.testing.assert_allclose(samples.mean("bootstrap"), corr.mean("config"))
    np.testing.assert_allclose(
        samples.std("bootstrap"), corr.std("config") / np.sqrt(120), rtol=0.07
    )


@given(st.integers(4, 11), st.sampled_from([1, -1]))
def test_folding_averages_mirror_images_once(period, parity):
    x = np.random.default_rng(0).standard_normal((5, period))
    folded = sx.correlator(x, period=period, parity=parity).hlt.fold()
    t = np.arange(1, period // 2 + 1)
    np.testing.assert_allclose(folded[:, 1:], (x[:, t] + parity * x[:, period - t]) / 2)
    np.testing.assert_array_equal(folded[:, 0], x[:, 0])
    np.testing.assert_allclose(folded.hlt.fold(), folded)


def test_lattice_facts_survive_arithmetic():
    corr = sx.correlator(np.ones((5, 8)), period=8, parity=-1, a=0.08, L=32)
    assert [(2 * corr + corr)[name].item() for name in ("period", "parity", "a", "L")] == [
        8,
        -1,
        0.08,
        32,
    ]


def test_mismatched_labels_are_refused():
    with pytest.raises(sx.InputError, match="do not fit together"):
        sx.correlator(np.ones((5, 8)), t=range(7))


@pytest.mark.parametrize(("period", "parity"), [(None, 1), (32, 1), (32, -1)])
def test_one_state_gives_its_energy_and_weight(period, parity):
    options = {"period": period, "parity": parity, "a": 0.08, "noise": 1e-7, "seed": 1}
    corr = sx.mock.ensemble(sx.mock.pole(0.2 * GEV, -1.5), range(32), 60, **options)
    np.testing.assert_allclose(corr.hlt.effective_mass().sel(t=slice(1, 14)), 0.2 * GEV, rtol=1e-4)
    fit = corr.hlt.ground_state()
    assert abs(fit.energy.mean() - 0.2 * GEV) < 4 * fit.energy_error < 1e-6
    assert abs(fit.weight.mean() + 1.5) < 4 * fit.weight_error < 1e-5


@pytest.mark.slow
def test_ground_state_errors_cover_the_truth_despite_excited_states():
    corr = xr.concat([synthetic(seed, t=range(40)) for seed in range(40)], "trial")
    fit = corr.hlt.ground_state()
    pull = (fit.energy.mean("jackknife") - 0.4) / fit.energy_error
    assert 0.6 < np.sqrt((pull**2).mean()) < 1.4


def test_a_bad_window_is_reported():
    with pytest.warns(sx.SpectralWarning, match="One state does not describe"):
        synthetic().hlt.ground_state((1, 20))
    with pytest.raises(sx.InputError, match="No ground state"):
        synthetic().hlt.ground_state((3, 4))


def test_three_point_function_gives_back_the_renormalised_correlator():
    decay = sx.mock.radiative_decay()
    charge = xr.DataArray([2 / 3, -1 / 3], coords={"channel": ["charm", "strange"]})
    bare = decay.three_point.hlt.average_momenta(-1)
    corr = bare.hlt.amputate(decay.two_point, 22, renormalisation=0.7428 * 0.70638, charge=charge)
    assert (corr.t.values[[0, -1]].tolist(), "period" in corr.coords) == ([0, 42], False)
    for (k, channel), spectrum in decay.spectra.items():
        samples = corr.sel(k=k, channel=channel)
        miss = samples.mean("jackknife") - spectrum.correlator(corr.t, a=0.07957)
        assert (abs(miss) < 4 * np.sqrt(299) * samples.std("jackknife")).all()
    np.testing.assert_allclose(corr.hlt.with_threshold(1.019).threshold ** 2, 1.019**2 + corr.k**2)


def test_amputation_follows_the_papers_formula_sample_by_sample():
    rng = np.random.default_rng(0)
    Z, M = 0.3 + 0.01 * rng.random((20, 1)), 0.8 + 0.01 * rng.random((20, 1))
    t = np.arange(32)
    wanted = np.exp(-0.5 * abs(t - 6))
    three = sx.correlator(Z / (2 * M) * np.exp(-6 * M) * wanted, ("jackknife", "t"), period=32)
    meson = xr.Dataset(
        {"energy": ("jackknife", M[:, 0]), "weight": ("jackknife", (Z**2 / (2 * M))[:, 0])}
    )
    np.testing.assert_allclose(three.hlt.amputate(meson, 6), np.tile(wanted[6:17], (20, 1)))
    assert three.hlt.amputate(meson, 6, ordering="first").t.values.tolist() == [
        -5,
        -4,
        -3,
        -2,
        -1,
        0,
    ]
    with pytest.raises(sx.InputError, match="samples do not match"):
        three[:10].hlt.amputate(meson, 6)


def test_momenta_are_averaged_with_each_channels_sign():
    corr = xr.concat([channels(), 3 * channels()], "k").assign_coords(k=[-0.2, 0.2])
    found = corr.hlt.average_momenta(xr.DataArray([1, -1], dims="channel"))
    np.testing.assert_allclose(found.sel(k=0.2), channels() * xr.DataArray([2, 1], dims="channel"))
    with pytest.raises(sx.InputError, match="partner"):
        corr.isel(k=[1]).hlt.average_momenta(1)
