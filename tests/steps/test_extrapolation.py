import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import GEV, KERNELS, assert_same, channels, exact, pulls, synthetic

import spectralx as sx
from spectralx.steps.widths.methods.auto import Auto
from spectralx.steps.widths.methods.breit_wigner import BreitWignerFit
from spectralx.steps.widths.methods.polynomial import Polynomial

WIDTHS = np.linspace(0.02, 0.24, 10)
AMP = synthetic().hlt.smear([0.1, 0.2, 0.41, 0.58], WIDTHS)


def noiseless(H, E, **more):
    covariance = 1e-8 * np.eye(20).reshape(2, 10, 2, 10)
    return sx.Smeared(
        E, 0.4, WIDTHS, ("real", "imag"), np.array([H.real, H.imag]), covariance, **more
    )


@given(st.integers(0, 4), st.integers(0, 99))
def test_a_polynomial_is_recovered_exactly(degree, seed):
    c = [1, 1j] @ np.random.default_rng(seed).standard_normal((2, degree + 1))
    fit = Polynomial()(noiseless(np.polyval(c, WIDTHS), 0.9), degree=degree)
    assert complex(*fit.value) == pytest.approx(c[-1], abs=1e-8)
    assert fit.dof.tolist() == [9 - degree] * 2


@pytest.mark.parametrize(
    ("E", "more", "parity", "parameters"),
    [
        (0.9, {}, True, [5, 5]),
        (0.1, {}, False, [4, 5]),
        (0.1, {}, True, [3, 3]),
        (0.1, {"powers": (2, 4), "analytic": False}, True, [3, 3]),
    ],
)
def test_the_powers_follow_the_kernel_and_the_threshold(E, more, parity, parameters):
    fit = Polynomial()(noiseless(0.3 + 0.7j + WIDTHS**2, E, **more), degree=4, parity=parity)
    assert (10 - fit.dof).tolist() == parameters
    assert complex(*fit.value) == pytest.approx(0.3 + 0.7j)


@pytest.mark.parametrize("kernel", ["cauchy", "lattice_cauchy"])
def test_breit_wigner_and_a_constant_are_recovered_exactly(kernel):
    H = 1.7 * KERNELS[kernel](0.03, 0.005 + np.r_[0, WIDTHS]) + 0.4
    fit = BreitWignerFit()(noiseless(H[1:], 0.47, kernel=kernel), M=0.5, Gamma=0.005)
    assert complex(*fit.value) == pytest.approx(H[0])
    assert fit.model_dependent


@pytest.mark.parametrize(
    ("extrapolator", "options"),
    [(Auto(), {}), (Polynomial(), {"degree": 3}), (BreitWignerFit(), {"M": 0.8, "Gamma": 0.05})],
)
def test_built_in_extrapolators_conform(extrapolator, options):
    sx.testing.check_extrapolator(extrapolator, **options)


def test_auto_says_what_it_did_at_each_point():
    limit = AMP.hlt.extrapolate()
    assert limit.method.sel(part="real").values.tolist() == [
        "polynomial",
        "polynomial",
        "none",
        "polynomial",
    ]
    assert pulls(limit, exact(AMP.E, 0)[..., 0])[:, [0, 1, 3]].max() < 3
    assert (limit.eps_max.fillna(0) <= 0.7 * abs(limit.E - 0.4)).all()
    at_threshold = limit.sel(E=0.41)
    assert at_threshold.value.isnull().all()
    assert (at_threshold.flags & sx.Flag.NOT_EXTRAPOLATED).all()
    assert "eps" not in limit.dims


def test_auto_uses_the_model_near_a_resonance():
    limit = AMP.hlt.extrapolate(resonances=[(0.4, 0.0)])
    assert ((limit.flags.sel(part="real") & sx.Flag.MODEL_DEPENDENT) > 0).values.tolist() == [
        0,
        0,
        1,
        0,
    ]
    assert pulls(limit, exact(AMP.E, 0)[..., 0])[0, 2] < 3
    assert limit.error[0, 2] < 0.5 * abs(limit.value[0, 2])


class Difference(sx.Extrapolator):
    name = "difference"

    def __call__(self, data):
        weights = np.zeros((2, *data.value.shape))
        weights[0, 1, -2:] = [3, -2]
        return sx.Fit((weights * data.value).sum(axis=(1, 2)), weights)


def test_stat_and_syst_carry_their_correlations_between_widths():
    """With lam="auto" the method is linear in the kernel, so a direct solve is the truth."""

    def combined(w, E, eps):
        K = KERNELS["cauchy"]
        return 3 * K(w - E, WIDTHS[-2]).imag - 2 * K(w - E, WIDTHS[-1]).imag

    corr = synthetic()
    found = corr.hlt.smear(0.7, WIDTHS, kernel="cauchy").hlt.extrapolate(Difference())
    assert_same(
        found.sel(part="real"), corr.hlt.smear(0.7, 0.2, kernel=combined).sel(part="real", eps=0.2)
    )


def test_over_channels_in_gev_from_an_archive(tmp_path):
    corr = sx.correlator(channels(), a=0.08).assign_coords(threshold=0.4 * GEV)
    corr.hlt.smear(GEV * AMP.E.values, GEV * WIDTHS[::-1]).hlt.save(tmp_path / "amp.nc")
    M = xr.DataArray([0.4 * GEV, 0.42 * GEV], coords={"channel": ["a", "b"]})
    limit = sx.load(tmp_path / "amp.nc").hlt.extrapolate(resonances=[(M, 0.01 * GEV)])
    assert_same(limit.sel(channel="a"), AMP.hlt.extrapolate(resonances=[(0.4, 0.01)]))


def test_a_density_reaches_the_known_continuum():
    spectrum = sx.mock.continuum(0.3, 2.0, cutoff=3.0)
    corr = sx.mock.ensemble(spectrum, range(41), noise=1e-5, seed=0)
    limit = corr.hlt.density(0.8, np.linspace(0.1, 0.3, 6)).hlt.extrapolate("polynomial").squeeze()
    truth = 2 * np.sqrt(1 - (0.3 / 0.8) ** 2) * np.exp(-((0.8 / 3) ** 4))
    assert abs(limit.value - truth) < 2 * limit.error < 0.3 * truth


def test_a_complex_correlator_is_extrapolated():
    phase = np.exp(0.6j)
    limit = (phase * synthetic()).hlt.smear([0.1, 0.58], WIDTHS).hlt.extrapolate()
    truth = phase * exact([0.1, 0.58], 0)[0, :, 0]
    assert pulls(limit, [truth.real, truth.imag]).max() < 3
    assert limit.error[:, 0].max() < 0.02 * abs(truth[0])


def test_a_sum_of_two_kernels_is_fitted_with_the_powers_of_both():
    even = synthetic().hlt.smear(0.1, WIDTHS, kernel="gaussian")
    total = even.hlt.add(AMP.sel(E=[0.1]))
    limit = total.hlt.extrapolate("polynomial", degree=3, eps_max=0.12)
    assert total.attrs["eps_powers"] == "1 2 3 4"
    assert pulls(limit.sel(part="imag"), 0).max() < 3


def test_one_part_alone_does_not_pass_for_a_complex_number():
    with pytest.raises(sx.InputError, match="both parts"):
        _ = AMP.sel(part="imag").hlt.amplitude
    with pytest.raises(sx.InputError, match="both parts"):
        _ = ((1 + 1j) * synthetic()).hlt.smear(0.1, 0.1).sel(part="real").hlt.correlator


def test_an_unregistered_kernel_keeps_its_draws_or_is_asked_for():
    def mine(w, E, eps):
        return 1 / (w - E - 1j * eps)

    amp = synthetic().hlt.smear(0.7, WIDTHS, kernel=mine)
    known = synthetic().hlt.smear(0.7, WIDTHS, kernel="cauchy").hlt.extrapolate("polynomial")
    assert_same(amp.hlt.extrapolate("polynomial"), known)
    old = amp.drop_vars(["syst_draws_reconstruction_1", "syst_source_reconstruction_1"])
    with pytest.warns(sx.SpectralWarning, match="worst case"):
        assert (old.hlt.extrapolate("polynomial").error > known.error).all()
    assert_same(old.hlt.extrapolate("polynomial", kernel=mine), known)
    with pytest.raises(sx.InputError, match="does not reproduce"):
        old.hlt.extrapolate(kernel="gaussian")


@pytest.mark.parametrize(
    ("amp", "options", "message"),
    [
        (AMP, {"method": "polynomial", "degree": 3, "eps_max": 0.07}, "Too few eps"),
        (AMP.isel(eps=[0]), {}, "Too few eps"),
        (AMP, {"method": "polynomial", "degree": 5}, "0 to 4"),
        (AMP, {"method": "spline"}, "Known: auto, breit_wigner"),
        (AMP, {"degree": 2}, "Its options: resonances"),
        (AMP, {"method": "breit_wigner"}, "M, Gamma"),
        (AMP, {"resonances": [(0.2, 0.01)]}, "below the threshold"),
        (AMP, {"resonances": (0.5, 0.01)}, "pairs"),
        (AMP.isel(eps=0), {}, "no dimension `eps`"),
        (AMP.sel(part="real"), {}, "both parts"),
        (AMP.sel(part="real", drop=True), {}, "both parts"),
        (AMP.sel(E=0.1, drop=True), {}, "lost its coordinates .'E'"),
    ],
)
def test_refusals(amp, options, message):
    with pytest.raises(sx.InputError, match=message):
        amp.hlt.extrapolate(**options)
