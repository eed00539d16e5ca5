"""Functions of results get the right error, and what cannot be right is refused or named."""

import gc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, KERNELS, assert_same, channels, exact, pulls, said, synthetic

import spectralx as sx

E, WIDTHS = np.linspace(0.45, 0.9, 10), np.array([0.05, 0.1, 0.2])
CORR = synthetic()
AMP = CORR.hlt.smear(E, WIDTHS)


def assert_like(found, expected, rtol=0.08):
    """The draws give `syst` to a few per cent, and the rest is exact."""
    for name, tolerance in (("value", 1e-4), ("stat", 1e-4), ("syst", rtol)):
        np.testing.assert_allclose(found[name].squeeze(), expected[name].squeeze(), tolerance)


@given(st.integers(0, 10**6))
def test_a_linear_function_is_the_solve_of_the_combined_kernel(seed):
    """With lam="auto" the method is linear in the kernel, so a direct solve is the truth."""
    weights = np.random.default_rng(seed).normal(size=(E.size, WIDTHS.size))

    def combined(omega, *_):
        return (
            KERNELS["lattice_cauchy"](omega[..., None, None] - E[:, None], WIDTHS) * weights
        ).sum((-1, -2))

    derived = sx.derive(
        lambda H: (H * xr.DataArray(weights, dims=("E", "eps"))).sum(["E", "eps"]), AMP
    )
    assert_like(derived, CORR.hlt.smear(0.7, 0.05, kernel=combined), rtol=0.12)


@pytest.mark.parametrize(
    ("corr", "options"),
    [
        (CORR, {"profile": "flat", "alpha": -1}),
        (CORR * (0.6 + 0.8j), {}),
        (CORR, {"basis": "staggered"}),
        (synthetic(t=range(32), period=32), {"basis": "thermal"}),
        (CORR.hlt.bootstrap(200), {"E_max": 3}),
    ],
)
def test_the_difference_of_neighbours_in_every_setting(corr, options):
    def difference(omega, E, eps):
        return np.subtract(*(KERNELS["lattice_cauchy"](omega - x, eps) for x in (E + 0.01, E)))

    amp = corr.hlt.smear([0.6, 0.61], 0.1, **options)
    derived = sx.derive(lambda H: H.diff("E"), amp)
    direct = corr.hlt.smear(0.6, 0.1, kernel=difference, **options)
    np.testing.assert_allclose(derived.error.values, direct.error.values, rtol=0.15)
    assert (derived.error.values < 0.4 * amp.error.values).all()


def test_a_rate_covers_its_closed_form_and_goes_to_zero_width():
    amp = CORR.hlt.smear(np.linspace(0.05, 0.2, 7), np.linspace(0.02, 0.12, 6))
    rate = sx.derive(lambda H: (abs(H) ** 2).integrate("E"), amp)
    truth = np.trapezoid if hasattr(np, "trapezoid") else np.trapz
    assert pulls(rate, truth((exact(amp.E, amp.eps) ** 2).sum(0), amp.E, axis=0)).max() < 3
    assert pulls(rate.hlt.extrapolate(), truth(exact(amp.E, 0)[0, :, 0] ** 2, amp.E)) < 3
    assert not rate.eps_parity
    assert sx.derive(lambda H: H**2, amp).eps_parity


def test_calls_kernels_units_and_archives_share_their_draws(tmp_path):
    def by_hand(omega, E, eps):
        return KERNELS["lattice_cauchy"](omega - E, eps)

    (3 * CORR).hlt.smear(E[3:5], 0.1, kernel=by_hand, chunks=1).hlt.save(tmp_path / "a.nc")
    with sx.load(tmp_path / "a.nc", chunks={}) as other:
        difference = sx.derive(lambda x, y: x - y / 3, AMP, other)
    assert (difference.error < 1e-3 * AMP.error).all()


@pytest.mark.parametrize("count", [3, 20, 200])
def test_different_correlators_add_linearly(count):
    corr = channels(range(count), n=20, t=range(12))
    rho = corr.hlt.density(0.6, 0.15)
    weights = xr.DataArray(np.random.default_rng(0).normal(size=count), dims="channel")
    total = sx.derive(lambda x: (x * weights).sum("channel"), rho)
    np.testing.assert_allclose(total.syst, (abs(weights) * rho.syst).sum("channel"), rtol=0.15)
    assert_like(sx.derive(lambda x: x.isel(channel=2), rho), rho.isel(channel=2), 1e-6)
    assert_like(sx.derive(lambda x: x, rho), rho, 1e-6)
    steps = sx.derive(lambda x: x.diff("channel"), rho.isel(channel=slice(20)))
    np.testing.assert_allclose(steps.syst, rho.syst.rolling(channel=2).sum()[..., 1:20], rtol=1e-5)


def test_add_is_a_derived_sum_and_stays_small():
    first, second = (channels().isel(channel=i).hlt.smear(E, WIDTHS) for i in (0, 1))
    total = first.hlt.add(second, -2)
    assert_same(sx.derive(lambda x, y: x - 2 * y, first, second), total)
    assert_same(sx.derive(lambda x, y: x + 2 * y, total, second), first)
    many = CORR.hlt.smear(0.6, np.linspace(0.05, 0.3, 200))
    assert many.hlt.add(many).nbytes < 2 * many.nbytes


def test_a_long_sum_of_correlators_keeps_its_size():
    terms = [synthetic(seed, 20, range(12)).hlt.density(0.6, 0.15) for seed in range(12)]
    total = terms[0]
    for term in terms[1:]:
        total = total.hlt.add(term)
    assert sum(n for dim, n in total.sizes.items() if dim.startswith("syst_term")) in range(1, 9)
    assert total.syst.item() == pytest.approx(sum(term.syst.item() for term in terms))


def test_states_come_as_energy_and_weight():
    fit = channels(noise=1e-4).hlt.states(2, shared="channel")
    gap = sx.derive(lambda x: x.energy.diff("state").squeeze("state"), fit)
    assert gap.value.dims == ()
    assert pulls(gap, 0.35) < 3
    assert gap.flags == sx.Flag.MODEL_DEPENDENT
    assert not sx.derive(lambda x: x.weight.sel(state=0), fit).flags.any()


def test_each_point_keeps_the_flags_of_those_it_uses():
    flagged = AMP.assign(flags=AMP.flags * 0 + (AMP.E == E[2]) * sx.Flag.POOR_FIT.value)
    flags = sx.derive(lambda H: H.cumsum("E"), flagged).flags
    assert flags.any(["part", "eps"]).values.tolist() == [False] * 2 + [True] * 8


def test_a_point_that_is_nan_is_not_passed_over_in_silence():
    limit = CORR.hlt.smear([0.1, 0.2, 0.41], np.linspace(0.02, 0.2, 6)).hlt.extrapolate()
    total, text = said(sx.derive, lambda H: H.sum("E"), limit)
    assert "passes over" in text
    assert (total.flags & sx.Flag.NOT_EXTRAPOLATED).all()
    assert sx.derive(lambda H: 2 * H, limit).value.isnull().sum() == 2


@pytest.mark.parametrize("function", [lambda x: 1 / x, lambda x: 3 + x**-2, np.sqrt, np.log])
def test_a_singularity_within_the_errors_is_named(function):
    rho = CORR.hlt.density([0.4, 0.57], 0.03)
    rho = sx.derive(lambda x: x - xr.DataArray([0, 1], dims="E") * (rho.value - rho.error / 2), rho)
    derived, text = said(sx.derive, function, rho)
    assert "singularity" in text
    assert ((derived.flags & sx.Flag.SINGULAR) > 0).values.ravel().tolist() == [False, True]
    for smooth in (abs, np.square, lambda x: np.maximum(x, 0)):
        assert not said(sx.derive, smooth, rho)[1]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda H: H.mean(), "mixes the samples"),
        (lambda H: H / H.max(), "mixes the samples"),
        (lambda H: H.cumsum(), "mixes the samples"),
        (lambda H: H[0], "mixes the samples"),
        (lambda H: H.values, "loses the labels"),
        (lambda H: H.drop_vars("E"), "lost the labels of 'E'"),
        (lambda H: H * CORR.hlt.jackknife().isel(t=1), "dimension 'jackknife'"),
        (lambda H: H.isel(E=[0]) + H.isel(E=[1]), "empty"),
        ("H", "Give a function"),
    ],
)
def test_a_function_that_cannot_be_right_is_refused(function, message):
    with pytest.raises(sx.InputError, match=message):
        sx.derive(function, AMP)


def test_samples_of_different_origins_are_not_combined():
    each = [CORR.hlt.bootstrap(100, seed) for seed in (1, 2)]
    both = xr.concat(each, "channel", coords="different", compat="equals")
    rho = both.hlt.density(0.5, 0.2)
    assert "do not match" in said(sx.derive, lambda x: x.sum("channel"), rho)[1]
    assert "do not match" in said(sx.derive, np.add, rho[{"channel": 0}], rho[{"channel": 1}])[1]
    assert "do not match" in said(both.hlt.states, 1, shared="channel")[1]
    assert_like(sx.derive(lambda x: x.isel(channel=1, drop=True), rho), rho.isel(channel=1))


@pytest.mark.parametrize("name", ["format_1_sum", "format_2_sum"])
def test_an_old_archive_without_draws_gets_the_worst_case(name):
    old = sx.load(DATA / f"{name}.nc")
    for sign in (1, -1):
        total, text = said(sx.derive, lambda H, s=sign: H.isel(E=0) + s * H.isel(E=1), old)
        assert "worst case" in text
        assert (total.syst >= 0.99 * old.syst.sum("E")).all()


@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_an_old_archive_with_coefficients_needs_nothing_else(name):
    old = sx.load(DATA / f"{name}.nc")
    assert_same(sx.derive(lambda H: H, old), old)


def test_a_number_saves_prints_plots_and_exports(tmp_path):
    gvar = pytest.importorskip("gvar")
    rate = sx.derive(lambda H: (abs(H.sel(eps=0.2)) ** 2).integrate("E"), AMP)
    rate.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert loaded.identical(rate)
    assert "function's units" in loaded.hlt.summary()
    assert loaded.hlt.plot(model=1.0).containers
    assert gvar.sdev(loaded.hlt.to_gvar().item()) == pytest.approx(rate.error.item())
    plt.close("all")


def published(seed, a=None):
    gvar = pytest.importorskip("gvar")
    data = synthetic(seed).values
    variables = gvar.gvar(data.mean(axis=0), np.cov(data.T) / len(data))
    return variables, sx.correlator(variables, a=a, coords={"threshold": 0.3})


def test_a_continuum_limit_of_gvars_stays_correlated_with_them():
    gvar = pytest.importorskip("gvar")
    given = [published(seed, a) for seed, a in enumerate((0.06, 0.05, 0.04))]
    each = {str(i): corr.hlt.density(1.7, 0.6) for i, (_, corr) in enumerate(given)}
    limit = sx.continuum_limit(each, dimension=0)
    del each
    exported = limit.hlt.to_gvar().item()
    from_inputs = exported.partialsdev(*(variables for variables, _ in given))
    assert from_inputs == pytest.approx(limit.stat.item(), rel=1e-6)
    both = xr.concat(
        [corr.drop_vars("a") for _, corr in given], "k", coords="different", compat="equals"
    )
    assert abs(gvar.corr(*both.hlt.to_gvar().sel(t=1).values[:2])) < 1e-9


def test_latent_variables_go_with_their_correlator():
    from spectralx.estimate.published import _LATENT

    result = published(0)[1].hlt.standard(0.1)
    name = str(result.config_list.values)
    gc.collect()
    assert name in _LATENT
    del result
    gc.collect()
    assert name not in _LATENT
