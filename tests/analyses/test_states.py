"""Energies and weights, averaged over fits."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from families import FAMILIES, as_correlator
from support import ENERGIES, GEV, WEIGHTS, channels, exact, pulls, said, synthetic

import spectralx as sx

CORR = synthetic(t=range(33), noise=1e-4)
FIT = CORR.hlt.states(2)


def distance(fit, name, truth):
    dim = "bootstrap" if "bootstrap" in fit.dims else "jackknife"
    return abs(fit[name].mean(dim) - truth) / fit[f"{name}_error"]


def test_two_states_are_found_with_their_weights():
    assert distance(FIT, "energy", ENERGIES[:2]).max() < 3
    assert distance(FIT, "weight", WEIGHTS[:2]).max() < 3
    assert (FIT.energy_error < [5e-4, 0.03]).all()
    np.testing.assert_allclose(FIT.energy.std("jackknife") * np.sqrt(119), FIT.energy_error)


@pytest.mark.slow
def test_errors_cover_where_one_window_does_not():
    each = [as_correlator(FAMILIES["faint"](seed, 100)) for seed in range(20)]
    found = [distance(c.hlt.ground_state(), "energy", c.threshold) for c in each]
    assert np.mean(np.array(found) < 2) >= 0.85


@pytest.mark.parametrize("change", [lambda c: -1e-295 * c, lambda c: 1e170 * c.chunk(t=5)])
def test_the_units_of_C_do_not_matter(change):
    found, factor = change(CORR).hlt.states(2), (change(CORR) / CORR)[0, 0].values
    np.testing.assert_allclose(found.energy_error, FIT.energy_error, rtol=1e-2)
    np.testing.assert_allclose(found.weight_error / abs(factor), FIT.weight_error, rtol=1e-2)
    assert distance(found, "weight", factor * WEIGHTS[:2]).max() < 3


def test_bootstrap_samples_in_gev():
    corr = sx.correlator(CORR, a=0.08).hlt.bootstrap(300)
    fit = corr.hlt.ground_state()
    assert distance(fit, "energy", 0.4 * GEV) < 3
    assert fit.energy_error / GEV == pytest.approx(FIT.energy_error[0].item(), rel=0.5)


def test_channels_share_their_energies_with_fewer_configurations_than_data():
    corr = channels("abcd", n=30)
    fit = corr.hlt.states(2, shared="channel")
    assert fit.energy.dims == ("jackknife", "state")
    assert distance(fit, "energy", ENERGIES[:2]).max() < 3
    assert distance(fit.isel(state=0), "weight", np.arange(1, 5)).max() < 3
    assert fit.energy_error[0] < 0.8 * corr.hlt.ground_state().energy_error.mean()


def test_a_repeated_channel_adds_no_information():
    twice = xr.concat([CORR, 2 * CORR], "channel").hlt.states(2, shared="channel")
    np.testing.assert_allclose(twice.energy_error, FIT.energy_error, rtol=0.3)


def test_a_state_that_is_not_there_is_not_invented():
    corr = sx.mock.ensemble(sx.mock.pole(0.4), range(25), seed=0)
    fit, text = said(corr.hlt.states, 2)
    assert "determine 1 of the 2" in text
    assert fit.flags.values.tolist() == [0, sx.Flag.UNRESOLVED]
    assert fit.energy.isel(state=1).isnull().all()
    assert fit.hlt.density(0.4, 0.1).value.item() == pytest.approx(3.989, rel=0.01)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda c: c + 1e-4 * c.isel(t=0) / 3.8,
        lambda c: c * (1 + np.exp(1.5 * (abs(abs(c.t - 24) - 24) - 24))),
        lambda c: c.round(5),
    ],
    ids=["constant", "contamination", "rounding"],
)
def test_a_bad_tail_is_survived_or_named(spoil):
    corr = spoil(synthetic(t=range(48), period=48, growth=0))
    fit, text = said(corr.hlt.ground_state)
    assert distance(fit, "energy", 0.4) < 3
    assert "last slices" in text or fit.has_constant or fit.energy_error < 1e-3


def test_the_spread_between_fits_reaches_the_models_and_amputate():
    model = sx.models.vector_meson_dominance(FIT, 0.4, 100.0, kernel="cauchy").sel(part="imag")
    assert 100 * model.error.item() == pytest.approx(FIT.weight_error[0].item(), rel=1e-3)
    ones = sx.correlator(np.ones((120, 20)), ("jackknife", "t"), period=40)
    overlap = np.sqrt(FIT.weight / 2 / FIT.energy) * np.exp(-5 * FIT.energy)
    np.testing.assert_allclose(ones.hlt.amputate(FIT, 5)[:, 0], 1 / overlap[:, 0])


def test_smeared_states_are_the_closed_form():
    truth = exact([0.3, 0.7], 0.1, "gaussian", ENERGIES[:2], WEIGHTS[:2])
    assert pulls(FIT.hlt.smear([0.3, 0.7], 0.1, kernel="gaussian"), truth).max() < 3
    assert pulls(FIT.hlt.density([0.3, 0.7], 0.1), truth[1] / np.pi).max() < 3


def test_the_result_prints_saves_and_plots(tmp_path):
    FIT.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert loaded.identical(FIT)
    assert re.search(r"0\.(399|400)\d\d\(\d\d\)", loaded.hlt.summary())
    loaded.hlt.to_csv(tmp_path / "a.csv")
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3
    assert "state = 1: 0.7" in loaded.hlt.plot()[1].get_title(loc="left")
    plt.close("all")


def test_states_export_to_gvar():
    pytest.importorskip("gvar")
    energy = FIT.hlt.to_gvar().sel(parameter="energy", state=0).item()
    assert (energy.mean, energy.sdev) == pytest.approx(
        (FIT.energy[:, 0].mean().item(), FIT.energy_error[0].item())
    )


def test_a_window_gives_the_one_state_fit():
    searched = CORR.hlt.ground_state("plateau")
    window = int(searched.t_first), int(searched.t_last)
    np.testing.assert_allclose(CORR.hlt.ground_state(window).energy, searched.energy)


NOISE = sx.correlator(np.random.default_rng(0).standard_normal((50, 20)))


@pytest.mark.parametrize(
    ("corr", "options", "message"),
    [
        (NOISE, {}, "slices with a signal"),
        (NOISE + 100, {}, "does not decay"),
        ((NOISE + 100) * np.exp(0.2 * NOISE.t), {}, "does not decay"),
        (0 * NOISE + 1, {}, "zero variance"),
        (CORR[:, :3], {}, "3 or more"),
        (4e307 * CORR, {}, "too large for float64"),
        (1j * CORR, {}, "real correlator"),
        (CORR, {"shared": "channel"}, "may name any of"),
        (CORR, {"n": 50}, "Lower `n`"),
    ],
)
def test_bad_input(corr, options, message):
    with pytest.raises(sx.InputError, match=message):
        corr.hlt.states(**{"n": 1} | options)


def test_published_energies(etas, shared):
    assert distance(etas.hlt.ground_state(), "energy", 0.41620) < 1
    matrix = sx.read(shared / "data/etab.h5", channel="1s0.*", t_start=1)
    assert distance(matrix.hlt.states(2, shared="channel"), "energy", [0.25616, 0.787]).max() < 2
