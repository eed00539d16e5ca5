"""A mean with its covariance, or gvars, as a correlator."""

import numpy as np
import pytest
from support import EPS, E, exact, pulls, said, synthetic

import spectralx as sx

MEASURED = synthetic()
MEAN, COVARIANCE = MEASURED.values.mean(axis=0), np.cov(MEASURED.values.T) / 120
CORR = sx.correlator(MEAN, covariance=COVARIANCE, coords={"threshold": 0.4})


def test_the_covariance_is_taken_as_exact():
    found, right = CORR.hlt.smear(E, EPS), MEASURED.hlt.smear(E, EPS, covariance=COVARIANCE)
    for name in ("value", "stat", "syst"):
        np.testing.assert_allclose(found[name], right[name], rtol=1e-5)
    assert np.median(pulls(found, exact(E, EPS))) < 1.5
    fit = CORR.hlt.ground_state()
    assert abs(fit.energy.mean() - 0.4) < 3 * fit.energy_error < 0.01


@pytest.mark.parametrize("as_gvars", [True, False])
def test_exports_are_correlated_with_the_input(as_gvars):
    gvar = pytest.importorskip("gvar")
    given = gvar.gvar(MEAN, COVARIANCE) if as_gvars else CORR.hlt.to_gvar().values
    corr = sx.correlator(given) if as_gvars else CORR
    found = corr.hlt.standard(0.1, threshold=0.4).sel(part="real").squeeze()
    difference = found.hlt.to_gvar().item() - given[1:] @ np.exp(0.1 * np.arange(1, 25))
    assert difference.sdev == pytest.approx(found.syst.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sx.correlator(MEAN), "covariance=matrix"),
        (lambda: sx.correlator(MEAN, covariance=np.diag(COVARIANCE)), "np.diag"),
        (lambda: sx.correlator(MEAN, covariance=-COVARIANCE), "positive"),
        (lambda: sx.correlator(MEASURED, covariance=COVARIANCE), "no dimension 'config'"),
        (lambda: CORR.hlt.jackknife(2), "no configurations to bin"),
        (lambda: CORR[:20].hlt.standard(0.1), "were drawn"),
    ],
)
def test_what_cannot_work_says_so(call, message):
    assert message in said(call)[1]
