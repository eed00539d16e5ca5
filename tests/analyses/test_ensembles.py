"""One reconstruction from all ensembles, and continuum fits that do not hide a bad χ²."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from continuum_study import EPS, HBAR_C, OMEGA, SPACINGS, E, World
from support import assert_same, said

import spectralx as sx
from spectralx.cli.main import main
from spectralx.correlators.lattice_errors import with_factors
from spectralx.estimate.shifts import Shifts, Unknown
from spectralx.results.result import Result

WORLD = World(3)
EACH = {str(a): WORLD.correlator(a) for a in SPACINGS}
RHO = sx.ensembles(EACH, dimension=3).hlt.density(E, EPS)
WEIGHTS = WORLD.density(OMEGA) * np.diff(OMEGA)[0]


def window(omega):
    return np.exp(-2 * omega) - np.exp(-5 * omega)


def joint(correlators=EACH, **options):
    return sx.ensembles(correlators, dimension=3, **options).hlt


def changed(change):
    return {name: change(corr) for name, corr in EACH.items()}


def pull(result, truth):
    return float(np.max(abs(result.value.values - truth) / result.error.values))


def test_it_covers_the_truth_with_smaller_errors_than_two_steps():
    stepwise = sx.continuum_limit({k: x.hlt.density(E, EPS) for k, x in EACH.items()}, dimension=2)
    assert pull(RHO, WORLD.truth()) < 3
    assert np.median(stepwise.error / RHO.error) > 1.2
    assert RHO.value.units == "GeV^2"
    np.testing.assert_allclose((RHO.hlt.budget() ** 2).sum("source"), RHO.error**2, rtol=1e-6)


def test_a_kernel_that_reaches_beyond_the_cutoff_is_flagged():
    result, warning = said(joint().smear, 0.8, 0.3)
    assert "cutoff" in warning
    assert (result.flags & sx.Flag.UNRESOLVED).all()


def test_an_amplitude_and_an_integral_cover_the_truth():
    def damped(omega, E, eps):
        return np.exp(-omega) / (omega - E - 1j * eps)

    H = WEIGHTS @ damped(OMEGA, 0.8, 0.3)
    assert pull(joint().smear(0.8, 0.3, kernel=damped).squeeze(), [H.real, H.imag]) < 3
    number = joint().integral(lambda omega, a: (1 + 100 * a) * window(omega))
    assert pull(number, WEIGHTS @ window(OMEGA)) < 3
    assert number.error < 0.03 * number.value


def test_a_known_part_is_in_GeV_and_gives_a_smaller_error():
    result = joint().density(E, EPS, known=sx.spectra.table(OMEGA, 0.9 * WORLD.density(OMEGA)))
    assert pull(result, WORLD.truth()) < 3
    assert np.median(result.error / RHO.error) < 0.8


def test_either_sign_and_periodic_lattices():
    spectrum = sx.spectra.pole(0.8) + sx.spectra.pole(1.5, -2.0)
    each = {
        str(a): sx.mock.ensemble(spectrum, range(T), 80, a=a, period=T, seed=T, noise=1e-4)
        for a, T in ((0.1, 32), (0.08, 40), (0.06, 54))
    }
    result = sx.ensembles(each, dimension=0).hlt.density([0.8, 1.5], 0.4)
    peaks = np.exp(-(((np.array([[0.8], [1.5]]) - [0.8, 1.5]) / 0.4) ** 2) / 2) @ [1, -2]
    assert pull(result.squeeze(), peaks / np.sqrt(2 * np.pi) / 0.4) < 3
    assert (result.error < 0.2 * abs(result.value)).all()


def test_channels_and_lazy_input_give_what_each_gives_alone(tmp_path):
    sign = xr.DataArray([1, -2], {"channel": ["plain", "other"]})
    both = joint(changed(lambda x: (x * sign).chunk(channel=1))).density(E, EPS)
    assert both.value.chunks
    both.hlt.save(tmp_path / "both.nc")
    loaded = sx.load(tmp_path / "both.nc")
    assert_same(loaded.sel(channel="plain"), RHO, sigmas=0.02)
    np.testing.assert_allclose(loaded.value.sel(channel="other"), -2 * RHO.value, rtol=1e-3)
    assert not loaded.sel(channel="other").isel(E=0, eps=0).hlt.cross_check().failed.any()


def test_any_kind_of_samples_gives_the_same():
    kinds = [
        lambda x: x.hlt.bootstrap(400, seed=1),
        lambda x: x.hlt.jackknife(2),
        lambda x: x.isel(config=np.r_[0 : x.sizes["config"], 0]).where(
            lambda y: y.config < x.sizes["config"]
        ),
        lambda x: sx.correlator(x.mean("config"), covariance=np.cov(x.T) / x.sizes["config"]),
    ]
    result = joint({k: kind(x) for kind, (k, x) in zip(kinds, EACH.items(), strict=True)}).density(
        E, EPS
    )
    assert (abs(result.value - RHO.value) < RHO.error).all()
    assert np.median(result.stat / RHO.stat) == pytest.approx(1, abs=0.3)


def test_the_scale_and_the_normalisation_are_what_a_new_analysis_shows():
    plain = joint().integral(lambda omega: np.exp(-8 * omega))
    uncertain = changed(lambda x: x.assign_coords(a_error=1e-5 * x.a, norm_error=1e-5))
    result = joint(uncertain).integral(lambda omega: np.exp(-8 * omega))
    larger = changed(lambda x: x.assign_coords(a=1.001 * x.a))
    shift = joint(larger).integral(lambda omega: np.exp(-8 * omega)).value - plain.value
    slopes = Result.open(result).estimate.shifts.slopes
    summed = {
        line: sum(slope.values.item() for x, slope in slopes.items() if x.line.startswith(line))
        / 1e-5
        for line in ("scale", "norm")
    }
    assert summed["scale"] == pytest.approx(1e3 * shift.item(), rel=0.1)
    assert summed["norm"] == pytest.approx(plain.value.item(), rel=0.01)


def test_a_large_common_factor_does_not_bias_it():
    factor = Shifts.linear({Unknown("Z"): xr.Variable((), 0.1)})
    result = joint(changed(lambda x: with_factors(x, factor))).integral(window)
    np.testing.assert_allclose(result.value, joint().integral(window).value)
    np.testing.assert_allclose(result.hlt.budget().sel(source="Z"), 0.1 * result.value, rtol=1e-3)


def test_two_regularisations_have_one_limit():
    both = {str(a): xr.concat([WORLD.correlator(a, i) for i in (0, 1)], "action") for a in SPACINGS}
    result = joint(both, shared="action").density(E, EPS)
    assert "action" not in result.value.dims
    assert pull(result, WORLD.truth()) < 3
    assert len(result.hlt.plot_continuum(E=0.8, eps=0.3).containers) == 3
    plt.close("all")


def test_a_second_volume_gives_its_shift_as_an_error():
    each = changed(lambda x: x.assign_coords(L=96))
    each["small"] = WORLD.correlator(0.08, volume=0.5).assign_coords(L=60)
    result = joint(each).integral(window)
    shift = (
        (WORLD.weights(0.08, volume=0.5) - WORLD.weights(0.08))
        @ window(OMEGA)
        * (HBAR_C / 0.08) ** 3
    )
    assert result.hlt.budget().sel(source="volume") == pytest.approx(shift, rel=0.05)


def test_the_plot_has_each_ensembles_own_result():
    ax = RHO.hlt.plot_continuum(E=1.0, eps=0.5)
    x, y = ax.containers[0][0].get_data()
    own = [WORLD.truth(a)[2, 1] for a in np.sqrt(x.astype(float))]
    np.testing.assert_allclose(y.astype(float), own, rtol=0.05)
    plt.close("all")


def test_the_report_has_its_checks_and_its_method(tmp_path):
    joint().integral(window).hlt.save(tmp_path / "a.nc")
    sx.load(tmp_path / "a.nc").hlt.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    for words in ("without a = 0.095 fm", "fits of continuum_limit", "slices of all ensembles"):
        assert words in page
    assert "Not shown" not in page
    assert "FAILED" not in page


def test_ensembles_of_different_theories_are_noticed():
    result, warning = said(sx.ensembles(EACH, dimension=2).hlt.integral, window)
    assert "dimension=3" in warning
    assert result.flags & sx.Flag.POOR_FIT
    assert "'0.08' lies off" in said(joint(EACH | {"0.08": EACH["0.08"] * 1.3}).integral, window)[1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: joint().density(E, EPS, lam=1.0), "`lam`"),
        (lambda: joint(dict.fromkeys(range(101), EACH["0.08"])), "limit of 100"),
        (lambda: joint().density(E, EPS, t_range={"B": (1, 9)}), "none of the ensembles"),
        (lambda: joint(changed(lambda x: x.drop_vars("a"))), "no lattice spacing"),
        (lambda: joint(EACH | {"again": EACH["0.08"]}), "same ensemble"),
        (lambda: joint({"A": RHO}), "sx.continuum_limit"),
        (lambda: joint(changed(lambda x: x.assign_coords(k=x.a * 1.0))), "different k"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(call, words):
    assert words in said(call)[1]


def test_the_command_line_gives_the_same(tmp_path):
    for name, corr in EACH.items():
        np.savetxt(tmp_path / f"{name}.dat", corr / 2)
    files, spacings = [str(tmp_path / f"{name}.dat") for name in EACH], ",".join(EACH)
    options = f"--a {spacings} --factor 2 --t-start 1 --dimension 3 --threshold 0.3"
    options += " --density --E 0.8 --eps 0.3"
    run = CliRunner().invoke(
        main, ["ensembles", *files, *options.split(), "-o", str(tmp_path / "a.nc")]
    )
    assert run.exit_code == 0, run.output
    assert sx.load(tmp_path / "a.nc").value.item() == pytest.approx(
        RHO.value[1, 0].item(), rel=1e-4
    )


def poles(factor, spacings):
    results = {}
    for i, a in enumerate(spacings):
        m_pi = 0.135 + 0.03 * (2, 0, 3, 1, 4, 0)[i]
        corr = sx.mock.ensemble(
            sx.spectra.pole(0.8, factor(a, m_pi)), range(1, 20), 60, a=a, seed=i, noise=1e-4
        )
        results[str(i)] = corr.assign_coords(m_pi=m_pi).hlt.integral(
            lambda omega: np.exp(-3 * omega)
        )
    return results


@pytest.mark.parametrize("spacings", [(0.05, 0.07, 0.09), (0.05, 0.06, 0.07, 0.09)])
def test_a_bad_fit_is_flagged_and_its_error_covers(spacings):
    each = poles(lambda a, m_pi: 1 + 0.5 * (m_pi - 0.18), spacings)
    limit, warning = said(
        sx.continuum_limit, {k: x.drop_vars("m_pi") for k, x in each.items()}, dimension=0
    )
    assert "do not follow the ansatz" in warning
    assert limit.flags & sx.Flag.POOR_FIT
    assert pull(limit, np.exp(-2.4)) < 2


def test_the_users_terms_take_a_mistuned_mass_out():
    def terms(a, m_pi):
        return [a**2, a**2 * np.log(a), m_pi**2 - 0.135**2]

    each = poles(
        lambda *at: 1 + np.dot([6, 3, -2], terms(*at)), (0.1, 0.09, 0.07, 0.07, 0.055, 0.04)
    )
    limit = sx.continuum_limit(each, dimension=0, terms=terms)
    assert pull(limit, np.exp(-2.4)) < 3
    assert limit.error < 0.01 * limit.value
    marks = limit.hlt.plot_continuum().lines
    assert any(
        np.allclose(x.get_ydata()[1:], limit.ensemble_value, rtol=2e-3)
        for x in marks
        if len(x.get_ydata()) == 7
    )
    plt.close("all")
    assert (
        "cannot tell"
        in said(sx.continuum_limit, each, dimension=0, terms=lambda a, m_pi: [a, 2 * a])[1]
    )
    assert (
        "needs one value"
        in said(sx.continuum_limit, each, dimension=0, terms=lambda L, m_pi: [L])[1]
    )


@pytest.mark.filterwarnings("ignore:The limit lies many of its errors")
def test_a_scale_error_moves_each_ensemble_along_the_fit():
    """The number does not depend on `a` at all, so only that is left of its error."""
    each = poles(lambda a, m_pi: 1 + 40 * a**2, (0.05, 0.07, 0.09))
    each = {k: x.drop_vars("m_pi") for k, x in each.items()}
    moved = {k: x.assign_coords(a=x.a * (1 + 1e-4 * (k == "0"))) for k, x in each.items()}
    larger = {k: x.assign_coords(a=x.a * (1 + 1e-4 * (k == "0") + 1e-9)) for k, x in each.items()}
    limit = sx.continuum_limit(each, dimension=0, a_error=larger)
    shift = (
        sx.continuum_limit(moved, dimension=0).value - sx.continuum_limit(each, dimension=0).value
    )
    assert limit.scale_error.item() == pytest.approx(abs(shift.item()), rel=0.2)


def test_the_scale_moves_a_momentum_that_the_weight_names():
    def weight(omega, k):
        return k**4 * np.exp(-8 * omega)

    result = joint(changed(lambda x: x.assign_coords(k=0.5, a_error=1e-5 * x.a))).integral(weight)
    plain, moved = (
        joint(changed(lambda x, s=s: x.assign_coords(k=0.5 / s, a=s * x.a))).integral(weight)
        for s in (1, 1.001)
    )
    slope = sum(Result.open(result).estimate.shifts.slopes.values()).values.item() / 1e-5
    assert slope == pytest.approx(1e3 * (moved.value - plain.value).item(), rel=0.15)


def test_no_option_hides_the_cutoff_or_a_wrong_dimension():
    for options in ({"known": sx.spectra.pole(0.8, 0.1)}, {"t_range": (3, 25)}):
        assert "cutoff" in said(joint().smear, 0.8, 0.3, **options)[1]
    assert (
        "one theory"
        in said(sx.ensembles(EACH, dimension=2).hlt.integral, window, t_range=(1, 7))[1]
    )
    close = {str(a): WORLD.correlator(a) for a in (0.066, 0.06, 0.055)}
    assert "dimension=3" in said(sx.ensembles(close, dimension=4).hlt.integral, window)[1]


def test_what_the_terms_name_is_no_label_of_the_limit_and_moves_with_the_scale():
    each = poles(lambda a, m_pi: 1 + 3 * m_pi, (0.1, 0.09, 0.07, 0.06, 0.05))
    each = {name: x.rename(m_pi="k") for name, x in each.items()}
    larger = {name: x.assign_coords(a=1.001 * x.a, k=x.k / 1.001) for name, x in each.items()}
    limit_of = partial(sx.continuum_limit, dimension=0, terms=lambda a, k: [a**2, k - 0.135])
    assert "k" not in limit_of(each).coords
    moved = {name: x.assign_coords(k=each[name].k.item()) for name, x in larger.items()}
    shift = abs(limit_of(larger).value - limit_of(each).value).item()
    assert limit_of(each, a_error=moved).scale_error.item() >= 0.9 * shift


def test_volumes_are_compared_although_their_measured_masses_differ_a_little():
    each = poles(lambda a, m_pi: 1 + 3 * m_pi, (0.1, 0.09, 0.07, 0.06, 0.05))
    each = {name: x.assign_coords(L=64) for name, x in each.items()}
    small = sx.mock.ensemble(
        sx.spectra.pole(0.8, 1.5), range(1, 20), 60, a=0.09, L=32, seed=9, noise=1e-4
    )
    each["small"] = small.assign_coords(m_pi=0.1351).hlt.integral(lambda omega: np.exp(-3 * omega))
    limit = sx.continuum_limit(each, dimension=0, terms=lambda a, m_pi: [a**2, m_pi - 0.135])
    assert limit.volume_error.item() == pytest.approx((1.5 - 1.405) * np.exp(-2.4), rel=0.01)


def test_a_known_part_may_begin_below_some_ensembles_thresholds():
    each = EACH | {"0.08": EACH["0.08"].assign_coords(threshold=0.35)}
    known = sx.spectra.table(OMEGA, 0.9 * WORLD.density(OMEGA))
    result = said(joint(each).integral, window, known=known)[0]
    assert pull(result, WEIGHTS @ window(OMEGA)) < 3
