from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support import (
    ENERGIES,
    EPS,
    GEV,
    KERNELS,
    SPECTRUM,
    WEIGHTS,
    E,
    assert_same,
    channels,
    exact,
    normal_equations,
    pulls,
    synthetic,
)

import spectralx as sx

CORR = synthetic()
RULES = ["auto", "stability", 1e-2]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("lam", ["auto", "stability"])
def test_known_spectrum_is_reproduced(kernel, lam):
    found = CORR.hlt.smear(E, EPS, kernel=kernel, lam=lam)
    assert pulls(found, exact(E, EPS, kernel)).max() < 3
    assert found.error.sel(part="imag", E=0.45, eps=0.25) < 0.2


@pytest.mark.parametrize(
    "options", [{}, {"alpha": -1.5}, {"alpha": 2.5, "E_max": 3.0}, {"E_th": 0.1, "E_max": 6.0}]
)
def test_g_minimises_W(options):
    corr = CORR.sel(t=[2, 3, 5, 8, 9, 14])
    found = corr.hlt.smear(0.6, 0.003, kernel="cauchy", lam=0.1, covariance="sample", **options)
    value, stat = normal_equations(corr, 0.6, 0.003, 0.1, **({"E_th": 0.36} | options))
    found = found.sel(part="imag").squeeze()
    np.testing.assert_allclose([found.value, found.stat], [value, stat], atol=1e-6 * stat, rtol=0)


@pytest.mark.parametrize(
    ("kernel", "breaks"),
    [
        (lambda w, E, eps: np.exp(-(((w - 3 * E) / eps) ** 2)), [1.49, 1.5, 1.51]),
        (lambda w, E, eps: (w < 0.861234) * np.exp(-w), [0.861234]),
        (lambda w, E, eps: np.abs(w - 1.1) / (1 + w) ** 1.8, [1.1]),
    ],
    ids=["narrow peak away from E", "jump", "kink and slow tail"],
)
def test_quadrature_converges_for_awkward_kernels(kernel, breaks):
    found = CORR.hlt.smear(0.5, 0.002, kernel=kernel, lam=1e3).sel(part="real").squeeze()
    cuts = [0.36, *breaks, 8, np.inf]

    def norm(g):
        def square(w):
            return (g @ np.exp(-w * found.t.values) - kernel(w, 0.5, 0.002)) ** 2

        return sum(quad(square, *ends, limit=500)[0] for ends in pairwise(cuts))

    assert norm(found.g.values) / norm(0 * found.g.values) == pytest.approx(
        found.misfit.item(), rel=1e-5
    )


@given(
    st.floats(0.0, 1.5),
    st.floats(1e-4, 0.5),
    st.sampled_from(list(KERNELS)),
    st.sampled_from(["auto", "stability"]),
)
def test_a_point_does_not_depend_on_the_rest_of_the_grid(E0, eps0, kernel, lam):
    alone = CORR.hlt.smear(E0, eps0, kernel=kernel, lam=lam)
    grid = CORR.hlt.smear([3.0, E0, 0.5], [0.002, eps0], kernel=kernel, lam=lam)
    assert_same(grid.isel(E=[1], eps=[1]), alone)


@given(
    st.sampled_from([1e-9, 1e7, -3.0]), st.sampled_from(RULES), st.sampled_from(["auto", "sample"])
)
def test_rescaling_changes_only_the_units(scale, lam, covariance):
    options = {"lam": lam, "covariance": covariance}
    plain, scaled = (c.hlt.smear(E, EPS, **options) for c in (CORR, scale * CORR))
    np.testing.assert_allclose(
        scaled.value / scale, plain.value, atol=1e-5 * plain.stat.min().item()
    )
    np.testing.assert_allclose(scaled.error / abs(scale), plain.error, rtol=1e-5)
    np.testing.assert_allclose(scaled.lam, plain.lam, rtol=1e-5)


@pytest.mark.parametrize("lam", RULES)
def test_gev_changes_only_the_units(lam):
    plain = CORR.hlt.smear(E, EPS, lam=lam, E_th=0.3, E_max=9)
    physical = sx.correlator(CORR, a=0.08).hlt.smear(
        GEV * np.array(E),
        GEV * np.array(EPS),
        threshold=0.4 * GEV,
        lam=lam,
        E_th=0.3 * GEV,
        E_max=9 * GEV,
    )
    assert_same(physical, plain, 1e-5)
    assert (physical.E.units, plain.E.units) == ("GeV", "1")


def test_eps_zero_below_threshold_is_the_infinite_sum():
    found = CORR.hlt.smear([0.1, 0.3], 0)
    assert pulls(found.sel(part="real"), exact([0.1, 0.3], 0)[0]).max() < 3
    assert not found.sel(part="imag").error.any()
    assert_same(CORR.hlt.smear(0.2, 0, kernel="gaussian"), CORR.hlt.smear(0.2, 0, kernel="cauchy"))


@pytest.mark.parametrize("parity", [1, -1])
def test_periodic_correlators_are_folded(parity):
    corr = synthetic(t=range(32), period=32, parity=parity)
    found = corr.hlt.smear(E, EPS)
    assert found.t.values[-1] == (16 if parity > 0 else 15)
    assert pulls(found, exact(E, EPS)).max() < 3
    assert_same(corr.hlt.fold().hlt.smear(E, EPS), found)


@pytest.mark.parametrize("lam", RULES)
@pytest.mark.parametrize("kind", ["config", "bootstrap", "complex"])
def test_the_spread_of_the_samples_is_stat(lam, kind):
    corr = {
        "config": CORR,
        "bootstrap": CORR.hlt.bootstrap(300),
        "complex": CORR + 2j * synthetic(1),
    }
    found = corr[kind].hlt.smear(E, EPS, lam=lam)
    samples = found.samples.values
    spread = (
        samples.std(axis=0, ddof=1) if kind == "bootstrap" else samples.std(axis=0) * np.sqrt(119)
    )
    np.testing.assert_allclose(spread, found.stat, rtol=1e-8)
    np.testing.assert_allclose(samples.mean(axis=0), found.value, rtol=1e-10)
    np.testing.assert_allclose(found.error, np.hypot(found.stat, found.syst))


def test_samples_stay_aligned_with_the_input():
    found = CORR.hlt.smear(0.1, 0.1).sel(part="real").squeeze()
    direct = xr.dot(CORR.hlt.jackknife(), found.g, dim="t")
    assert np.corrcoef(found.samples, direct)[0, 1] > 0.99
    assert_same(CORR.hlt.jackknife().hlt.smear(E, EPS), CORR.hlt.smear(E, EPS))


def test_complex_correlators_mix_the_parts():
    other = sx.mock.ensemble(sx.mock.pole(0.6, 1.5), range(25), 120, seed=5)
    found = (CORR + 1j * other.values).hlt.smear(E, EPS)
    truth = exact(E, EPS, energies=np.r_[ENERGIES, 0.6], weights=np.r_[WEIGHTS, 1.5j])
    assert pulls(found, truth).max() < 3
    assert found.hlt.correlator.dtype == complex
    real, turned = CORR.hlt.smear(E, EPS), (1j * CORR).hlt.smear(E, EPS)
    np.testing.assert_allclose(turned.hlt.amplitude, 1j * real.hlt.amplitude, rtol=1e-7)
    np.testing.assert_allclose(turned.error[::-1], real.error, rtol=1e-6)


@given(st.permutations(["config", "t", "k", "channel"]))
def test_further_dimensions_in_any_order_with_labels(order):
    corr = xr.concat([channels(), 3 * channels()], "k").assign_coords(
        k=[0.0, 0.1], note=("channel", ["x", "y"]), config=1000 + 4 * np.arange(120)
    )
    threshold = xr.DataArray([0.35, 0.4], coords={"k": [0.1, 0.0]})
    found = corr.transpose(*order).hlt.smear(E, EPS, threshold=threshold)
    assert found.samples.dims[:4] == ("jackknife", "part", "E", "eps")
    assert (found.note.values.tolist(), found.jackknife.values[1]) == (["x", "y"], 1004)
    alone = corr.sel(k=0.1, channel="b").hlt.smear(E, EPS, threshold=0.35)
    assert_same(found.sel(k=0.1, channel="b"), alone)


def test_lattice_facts_may_vary_along_a_dimension():
    pieces = [synthetic(t=range(T), period=T, parity=p) for T, p in ((24, 1), (32, -1))]
    both = xr.concat(pieces, "channel", join="outer", coords="different", compat="equals")
    found = both.hlt.smear(E, EPS)
    for i, piece in enumerate(pieces):
        assert_same(found.isel(channel=i), piece.hlt.smear(E, EPS))
    assert_same(found.hlt.correlator.hlt.smear(E, EPS), found)


def test_unsorted_times_with_gaps_and_t_range():
    t = [9, 2, 1, 14, 5, 3, 20]
    assert_same(CORR.sel(t=t).hlt.smear(E, EPS), CORR.sel(t=sorted(t)).hlt.smear(E, EPS))
    assert CORR.sel(t=t).hlt.smear(E, EPS, t_range=(2, 9)).t.values.tolist() == [2, 3, 5, 9]


def test_the_recorded_lam_reproduces_the_value():
    auto = CORR.hlt.smear(E, EPS)
    again = auto.hlt.correlator.hlt.smear(E, EPS, lam=auto.lam, profile="learned")
    np.testing.assert_allclose(again.samples, auto.samples, rtol=1e-8)


def test_the_papers_systematic_error():
    options = {"covariance": "sample", "kappa": 7}
    found = CORR.hlt.smear(E, EPS, lam="stability", **options)
    there = CORR.hlt.smear(E, EPS, lam=found.lam_syst, **options)
    np.testing.assert_allclose(
        there.stat**2 / there.misfit, 7 * found.stat**2 / found.misfit, rtol=1e-5
    )
    np.testing.assert_allclose(found.syst, abs(there.value - found.value), rtol=1e-5)
    assert_same(CORR.hlt.smear(E, EPS, lam=found.lam, **options), found)


def test_a_covariance_matrix_is_used_and_recorded():
    corr = synthetic(t=range(24), period=24)
    sample = corr.hlt.smear(E, EPS, covariance="sample")
    for values in (corr.values, corr.hlt.fold().values[:, 1:]):
        found = corr.hlt.smear(E, EPS, covariance=np.cov(values.T) / 120)
        assert_same(found, sample)
    np.testing.assert_allclose(found.covariance, np.cov(values.T) / 120)


def test_scan_is_smear_over_lam_alpha_and_E_th():
    scan = CORR.hlt.scan(0.5, 0.2, [1.0, 1e-3], alpha=[0, 1], E_th=[0.3, 0.35])
    one = scan.sel(lam=1e-3, alpha=1, E_th=0.3)
    assert_same(one, CORR.hlt.smear(0.5, 0.2, lam=1e-3, alpha=1, E_th=0.3))
    chosen = CORR.hlt.smear(0.5, 0.2, lam="stability", alpha=1, E_th=0.3)
    np.testing.assert_allclose(one.lam_opt, chosen.lam)


def test_density_integrates_to_the_weights():
    rho = CORR.hlt.density(E, EPS)
    assert "part" not in rho.dims
    assert pulls(rho, exact(E, EPS, "gaussian")[1] / np.pi).max() < 3
    imag = CORR.hlt.smear(E, EPS, kernel="gaussian").sel(part="imag")
    assert_same(rho, imag, scale=1 / np.pi)


@pytest.mark.parametrize("method", ["smear", "density"])
def test_alpha_close_to_two_converges_where_the_kernel_decays(method):
    found = getattr(CORR.hlt, method)(0.45, 0.25, alpha=1.99)
    truth = exact(0.45, 0.25) if method == "smear" else exact(0.45, 0.25, "gaussian")[1] / np.pi
    assert pulls(found, truth).max() < 3


def test_a_fitted_ground_state_serves_as_the_threshold():
    corr = synthetic().drop_vars("threshold")
    fit = corr.hlt.ground_state()
    amp = corr.hlt.smear(0.2, 0.1, threshold=fit)
    assert amp.threshold.item() == pytest.approx(fit.energy.mean().item())
    assert pulls(amp, exact(0.2, 0.1)).max() < 3


def test_a_range_past_the_data_is_named():
    with pytest.warns(sx.SpectralWarning, match="ends at t=24"):
        amp = synthetic().hlt.smear(0.2, 0.1, t_range=(2, 60))
    assert_same(amp, synthetic().hlt.smear(0.2, 0.1, t_range=(2, 24)))


def test_a_larger_ensemble_like_another_has_its_noise_per_configuration():
    larger = sx.mock.ensemble(SPECTRUM, like=synthetic(), n=2000, seed=1)
    assert larger.sizes["config"] == 2000
    np.testing.assert_allclose(larger.std("config"), synthetic().std("config"), rtol=0.1)
