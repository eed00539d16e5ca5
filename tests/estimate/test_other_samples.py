"""Channels on other configurations, and results on other ensembles."""

import numpy as np
import pyerrors as pe
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import channels, said, synthetic

import spectralx as sx

BOTH = channels(("all", "few"), n=240).assign_coords(config=1 + np.arange(240))
BOTH = BOTH + BOTH.sel(channel="all", drop=True)  # so that they are correlated
IN_GEV = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)


def joined(kept):
    each = [BOTH.sel(channel="all"), BOTH.sel(channel="few").isel(config=kept)]
    return xr.concat(each, "channel", join="outer", coords="different", compat="equals")


def slice_five(corr):
    return corr.hlt.integral(lambda omega: np.exp(-5 * omega), lam=1e-8)


def difference(result):
    return sx.derive(lambda x: x.sel(channel="all") - x.sel(channel="few"), result)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sets(st.integers(0, 239), min_size=60, max_size=200).map(sorted))
def test_a_difference_has_the_error_that_pyerrors_gives(kept):
    every, few = BOTH.sel(channel="all", t=1), BOTH.sel(channel="few", t=1)[kept]
    x, y = (pe.Obs([z.values], ["A"], idl=[z.config.values.tolist()]) for z in (every, few))
    (expected := x - y).gamma_method(S=0)
    result = difference(joined(kept).hlt.standard(0.0, t_max=1).sel(part="real"))  # it is C(1)
    assert result.value.item() == pytest.approx(expected.value)
    assert result.stat.item() == pytest.approx(expected.dvalue, rel=0.03)


@pytest.mark.parametrize("kept", [slice(0, None, 3), slice(90)])
@pytest.mark.parametrize(
    "analyse",
    [
        lambda corr: corr.hlt.smear(0.5, 0.2),
        lambda corr: corr.hlt.jackknife().hlt.density(0.5, 0.2, chunks=1),
        lambda corr: corr.hlt.standard(0.2),
        lambda corr: sx.derive(lambda fit: fit["energy"], corr.hlt.ground_state()),
    ],
)
def test_each_channel_gives_what_it_gives_alone(kept, analyse):
    result, alone = analyse(joined(kept)), analyse(BOTH.sel(channel="few").isel(config=kept))
    for name in ("value", "stat", "error", "flags"):
        np.testing.assert_allclose(result[name].sel(channel="few"), alone[name], rtol=1e-4)


@pytest.mark.parametrize(
    "resample",
    [
        lambda corr: corr.hlt.jackknife(2),
        lambda corr: corr.hlt.jackknife().hlt.jackknife(2),
        lambda corr: corr.hlt.jackknife("auto"),
        lambda corr: corr.chunk(channel=1).hlt.jackknife(3),
        lambda corr: corr.hlt.bootstrap(1000, seed=0),
    ],
)
def test_bins_and_the_bootstrap_keep_the_errors(resample):
    corr = joined(slice(0, None, 3))
    result, warning = said(lambda: difference(slice_five(resample(corr))))
    expected = difference(slice_five(corr))
    assert abs(result.value - expected.value) < 0.05 * expected.stat
    assert result.stat.item() == pytest.approx(expected.stat.item(), rel=0.15)
    assert not warning


def test_the_bins_suit_a_sparse_channel_that_is_slow():
    slow = synthetic(n=4000, autocorrelation=0.95).assign_coords(config=range(4000))
    sparse = slow.where(slow.config % 4 == 0).hlt.jackknife("auto")
    assert sparse.tau_int.item() == pytest.approx(
        slow.hlt.jackknife("auto").tau_int.item(), rel=0.2
    )


def test_pyerrors_gets_a_channel_on_its_own_configurations():
    corr = joined(slice(0, None, 3))
    for samples in (corr, corr.hlt.jackknife()):
        observable = samples.sel(channel="few").hlt.to_pyerrors("A")[5]
        assert list(observable.idl["A"]) == list(range(1, 241, 3))
        values = BOTH.sel(channel="few", t=5).values[::3]
        np.testing.assert_allclose(observable.deltas["A"], values - values.mean(), atol=1e-12)


def test_files_of_channels_with_other_configurations_are_joined(tmp_path):
    corr = joined(slice(0, None, 3)).isel(config=slice(30), t=slice(8))
    for name, channel in corr.groupby("channel"):
        for number, row in channel.dropna("config").groupby("config"):
            np.savetxt(tmp_path / f"{name}.{number}.dat", row.values.ravel())
    read = sx.read(tmp_path / "{channel}.{config}.dat")
    np.testing.assert_allclose(read.transpose(*corr.dims), corr)
    assert "only 10 of the 30" in read.attrs["read"]
    assert "jackknife() first" in said(lambda: read.sum("channel").hlt.jackknife())[1]
    assert "jackknife() first" in said(lambda: read[3:].sum("channel").hlt.jackknife())[1]
    assert "only 10 conf" in said(lambda: read.hlt.bootstrap(50, 0).sum("channel").hlt.to_gvar())[1]
    assert not said(lambda: read.hlt.jackknife().sum("channel").hlt.jackknife(2))[1]


def test_a_refusal_names_the_ways_that_work():
    x, y = slice_five(synthetic()), slice_five(synthetic(1, n=80))
    refusal = said(sx.derive, np.subtract, x, y)[1]
    assert 'join="outer"' in refusal
    assert "ensemble=" in refusal
    labelled = x.assign_coords(ensemble="A"), y.assign_coords(ensemble="A")
    assert "ensemble=" not in said(sx.derive, np.subtract, *labelled)[1]
    assert (
        "seem to be one"
        in said(sx.derive, np.subtract, labelled[0], x.assign_coords(ensemble="B"))[1]
    )


def test_ensembles_add_in_quadrature_and_can_meet_again(tmp_path):
    x = slice_five(synthetic()).assign_coords(ensemble="A")
    y = slice_five(synthetic(1, n=80).hlt.bootstrap(300, seed=0)).assign_coords(ensemble="B")
    x.hlt.add(y, 2).hlt.save(tmp_path / "sum.nc")
    total = sx.load(tmp_path / "sum.nc")
    shares = total.hlt.budget().sel(source=["statistics: A", "statistics: B"])
    np.testing.assert_allclose(shares, [x.stat, 2 * y.stat])
    np.testing.assert_allclose(sx.derive(lambda s, y: s - 2 * y, total, y).stat, x.stat)
    exported = total.hlt.to_gvar().item() - 2 * y.hlt.to_gvar().item()
    assert exported.sdev == pytest.approx(x.error.item(), rel=0.01)


def test_a_function_may_combine_ensembles_that_were_joined():
    each = [slice_five(synthetic(i)).assign_coords(ensemble=name) for i, name in enumerate("AB")]
    both = xr.concat(each, "ensemble", data_vars="all", coords="different", compat="equals")
    total = sx.derive(lambda x: x.sum("ensemble"), both)
    np.testing.assert_allclose(total.stat, np.hypot.reduce(both.stat.values))


def test_a_limit_stays_correlated_with_each_of_its_ensembles():
    each = {
        name: sx.mock.ensemble(IN_GEV, range(33), 60, a=a, seed=i).hlt.density(1.0, 0.5)
        for i, (name, a) in enumerate({"A": 0.05, "B": 0.07, "C": 0.09}.items())
    }
    limit = sx.continuum_limit(each, dimension=-1)
    of_finest = limit.hlt.budget().sel(source="statistics: A").item()
    rest = sx.derive(lambda x, y: x - y * of_finest / each["A"].stat.item(), limit, each["A"])
    assert rest.hlt.budget().sel(source="statistics: A") < 1e-9 * of_finest
    assert np.isnan(rest.a)


def test_a_step_sees_the_spread_of_a_small_ensemble_and_of_a_sparse_channel():
    x = slice_five(synthetic(n=30)).assign_coords(ensemble="A")
    y = slice_five(synthetic(1, n=1500)).assign_coords(ensemble="B")
    jumps = sx.derive(lambda u, v: (u > x.value.item()) + 0 * v, x, y)
    assert jumps.stat.item() == pytest.approx(0.5, rel=0.2)
    both = slice_five(joined(slice(0, None, 8)))
    step = both.value.sel(channel="few").item()
    assert 0.45 < sx.derive(lambda u: u.sel(channel="few") > step, both).stat < 0.75


def test_exports_know_an_ensemble_by_its_label():
    x, y = (slice_five(synthetic(i)).assign_coords(ensemble=name) for i, name in enumerate("PQ"))
    assert (x.hlt.to_pyerrors().item() + y.hlt.to_pyerrors().item()).mc_names == ["P", "Q"]
    twice = x.hlt.to_gvar().item() + x.assign_coords(L=48).hlt.to_gvar().item()
    assert twice.sdev == pytest.approx(2 * x.error.item())
    binned = slice_five(synthetic().hlt.jackknife(2)).assign_coords(ensemble="P")
    assert "other samples" in said(binned.hlt.to_gvar)[1]


def test_a_channel_in_one_bin_is_refused():
    assert "only one bin" in said(joined([0, 1]).hlt.jackknife, 4)[1]
