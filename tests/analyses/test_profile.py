"""The weight w(ω) in A[g]: learned, flat, or a function."""

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
from coverage_study import smearing
from families import FAMILIES, as_correlator
from scipy.integrate import quad_vec
from support import DATA, EPS, KERNELS, E, assert_same, channels, exact, pulls, said, synthetic

import spectralx as sx

CORR = synthetic()
WIDTHS = np.linspace(0.03, 0.2, 6)


def test_flat_gives_the_numbers_of_the_first_release():
    old = sx.load(DATA / "format_1.nc")
    assert_same(old.hlt.correlator.hlt.smear(old.E, old.eps, profile="flat"), old, 1e-5)


@pytest.mark.parametrize(
    ("options", "profile"),
    [({}, "learned"), ({"lam": 1.0}, "flat"), ({"lam": "stability"}, "flat")],
)
def test_only_the_evidence_learns_a_profile_unasked(options, profile):
    found = CORR.hlt.smear(E, EPS, **options)
    assert found.attrs["profile"] == profile
    assert_same(found, CORR.hlt.smear(E, EPS, profile=profile, **options))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "gain"), [("vector", 12), ("sparse", 2), ("faint", 1.5)])
def test_errors_shrink_and_still_cover_at_every_energy(family, gain):
    pull, error = smearing(FAMILIES[family], range(40), 60)
    flat = smearing(FAMILIES[family], range(12), 60, profile="flat")[1]
    assert np.median((flat / error[:12])[:, :, 3:]) > gain
    assert (pull < 2).mean(axis=(0, 1, 3)).min() > 0.88
    assert (pull > 3).mean() < 0.015


def test_errors_allow_for_states_that_cancel():
    pull = smearing(FAMILIES["signed"], range(50), 100)[0]
    assert (pull < 2).mean() > 0.93


@pytest.mark.parametrize("weight", [lambda w: w**2, lambda w: 1 + 9.0 * (w > 0.77)])
def test_g_minimises_W_under_a_function(weight):
    corr = CORR.sel(t=[1, 3, 6, 10])
    t, mean, cov = corr.t.values, corr.values.mean(axis=0), np.cov(corr.values.T) / 120

    def products(w):
        functions = np.r_[np.exp(-w * t), KERNELS["lattice_cauchy"](w - 0.6, 0.2).imag]
        return weight(w) * np.outer(functions, functions)

    A = quad_vec(products, 0.36, 40, points=[0.6, 0.77, 2], epsrel=1e-12)[0]
    g = np.linalg.solve(A[:4, :4] + 0.1 * A[4, 4] / mean.max() ** 2 * cov, A[:4, 4])
    found = corr.hlt.smear(0.6, 0.2, lam=0.1, covariance="sample", profile=weight)
    np.testing.assert_allclose(found.g.sel(part="imag").squeeze(), g, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"lam": "stability"}, {"lam": 1e-18}])
def test_an_exponential_profile_is_alpha(options):
    corr = CORR.sel(t=slice(1, 12))
    found = corr.hlt.smear(0.5, 0.2, profile=lambda w: 7 * np.exp(w), **options)
    assert_same(found, corr.hlt.smear(0.5, 0.2, profile="flat", alpha=1, **options), 1e-2)


def test_multiprecision_agrees_under_a_learned_profile():
    corr = CORR.sel(t=slice(1, 12))
    assert_same(corr.hlt.smear(0.5, 0.2, precision=20), corr.hlt.smear(0.5, 0.2))


def test_the_profile_has_no_jumps():
    corr = as_correlator(FAMILIES["tower"](1, 100))
    step = (corr[0] - corr.mean("config")) / 10 / 20  # a twentieth of σ
    each = [(corr + i * step).hlt.density([0.5, 0.9], 0.1) for i in range(30)]
    values, errors = np.array([(x.value, x.error) for x in each]).swapaxes(0, 1)
    for curve in (values, errors):
        assert (np.abs(np.diff(curve, 2, axis=0)) < 0.1 * errors[1:-1]).all()


def test_the_profile_finds_the_ground_state_and_the_gap():
    found = synthetic(noise=1e-4).hlt.density(0.5, 0.1)
    w, omega = found["profile"].values, found.profile_omega.values
    assert abs(omega[w.argmax()] - 0.4) < 0.01
    assert w[(omega > 0.45) & (omega < 0.55)].max() < 1e-2


@pytest.mark.parametrize("profile", ["learned", lambda w: 1 / w**2])
def test_an_archive_holds_the_profile(tmp_path, profile):
    amp = channels().hlt.smear([0.1, 0.6], WIDTHS, profile=profile)
    amp.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert_same(loaded.hlt.extrapolate(), amp.hlt.extrapolate())
    assert len(loaded.hlt.plot_profile().patches) == 2
    ax = loaded.hlt.plot_stability(E=0.6, eps=0.2, channel="a")[0]
    chosen = channels()[0].hlt.smear(0.6, 0.2, lam="stability", profile=profile)
    marked = next(x for x in ax.lines if x.get_label() == "λ_opt").get_xdata()[0]
    assert marked == pytest.approx(chosen.misfit[0].item(), rel=0.3)
    plt.close("all")


@pytest.mark.parametrize("limits", [{"E_th": 0.4}, {"E_th": 0}, {"E_max": 1.5}, {"alpha": -2}])
def test_any_range_of_omega_has_a_profile(limits):
    found = CORR.hlt.smear([0.1, 0.6], WIDTHS, **limits)
    assert pulls(found, exact([0.1, 0.6], WIDTHS)).max() < 3
    assert found.hlt.extrapolate().value.notnull().all()


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("smooth", "'learned', 'flat'"),
        (2.0, "a word or a function"),
        (lambda w: 1 - w, "is -"),
        (lambda w: 0 * w, "vanishes"),
        (lambda w: np.exp(3 * w), "overflows|outgrows"),
        (lambda: 1, "must take a NumPy array"),
    ],
)
def test_bad_profiles(profile, message):
    with pytest.raises(sx.InputError, match=message):
        CORR.hlt.smear(0.5, 0.1, profile=profile)


def test_noise_free_data_cannot_teach_a_profile():
    corr = sx.correlator([mpmath.exp(-t) for t in range(1, 6)], t=range(1, 6))
    assert "these have none" in said(corr.hlt.smear, 0.5, 0.3, threshold=1, profile="learned")[1]
