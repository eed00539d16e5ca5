import numpy as np
import pytest
from spectralx_pade import Pade

import spectralx as sx

EPS = np.linspace(0.05, 0.4, 8)


def test_conforms():
    sx.testing.check_extrapolator(Pade())


@pytest.mark.parametrize("E", [0.3, 0.79, 1.1])
@pytest.mark.parametrize("numerator", [0, 1])
def test_exact_on_a_single_breit_wigner(E, numerator):
    model = sx.models.BreitWigner(0.8, 0.02, 1.7)
    H = model.amplitude(E, EPS)
    covariance = 1e-6 * np.eye(16).reshape(2, 8, 2, 8)
    data = sx.Smeared(E, 0.2, EPS, ("real", "imag"), np.array([H.real, H.imag]), covariance)
    fit = Pade()(data, numerator=numerator)
    assert complex(*fit.value) == pytest.approx(model.amplitude(E), rel=1e-9)


def test_found_by_name_and_reaches_past_the_polynomial_radius():
    corr = sx.mock.ensemble(sx.mock.pole(0.5), range(1, 33), noise=1e-4, seed=0)
    limit = corr.hlt.smear(0.44, 0.05 + EPS).hlt.extrapolate("pade").sel(part="real").squeeze()
    assert limit.method == "pade"
    assert abs(limit.value - 1 / np.expm1(0.06)) < 3 * limit.error < 0.1 * limit.value


def test_too_few_widths_are_refused():
    corr = sx.mock.ensemble(sx.mock.pole(0.5), range(1, 17), seed=0)
    with pytest.raises(sx.InputError, match="Too few eps"):
        corr.hlt.smear(0.3, [0.1, 0.2]).hlt.extrapolate("pade")
