import numpy as np
import pytest
import xarray as xr
from support import channels, synthetic

import spectralx as sx

CORR = synthetic()


def spoiled(value, config=slice(None)):
    corr = channels()
    corr.loc[{"channel": "b", "t": 7, "config": config}] = value
    return corr


@pytest.mark.parametrize(
    ("corr", "message"),
    [
        (spoiled(np.nan, 3), "channel='b' has nan at config=3, t=7"),
        (spoiled(np.inf, 3), "inf at config=3, t=7"),
        (spoiled(0.0), "channel='b' has zero variance at t=7"),
        (0 * CORR + 1, "zero variance at every slice"),
        (CORR.round(3), r"lost to rounding. End earlier, with t_range=\(1, 7\)"),
        (CORR[:3], "Too few samples: 3"),
        (CORR.isel(t=[1, 2, 2]), "t=2 is repeated"),
        (CORR.assign_coords(t=CORR.t / 2), "must be integer.*0.5"),
        (CORR.drop_vars("threshold"), "threshold E. is missing.*ground state at 0.(39|40)"),
        (CORR.rename(t="time"), "dimension 't'"),
        (CORR.rename(config="row"), "one sample dimension"),
        (CORR.expand_dims(E=[1]), "needs the name 'E'"),
        (CORR.assign_coords(period=12), "outside 0 to period"),
        (CORR.assign_coords(period=48, parity=0), "1 or -1"),
        (CORR.astype(str), "holds numbers"),
        (CORR.assign_coords(threshold=400), "give the lattice spacing"),
    ],
)
@pytest.mark.parametrize("chunks", [None, "auto"])
def test_bad_correlators(corr, message, chunks):
    with pytest.raises(sx.InputError, match=message):
        corr.hlt.smear(0.5, 0.1, chunks=chunks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": -0.1}, "must not be negative"),
        ({"eps": 1e-12}, "below the limit"),
        ({"E": np.nan}, "NaN"),
        ({"E": []}, "1-D list"),
        ({"E": 1j}, "real"),
        *(
            ({"eps": 0, "kernel": k}, "pole on the contour")
            for k in ("cauchy", "lattice_cauchy", "gaussian")
        ),
        ({"kernel": "cauchy", "alpha": 0.5}, r"A\[0\] diverges.*E_max"),
        ({"kernel": "gaussian", "alpha": 1e-3}, r"A\[0\] diverges"),
        ({"kernel": lambda w, E, eps: w**-0.5}, r"A\[0\] diverges"),
        ({"kernel": lambda w, E, eps: w + eps}, r"A\[0\] diverges"),
        ({"alpha": 2}, "diverges"),
        ({"t_range": (0, 9)}, "diverges"),
        ({"kernel": lambda w, E, eps: np.sqrt(1 - w)}, "returns NaN or inf at ω=1"),
        ({"kernel": lambda w, E, eps: np.ones(3)}, r"shape \(3,\)"),
        ({"kernel": lambda w: w}, "must take NumPy arrays"),
        ({"kernel": lambda w, E, eps: np.sin(1e6 * w) / w}, "has not converged"),
        ({"kernel": "gauss"}, r"Known: (\w+, )*cauchy, gaussian, lattice_cauchy"),
        ({"lam": "best"}, "'auto', 'stability'"),
        ({"lam": -1}, "must not be negative"),
        ({"kappa": 1}, "above 1"),
        ({"t_range": (30, 40)}, "No time slice"),
        ({"t_range": 5}, "two integers"),
        ({"E_th": 0.5}, "between 0 and the threshold"),
        ({"E_max": 0.3}, "above the threshold"),
        ({"threshold": [0.3, 0.4]}, "DataArray with named dimensions"),
        ({"threshold": xr.DataArray([0.3], dims="k")}, "varies along 'k'"),
        ({"covariance": np.eye(3)}, "cover the 24"),
        ({"covariance": np.ones((24, 24))}, "singular"),
        ({"precision": 5}, "at least 16"),
        ({"chunks": {"t": 2}}, "may only name"),
        ({"chunks": 0}, "must be"),
        ({"E": np.zeros(10**5), "eps": np.ones(10**3)}, "past the limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sx.InputError, match=message):
        CORR.hlt.smear(**({"E": 0.5, "eps": 0.1} | options))


def test_a_singular_sample_covariance_names_the_remedy():
    copied = CORR.copy()
    copied[:, 5] = CORR[:, 4] / 2
    for corr in (CORR[:20], copied):
        with pytest.raises(sx.InputError, match=r'singular.*covariance="auto"'):
            corr.hlt.smear(0.5, 0.1, covariance="sample")


def test_nan_outside_the_slices_in_use_is_harmless():
    found = spoiled(np.nan, 3).hlt.smear(0.5, 0.1, t_range=(1, 6))
    assert np.isfinite(found.value).all()


def test_too_many_time_slices_are_refused():
    corr = sx.correlator(np.random.default_rng(0).random((8, 2000)))
    with pytest.raises(sx.InputError, match="limit of 1024"):
        corr.hlt.smear(0.5, 0.1, threshold=0.01)


def test_a_result_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(sx.InputError, match=r"GB.*chunks"):
        synthetic(n=20_000, t=range(4)).hlt.smear(
            np.linspace(0, 1, 9000), np.linspace(0.1, 1, 1000)
        )
