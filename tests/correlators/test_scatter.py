"""Errors of the wrong size are named: resampled rows taken for measurements, or a covariance."""

import numpy as np
import pytest
from support import said, synthetic

import spectralx as sx

CORR = synthetic(t=range(32), period=32)
COVARIANCE = np.cov(CORR.values.T) / 120
ANALYSES = {
    "density": lambda corr, **options: corr.hlt.density(0.6, 0.2, threshold=0.4, **options),
    "bounds": lambda corr, **options: corr.hlt.bounds(0.6, 0.2, threshold=0.4, **options),
    "states": lambda corr: corr.hlt.states(1),
}


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
def test_resampled_rows_are_named_and_the_remedy_works(kind, analysis):
    rows = (CORR.hlt.jackknife() if kind == "jackknife" else CORR.hlt.bootstrap(300)).values
    _, warning = said(ANALYSES[analysis], sx.correlator(rows, period=32))
    assert "jackknife or bootstrap samples are taken for measurements" in warning
    _, warning = said(ANALYSES[analysis], sx.correlator(rows, (kind, "t"), period=32))
    assert "do not fit" not in warning


@pytest.mark.parametrize("fault", [np.exp(-0.2 * np.arange(32)), 0.3 * (-0.6) ** np.arange(32)])
def test_another_misfit_is_not_blamed_on_the_rows(fault):
    _, warning = said(ANALYSES["density"], sx.correlator(synthetic(t=range(32)).values + fault))
    assert "do not fit" in warning
    assert "jackknife" not in warning


@pytest.mark.parametrize("analysis", ["density", "bounds"])
@pytest.mark.parametrize("far", [120 * COVARIANCE, COVARIANCE / 120, np.eye(32)])
def test_a_covariance_far_from_the_samples_is_flagged(analysis, far):
    result, warning = said(ANALYSES[analysis], CORR, covariance=far)
    assert "far from the samples' own" in warning
    assert (result.flags & sx.Flag.MISMATCHED_COVARIANCE).all()


@pytest.mark.parametrize("near", [2 * COVARIANCE, np.diag(np.diag(COVARIANCE))])
def test_a_covariance_near_the_samples_is_not(near):
    assert not (
        ANALYSES["density"](CORR, covariance=near).flags & sx.Flag.MISMATCHED_COVARIANCE
    ).any()


@pytest.mark.parametrize("t", [range(10), range(13), [1, 2, 3, 5, 6, 9, 10, 11, 14, 15, 17, 20]])
def test_a_threshold_too_high_is_not_blamed_on_the_rows_of_few_slices(t):
    E, rng = np.linspace(0.3, 3, 30), np.random.default_rng(0)
    rows = np.exp(-np.outer(t, E)) @ E**2 * rng.normal(1, 1e-3, (200, len(t)))

    def warning(rows):
        return said(sx.correlator(rows, t=list(t)).hlt.density, 1.0, 0.3, threshold=0.8)[1]

    assert "do not fit" in warning(rows)
    assert "jackknife" not in warning(rows)
    if len(t) > 10:
        assert "jackknife" in warning((rows.sum(axis=0) - rows) / 199)
