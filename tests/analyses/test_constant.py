"""A term of C that does not depend on t, and data that only look as if they had one."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import said

import spectralx as sx
from spectralx.spectra import pole

SPECTRUM = pole(0.3, 0.5) + pole(0.7, 0.5)
PLAIN = sx.mock.ensemble(SPECTRUM, range(48), 150, noise=1e-3, period=48, seed=0)
SHIFTED = PLAIN + 0.01


def energy_of(fit):
    return fit["energy"].mean("jackknife").values, fit["energy_error"].values


@settings(max_examples=5)
@given(st.floats(-10, 10))
def test_no_constant_reaches_the_density(constant):
    rho = (PLAIN + constant).hlt.density([0.3, 0.7], 0.2, constant=True)
    truth = SPECTRUM.amplitude([0.3, 0.7], 0.2, kernel="gaussian").imag / np.pi
    assert (abs(rho["value"] - truth) < 3 * rho["error"]).all()
    assert (rho["error"] < 0.05 * truth).all()
    assert not rho["flags"].any()


@pytest.mark.parametrize("basis", [{}, {"basis": "thermal"}])
def test_a_constant_without_a_gap_has_no_bounds(basis):
    with pytest.raises(sx.InputError, match="passes for the constant"):
        SHIFTED.hlt.bounds(0.3, 0.2, threshold=0, constant=True, **basis)


def test_bounds_and_several_ensembles_leave_it_out_too():
    bounds = SHIFTED.hlt.bounds(0.3, 0.2, constant=True).sel(part="imag")
    truth = SPECTRUM.amplitude(0.3, 0.2).imag.item()
    assert 0.9 * truth < bounds["lower"] < truth < bounds["upper"] < 1.1 * truth
    each = {
        str(a): sx.mock.ensemble(pole(1.0), range(32), 80, a=a, period=32, seed=i) + a
        for i, a in enumerate((0.06, 0.08, 0.1))
    }
    total = sx.ensembles(each, dimension=0).hlt.integral(lambda w: np.exp(-w), constant=True)
    assert abs(total["value"] - np.exp(-1)) < 3 * total["error"] < 0.1


@pytest.mark.parametrize(
    "analysis",
    [
        lambda hlt: hlt.smear(0.5, 0.2),
        lambda hlt: hlt.standard(0.0),
        lambda hlt: hlt.ground_state("plateau"),
    ],
)
def test_the_other_analyses_name_it_as_a_cause(analysis):
    result, warning = said(analysis, SHIFTED.hlt)
    assert "constant" in warning
    assert (result["flags"] & sx.Flag.ANSATZ_MISMATCH).all()


@pytest.mark.parametrize("scatter", [0, 0.3])
def test_states_find_a_constant_that_fluctuates_or_not(scatter):
    constant = xr.DataArray(np.random.default_rng(0).normal(1, scatter, 150), dims="config")
    fit, _ = said((PLAIN + constant).hlt.ground_state)
    energy, error = energy_of(fit)
    assert fit["has_constant"]
    assert abs(energy - 0.3) < 3 * error < 0.02
    assert not PLAIN.hlt.ground_state()["has_constant"]


def test_a_light_state_is_never_taken_for_a_constant_in_silence():
    spectrum = pole(0.04, 0.05) + pole(0.45) + pole(1.0)
    options = {"noise": 2e-3, "growth": 0.05, "period": 32}
    for seed in range(2):
        corr = sx.mock.ensemble(spectrum, range(32), 200, seed=seed, **options)
        fit, warning = said(corr.hlt.ground_state)
        assert energy_of(fit)[0] < 0.1 or "constant=False" in warning


def test_real_two_pions_lie_above_two_free_ones(shared):
    corr = sx.correlator(np.load(shared / "data/two_pions.npy"), period=48).hlt.jackknife(20)
    energy, error = energy_of(corr.hlt.ground_state(constant=True))
    assert abs(energy - 0.2985) < 2 * error < 0.007


def test_a_channel_without_signal_is_nan_and_rounding_is_no_imaginary_part():
    noise = PLAIN.copy(data=np.random.default_rng(0).normal(0, 1e-6, PLAIN.shape))
    with pytest.warns(sx.SpectralWarning, match="NaN"):
        fit = xr.concat([PLAIN * (1 + 1e-17j), noise], "channel").hlt.ground_state()
    assert energy_of(fit)[0] == pytest.approx([0.3, np.nan], abs=0.005, nan_ok=True)
    assert fit["flags"].values.tolist() == [0, sx.Flag.UNRESOLVED]
    assert fit.hlt.smear(0.5, 0.2)["value"].isel(channel=1).isnull().all()


def test_an_open_boundary_is_named_and_not_the_threshold():
    t = np.arange(40)
    mean = np.sinh(0.15 * (40 - t)) / np.sinh(6) + np.exp(-0.6 * t)
    corr = sx.correlator(mean * np.random.default_rng(0).normal(1, 0.01, (100, 40)))
    _, warning = said(corr.hlt.density, 0.3, 0.2, threshold=0.15)
    assert "boundary" in warning
    assert "lower `threshold`" not in warning


def test_a_fermion_s_thermal_correlator_is_told_that_it_is_not_supported():
    t = np.arange(17)
    mean = sum(A * np.exp(-w * t) / (1 + np.exp(-16 * w)) for w, A in ((0.5, 1), (-0.3, 0.4)))
    corr = sx.correlator(mean * np.random.default_rng(0).normal(1, 0.01, (100, 17)))
    assert "fermion" in said(corr.hlt.density, 0.5, 0.3, threshold=0.1)[1]
    periodic = sx.correlator(corr, period=16)
    assert "fermion" in said(periodic.hlt.density, 0.5, 0.3, threshold=0, basis="thermal")[1]
