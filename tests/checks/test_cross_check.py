"""Sound results pass their cross-checks, and each fault fails the check that is meant for it."""

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from families import FAMILIES, as_correlator
from support import EPS, GEV, E, channels, exact, pulls, said, synthetic

import spectralx as sx
from spectralx.cli.main import main


def failed(result):
    checks, message = said(result.hlt.cross_check)
    names = set(checks["check"].values[checks["failed"].values])
    assert all(repr(str(name)) in message for name in names)
    return names


@pytest.mark.slow
def test_sound_pulls_are_of_order_one():
    checks = xr.concat([synthetic(s).hlt.smear(E, EPS).hlt.cross_check() for s in range(5)], "seed")
    assert not checks["failed"].any()
    assert 0.5 < np.sqrt((checks["pull"] ** 2).mean()) < 1.2
    assert checks["check"][~checks["applies"].all("seed")].values.tolist() == [
        "error_size",
        "known",
    ]


def test_a_pull_divides_by_the_error_of_the_difference():
    corr = synthetic()
    whole, shorter = (corr.hlt.density(E, EPS, t_range=(1, last)) for last in (24, 16))
    difference = shorter.hlt.add(whole, -1)
    pull = whole.hlt.cross_check()["pull"].sel(check="t_last")
    np.testing.assert_allclose(pull, difference.value / difference.error, rtol=0.05, atol=0.02)


@pytest.mark.parametrize(
    ("options", "check"),
    [
        ({"lam": 1e6}, "lam"),
        ({"lam": 1e6}, "bounds"),
        ({"profile": "flat", "t_range": (5, 24)}, "error_size"),
        ({"E_max": 1.0, "kernel": "gaussian"}, "E_max"),
    ],
)
def test_a_bad_choice_fails(options, check):
    corr = as_correlator(FAMILIES["vector"](1, 200))
    assert check in failed(said(corr.hlt.smear, E, EPS, **options)[0])


def test_a_drift_fails_the_halves_and_the_bins():
    corr = synthetic(n=400)
    corr = corr + corr.std("config") * xr.DataArray(np.linspace(-2, 2, 400), dims="config")
    result = said(corr.transpose("config", "t").hlt.smear, 0.1, 0.05, threshold=0.4)[0]
    assert {"halves", "bin_size"} <= failed(result)


def test_selections_lazy_archives_and_the_command(tmp_path):
    result = channels().hlt.smear(E, EPS)
    result.hlt.save(tmp_path / "amp.nc")
    whole = result.hlt.cross_check()
    point = {"channel": "b", "E": E[0], "eps": EPS[1], "part": "imag"}
    selected = result.sel(point).hlt.cross_check()
    np.testing.assert_allclose(selected["pull"], whole["pull"].sel(point), atol=0.05)
    command = ["cross-check", str(tmp_path / "amp.nc"), "-o", str(tmp_path / "checks.nc")]
    assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    loaded = sx.load(tmp_path / "checks.nc")
    np.testing.assert_allclose(loaded["pull"], whole["pull"], atol=0.05)
    assert loaded["failed"].dtype == bool
    assert "does not apply: no part of the spectrum" in loaded.hlt.summary()


def test_a_lazy_result_is_checked_on_the_scheduler():
    result, calls = synthetic().hlt.density(E, EPS, chunks="auto"), []

    def counting(graph, keys, **options):
        calls.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        checks = result.hlt.cross_check()
    assert len(calls) >= checks["applies"].sum() - 2


def test_an_integral_with_a_known_part_in_gev():
    known = sx.spectra.pole(1.3 * GEV, 2.0)
    corr = sx.mock.ensemble(sx.spectra.pole(0.4 * GEV) + known, range(25), a=0.08, seed=1)
    checks = corr.hlt.integral(lambda w: 1 / (1 + w**4), known=known).hlt.cross_check()
    assert checks["applies"].sel(check=["known", "E_th", "E_max", "bounds"]).all()
    assert not checks["failed"].any()


def test_other_results_are_sent_to_their_inputs():
    with pytest.raises(sx.InputError, match="that it was made from"):
        synthetic().hlt.standard(0.2).hlt.cross_check()


def test_truncation_covers_the_truth_and_needs_no_lambda():
    results = [synthetic(seed).hlt.smear(E, EPS, lam="truncation") for seed in range(10)]
    assert np.mean([abs(pulls(x, exact(E, EPS))) < 2 for x in results]) > 0.9
    assert not results[0]["lam"].any()
    # Every point is made of the same few modes.
    g = synthetic().hlt.density(np.linspace(0.4, 2, 40), 0.05, lam="truncation")["g"].values[:, 0]
    assert np.linalg.matrix_rank(g / np.linalg.norm(g, axis=0), 1e-9) < 20


@pytest.mark.parametrize("lam", ["auto", 1e3])
def test_the_pull_of_the_bounds_is_the_distance_to_them(lam):
    corr = synthetic()
    amp, bounds = said(corr.hlt.smear, E, EPS, lam=lam)[0], corr.hlt.bounds(E, EPS)
    distance = (bounds.lower - amp.value).clip(min=0) + (bounds.upper - amp.value).clip(max=0)
    pull = said(amp.hlt.cross_check)[0]["pull"].sel(check="bounds")
    assert (abs(pull * amp.error - distance) <= 0.01 * (bounds.upper - bounds.lower)).all()
    assert lam == "auto" or (pull != 0).any()
