"""Each weight against a number that is known without it."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from spectralx_inclusive import TauRate, VacuumPolarisation, parton_model, semileptonic
from spectralx_inclusive.constants import ALPHA, G_FERMI, HBAR_C, M_D_S, M_MUON, M_TAU

import spectralx as sx


def in_continuum(spectrum, weight):
    return spectrum.integral(lambda omega: weight(omega, a=0))


def test_free_quarks_give_the_number_of_colours():
    vector_plus_axial = parton_model(3, a=0, above=1e-3) * 2
    assert in_continuum(vector_plus_axial, TauRate()) == pytest.approx(3, rel=1e-4)


def test_the_pion_pole_gives_the_measured_branching_ratio():
    f, m = 0.1302, 0.13957
    rate = in_continuum(sx.spectra.pole(m, f**2 * m / 2), TauRate("longitudinal"))
    assert rate == pytest.approx(12 * np.pi**2 * (f / M_TAU * (1 - (m / M_TAU) ** 2)) ** 2)
    assert 1.0201 * 0.9737**2 * rate == pytest.approx(10.82 / 17.82, rel=0.01)


def test_a_muon_loop_gives_the_two_loop_coefficient():
    omega = 2 * M_MUON * np.cosh(np.linspace(0, 8, 4000))
    velocity = np.sqrt(1 - (2 * M_MUON / omega) ** 2)
    loop = sx.spectra.table(omega, omega**2 * velocity * (3 - velocity**2) / 2 / (12 * np.pi**2))
    whole = in_continuum(loop, VacuumPolarisation())
    assert whole == pytest.approx((ALPHA / np.pi) ** 2 * (119 / 36 - np.pi**2 / 3), rel=1e-4)
    windows = [in_continuum(loop, VacuumPolarisation(x)) for x in ("short", "intermediate", "long")]
    assert sum(windows) == pytest.approx(whole)


def test_a_window_is_the_sum_over_its_slices_and_as_precise():
    a = 0.08
    spectrum = sx.spectra.pole(0.775, 0.02 * (a / HBAR_C) ** 3) + parton_model(5 / 3, a)
    corr = sx.mock.ensemble(spectrum, range(1, 41), noise=1e-4, a=a, seed=0)
    t = corr.t.values * a / HBAR_C

    def w(t):
        def integrand(x):
            Q = M_MUON * x / np.sqrt(1 - x)
            return (1 - x) * (t**2 - (2 * np.sin(Q * t / 2) / Q) ** 2)

        return 4 * ALPHA**2 * quad(integrand, 0, 1, epsrel=1e-6, limit=200)[0]

    window = (np.tanh((t * HBAR_C - 0.4) / 0.15) - np.tanh((t * HBAR_C - 1.0) / 0.15)) / 2
    direct = corr.values @ (np.vectorize(w)(t) * window) * (HBAR_C / a) ** 2
    found, error = corr.hlt.integral("hvp_intermediate"), direct.std() / np.sqrt(len(direct))
    assert abs(found.value - direct.mean()) < 0.5 * error
    assert found.error < 1.05 * error


LIGHTEST = 0.69
K_MAX = (M_D_S**2 - LIGHTEST**2) / (2 * M_D_S)


def form_factor(q2):
    return 0.7 / (1 - q2 / 2.1**2)


def ground_state_alone(k):
    """The weights J^μ J^ν/4ME of J = f₊ (p + p') + f₋ q, in the order of `by_power`."""
    E = np.hypot(LIGHTEST, k)
    f = form_factor((M_D_S - E) ** 2 - k**2)
    J0, Jz = f * (M_D_S + E) - 0.3 * (M_D_S - E), f * k + 0.3 * k
    return [x / (4 * M_D_S * E) for x in (J0**2, 2 * J0 * Jz, Jz**2, 0 * k)]


@pytest.mark.slow
def test_the_ground_state_alone_gives_its_exclusive_rate():
    def spectrum(q2):
        E = (M_D_S**2 + LIGHTEST**2 - q2) / (2 * M_D_S)
        return G_FERMI**2 / (24 * np.pi**3) * (E**2 - LIGHTEST**2) ** 1.5 * form_factor(q2) ** 2

    a, unit, k = 0.06, 0.06 / HBAR_C, xr.DataArray(np.linspace(0.1, 0.8, 6), dims="k")
    t = xr.DataArray(np.arange(1, 25), dims="t")
    decay = 0.05 * np.exp(-unit * (M_D_S * (48 - t) + np.hypot(LIGHTEST, k) * t))
    noise = xr.DataArray(
        np.random.default_rng(0).normal(1, 1e-4, (100, 24, 6)), dims=("config", "t", "k")
    )
    options = {"noise": 1e-6, "growth": 0, "a": a, "seed": 1}
    meson = sx.mock.ensemble(
        sx.spectra.pole(M_D_S, 0.05), range(30), 100, **options
    ).hlt.ground_state()
    four_point = semileptonic.by_power(*(noise * decay * x for x in ground_state_alone(k)))
    four_point = sx.correlator(four_point, t=t, coords={"k": k.values}, a=a)
    corr = semileptonic.ratio(four_point, meson, 48).hlt.with_threshold(LIGHTEST)
    integrals = corr.hlt.integral("semileptonic")
    rate = semileptonic.rate(integrals, LIGHTEST)
    exclusive = quad(spectrum, 0, (M_D_S - LIGHTEST) ** 2, epsabs=0)[0]
    assert abs(rate.value - exclusive) < 3 * rate.error < 0.03 * exclusive
    with pytest.warns(sx.SpectralWarning, match="Add momenta"):
        semileptonic.rate(integrals.isel(k=slice(4)), LIGHTEST, fixed="energy")
    with pytest.raises(sx.InputError, match="phase space ends"):
        semileptonic.rate(integrals, 1.5)


def test_a_free_quark_decays_as_the_muon_does():
    """This tests the transverse components, which a pseudoscalar state lacks."""
    M, m = 1.5, 0.3

    def integrand(k):
        E = np.hypot(m, k)
        # W^{μν} = (p^μ p'^ν + p'^μ p^ν - g^{μν} p·p')/ME for V - A, averaged over the spin.
        tensor = (xr.DataArray(x) for x in (1, 2 * k / E, 1, 2))
        W = semileptonic.by_power(*tensor).values
        return 2 * k**2 * sum(semileptonic.PhaseSpace(M)(E, k, p) * W[p] for p in range(3))

    r = (m / M) ** 2
    closed_form = M**5 / 192 * (1 - 8 * r + 8 * r**3 - r**4 - 12 * r**2 * np.log(r))
    assert quad(integrand, 0, (M**2 - m**2) / (2 * M))[0] / 24 == pytest.approx(closed_form)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_smoothed_kernel_conforms(power):
    sx.testing.check_kernel(semileptonic.Smoothed(), E=(0.9, 1.2), k=0.2, power=power)
