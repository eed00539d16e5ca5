"""Real Monte Carlo data, against 600-bit arithmetic and published fits."""

import numpy as np
import pandas as pd
import pytest
from support import KERNELS

import spectralx as sx

ETAS_ENERGY, ETAS_WEIGHT = 0.41620, 0.21836**2


@pytest.mark.parametrize("table", ["fixed_lambda", "tiny_lambda"])
def test_every_reference_row(shared, etas, table):
    data = {"etas": etas, "1s0.lg": sx.read(shared / "data/etab.h5", channel="1s0.lg", t_start=1)}
    rows = pd.read_csv(shared / f"reference/{table}.csv")
    keys = ["data", "threshold", "kernel", "E", "eps", "alpha", "lam"]
    for (name, threshold, kernel, E, eps, alpha, lam), both in rows.groupby(keys):
        options = {"threshold": threshold, "kernel": kernel, "alpha": alpha, "lam": lam}
        found = data[name].hlt.smear(E, eps, covariance="sample", **options)
        found = found.sel(part=both.part.tolist()).squeeze(["E", "eps"])
        for column in ("value", "stat"):
            assert (abs(found[column].values - both[column]) < 1e-3 * both.stat).all()
        np.testing.assert_allclose(found.misfit, both.misfit, rtol=1e-3)
        assert ((found.flags & sx.Flag.MULTIPRECISION) > 0).all() == (table == "tiny_lambda")


def test_etas_peak_agrees_with_the_published_fit(etas):
    E = np.linspace(0.36, 0.46, 21)
    found = etas.hlt.smear(E, 0.1, threshold=0.416, kernel="gaussian").sel(part="imag", eps=0.1)
    published = ETAS_WEIGHT * KERNELS["gaussian"](ETAS_ENERGY - E, 0.1).imag
    assert (abs(found.value - published) < 2 * found.error).all()
    assert found.error.sel(E=0.415, method="nearest") < 0.05 * published.max()
    assert abs(found.value.idxmax() - ETAS_ENERGY) < 0.01


def test_ground_states_agree_with_the_published_fits(shared, etas):
    fit = etas.hlt.ground_state()
    assert abs(fit.energy.mean() - ETAS_ENERGY) < 0.00012
    assert abs(fit.weight.mean() - ETAS_WEIGHT) < 2 * 0.21836 * 0.00018
    fit = sx.read(shared / "data/etab.h5", channel="1s0.ll", t_start=1).hlt.ground_state()
    assert abs(fit.energy.mean() - 0.25616) < 2 * np.hypot(fit.energy_error, 0.00028)


def test_etas_limit_agrees_with_the_standard_approach(etas):
    E = [0.1, 0.2, 0.3]
    limit = etas.hlt.smear(E, np.linspace(0.02, 0.24, 10), threshold=0.416).hlt.extrapolate()
    difference = limit.hlt.add(etas.hlt.standard(E, threshold=0.416), -1)
    assert (abs(difference.value) < difference.error).all()
    assert (limit.error / limit.value).sel(part="real").max() < 0.01


@pytest.mark.parametrize("lam", ["auto", "stability"])
def test_sound_correlators_raise_no_warning(shared, etas, lam):
    etab = sx.read(shared / "data/etab.h5", t_start=1).assign_coords(threshold=0.256)
    for corr in (etas.assign_coords(threshold=0.416), etab):
        found = corr.hlt.smear(np.linspace(0.1, 1.2, 12), [0.04, 0.1, 0.3], lam=lam)
        assert set(np.unique(found.flags)) == {0, sx.Flag.UNRESOLVED}


@pytest.mark.parametrize(
    ("channel", "period", "threshold"),
    [("etas", 64, 0.6), ("etas", 64, 0.5), ("etas", None, 0.416), ("Ds", 64, 1.2)],
)
def test_data_outside_the_ansatz_are_reported(shared, channel, period, threshold):
    corr = sx.read(shared / "data/etas-Ds.h5", channel=channel, period=period)
    with pytest.warns(sx.SpectralWarning, match="ansatz") as caught:
        found = corr.hlt.smear([0.5, 1.3], 0.2, threshold=threshold)
    assert len(caught) == 1
    assert (found.flags & sx.Flag.ANSATZ_MISMATCH).all()


def test_missing_threshold_suggests_the_ground_state(etas):
    with pytest.raises(sx.InputError, match=r"ground state at 0\.4162"):
        etas.hlt.smear(0.3, 0.1)
