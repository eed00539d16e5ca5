"""A point knows what it is, whatever has been selected, joined or derived since."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import xarray as xr
from support import (
    COMING,
    DATA,
    GEV,
    SPECTRUM,
    TODAY,
    Narrower,
    assert_same,
    exact,
    pulls,
    said,
    synthetic,
)

import spectralx as sx

WIDTHS = np.linspace(0.03, 0.2, 6)
CORR = synthetic()
IN_GEV = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)
LATTICES = {
    str(a): sx.mock.ensemble(IN_GEV, range(30), 60, a=a, seed=i)
    for i, a in enumerate((0.05, 0.06, 0.08, 0.09))
}


def ramp(omega, top):
    return np.maximum(top - omega, 0)


def limit_of(analysis, **options):
    each = {name: analysis(corr, float(name)) for name, corr in LATTICES.items()}
    return said(sx.continuum_limit, each, dimension=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("defaults", [TODAY, COMING | {"data_vars": "all"}])
def test_each_joined_weight_is_repeated_as_itself(defaults):
    def joined(corr, _):
        each = [corr.hlt.integral(partial(ramp, top=top)) for top in (1.3, 3.0)]
        return xr.concat(each, "top", **defaults)

    together = limit_of(joined, a_error=2e-4)[0].isel(top=1)
    alone = limit_of(lambda corr, _: corr.hlt.integral(partial(ramp, top=3.0)), a_error=2e-4)[0]
    assert together.scale_error.item() == pytest.approx(alone.scale_error.item(), rel=1e-6)
    checks = joined(LATTICES["0.08"], None).hlt.cross_check()
    expected = LATTICES["0.08"].hlt.integral(partial(ramp, top=3.0)).hlt.cross_check()
    np.testing.assert_allclose(checks.pull.isel(top=1), expected.pull, atol=1e-6)


@pytest.mark.parametrize("defaults", [TODAY, COMING | {"data_vars": "minimal"}])
@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: CORR.hlt.smear(0.2, 0.3, known=SPECTRUM * 0.5), "`known`"),
        (lambda: CORR.hlt.smear(0.2, 0.3, known=SPECTRUM * 0.9, kernel="cauchy"), "different"),
    ],
)
def test_widths_of_different_analyses_have_no_common_limit(defaults, other, cause):
    both = [CORR.hlt.smear(0.2, WIDTHS, known=SPECTRUM * 0.9), other()]
    for each in (both, [x.hlt.add(x) for x in both]):
        limit, refusal = said(xr.concat(each, "eps", **defaults).hlt.extrapolate)
        assert limit is None
        assert cause in refusal or "known parts" in refusal


@pytest.mark.parametrize("defaults", [TODAY, COMING | {"data_vars": "minimal"}])
def test_widths_of_one_analysis_may_come_from_two_calls(defaults):
    smear = partial(CORR.hlt.smear, [0.1, 0.2], known=SPECTRUM * 0.9)
    joined = xr.concat([smear(WIDTHS[:2]), smear(WIDTHS[2:])], "eps", **defaults)
    assert_same(joined.hlt.extrapolate(), smear(WIDTHS).hlt.extrapolate())


def test_a_selected_energy_is_not_replaced_by_the_first_operands():
    amp = CORR.hlt.smear([0.1, 0.6], WIDTHS)
    joined = xr.concat([amp.sel(E=0.1), amp.sel(E=0.6)], "x", data_vars="all", **COMING)
    assert_same(joined.isel(x=1).hlt.extrapolate(), amp.sel(E=0.6).hlt.extrapolate())


def test_a_label_that_the_user_changes_stays_and_a_dropped_one_returns():
    amp = CORR.hlt.smear(0.3, WIDTHS)
    assert amp.assign_coords(threshold=0.2).hlt.extrapolate().threshold == 0.2
    assert_same(amp.drop_vars("threshold").hlt.extrapolate(), amp.hlt.extrapolate())


def test_a_users_kernel_is_not_taken_for_the_built_in_of_its_name():
    rho = CORR.hlt.density([0.5, 0.8], 0.3, kernel=Narrower())
    assert "Pass it as `kernel=`" in said(rho.hlt.cross_check)[1]
    assert "comes out otherwise" in said(rho.hlt.cross_check, kernel="gaussian")[1]
    assert not rho.hlt.cross_check(kernel=Narrower()).failed.any()


STEPS = [lambda x: x, lambda x: x.hlt.add(x), lambda x: sx.derive(abs, x)]
WEIGHTS = [
    lambda top: partial(ramp, top=top),
    lambda top: lambda omega: ramp(omega, top),
    lambda top: lambda omega, a, tops=(top,): ramp(omega, tops[0]) * (1 + a**2),
]


@pytest.mark.parametrize(("step", "weight"), list(zip(STEPS, WEIGHTS, strict=True)))
def test_a_continuum_limit_needs_one_weight(step, weight):
    def with_top(top):
        return limit_of(lambda corr, a: step(corr.hlt.integral(weight(top(a)))))

    assert with_top(lambda a: 2.5)[1] == ""
    limit, refusal = with_top(lambda a: 2.5 + 0.05 * (a == 0.06))
    assert limit is None
    assert "different weights" in refusal
    limit, warning = with_top(lambda a: 2.5 + a**2)
    assert limit is not None
    assert "change with the spacing" in warning


def test_a_subtracted_amplitude_is_extrapolated_where_its_terms_lie():
    amp = CORR.hlt.smear([0.1, 0.2, 0.57], WIDTHS)
    truth = exact(amp.E, 0)[0, :, 0]
    by_function = sx.derive(lambda H: H - H.isel(E=2, drop=True), amp)
    by_sum = amp.hlt.add(amp.isel(E=2, drop=True), -1)
    for difference in (by_function, by_sum, by_function.hlt.add(by_function, 0)):
        limit = difference.isel(E=[0]).hlt.extrapolate()
        assert (limit["flags"] & sx.Flag.ASSUMED_SMOOTH).all()
        assert pulls(limit.sel(part="real"), truth[0] - truth[2]) < 3
    below = sx.derive(lambda H: H - H.isel(E=1, drop=True), amp).isel(E=[0]).hlt.extrapolate()
    assert not (below["flags"] & sx.Flag.ASSUMED_SMOOTH).any()
    assert pulls(below.sel(part="real"), truth[0] - truth[1]) < 3


@pytest.mark.parametrize(
    "change", [lambda x: x * 2, lambda x: x / 3, lambda x: -x, lambda x: x + x]
)
def test_arithmetic_on_a_whole_result_is_flagged(change):
    summary, warning = said(change(CORR.hlt.density(1.2, 0.05)).hlt.summary)
    assert "sx.derive" in warning
    assert "altered" in summary
    assert "multiprecision" not in summary


@pytest.mark.slow
def test_results_of_other_processes_can_be_joined(tmp_path):
    each = [CORR.hlt.density(0.2, WIDTHS, kernel=x) for x in ("gaussian", "cauchy")]
    for i, result in enumerate(each):
        result.hlt.save(tmp_path / f"{i}.nc")
    xr.concat(each, "K", **TODAY).hlt.save(tmp_path / "joined.nc")
    (tmp_path / "pickled").write_bytes(pickle.dumps(each))

    def limit_in_a_new_process(joined):
        script = (
            f"import pickle, spectralx as sx, xarray as xr; today = {TODAY}\n"
            f"print({joined}.isel(K=1).hlt.extrapolate().value.item())"
        )
        run = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
        )
        return run.stdout.strip() or run.stderr

    expected = each[1].hlt.extrapolate().value.item()
    for joined in (
        "sx.load('joined.nc')",
        "xr.concat(pickle.load(open('pickled', 'rb')), 'K', **today)",
    ):
        assert float(limit_in_a_new_process(joined)) == pytest.approx(expected)
    bare = "xr.concat([xr.open_dataset(f'{i}.nc') for i in (0, 1)], 'K', **today)"
    assert "open each with sx.load" in limit_in_a_new_process(bare)


def test_an_old_archive_keeps_its_identity_in_a_join():
    old = sx.load(DATA / "format_3.nc")
    new = old.hlt.correlator.hlt.smear(old.E, old.eps, kernel="gaussian")
    joined = xr.concat([new, old], "release", data_vars="all", **COMING)
    assert_same(joined.isel(release=1).hlt.extrapolate(), old.hlt.extrapolate())
    assert_same(joined.hlt.extrapolate().isel(release=0), new.hlt.extrapolate())


def test_every_energy_obeys_its_units():
    def lattice(values, dims=None):
        return xr.DataArray(np.divide(values, GEV), dims=dims, attrs={"units": "1"})

    corr, eps = LATTICES["0.08"], [0.1, 0.2, 0.3, 0.5]
    amp = corr.hlt.smear([0.5, 1.8], eps)
    assert_same(corr.hlt.smear(lattice([0.5, 1.8], "E"), lattice(eps, "eps")), amp)
    in_MeV = xr.DataArray(500, attrs={"units": "MeV"})
    for E in (lattice(0.5), in_MeV):
        assert_same(corr.hlt.standard(E), corr.hlt.standard(0.5))
    assert corr.hlt.ground_state().hlt.smear(lattice(0.5), 0.1).E == pytest.approx(0.5)
    for method, options in [
        ("auto", {"Delta": 0.4}),
        ("polynomial", {"degree": 1, "eps_max": 0.35}),
        ("breit_wigner", {"M": 1.7, "Gamma": 0.2}),
    ]:
        converted = {k: x if k == "degree" else lattice(x) for k, x in options.items()}
        assert_same(
            amp.hlt.extrapolate(method, **converted), amp.hlt.extrapolate(method, **options)
        )
    assert "no lattice spacing" in said(CORR.hlt.smear, in_MeV, 0.1)[1]
    assert "'fm'" in said(corr.hlt.smear, in_MeV.assign_attrs(units="fm"), 0.1)[1]


@pytest.mark.parametrize("centre", [2.37, 3.11, 4.503])
def test_a_narrow_bin_is_seen_by_the_known_part_and_by_the_archive(centre):
    def narrow(omega):
        return 1.0 * (abs(omega - centre) < 0.01)

    truth = 0.02 * np.sqrt(1 - (1.6 / centre) ** 2) * np.exp(-((centre / 6) ** 4))
    assert IN_GEV.integral(narrow) == pytest.approx(truth, rel=1e-4)
    result = said(LATTICES["0.08"].hlt.integral, narrow, known=IN_GEV * 0.99)[0]
    assert result.known_value.item() == pytest.approx(0.99 * truth, rel=1e-4)
    assert said(result.hlt.cross_check)[0] is not None
    assert said(LATTICES["0.08"].hlt.bounds, narrow)[0].upper > truth


@pytest.mark.parametrize(("centre", "half_width"), [(5.3, 0.002), (3.47, 0.0005)])
def test_a_bin_between_the_solvers_nodes_is_not_zero(centre, half_width):
    result = LATTICES["0.08"].hlt.integral(
        lambda omega: 1.0 * (abs(omega - centre) < half_width), known=IN_GEV * 0.5
    )
    truth = 2 * half_width * np.sqrt(1 - (1.6 / centre) ** 2) * np.exp(-((centre / 6) ** 4))
    assert pulls(result, truth) < 3


def test_a_joined_momentum_is_its_own():
    both = xr.concat([CORR, CORR], "k").assign_coords(k=[0.2, 0.5]).hlt.density(0.5, 0.2)
    joined = xr.concat([both.sel(k=0.2), both.sel(k=0.5)], "x", data_vars="all", **COMING)
    product, warning = said(sx.derive, lambda rho: rho * rho.k, joined.isel(x=1))
    assert product.value.item() == pytest.approx(0.5 * both.value.sel(k=0.5).item())
    assert "another point" in warning


def test_a_threshold_that_the_user_assigns_reaches_no_further_than_meant():
    def assumed(result):
        return (result.hlt.extrapolate()["flags"] & sx.Flag.ASSUMED_SMOOTH).all()

    twice = xr.concat([CORR, CORR], "channel")
    rho = twice.hlt.density(
        0.6, WIDTHS, threshold=xr.DataArray([0.4, 0.9], dims="channel"), E_th=0.3
    )
    assert assumed(rho.assign_coords(threshold=0.4))
    heavy = sx.mock.ensemble(sx.spectra.pole(0.9), range(25), 120, seed=1).hlt.density(0.6, WIDTHS)
    each = [heavy.assign_coords(threshold=0.89), CORR.hlt.density(0.6, WIDTHS)]
    assert assumed(xr.concat(each, "x", data_vars="all", **COMING).isel(x=1))
    in_MeV = xr.DataArray(1000.0, attrs={"units": "MeV"})
    assert assumed(LATTICES["0.08"].hlt.density(2, 3 * WIDTHS).assign_coords(threshold=in_MeV))


def test_momenta_and_lists_obey_their_units():
    corr, in_MeV = LATTICES["0.08"], xr.DataArray(500.0, attrs={"units": "MeV"})
    each = [
        corr.assign_coords(k=k).hlt.integral(lambda omega, k: np.exp(-omega / k))
        for k in (0.5, in_MeV, xr.DataArray(0.5 / GEV, attrs={"units": "1"}))
    ]
    assert_same(each[1], each[0])
    assert_same(each[2], each[0])
    assert corr.hlt.smear([in_MeV, 0.7], 0.3).E.values.tolist() == [0.5, 0.7]


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (lambda x, y: x, lambda x, y: x.hlt.add(x, 0.03)),
        (lambda x, y: x.hlt.add(y, -1), lambda x, y: y.hlt.add(x, -1)),
        (lambda x, y: sx.derive(lambda z: z, x), lambda x, y: sx.derive(lambda z: 1.03 * z, x)),
    ],
)
def test_another_formula_on_one_ensemble_is_named(usual, odd):
    def analysis(corr, a):
        terms = [corr.hlt.integral(partial(ramp, top=top)) for top in (2.4, 2.5)]
        return (odd if a == 0.06 else usual)(*terms)

    assert "Check that they are one quantity" in limit_of(analysis)[1]


def test_a_width_that_was_dropped_is_still_compared():
    def selected(corr, a):
        return corr.hlt.density(1.0, [0.4, 0.42]).isel(eps=int(a == 0.06), drop=True)

    assert "different eps" in limit_of(selected)[1]


def test_a_join_along_the_grid_does_not_mix_correlators():
    each = [CORR.hlt.smear(0.1, WIDTHS[:3]), (2 * CORR).hlt.smear(0.1, WIDTHS[3:])]
    assert "`correlator`" in said(xr.concat(each, "eps", **TODAY).hlt.extrapolate)[1]
    lossy = xr.concat(each, "eps", data_vars="minimal", **COMING).isel(eps=[-1])
    assert 'data_vars="all"' in said(lambda: lossy.hlt.correlator)[1]


def test_what_xarray_could_do_with_results_it_still_can():
    each = [CORR.hlt.smear(E, WIDTHS) for E in (0.1, 0.2)]
    combined = xr.combine_by_coords(each, data_vars="all", coords="different", compat="equals")
    assert_same(combined.hlt.extrapolate(), CORR.hlt.smear([0.1, 0.2], WIDTHS).hlt.extrapolate())
    scaled, warning = said((each[0] * 0.75).hlt.extrapolate)
    assert "Arithmetic" in warning
    assert pulls(scaled, 0.75 * exact(0.1, 0)[..., 0]).max() < 3
