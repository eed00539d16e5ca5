"""A sum keeps what its terms knew, and a result survives xarray's own operations."""

import numpy as np
import pytest
import xarray as xr
from support import DATA, ENERGIES, WEIGHTS, assert_same, exact, pulls, said, synthetic

import spectralx as sx

E, WIDTHS = [0.1, 0.2], np.linspace(0.02, 0.2, 8)
CORR = synthetic()
AMP = CORR.hlt.smear(E, WIDTHS)
FIRST = CORR.hlt.standard(E, ordering="first", threshold=0.05)


@pytest.mark.parametrize("chunks", [None, {}])
def test_adding_and_extrapolating_commute(chunks, tmp_path):
    other = synthetic(1).hlt.standard(E, threshold=0.3)
    FIRST.hlt.add(AMP, 2).hlt.add(other, -3).hlt.save(tmp_path / "sum.nc")
    with sx.load(tmp_path / "sum.nc", chunks=chunks) as total:
        found = total.hlt.extrapolate().compute()
    assert_same(found, FIRST.hlt.add(AMP.hlt.extrapolate(), 2).hlt.add(other, -3))
    assert found.threshold == 0.3


def test_a_sum_of_smeared_terms_keeps_the_covariance_of_syst_through_selections():
    total = AMP.hlt.add(AMP, 2)
    some = {"eps": [4, 0, 2, 1], "E": [1]}
    assert_same(total.isel(some).hlt.extrapolate(), AMP.isel(some).hlt.extrapolate(), scale=3)


def test_a_sum_knows_that_rho_is_complex():
    amp = (1j * CORR).hlt.smear(E, WIDTHS)
    limit = AMP.hlt.add(amp).hlt.extrapolate()
    assert (limit.complex_correlator, limit.eps_parity) == (1, 0)
    assert pulls(limit, exact(E, 0)[0, :, 0]).max() < 3


def test_a_density_is_not_added_to_an_amplitude():
    with pytest.raises(sx.InputError, match="quantities differ"):
        CORR.hlt.density(E, WIDTHS).hlt.add(AMP.sel(part="imag"))


def test_a_long_sum_is_saved(tmp_path):
    total = FIRST
    for _ in range(49):
        total = total.hlt.add(FIRST)
    total.hlt.save(tmp_path / "sum.nc")
    loaded = sx.load(tmp_path / "sum.nc")
    assert loaded.terms == 50
    np.testing.assert_allclose(loaded.value, 50 * FIRST.value)


def test_a_format_1_sum_does_not_take_a_decay_rate_for_its_threshold():
    """Written by the first release, from synthetic(n=20, t=range(13)). Never regenerate it."""
    old = sx.load(DATA / "format_1_sum.nc")
    limit, text = said(old.hlt.extrapolate)
    truth = exact(E, 0)[0, :, 0] + WEIGHTS @ (-1 / np.expm1(-ENERGIES[:, None] - E))
    assert "worst case" in text
    assert pulls(limit.sel(part="real"), truth).max() < 2
    assert limit.error[0, 0] < 0.03 * truth[0]


def test_merged_and_masked_results_are_results(tmp_path):
    merged = xr.merge([AMP.isel(E=[0]), AMP.isel(E=[1])], join="outer", compat="no_conflicts")
    assert_same(merged.hlt.extrapolate(), AMP.hlt.extrapolate())
    for drop in (True, False):
        masked = AMP.where(AMP.eps < 0.1, drop=drop)
        assert_same(masked.hlt.extrapolate(), AMP.isel(eps=slice(4)).hlt.extrapolate())
        xr.testing.assert_equal(masked.hlt.correlator, AMP.hlt.correlator)
        masked.hlt.add(FIRST).hlt.save(tmp_path / "a.nc")
    assert_same(AMP.chunk().where(AMP.eps < 0.1).hlt.extrapolate(), masked.hlt.extrapolate())
    limit = AMP.hlt.extrapolate()
    assert "nan" in limit.where(limit.E < 0.15).hlt.summary()
