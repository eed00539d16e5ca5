"""The paper's identities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support import EPS, E, exact, pulls

import spectralx as sx
from spectralx.models import BreitWigner, cauchy_smear, vector_meson_dominance

MODEL = BreitWigner(1.0, 0.1, 1.3)


def integral(f, low=-np.inf, high=np.inf):
    return quad(f, low, high, complex_func=True, limit=500)[0]


@given(st.floats(0.2, 2), st.floats(0.05, 0.5))
def test_smearing_adds_eps_to_the_width(E, eps):
    wider = BreitWigner(1.0, 0.1 + eps, 1.3).amplitude(E)
    assert MODEL.amplitude(E, eps) == pytest.approx(wider)
    assert integral(lambda w: MODEL.rho(w) / (w - E - 1j * eps)) / (2 * np.pi) == pytest.approx(
        wider
    )
    in_time = 1j * integral(lambda t: np.exp((1j * E - eps) * t) * MODEL.correlator(t), 0, 200)
    assert in_time == pytest.approx(wider)


@pytest.mark.parametrize("Gamma", [0.1, 1e-4])
def test_the_convolution_formula(Gamma):
    model, energies, widths = BreitWigner(1.0, Gamma), np.array([0.2, 0.97, 1.6]), [0, 0.01, 0.3]
    found = cauchy_smear(model.amplitude, energies, widths)
    np.testing.assert_allclose(found, model.amplitude(energies[:, None], widths), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_pole_on_the_axis_cannot_be_convolved():
    with pytest.raises(sx.InputError, match="width"):
        cauchy_smear(lambda x: 1 / (x - np.sqrt(2)) ** 2, 1.0, 0.1)


@given(st.floats(0.2, 2))
def test_the_terms_of_order_eps(E):
    slope = (MODEL.amplitude(E, 1e-7) - MODEL.amplitude(E)) / 1e-7
    Delta, phi = MODEL.Delta(E), MODEL.phi(E)
    assert slope == pytest.approx(
        1.3 * (np.sin(2 * phi) + 1j * np.cos(2 * phi)) / Delta**2, rel=1e-5
    )
    assert slope.real == pytest.approx(
        -(MODEL.rho(E + 1e-6) - MODEL.rho(E - 1e-6)) / 4e-6, abs=1e-3
    )
    curvature = integral(
        lambda w: (MODEL.rho(E + w) + MODEL.rho(E - w) - 2 * MODEL.rho(E)) / w**2, 0
    )
    assert slope.imag == pytest.approx(curvature.real / (2 * np.pi), rel=1e-4, abs=1e-4)
    assert abs(MODEL.amplitude(E) / slope) == pytest.approx(Delta, rel=1e-5)


@pytest.mark.parametrize("kernel", ["lattice_cauchy", "gaussian"])
def test_vector_meson_dominance_is_exact_for_one_state(kernel):
    fit = sx.mock.ensemble(sx.mock.pole(0.4, 2.0), range(30), seed=0).hlt.ground_state()
    band = vector_meson_dominance(fit, E, EPS, kernel=kernel)
    assert pulls(band, exact(E, EPS, kernel, np.array([0.4]), np.array([2.0]))).max() < 3
    assert band.error.max() < 0.1


def test_mock_spectra_match_direct_integration():
    spectrum = sx.mock.resonance(0.8, 0.01, 2.0, threshold=0.5)

    def rho(w):
        return 2 * 0.01 / np.pi / ((w - 0.8) ** 2 + 1e-4)

    direct = quad(lambda w: rho(w) * np.exp(-3 * w), 0.5, 16, points=[0.8])[0]
    assert spectrum.correlator(3)[0] == pytest.approx(direct)
    limit = spectrum.amplitude(0.83, 0, kernel="cauchy").item()
    principal = quad(rho, 0.5, 16, weight="cauchy", wvar=0.83, limit=500)[0]
    assert limit == pytest.approx(principal + 1j * np.pi * rho(0.83), rel=1e-5)
