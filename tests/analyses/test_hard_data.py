"""Sound data of an awkward kind are analysed, and unsound data are named with a true remedy."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import channels, exact, pulls, said, synthetic

import spectralx as sx

M = sx.mock


def distance(fit, truth):
    return (abs(fit.energy.mean("jackknife") - truth) / fit.energy_error).item()


def advised_range(text):
    return tuple(map(int, re.findall(r"t_range=\((\d+), (\d+)\)", text)[-1]))


LIGHT = synthetic(t=range(33), noise=3e-4)


def shifted_by(m):
    corr = LIGHT * np.exp(-m * LIGHT.t)
    grid = {"E": m + np.array([0.4, 0.8]), "eps": 0.2, "threshold": m + 0.4, "E_th": m + 0.36}
    return corr.hlt.density(**grid), corr.hlt.bounds(**grid, density=True), corr.hlt.states(2)


UNSHIFTED = shifted_by(0)


@settings(max_examples=8)
@given(st.floats(0, 4))
def test_a_shift_of_every_energy_changes_no_density_bound_or_gap(m):
    (rho, bounds, fit), (rho_0, bounds_0, fit_0) = shifted_by(m), UNSHIFTED
    assert (abs(rho.value - rho_0.value) < 0.02 * rho_0.error).all()
    np.testing.assert_allclose(rho.error, rho_0.error, rtol=0.02)
    for side in ("lower", "upper"):
        assert (abs(bounds[side] - bounds_0[side]) < 0.01 * (bounds_0.upper - bounds_0.lower)).all()
    assert (abs((fit.energy - m - fit_0.energy).mean("jackknife")) < 0.1 * fit_0.energy_error).all()
    np.testing.assert_allclose(fit.energy_error, fit_0.energy_error, rtol=0.1)


@pytest.mark.parametrize(("mass", "last"), [(4.0, 16), (4.0, 64), (1.2, 128)])
def test_heavy_states_on_long_lattices(mass, last):
    corr = M.ensemble(M.pole(mass) + M.pole(mass + 0.5), range(last + 1), growth=0.02, seed=0)
    truth = (1 + np.exp(-3.125)) / np.sqrt(2 * np.pi) / 0.2
    bounds = corr.hlt.bounds(mass, 0.2, density=True)
    assert 0.9 * truth < bounds.lower.item() < truth < bounds.upper.item() < 1.1 * truth
    assert pulls(corr.hlt.density(mass, 0.2), truth).item() < 3


def test_bounds_from_t_equal_zero():
    bounds = LIGHT.hlt.bounds(0.4, 0.2, density=True, t_range=(0, 24), E_max=4)
    assert bounds.lower.item() < exact(0.4, 0.2, "gaussian")[1].item() / np.pi < bounds.upper.item()


@pytest.mark.parametrize("t", [range(0, 40, 2), range(1, 40, 3), [*range(9), *range(9, 40, 2)]])
def test_gaps_in_t_are_no_oscillation(t):
    fit = synthetic(t=t, noise=1e-4).hlt.ground_state()
    assert not fit.oscillating_states
    assert distance(fit, 0.4) < 3


def test_an_oscillation_shows_through_odd_gaps():
    corr = synthetic(t=range(1, 60, 3), noise=1e-4)
    assert (
        (corr + 0.5 * (-1) ** corr.t * np.exp(-0.5 * corr.t)).hlt.ground_state().oscillating_states
    )


def test_weights_of_alternating_sign_do_not_follow_the_noise(shared):
    spin = sx.correlator(np.load(shared / "data/o3.npz")["spin_1.55"], period=144)
    fit = spin.hlt.ground_state()
    assert fit.energy_error < 4e-4
    assert distance(fit, 0.0696) < 1


def test_short_lived_oscillating_states_are_named_and_the_remedy_works():
    spectrum = M.pole(0.58) + M.pole(1.1, 4) + M.pole(1.9, 20)
    plain = M.ensemble(spectrum, range(48), period=48, noise=3e-3, growth=0.25, seed=1)
    partners = (M.pole(1.2, 2) + M.pole(2.0, 15)).correlator(plain.t, period=48)
    corr = plain - (-1) ** plain.t * partners
    assert 'basis="staggered"' in said(corr.hlt.density, 0.6, 0.3, threshold=0.2)[1]
    truth = spectrum.amplitude(0.6, 0.3, kernel="gaussian").imag.item() / np.pi
    assert pulls(corr.hlt.density(0.6, 0.3, threshold=0.2, basis="staggered"), truth) < 3


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_every_remedy_for_a_baryon_ends_in_its_mass(seed):
    forward = M.ensemble(M.pole(0.4) + M.pole(0.9, 3), range(48), 200, seed=seed).values
    backward = M.ensemble(M.pole(0.6, 0.4), range(48, 0, -1), 200, seed=seed + 1).values[:, ::-1]
    text = said(sx.correlator(forward - backward, period=48).hlt.ground_state)[1]
    corr, t_range = sx.correlator(forward - backward), advised_range(text)
    assert "states(1" in text
    assert distance(corr.hlt.states(1, t_range=t_range), 0.4) < 3
    rho = corr.hlt.density(0.4, 0.1, threshold=0.4, t_range=t_range)
    assert pulls(rho, 1 / np.sqrt(2 * np.pi) / 0.1) < 3
    for detour in (t_range, None):
        text = said(corr.hlt.ground_state, detour)[1]
        assert distance(corr.hlt.states(1, t_range=advised_range(text)), 0.4) < 3


def noisy_rho(seed, n=600, phase=0):
    """A ρ meson whose noise decays with the pion's mass."""
    t, rng = np.arange(96), np.random.default_rng(seed)
    root = np.linalg.cholesky(np.exp(-abs(t[:, None] - t) / 10))
    pion, rho, excited = (np.exp(-E * t) + np.exp(-E * (96 - t)) for E in (0.07, 0.17, 0.6))
    floor = (rng.normal(size=(n, 96)) + phase * rng.normal(size=(n, 96))) @ root.T
    return sx.correlator(rho + 2 * excited + 0.04 * pion * floor, period=96)


@pytest.mark.parametrize("phase", [0, 1j])
def test_a_modulus_is_named_and_the_remedy_works(phase):
    corr = abs(noisy_rho(0, phase=phase))
    fit, text = said(corr.hlt.ground_state)
    assert fit.flags & sx.Flag.MODULUS
    advice = text[text.index("modulus") :]
    t_range = tuple(map(int, re.search(r"t_range=\((\d+), (\d+)\)", advice).groups()))
    assert distance(corr.hlt.states(1, t_range=t_range), 0.17) < 3
    assert "modulus" in said(corr.hlt.jackknife, 5)[1]
    assert "modulus" in said((-corr).hlt.jackknife().hlt.standard, 0.0, threshold=0.17)[1]


@pytest.mark.parametrize("width", [0.3, 1.0, 1.8])
def test_a_log_normal_pion_is_no_modulus(width):
    t, rng = np.arange(48), np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-abs(t[:, None] - t) / 10))
    for n in (30, 100, 1000):
        data = np.exp(-0.1 * t + width * t / 48 * (rng.normal(size=(n, 48)) @ root.T))
        assert "modulus" not in said(sx.correlator(data).hlt.effective_mass)[1]


@pytest.mark.parametrize(
    "rows", [np.r_[:120, 40:120], np.r_[:50, 7, 50:120], np.r_[:120, 0:120:3][::-1]]
)
def test_repeated_measurements_are_named_and_the_remedy_removes_them(rows):
    corr = synthetic().isel(config=rows)
    amp, text = said(corr.hlt.smear, 0.2, 0.1)
    assert (amp.flags & sx.Flag.REPEATED).all()
    assert "bit for bit" in said(corr.hlt.jackknife, 2)[1]
    mended = eval(re.search(r"corr\.\w*isel\(.*\)", text)[0])
    assert mended.sizes["config"] == 120
    assert pulls(mended.hlt.smear(0.2, 0.1), exact(0.2, 0.1)).max() < 3


def test_rejected_updates_may_stay_and_coarse_numbers_may_coincide():
    chain = synthetic(n=400).isel(config=np.sort(np.random.default_rng(0).integers(400, size=500)))
    assert "rejected" in said(chain.hlt.standard, 0.1)[1]
    assert not said(lambda: chain.hlt.jackknife("auto").hlt.standard(0.1))[1]
    assert "bit for bit" not in said(synthetic(t=range(3)).round(1).hlt.effective_mass)[1]


def test_an_excited_state_is_a_model_unless_channels_test_it():
    assert LIGHT.hlt.states(2).flags.values.tolist() == [0, sx.Flag.MODEL_DEPENDENT]
    alike = channels(t=range(33), noise=1e-4)
    assert alike.hlt.states(2, shared="channel").flags[1] == sx.Flag.MODEL_DEPENDENT
    unlike = alike + xr.DataArray([0, 2], dims="channel") * np.exp(-0.75 * alike.t)
    assert not unlike.hlt.states(2, shared="channel").flags.any()


def test_lazy_states_equal_eager_ones(tmp_path):
    corr = xr.concat([channels(n=40), channels(n=40) * 2], "k").transpose("channel", ...)
    lazy = corr.chunk(k=1).hlt.states(1, shared="channel")
    assert lazy.energy.chunks
    assert lazy.hlt.density(0.4, 0.1).value.chunks
    lazy.hlt.save(tmp_path / "a.nc")
    xr.testing.assert_allclose(sx.load(tmp_path / "a.nc"), corr.hlt.states(1, shared="channel"))


def test_states_export_to_pyerrors():
    pytest.importorskip("pyerrors")
    fit = UNSHIFTED[2]
    energy = fit.hlt.to_pyerrors("A").sel(parameter="energy", state=0).item()
    energy.gamma_method(S=0)
    assert energy.dvalue == pytest.approx(fit.energy_error[0].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "analysis"),
    [
        ("state", lambda c: c.hlt.states(1)),
        ("fit", lambda c: c.hlt.ground_state()),
        ("sign", lambda c: c.hlt.bounds(0.4, 0.2)),
        ("value", lambda c: c.hlt.standard(0.1)),
        ("chi2", lambda c: c.hlt.smear(0.1, [0.05, 0.1]).hlt.extrapolate()),
    ],
)
def test_a_name_that_the_result_needs_is_refused(name, analysis):
    for corr in (channels().rename(channel=name), synthetic().assign_coords({name: 1})):
        with pytest.raises(sx.InputError, match=f"needs the name '{name}'"):
            analysis(corr)
