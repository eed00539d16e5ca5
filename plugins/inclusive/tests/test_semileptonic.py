"""Two narrow states, of which the heavier leaves the phase space between two momenta."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from spectralx_inclusive import semileptonic
from spectralx_inclusive.constants import G_FERMI, HBAR_C

import spectralx as sx

M, MASSES, K = 2.1, (0.69, 1.1), np.array([0.17, 0.35, 0.53, 0.71, 0.9])


def tensor(mass, k):
    """(W⁰⁰, W⁰ᶻ + Wᶻ⁰, Wᶻᶻ, Wˣˣ + Wʸʸ) of a free quark."""
    return np.array([1, 2 * k / np.hypot(mass, k), 1, 2])


def exact_rate(M=M):
    """That of a muon's decay, for each state."""
    r = (np.array(MASSES) / M) ** 2
    return (
        G_FERMI**2
        * M**5
        / (192 * np.pi**3)
        * sum(1 - 8 * r + 8 * r**3 - r**4 - 12 * r**2 * np.log(r))
    )


def components(a=0.06, **options):
    t, unit = np.arange(1, 25), a / HBAR_C
    mean = [
        sum(np.outer(tensor(m, k), np.exp(-np.hypot(m, k) * unit * t)) for m in MASSES) for k in K
    ]
    noise = np.random.default_rng(round(1e3 * a)).normal(1, 1e-3, (60, K.size, 4, t.size))
    data = noise * mean * 0.05 * np.exp(-M * unit * (48 - t))
    bare = sx.correlator(
        data, ("config", "k", "component", "t"), t=t, coords={"k": K}, a=a, **options
    )
    return [bare.isel(component=i) for i in range(4)]


def correlator(a=0.06, **options):
    two_point = sx.mock.ensemble(
        sx.spectra.pole(M, 0.05), range(30), 60, noise=1e-6, growth=0, a=a, seed=0
    )
    by_power = semileptonic.by_power(*components(a, **options))
    corr = semileptonic.ratio(by_power, two_point.hlt.ground_state((5, 25)), 48)
    return corr.hlt.with_threshold(MASSES[0])


def known(k, power):
    weights = (
        semileptonic.by_power(*map(xr.DataArray, tensor(m, k)))[power].item() for m in MASSES
    )
    return sum(map(sx.spectra.pole, np.hypot(MASSES, k), 0.98 * np.array(list(weights))))


@pytest.fixture(scope="module")
def integrals():
    return correlator(a_error=6e-5).hlt.integral("semileptonic", known=known)


def test_the_rate_is_the_closed_form_and_goes_as_the_fifth_power_of_the_scale(integrals):
    rate = semileptonic.rate(integrals, MASSES[0])
    assert abs(rate.value - exact_rate()) < 2 * rate.error < 0.02 * exact_rate()
    assert rate.hlt.budget().sel(source="scale") / rate.value == pytest.approx(5e-3, rel=0.05)


def test_a_spline_through_the_jump_has_the_error_of_that(integrals):
    with pytest.warns(sx.SpectralWarning, match="integral over k"):
        rate = semileptonic.rate(integrals, MASSES[0], fixed="energy")
    assert 0.005 * exact_rate() < abs(rate.value - exact_rate()) < 2 * rate.error


def test_a_stated_mass_is_checked_and_the_kernel_is_refused(integrals):
    with pytest.raises(sx.InputError, match=r"measured mass is 2\.1"):
        semileptonic.rate(integrals, MASSES[0], 1.96835)
    smeared = integrals.hlt.correlator.hlt.smear(M, 0.2, kernel="semileptonic")
    with pytest.raises(sx.InputError, match="lattice units"):
        semileptonic.rate(smeared, MASSES[0])


def test_the_phase_space_takes_the_measured_mass_unless_one_is_stated():
    corr = correlator().isel(k=[1], power=[2])
    for weight, mass in (
        (semileptonic.PhaseSpace(), M),
        (semileptonic.PhaseSpace(1.96835), 1.96835),
    ):
        truth = 3 * sum((mass - K[1] - np.hypot(m, K[1])) ** 2 for m in MASSES)
        assert corr.hlt.integral(weight).value.item() == pytest.approx(truth, rel=0.03)


def test_one_momentum_s_share_integrates_a_polynomial_weight_exactly():
    share = semileptonic.weights.ShareOfRate(K, M, 0.06, 3)
    total = sum(share(np.hypot([1.1], k), k, 1, 0.06) * (1 + k**3) for k in K)
    expected = quad(
        lambda k: 2 * k**3 * (M - k - np.hypot(1.1, k)) * (1 + k**3), 0, (M**2 - 1.21) / (2 * M)
    )
    assert total / semileptonic.weights.NORMALISATION == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("factors", "cause"),
    [((1, 1j, 1, 1), "not real"), ((1, 1, -1, -1), "negative"), ((1, 4, 1, 1), "exceeds")],
)
def test_what_positivity_rules_out_is_refused(factors, cause):
    given = [x * factor for x, factor in zip(components(), factors, strict=True)]
    with pytest.raises(sx.InputError, match=cause):
        semileptonic.by_power(*given)
    assert semileptonic.by_power(*given, positive=False).sizes["power"] == 3


def test_the_euclidean_tensor_is_mapped_and_the_wrong_sign_of_k_is_named():
    minkowski = components()
    euclidean = [x * factor for x, factor in zip(minkowski, (1, -1j, -1, -1), strict=True)]
    assert np.allclose(semileptonic.from_euclidean(*euclidean), minkowski, atol=0)
    with pytest.warns(sx.SpectralWarning, match="momentum -k"):
        semileptonic.by_power(*semileptonic.from_euclidean(*euclidean, sign=-1))
    with pytest.raises(sx.InputError, match="give 1j times"):
        semileptonic.from_euclidean(euclidean[0], euclidean[1].imag, *euclidean[2:])


@pytest.mark.slow
def test_the_noise_of_the_meson_s_mass_moves_the_phase_space(integrals):
    """As much as the closed form moves, with each state's weight held fixed."""
    shifts = xr.DataArray(1e-3 * (-1) ** np.arange(60), dims="jackknife")
    rate = semileptonic.rate(integrals.assign_coords(meson_mass_noise=shifts), MASSES[0])
    slope = ((rate["samples"] - rate["value"]) / shifts).mean()
    assert slope == pytest.approx((exact_rate(M + 1e-3) - exact_rate(M - 1e-3)) / 2e-3, rel=0.03)


def test_components_and_ensembles_must_agree_on_what_their_sum_is_labelled_with():
    norm_error = xr.DataArray([0.05, 0.03, 0.001, 0.001], dims="component")
    with pytest.raises(sx.InputError, match="lost its coordinate `norm_error`"):
        correlator(norm_error=norm_error)
    each = {str(a): correlator(a).assign_coords(meson_mass=M + a**2) for a in (0.05, 0.06, 0.07)}
    with pytest.raises(sx.InputError, match="differ in `meson_mass`"):
        sx.ensembles(each, dimension=0).hlt.integral("semileptonic")


def test_the_noise_of_the_mass_is_resampled_with_the_correlator():
    masses = sx.correlator(np.random.default_rng(0).normal(M, 0.01, (60, 1)))
    noise = (masses.hlt.jackknife() - masses.mean()).values[:, 0]
    corr = correlator().assign_coords(meson_mass_noise=("jackknife", noise))
    for resample in (lambda x: x.hlt.jackknife(3), lambda x: x.hlt.bootstrap(50, seed=1)):
        expected = resample(masses).values[:, 0] - masses.values.mean()
        np.testing.assert_allclose(resample(corr)["meson_mass_noise"], expected, atol=1e-12)
