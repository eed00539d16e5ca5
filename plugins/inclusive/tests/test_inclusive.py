import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from spectralx_inclusive import RRatio, SmoothStep, TauLongitudinal, TauTransverse

import spectralx as sx


@pytest.mark.parametrize("kernel", [SmoothStep(), RRatio(), TauLongitudinal(), TauTransverse()])
def test_conforms(kernel):
    sx.testing.check_kernel(kernel)


def test_step_counts_the_weight_below_E():
    spectrum = sx.mock.pole(0.4, 2.0) + sx.mock.pole(1.4, 3.0)
    corr = sx.mock.ensemble(spectrum, range(1, 33), noise=1e-4, seed=0)
    found = corr.hlt.smear(0.9, 0.15, kernel="smooth_step").sel(part="real").squeeze()
    exact = 2 / (1 + np.exp(-0.5 / 0.15)) + 3 / (1 + np.exp(0.5 / 0.15))
    assert abs(found.value - exact) < 3 * found.error < 0.3


def test_r_ratio_is_the_smeared_R_of_a_known_spectrum():
    def R(omega):
        return 2 * np.sqrt(1 - (0.3 / omega) ** 2) * np.exp(-((omega / 3) ** 4))

    spectrum = sx.mock.continuum(0.3, 2 / (12 * np.pi**2), power=2, cutoff=3)
    corr = sx.mock.ensemble(spectrum, range(1, 41), noise=1e-4, seed=0)
    found = corr.hlt.smear([0.5, 0.8], 0.2, kernel="r_ratio").sel(part="real", eps=0.2)
    exact = [quad(lambda x, E=E: R(x) * norm.pdf(x, E, 0.2), 0.3, 5)[0] for E in (0.5, 0.8)]
    assert (abs(found.value - exact) < 3 * found.error).all()
    assert (found.error < 0.1 * found.value).all()


@pytest.mark.parametrize(("name", "spin"), [("tau_longitudinal", 0), ("tau_transverse", 2)])
def test_tau_kernels_reach_the_sharp_phase_space(name, spin):
    spectrum = sx.mock.continuum(0.15, power=2, cutoff=3)
    corr = sx.mock.ensemble(spectrum, range(1, 49), noise=1e-4, growth=0.05, seed=0)

    def integrand(omega):
        x, rho = omega / 0.7, np.sqrt(omega**2 - 0.15**2) * omega * np.exp(-((omega / 3) ** 4))
        return rho * (1 + spin * x**2) * (1 - x**2) ** 2 / x

    smeared = corr.hlt.smear(0.7, np.linspace(0.01, 0.04, 6), kernel=name)
    limit = smeared.hlt.extrapolate("polynomial", degree=4).sel(part="real")
    exact = quad(integrand, 0.15, 0.7)[0]
    assert abs(limit.value - exact) < 3 * limit.error < 0.15 * exact
