"""Coverage and warnings. The full study is benchmarks/coverage_study.py."""

import re
import runpy
import warnings
from functools import partial

import numpy as np
import pytest
from coverage_study import limit, smearing
from families import FAMILIES, as_correlator
from support import EPS, SPECTRUM, E, channels, synthetic

import spectralx as sx


@pytest.mark.parametrize(
    ("lam", "within_2", "beyond_3"), [("auto", 0.93, 0.015), ("stability", 0.87, 0.05)]
)
@pytest.mark.parametrize("n", [30, 300])
def test_acceptance_closure(shared, lam, within_2, beyond_3, n):
    closure = runpy.run_path(str(shared / "checks/closure.py"))
    found = closure["coverage"](closure["resonances"], range(60), n, "lattice_cauchy", lam=lam)
    assert found.within_2 >= within_2
    assert found.beyond_3 <= beyond_3
    assert found.median_error <= (0.05 if lam == "auto" else 0.075)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tower", "vector"])
@pytest.mark.parametrize("bootstrap", [False, True])
def test_errors_cover_other_spectra_with_fewer_samples_than_slices(family, bootstrap):
    prepare = (lambda corr: corr.hlt.bootstrap(200)) if bootstrap else (lambda corr: corr)
    pull, error = smearing(FAMILIES[family], range(50), 30, prepare)
    assert np.mean(pull < 2) >= 0.93
    assert np.mean(pull > 3) <= 0.015
    assert np.median(error) < 0.06


@pytest.mark.slow
def test_extrapolated_errors_cover_the_truth(shared):
    family = runpy.run_path(str(shared / "checks/closure.py"))["resonances"]
    pull, error = limit(family, range(50), 300, [0.3, 0.6])
    assert np.mean(pull[:, 0] < 2) >= 0.93
    assert np.median(error[:, 0]) < 0.02
    # Above threshold it covers with the family's narrowest half width. A guess of that need not.
    above = partial(limit, family, range(50), 300, [1.5, 1.8, 2.1])
    assert np.mean(above(Delta=0.01)[0] < 2) >= 0.90
    assert np.median(above()[1]) < 1


def test_a_correlator_without_signal_gets_an_honest_bound():
    spectrum = sx.mock.pole(0.4)
    found = sx.mock.closure(
        spectrum, E, EPS, trials=30, noise={"t": range(20), "n": 60, "noise": 2.0}
    )
    assert found.within_2 > 0.85


@pytest.mark.slow
def test_false_alarms_are_rare():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for family in list(FAMILIES.values())[:4]:
            for seed in range(30):
                as_correlator(family(seed, 40)).hlt.smear(0.5, 0.1)
    assert len(caught) <= 1


@pytest.mark.parametrize(
    ("corr", "options", "flag", "message"),
    [
        (channels(), {"threshold": 0.7}, "ANSATZ_MISMATCH", "lower `threshold`.*channel='a'"),
        (synthetic(t=range(40), period=40).drop_vars("period"), {}, "ANSATZ_MISMATCH", "period"),
        (synthetic() * (1 + 0.2 * (-1) ** np.arange(25)), {}, "ANSATZ_MISMATCH", "staggered"),
        (
            synthetic(t=range(24), period=24).assign_coords(parity=-1),
            {},
            "ANSATZ_MISMATCH",
            "parity",
        ),
        (channels(n=600, autocorrelation=0.7), {}, "AUTOCORRELATED", r"bin_size=\d\d\)"),
        (synthetic(L=6), {}, "FINITE_VOLUME", "eps ≥ 0.333"),
        (synthetic(t=range(4)), {"lam": "stability"}, "NO_PLATEAU", "no plateau"),
        (synthetic(n=40), {"covariance": "sample"}, "FEW_SAMPLES", "far too small"),
    ],
)
def test_each_doubt_is_flagged_and_reported_once(corr, options, flag, message):
    with pytest.warns(sx.SpectralWarning, match=message) as caught:
        found = corr.hlt.smear([0.5, 0.7], EPS, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert (found.flags & sx.Flag[flag]).all()


def test_the_suggested_binning_restores_the_error():
    corr = synthetic(n=1200, autocorrelation=0.7)
    with pytest.warns(sx.SpectralWarning) as caught:
        corr.hlt.smear(0.1, 0.1)
    suggested = int(re.search(r"bin_size=(\d+)", str(caught[0].message))[1])
    binned = corr.hlt.jackknife(suggested).hlt.smear(0.1, 0.1).stat[0].item()
    independent = synthetic(n=1200).hlt.smear(0.1, 0.1).stat[0].item()
    assert binned / independent == pytest.approx(np.sqrt(1.7 / 0.3), rel=0.25)


def test_unresolved_points_and_a_poor_fixed_lam_are_flagged_without_a_warning():
    found = synthetic().hlt.smear(1.0, [0.01, 0.6]).flags.sel(part="imag", E=1.0)
    assert found.values.tolist() == [sx.Flag.UNRESOLVED, 0]
    assert (synthetic().hlt.smear(0.8, 0.05, lam=1e7).flags & sx.Flag.NO_PLATEAU).all()


def test_closure_with_a_users_own_fluctuations():
    like = synthetic(t=range(32), period=32, noise=3e-3)
    mock = sx.mock.ensemble(sx.mock.pole(0.4) + sx.mock.pole(0.9), like=like, seed=1)
    relative = [c.std("config") / c.mean("config") for c in (like, mock)]
    np.testing.assert_allclose(*relative, rtol=0.1)
    found = sx.mock.closure(SPECTRUM, E, EPS, like=like, trials=30)
    assert found.pull.shape == (30, 2, 3, 2)
    assert found.within_2 > 0.9
    assert sx.mock.closure(SPECTRUM, 0.7, 0.1, like=like, trials=5, lam=1e7).within_2 < 0.6
