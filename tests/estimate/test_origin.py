"""Samples know what they were drawn from."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from support import said, synthetic

import spectralx as sx

CORR = synthetic().assign_coords(config=1000 + 4 * np.arange(120))
WITHOUT_ONE, WITHOUT_ANOTHER = CORR.drop_isel(config=7), CORR.drop_isel(config=9)
MIXED = {
    "bins": lambda: WITHOUT_ONE.hlt.jackknife(4) + WITHOUT_ANOTHER.hlt.jackknife(4),
    "lists": lambda: CORR.hlt.jackknife() + WITHOUT_ONE.hlt.jackknife(),
    "bootstraps": lambda: WITHOUT_ONE.hlt.bootstrap(99) + WITHOUT_ANOTHER.hlt.bootstrap(99),
    "seeds": lambda: CORR.hlt.bootstrap(99, seed=1) + CORR.hlt.bootstrap(99, seed=2),
    "streams": lambda: xr.concat(
        [CORR[:60].hlt.jackknife(), CORR[60:].hlt.jackknife()],
        "jackknife",
        coords="different",
        compat="equals",
    ),
}


@pytest.mark.parametrize("kind", MIXED)
def test_mixed_samples_are_flagged(kind):
    found, text = said(MIXED[kind]().hlt.standard, 0.1)
    assert "spread is not the error" in text
    assert (found.flags & sx.Flag.MISMATCHED_SAMPLES).all()


def test_samples_of_unknown_origin_or_labels_combine_with_any():
    ours = CORR.hlt.jackknife()
    own = sx.correlator(ours.values, ("jackknife", "t"), coords={"threshold": 0.4})
    right = (2 * ours).hlt.standard(0.1).stat
    for other in (own, synthetic().hlt.jackknife()):
        np.testing.assert_allclose((ours + other).hlt.standard(0.1).stat, right)
        np.testing.assert_allclose(
            ours.hlt.standard(0.1).hlt.add(other.hlt.standard(0.1)).stat, right
        )


def test_results_of_different_lists_are_not_added():
    one, other = (c.hlt.bootstrap(99).hlt.standard(0.1) for c in (WITHOUT_ONE, WITHOUT_ANOTHER))
    with pytest.raises(sx.InputError, match="'config_list' differs"):
        one.hlt.add(other)


@pytest.mark.parametrize("step", ["extrapolate", "to_gvar", "summary"])
def test_a_subset_of_a_results_samples_is_noticed_after_an_archive(step, tmp_path):
    CORR.hlt.smear(0.1, [0.03, 0.06, 0.1]).hlt.save(tmp_path / "a.nc")
    with sx.load(tmp_path / "a.nc", chunks={}) as lazy:
        assert "120 were drawn" in said(getattr(lazy.isel(jackknife=slice(40)).hlt, step))[1]


def test_exports_to_pyerrors_keep_the_replicas_or_say_why_not():
    pe = pytest.importorskip("pyerrors")
    x = CORR.values
    theirs = pe.Corr([pe.Obs([x[:70, t], x[70:, t]], ["A|r1", "A|r2"]) for t in range(25)])
    corr = sx.from_pyerrors(theirs)
    for name in (None, "A"):
        difference = corr.hlt.jackknife().hlt.to_pyerrors(name)[3] - theirs[3]
        assert difference.is_zero(1e-12)
    assert "independent" in said(corr.hlt.to_pyerrors, "B")[1]
    assert "bins of 2" in said(corr.hlt.jackknife(2).hlt.to_pyerrors)[1]


@pytest.mark.parametrize(("method", "argument"), [("jackknife", 4), ("bootstrap", 100)])
def test_resampling_allocates_a_few_copies_of_the_data(method, argument):
    corr = synthetic(n=20_000)
    tracemalloc.start()
    getattr(corr.hlt, method)(argument)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * corr.nbytes
