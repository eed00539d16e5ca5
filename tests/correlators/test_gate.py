"""Every analysis makes the same checks, and each remedy works when it is followed."""

import re

import numpy as np
import pytest
import xarray as xr
from support import ENERGIES, GEV, WEIGHTS, assert_same, exact, pulls, said, synthetic

import spectralx as sx

ANALYSES = {
    "smear": lambda c: c.hlt.smear(0.2, 0.1),
    "lazy smear": lambda c: c.chunk().hlt.smear(0.2, 0.1).compute(),
    "standard": lambda c: c.hlt.standard(0.1),
    "lazy standard": lambda c: c.chunk().hlt.standard(0.1).compute(),
    "ground_state": lambda c: c.hlt.ground_state(),
    "effective_mass": lambda c: c.chunk().hlt.effective_mass().compute(),
}
WHOLE = synthetic(t=range(48), period=48, growth=0.02)
ODD = synthetic(t=range(48), period=48, parity=-1, growth=0.02)
UNSOUND = {
    "give parity=-1": ODD.assign_coords(parity=1),
    "count t from 0": WHOLE.assign_coords(t=WHOLE.t + 1),
    "Give period=48": WHOLE.drop_vars(["period", "parity"]),
    "give period=48": WHOLE.assign_coords(period=47),
    "such as 48": WHOLE[:, :25].assign_coords(period=24),
    "leave `period` out": synthetic(t=range(48)).assign_coords(period=48),
    "bin_size=": synthetic(n=400, autocorrelation=0.8),
    "120 were drawn": WHOLE.hlt.jackknife()[:60],
}


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("remedy", UNSOUND)
def test_every_analysis_names_the_cause(analysis, remedy):
    assert remedy in said(ANALYSES[analysis], UNSOUND[remedy])[1]


@pytest.mark.parametrize("analysis", ANALYSES)
def test_sound_data_pass_in_silence(analysis):
    for corr in (WHOLE, ODD, WHOLE.hlt.jackknife(3), WHOLE.hlt.bootstrap(300)[:150]):
        assert said(ANALYSES[analysis], corr)[1] == ""


def test_steps_that_would_hide_a_fault_report_it():
    assert "parity=-1" in said(UNSOUND["give parity=-1"].hlt.fold)[1]
    assert "bin_size" in said(UNSOUND["bin_size="].hlt.bootstrap, 50)[1]
    assert "were drawn" in said(UNSOUND["120 were drawn"].hlt.jackknife, 2)[1]
    assert "parity=-1" in said(WHOLE.hlt.amputate, UNSOUND["give parity=-1"], 6)[1]


@pytest.mark.parametrize("threshold", [0.4, 0.3])
def test_a_contaminated_tail_is_named_whatever_the_threshold(threshold):
    corr = synthetic(t=range(33), growth=0.02)
    corr = corr * (1 + np.exp(2.0 * (corr.t - 32)))
    text = said(corr.hlt.smear, 0.5, 0.2, threshold=threshold)[1]
    t_range = tuple(map(int, re.search(r"earlier, with t_range=\((\d+), (\d+)\)", text).groups()))
    assert t_range[1] >= 24
    found = corr.hlt.smear(0.5, 0.2, threshold=threshold, t_range=t_range)
    assert pulls(found, exact(0.5, 0.2)).max() < 3


@pytest.mark.parametrize("threshold", [0.55, 0.75, 1.2])
def test_the_advised_threshold_gives_the_right_answer(threshold):
    text = said(synthetic().hlt.smear, 0.5, 0.2, threshold=threshold)[1]
    advised = float(re.search(r"lower `threshold` to ([\d.]+),", text)[1])
    assert 0.25 < advised < 0.44
    assert pulls(synthetic().hlt.smear(0.5, 0.2, threshold=advised), exact(0.5, 0.2)).max() < 3


def test_advice_on_binning_counts_the_bins_already_made():
    corr = synthetic(n=4000, autocorrelation=0.95, t=range(12))
    text = said(corr.hlt.jackknife(10).hlt.standard, 0.1)[1]
    advised = int(re.search(r"bin_size=(\d+)", text)[1])
    assert 60 <= advised <= 400
    assert not said(corr.hlt.jackknife(advised).hlt.standard, 0.1)[1]


@pytest.mark.parametrize("covariance", ["auto", "sample", "matrix"])
@pytest.mark.parametrize("t0", [1, 6, 24])
def test_a_normalised_slice_is_an_exact_datum(t0, covariance):
    samples = synthetic(t=range(1, 25), n=200).hlt.jackknife()
    ratio = samples / samples.sel(t=t0, drop=True)
    if covariance == "matrix":
        covariance = np.cov(ratio.values.T) * 199**2 / 200
    found = ratio.hlt.smear([0.2, 0.5], 0.2, covariance=covariance)
    assert pulls(found, exact([0.2, 0.5], 0.2) / (WEIGHTS @ np.exp(-ENERGIES * t0))).max() < 3


@pytest.mark.parametrize("period", [None, 25])
def test_a_covariance_follows_the_order_of_t(period):
    corr = synthetic(period=period)
    shuffled = corr.isel(t=np.random.default_rng(0).permutation(25))
    right = corr.hlt.smear(0.3, 0.15, covariance="sample")
    matrix = np.cov(shuffled.values.T) / 120
    assert_same(shuffled.hlt.smear(0.3, 0.15, covariance=matrix), right)
    labelled = xr.DataArray(matrix, {"t": shuffled.t.values, "t2": shuffled.t.values})
    assert_same(corr.hlt.smear(0.3, 0.15, covariance=labelled.sortby("t2")), right)


def test_a_covariance_in_another_order_than_the_sorted_slices_is_refused():
    backward = synthetic().values[:, :0:-1]
    corr = sx.correlator(backward, t=range(24, 0, -1))
    with pytest.raises(sx.InputError, match="another order of t"):
        corr.hlt.smear(0.3, 0.15, threshold=0.4, covariance=np.cov(backward.T) / 120)


def test_an_energy_keeps_its_meaning_when_a_spacing_is_added():
    corr = synthetic()
    fitted = corr.hlt.ground_state().energy.mean("jackknife", keep_attrs=True)
    for physical in (sx.correlator(corr, a=0.08), corr.assign_coords(a=0.08)):
        assert physical.hlt.standard(0.1).threshold == pytest.approx(0.4 * GEV)
        found = physical.hlt.standard(0.1, threshold=fitted)
        assert found.threshold == pytest.approx(0.4 * GEV, rel=0.02)
    with pytest.raises(sx.InputError, match="no lattice spacing"):
        sx.correlator(corr, a=0.08).drop_vars("a").hlt.standard(0.1)
    assert "now taken to be in GeV" in said(sx.correlator, corr.assign_coords(threshold=1), a=1)[1]
    with pytest.raises(sx.InputError, match="added to it later"):
        corr.hlt.standard(0.1).assign_coords(a=0.08).hlt.summary()
