"""Inputs with errors, the scale and the normalisation, and the budget that lists them."""

import subprocess
import sys

import gvar as gv
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from budget_study import Seeds, analysis, closure, line
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from support import said, synthetic

import spectralx as sx
from spectralx.cli.main import main

S = sx.spectra
IN_GEV = S.pole(1.0) + S.continuum(1.6, cutoff=6)
NUMBER = synthetic().hlt.integral(lambda omega: np.exp(-5 * omega))
VALUE, Z = NUMBER.value.item(), sx.uncertain("Z_V", 0.75, 0.006)
CORR = sx.mock.ensemble(IN_GEV, range(33), 100, a=0.08, seed=0, noise=1e-5)


def lattices(**labels):
    return {
        str(a): sx.mock.ensemble(IN_GEV, range(33), 60, a=a, seed=i, noise=1e-5).assign_coords(
            labels
        )
        for i, a in enumerate((0.05, 0.06, 0.08, 0.09))
    }


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(0.5, 2), st.floats(1e-4, 0.01))
def test_an_input_propagates_as_in_gvar(power, value, error):
    result = sx.derive(lambda x, c: x * c**power, NUMBER, sx.uncertain("c", value, error))
    expected = gv.gvar(VALUE, NUMBER.error.item()) * gv.gvar(value, error) ** power
    assert result.error.item() == pytest.approx(expected.sdev, rel=0.01)
    assert np.hypot.reduce(result.hlt.budget().values) == pytest.approx(result.error.item())


def test_an_input_has_an_error_where_the_function_is_flat():
    result = sx.derive(lambda x, c: 0 * x + (c - 0.75) ** 2, NUMBER, Z)
    assert result.error.item() == pytest.approx(np.sqrt(3) * 0.006**2)


def test_one_name_is_one_number_also_in_another_process(tmp_path):
    NUMBER.hlt.add(NUMBER, Z**2).hlt.save(tmp_path / "sum.nc")
    script = (
        "import spectralx as sx; Z = sx.uncertain('Z_V', 0.75, 0.006); x = sx.load('sum.nc');"
        "x = x, sx.derive(lambda x, Z: x / (1 + Z**2), x, Z);"
        "print(*(y.hlt.budget().sel(source='Z_V').item() for y in x))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    before, after = map(float, run.stdout.split())
    assert before == pytest.approx(2 * 0.75 * 0.006 * VALUE, rel=1e-3)
    assert after < 1e-12


def test_gvars_keep_their_correlations_between_calls_and_on_the_way_back():
    V, A = gv.gvar([0.7, 0.74], 0.01**2 * np.array([[1, 0.9], [0.9, 1]]))
    ratio = sx.derive(lambda x, A: x / A, sx.derive(lambda x, V: x * V, NUMBER, V), A)
    assert line(ratio, "gvar") == pytest.approx((VALUE * V / A).sdev, rel=0.01)
    bare = ratio.hlt.to_gvar().item() * A / V
    assert bare.sdev == pytest.approx(NUMBER.error.item(), rel=0.02)
    assert "exported" in said(sx.derive, np.multiply, NUMBER, bare)[1]


def test_equal_gvars_are_still_independent():
    result = sx.derive(lambda x, y, z: 0 * x + y - z, NUMBER, gv.gvar(1, 0.1), gv.gvar(1, 0.1))
    assert result.error.item() == pytest.approx(0.1 * np.sqrt(2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sx.uncertain("scale", 1, 0.1), "another name"),
        (lambda: sx.uncertain("a\nb", 1, 0.1), "one line"),
        (lambda: sx.uncertain("c", 1, -0.1), "negative"),
        (lambda: sx.uncertain("c", [1, 2], 0.1), "DataArray"),
        (lambda: synthetic() * Z, "norm_error"),
        (lambda: sx.derive(lambda x: Z * x, NUMBER), "as an argument"),
        (lambda: sx.derive(abs, Z), "results"),
        (lambda: sx.correlator(synthetic(), a_error=0.001), "Give `a`"),
        (lambda: sx.correlator(CORR, norm_error=2), "relative"),
    ],
)
def test_bad_inputs_are_refused(call, words):
    assert words in said(call)[1]


def test_a_sum_of_correlators_cannot_lose_their_normalisations():
    total = sx.correlator(CORR, norm_error=0.01) + sx.correlator(CORR, norm_error=0.02)
    assert ".hlt.add" in said(lambda: total.hlt.density(1.3, 0.3))[1]


ANALYSES = {
    "smear": lambda corr: corr.hlt.smear([0.5, 1.3], 0.3, threshold=0.95),
    "lazy": lambda corr: corr.hlt.density([0.8, 1.3], 0.3, threshold=0.95, chunks=1),
    "integral": lambda corr: corr.hlt.integral(lambda omega, a: a / (1 + omega**4)),
    "standard": lambda corr: corr.hlt.standard(0.4),
    "limit": lambda corr: corr.hlt.smear(0.4, [0.05, 0.1, 0.15]).hlt.extrapolate(),
    "states": lambda corr: sx.derive(lambda x: x["energy"] * x["weight"], corr.hlt.ground_state()),
    "model": lambda corr: corr.hlt.ground_state().hlt.density(1.2, 0.2),
    "converted": lambda corr: sx.derive(lambda x: x / x.a**2, corr.hlt.density(1.2, 0.3)),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_the_scale_and_the_normalisation_are_what_a_new_analysis_shows(name):
    analyse = ANALYSES[name]
    plain, result = analyse(CORR), analyse(CORR.assign_coords(a_error=2e-4, norm_error=0.01))
    for source, other in (("scale", CORR.assign_coords(a=0.0802)), ("norm", CORR * 1.01)):
        shift = abs(analyse(other).value - plain.value).values
        np.testing.assert_allclose(line(result, source), shift, rtol=0.05, atol=0.02 * shift.max())
    np.testing.assert_allclose(line(result, "recon"), line(plain, "recon"), rtol=1e-4, atol=1e-9)


def test_states_and_bounds_include_them():
    uncertain = CORR.assign_coords(a_error=8e-4, norm_error=0.02)
    fit = uncertain.hlt.ground_state()
    assert (fit.energy_error.item(), fit.weight_error.item()) == pytest.approx(
        (0.01, 0.02), rel=0.05
    )
    bounds = uncertain.hlt.bounds(1.2, 0.3, density=True)
    for other in (CORR * 1.035, CORR * 0.965, CORR.assign_coords(a=0.0812)):
        assert bounds.lower < other.hlt.density(1.2, 0.3).value < bounds.upper


def test_a_factor_cancels_after_the_limit_also_with_a_known_part():
    spectrum = S.pole(0.4) + S.resonance(0.8, 0.02, threshold=0.6)
    corr = sx.mock.ensemble(spectrum, range(33), seed=0, noise=1e-5)
    rho = corr.hlt.density(0.8, [0.1, 0.15, 0.2], known=spectrum * 0.99)
    limit = sx.derive(np.multiply, rho, Z).hlt.extrapolate(Delta=0.3)
    np.testing.assert_allclose(line(limit, "Z_V"), 0.008 * limit.value, rtol=1e-3)


def test_amputate_notes_its_inputs():
    meson = sx.correlator(synthetic(t=range(40), period=40), norm_error=0.02)
    three_point = synthetic(1, t=range(40))
    corr = three_point.hlt.amputate(meson, 4, renormalisation=Z**2)
    result = corr.hlt.integral(lambda omega: np.exp(-5 * omega), threshold=0.4)
    assert line(result, "Z_V") / result.value.item() == pytest.approx(0.016, rel=0.01)
    assert line(result, "norm") / result.value.item() == pytest.approx(0.01, rel=0.01)
    assert line(sx.derive(lambda x, Z: x / Z**2, result, Z), "Z_V") < 1e-10
    assert corr.hlt.to_gvar()[1].item().sdev > 0.016 * corr.mean("jackknife")[1]
    terms = [three_point.hlt.amputate(meson, 4, renormalisation=x) for x in (Z**2 / -3, 0.5)]
    assert not said(lambda: (corr + terms[0]).hlt.jackknife())[1]
    assert ".hlt.add" in said(lambda: (corr + terms[1]).hlt.jackknife())[1]


def test_a_function_may_read_a_momentum_or_select_by_it():
    k = xr.DataArray([0.3, 0.6], {"k": [0.3, 0.6]})
    corr = sx.correlator(CORR * (1 + k), a_error=2e-4, norm_error=k / 20)
    moved = sx.correlator((CORR * (1 + k)).assign_coords(a=0.0802, k=k.values * 0.08 / 0.0802))
    rho, again = (x.hlt.density(1.3, 0.3) for x in (corr, moved))
    np.testing.assert_allclose(line(rho, "norm") / rho.value.values, [[[0.015, 0.03]]])
    for function, expected, words in [
        (lambda x: (x * x.k**2).sum("k"), lambda x: (x * x.k**2).sum("k"), ""),
        (lambda x: (x * k).sum("k"), lambda x: (x * k.values).sum("k"), "stays fixed"),
    ]:
        result, warning = said(sx.derive, function, rho)
        shift = abs(expected(again.value) - expected(rho.value))
        np.testing.assert_allclose(line(result, "scale"), shift, rtol=0.05)
        assert words in warning if words else not warning


def test_a_shared_input_is_a_common_factor_of_the_continuum_limit():
    each = {name: x.hlt.density(1.3, 0.4) for name, x in lattices().items()}
    plain, large = sx.continuum_limit(each, dimension=-1), sx.uncertain("c", 1, 0.2)
    limit = sx.continuum_limit(
        {k: sx.derive(np.multiply, x, large) for k, x in each.items()}, dimension=-1
    )
    np.testing.assert_allclose(limit.value, plain.value, rtol=1e-4)
    np.testing.assert_allclose(limit.hlt.budget().sel(source="c"), 0.2 * plain.value, rtol=1e-3)
    namesakes = {
        k: sx.derive(np.multiply, x, sx.uncertain("c", 1 + float(k), 0.01)) for k, x in each.items()
    }
    assert "its own name" in said(sx.continuum_limit, namesakes, dimension=-1)[1]


def test_the_scale_of_a_sum_is_that_of_its_terms():
    each = {name: x.hlt.density(1.3, 0.4) for name, x in lattices().items()}
    sums = {k: (y := x.hlt.density(1.3, 0.4)).hlt.add(y) for k, x in lattices(a_error=2e-4).items()}
    for given_error, expected in ((None, 2e-4), (1e-4, 1e-4)):
        limit = sx.continuum_limit(sums, dimension=-1, a_error=given_error)
        alone = sx.continuum_limit(each, dimension=-1, a_error=expected)
        np.testing.assert_allclose(limit.scale_error, 2 * alone.scale_error, rtol=0.03)
    np.testing.assert_allclose(line(limit.hlt.add(limit), "scale"), 2 * limit.scale_error)


@pytest.mark.slow
def test_a_whole_analysis_covers_the_truth():
    assert (closure(range(3))[0] < 3).all()


def test_the_budget_is_shown_everywhere(tmp_path):
    name = "=$Z_1% <b>"
    result = sx.derive(
        np.multiply, analysis(Seeds.all(0), density=True), sx.uncertain(name, 1, 0.02)
    )
    point, archive = result.isel(E=0, eps=0), str(tmp_path / "a.nc")
    assert f"{name}  " in point.hlt.summary()
    assert r"{=\$Z\_1\% \textless{}b\textgreater{}} & " in point.hlt.to_latex()
    result.hlt.save(archive)
    with xr.open_dataset(archive) as stored:
        np.testing.assert_allclose(stored.budget.sel(budget_source=name), 0.02 * result.value)
    assert sx.load(archive).identical(result)
    result.hlt.to_csv(tmp_path / "a.csv")
    column = pd.read_csv(tmp_path / "a.csv")[f"error: {name}"]
    np.testing.assert_allclose(column, 0.02 * result.value.values.ravel())
    printed = (
        CliRunner().invoke(main, ["budget", archive, "--at", "E=0.6", "--at", "eps=0.3"]).output
    )
    assert "statistics: 0.05" in printed
    assert "2%" in printed
    bars = [bar.get_width() for bar in point.hlt.plot_budget().patches]
    np.testing.assert_allclose(bars, [*point.hlt.budget().values, point.error])
    plt.close("all")


def test_the_report_of_a_sum_has_the_checks_of_its_terms(tmp_path):
    sound = NUMBER.assign_coords(channel="sound")
    drift = xr.DataArray(np.linspace(0.9, 1.1, 120), dims="config")
    bad = said((synthetic() * drift).hlt.integral, lambda omega: np.exp(-5 * omega))[0]
    bad = bad.assign_coords(channel="bad")
    page, total = tmp_path / "page.html", sound.hlt.add(bad, Z)
    total.hlt.report(page)
    assert all(x in page.read_text() for x in ("channel = bad", "Input Z_V = 0.7500(60)"))
    assert "failed cross-check" not in page.read_text()
    total.hlt.report(
        page,
        made_from={
            "first": sound,
            "second": bad,
            "other": synthetic(1)
            .hlt.integral(lambda omega: np.exp(-5 * omega))
            .assign_coords(channel="sound"),
        },
    )
    assert "a failed cross-check of second" in page.read_text()
    assert page.read_text().count("does not record this") == 1


def test_a_volume_error_keeps_its_sign():
    each = {k: x.hlt.density([0.7, 1.3], 0.35) for k, x in lattices(L=64).items()}
    heavier = S.pole(1.02) + S.continuum(1.6, cutoff=6)
    small = sx.mock.ensemble(heavier, range(33), a=0.08, L=48, seed=9, noise=1e-5)
    each["small"] = small.hlt.density([0.7, 1.3], 0.35)
    slope = sx.derive(lambda x: x.diff("E"), sx.continuum_limit(each, dimension=-1))
    shift = (each["0.08"].value - each["small"].value).diff("E") * 0.08 / 0.1973269804593025
    np.testing.assert_allclose(line(slope, "volume"), abs(shift), rtol=0.01)


def test_different_known_parts_leave_different_unknowns():
    x, y = (CORR.hlt.density(2.0, 0.3, known=IN_GEV * share) for share in (0.9, 1.1))
    np.testing.assert_allclose(x.hlt.add(y, -1).syst, x.syst + y.syst, rtol=1e-5)


def test_a_constant_phase_changes_no_error():
    real, turned = ((CORR * x).hlt.density(2.0, 0.3) for x in (1, np.exp(0.7j)))
    np.testing.assert_allclose(sx.derive(abs, turned).syst, real.syst, rtol=0.1)


def test_the_bias_of_a_limit_does_not_cancel_where_the_value_does():
    rho = CORR.hlt.density([2.0, 3.0], [0.2, 0.3, 0.4, 0.6])
    limit = rho.hlt.extrapolate(Delta=0.2)
    independent = np.hypot.reduce(line(limit, "smearing"))
    after = sx.derive(lambda x: x.diff("E"), limit)
    before = sx.derive(lambda x: x.diff("E"), rho).hlt.extrapolate(Delta=0.2)
    for difference in (before, after):
        assert line(difference, "smearing").item() == pytest.approx(independent, rel=0.35)


def test_a_step_function_has_the_error_of_its_chance_to_jump():
    step = VALUE + 0.5 * NUMBER.stat.item()
    jumps = sx.derive(lambda x: x > step, NUMBER)
    assert jumps.stat.item() == pytest.approx(np.sqrt(0.31 * 0.69), rel=0.15)
    assert sx.derive(lambda x: x > VALUE, NUMBER).stat.item() == pytest.approx(0.5, rel=0.1)


def test_what_would_not_fit_into_memory_is_refused(monkeypatch):
    rho = CORR.hlt.density(np.linspace(1, 2, 400), 0.3)
    assert (
        "GB"
        in said(sx.derive, lambda x: x * x.rename(E="F") * x.rename(E="G") * x.rename(E="H"), rho)[
            1
        ]
    )
    monkeypatch.setattr("spectralx.execution.memory.available", lambda: 40e6)
    assert "GB" in said(CORR.hlt.density(np.linspace(1, 2, 4000), 0.3).hlt.to_gvar)[1]
    monkeypatch.setattr("spectralx.execution.memory._ALWAYS_FINE", 0)
    monkeypatch.setattr("spectralx.execution.memory.available", lambda: 1e6)
    assert "observables would take" in said(rho.hlt.to_pyerrors)[1]
