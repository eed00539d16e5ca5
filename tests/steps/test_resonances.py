"""The Breit-Wigner limit: its background, its weight, and a mass or a width with an error."""

import numpy as np
import pytest
from support import pulls

import spectralx as sx

S, E, EPS = sx.spectra, np.array([0.44, 0.47]), np.linspace(0.02, 0.1, 5)
SPECTRUM = S.pole(0.5, 2) + S.continuum(0.7, 3, cutoff=3)
MODEL = {"method": "breit_wigner", "M": 0.5, "Gamma": 0}


@pytest.fixture(scope="module")
def corr():
    return sx.mock.ensemble(SPECTRUM, range(43), 200, noise=2e-4, seed=1)


@pytest.fixture(scope="module")
def amp(corr):
    return corr.hlt.smear(E, EPS)


def test_the_rest_of_the_spectrum_makes_no_poor_fit_but_a_wrong_mass_does(amp):
    H = SPECTRUM.amplitude(E, 0).values.ravel()
    limit = amp.hlt.extrapolate(**MODEL)
    assert not (limit.flags & sx.Flag.POOR_FIT).any()
    assert pulls(limit, [H.real, H.imag]).max() < 3
    for change in ({"background": 0}, {"M": 0.53}):
        assert (amp.hlt.extrapolate(**MODEL | change).flags & sx.Flag.POOR_FIT).any()


@pytest.mark.parametrize(("factor", "analysis"), [(1, "smear"), (1, "density"), (1 - 2j, "smear")])
def test_its_weight_is_that_of_the_state(corr, factor, analysis):
    limit = getattr((factor * corr).hlt, analysis)(0.49, EPS).hlt.extrapolate(**MODEL)
    truth = 2 if factor == 1 else np.array([[2], [-4]])
    error = limit.resonance_weight_error
    assert ((abs(limit.resonance_weight - truth) < 3 * error) & (error < 0.3 * abs(truth))).all()


def test_the_weight_includes_what_was_known_of_it(corr):
    limit = corr.hlt.smear(E, EPS, known=S.pole(0.5, 1.6)).hlt.extrapolate(**MODEL)
    assert np.allclose(limit.resonance_weight, 2, rtol=0.05)


def test_the_weight_has_the_error_of_a_factor(corr):
    limit = sx.correlator(corr, norm_error=0.5).hlt.smear(E, EPS).hlt.extrapolate(**MODEL)
    assert np.allclose(limit.resonance_weight_error, 1, rtol=0.1)


def test_the_errors_of_mass_and_width_are_those_of_the_pole(amp):
    """δH = -A δM/(M - E)² and i A δΓ/(M - E)², less what the fit of A takes back."""
    M, Gamma = sx.uncertain("M", 0.5, 2e-4), sx.uncertain("Gamma", 1e-3, 2e-4)
    options = MODEL | {"M": M, "Gamma": Gamma, "background": 1}
    budget = amp.hlt.extrapolate(**options).hlt.budget()
    plain = options | {"M": 0.5, "Gamma": 1e-3}
    centre = amp.hlt.extrapolate(**plain).value
    for name in ("M", "Gamma"):
        moved = amp.hlt.extrapolate(**plain | {name: plain[name] + 2e-4}).value
        assert np.allclose(budget.sel(source=name), abs(moved - centre), rtol=0.1, atol=1e-4)


def test_a_fitted_mass_moves_each_sample(corr, amp):
    state = corr.hlt.ground_state()
    energy, options = state.energy.values, MODEL | {"background": 1}
    limit = amp.hlt.extrapolate(**options | {"M": state})
    i = np.abs(energy - energy.mean()).argmax()
    by_hand = amp.hlt.extrapolate(**options | {"M": energy[i]}).samples[i]
    fixed = amp.hlt.extrapolate(**options | {"M": energy.mean()}).samples[i]
    assert np.allclose((limit.samples[i] - fixed)[0], (by_hand - fixed)[0], rtol=0.1)
    with pytest.raises(sx.InputError, match="samples"):
        amp.hlt.extrapolate(**options | {"M": corr.hlt.jackknife(2).hlt.ground_state()})
