"""Bins that are chosen by the autocorrelation."""

import numpy as np
import pytest
import xarray as xr
from support import said, synthetic

import spectralx as sx


def chain(tau_int, n=3000, seed=0):
    return synthetic(seed, n, range(12), autocorrelation=(2 * tau_int - 1) / (2 * tau_int + 1))


@pytest.mark.parametrize("tau_int", [0.5, 1.5, 5])
def test_the_error_is_that_of_the_markov_chain(tau_int):
    ratios = []
    for corr in (chain(tau_int, seed=seed) for seed in range(6)):
        binned = corr.hlt.jackknife("auto")
        assert binned.tau_int == pytest.approx(tau_int, rel=0.4)
        assert binned.sizes["jackknife"] == 3000 // binned.bin_size
        naive = corr.std("config") / np.sqrt(3000)
        ratios.append(binned.std("jackknife") * np.sqrt(len(binned) - 1) / naive)
    assert np.mean(ratios) == pytest.approx(np.sqrt(2 * tau_int), rel=0.1)


def test_tau_int_agrees_with_pyerrors():
    pe = pytest.importorskip("pyerrors")
    corr = chain(4).isel(t=[5])
    observable = pe.Obs([corr.values[:, 0]], ["A"])
    observable.gamma_method()
    assert corr.hlt.jackknife("auto").tau_int == pytest.approx(observable.e_tauint["A"], rel=0.02)


def test_the_slowest_channel_or_range_of_t_sets_one_size():
    fast, slow = chain(0.5), chain(5, seed=1)
    assert fast.hlt.jackknife("auto").bin_size == 1
    for mixed in (
        xr.concat([fast, slow], "channel").chunk(channel=1),
        fast.where(fast.t > 1, slow),
    ):
        assert mixed.hlt.jackknife("auto").bin_size > 35


def test_no_bin_spans_two_replicas(tmp_path):
    corr = chain(2, 1000).assign_coords(replica=("config", ["a"] * 333 + ["b"] * 667))
    binned = corr.hlt.jackknife("auto")
    size = binned.bin_size.item()
    assert (binned.replica == "a").sum() == 333 // size
    first_of_b = binned.isel(jackknife=333 // size) - corr.mean("config")
    expected = -(corr[333 : 333 + size] - corr.mean("config")).sum("config")
    np.testing.assert_allclose(first_of_b, expected / (1000 - 1000 / len(binned)), rtol=1e-6)
    binned.hlt.standard(0.1).hlt.save(tmp_path / "a.nc")
    assert sx.load(tmp_path / "a.nc").tau_int == binned.tau_int


def test_a_short_chain_says_so():
    binned, text = said(chain(20, 200).hlt.jackknife, "auto")
    assert "too short" in text
    assert len(binned) == 10
    assert 'Use "auto"' in said(chain(1).hlt.jackknife, "large")[1]
