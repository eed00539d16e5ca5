from concurrent.futures import ThreadPoolExecutor

import mpmath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ENERGIES, WEIGHTS, assert_same, exact, normal_equations, synthetic

import spectralx as sx

CORR = synthetic(t=range(1, 21))


def noise_free(t, period=None):
    with mpmath.workdps(120):
        states = [(mpmath.mpf(e), w) for e, w in zip(ENERGIES, WEIGHTS, strict=True)]
        times = [(n,) if period is None else (n, period - n) for n in t]
        values = [sum(w * mpmath.exp(-e * n) for e, w in states for n in both) for both in times]
    return sx.correlator(values, t=t, period=period).assign_coords(threshold=0.4)


@pytest.mark.parametrize("lam", [0, 1e-22, 1e-15])
def test_tiny_lam_matches_the_normal_equations(lam):
    found = CORR.hlt.smear(0.6, 0.2, kernel="cauchy", lam=lam, covariance="sample").sel(part="imag")
    value, stat = normal_equations(CORR, 0.6, 0.2, lam, 0.36)
    assert [found.value.item(), found.stat.item()] == pytest.approx([value, stat], abs=1e-3 * stat)
    assert lam > 1e-20 or found.flags & sx.Flag.MULTIPRECISION


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.floats(-26, -6), st.floats(0.1, 1.0), st.sampled_from([0.0, 0.2, 0.38]), st.floats(-7, -2)
)
def test_auto_precision_is_within_a_thousandth_of_sigma(log_lam, E, E_th, log_noise):
    corr = synthetic(t=range(1, 25), noise=10**log_noise)
    options = {"lam": 10**log_lam, "E_th": E_th}
    auto, forced = (corr.hlt.smear(E, 0.15, precision=p, **options) for p in ("auto", 40))
    assert (abs(auto.value - forced.value) <= 1e-3 * forced.stat).all()
    assert (abs(auto.stat - forced.stat) <= 1e-3 * forced.stat).all()


def test_only_the_points_that_need_it_are_solved_again():
    lam = CORR.hlt.smear([0.5, 0.6], 0.2).lam * [[1], [1e-30]]
    flags = CORR.hlt.smear([0.5, 0.6], 0.2, lam=lam).flags & sx.Flag.MULTIPRECISION
    assert flags.any(["part", "eps"]).values.tolist() == [False, True]


@pytest.mark.parametrize("kernel", ["cauchy", "gaussian", "lattice_cauchy"])
def test_forced_digits_agree_with_float64(kernel):
    options = {"kernel": kernel, "lam": "stability"}
    forced = CORR.hlt.smear(0.5, 0.1, precision=20, **options)
    assert_same(forced, CORR.hlt.smear(0.5, 0.1, **options), 1e-5)
    assert (forced.flags & sx.Flag.MULTIPRECISION).all()


@pytest.mark.parametrize(("t", "period"), [(range(1, 41), None), (range(64), 64)])
def test_a_noise_free_correlator_converges_to_the_truth(t, period):
    found = noise_free(t, period).hlt.smear(0.45, 0.3, lam=0)
    miss = abs(found.value.values - exact(0.45, 0.3))
    assert miss.max() < 1e-5
    assert (miss < 3 * found.error.values).all()
    assert not found.stat.any()


def test_noise_free_folding_ignores_the_current_precision():
    corr = noise_free(range(16), 16)
    assert corr.hlt.fold().values[3] == corr.values[3]


def test_threads_and_the_users_precision_are_safe():
    def run(digits):
        return CORR.hlt.smear(0.5, 0.2, lam=0, precision=digits)

    with mpmath.workdps(7), ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(run, [30, 45, 60])
        assert mpmath.mp.dps == 7
    for other in others:
        assert_same(other, first, 1e-6)


def test_a_kernel_without_a_multiprecision_form_says_so():
    with pytest.raises(sx.InputError, match="no multiprecision form"):
        CORR.hlt.smear(0.5, 0.2, lam=0, kernel=lambda w, E, eps: 1 / (w - E - 1j * eps))
