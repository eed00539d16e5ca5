"""`redo` gives what the call would have given with those options."""

import numpy as np
import pytest
import xarray as xr
from support import TODAY, Narrower, assert_same, channels, said, synthetic

import spectralx as sx

CORR = sx.correlator(channels(), norm_error=0.01)
IN_GEV = sx.spectra.pole(1.0) + sx.spectra.continuum(1.6, cutoff=6)
LATTICES = {
    str(a): sx.mock.ensemble(IN_GEV * a**3, range(25), 60, a=a, seed=i).assign_coords(a_error=2e-4)
    for i, a in enumerate((0.05, 0.07, 0.09))
}
GRID = {"E": [0.2, 0.6], "eps": [0.1, 0.2]}


def decay(omega):
    return np.exp(-2 * omega)


def archived(result, folder, chunks=None):
    result.hlt.save(folder / "result.nc")
    return sx.load(folder / "result.nc", chunks)


@pytest.mark.parametrize(
    ("first", "changes"),
    [
        ({}, {"E": [0.3], "t_range": (2, 20)}),
        ({}, {"lam": "stability"}),  # whose default profile is another
        ({"profile": "learned"}, {"lam": "stability"}),
        ({}, {"threshold": 0.3}),  # which moves the default E_th
        ({"E_th": 0.2}, {"threshold": 0.3}),
        ({"known": sx.spectra.pole(0.4, 0.9), "kernel": "cauchy"}, {"eps": 0.3}),
        ({"known": sx.spectra.pole(0.4, 0.9)}, {"known": None}),
        ({"lam": 0.1, "alpha": 1}, {"E": 0.5}),
        ({"ordering": "first"}, {"t_range": (1, 12)}),
        ({"kernel": Narrower()}, {"kernel": Narrower(), "eps": 0.3}),
        ({"covariance": np.diag(1e-6 * np.exp(-0.8 * np.arange(25)))}, {"t_range": (3, 15)}),
    ],
)
def test_a_smeared_result_is_that_of_the_direct_call(tmp_path, first, changes):
    again = said(archived(said(CORR.hlt.smear, **GRID | first)[0], tmp_path).hlt.redo, **changes)[0]
    direct = said(CORR.hlt.smear, **GRID | first | changes)[0]
    assert_same(again, direct)
    xr.testing.assert_allclose(again.hlt.budget(), direct.hlt.budget(), rtol=1e-3)


def test_every_other_analysis_can_be_redone(tmp_path):
    assert_same(CORR.hlt.standard(0.1).hlt.redo(E=0.2, t_max=15), CORR.hlt.standard(0.2, t_max=15))
    integral = archived(CORR.hlt.integral(decay), tmp_path, chunks={}).hlt.redo(t_range=(2, 20))
    assert integral.value.chunks
    assert_same(integral, CORR.hlt.integral(decay, t_range=(2, 20)))
    bounds = synthetic().hlt.bounds(0.5, 0.2, density=True, confidence=0.68)
    direct = synthetic().hlt.bounds(0.5, 0.3, density=True, confidence=0.68)
    np.testing.assert_allclose(bounds.hlt.redo(eps=0.3).upper, direct.upper, rtol=1e-4)


def test_several_ensembles_are_redone_with_their_errors(tmp_path):
    together, changes = sx.ensembles(LATTICES, dimension=3), {"t_range": {"0.05": (2, 20)}}
    ranges = dict.fromkeys(LATTICES, (1, 24)) | changes["t_range"]
    again = archived(together.hlt.density(1.0, 0.4), tmp_path).hlt.redo(eps=0.5, **changes)
    direct = together.hlt.density(1.0, 0.5, t_range=ranges)
    xr.testing.assert_allclose(again.hlt.budget(), direct.hlt.budget(), rtol=1e-3)
    assert_same(again, direct)


def test_a_selection_and_a_join_keep_their_points():
    amp, changed = (CORR.hlt.smear(**GRID, t_range=x) for x in (None, (2, 20)))
    point = {"part": "imag", "E": 0.6, "channel": "b"}
    assert_same(amp.sel(point).hlt.redo(t_range=(2, 20)), changed.sel(point))
    kernels = [CORR.hlt.density(**GRID, kernel=x) for x in ("gaussian", "cauchy")]
    again = xr.concat(kernels, "K", **TODAY).hlt.redo(eps=0.3)
    assert_same(again.isel(K=1), CORR.hlt.density(GRID["E"], 0.3, kernel="cauchy"))


@pytest.mark.parametrize(
    ("result", "changes", "cause"),
    [
        (lambda: CORR.hlt.smear(**GRID, t_range=(2, 20)), {"t_range": (1, 20)}, "2 to 20"),
        (lambda: CORR.hlt.smear(**GRID, t_range=(1, 20)), {"t_range": None}, "1 to 20"),
        (lambda: CORR.hlt.smear(**GRID), {"ordering": "first"}, "another `ordering`"),
        (lambda: CORR.hlt.smear(**GRID), {"width": 1}, "Unknown option"),
        (lambda: CORR.hlt.smear(**GRID, kernel=Narrower()), {}, "`kernel=`"),
        (lambda: CORR.hlt.integral(decay), {"eps": 1}, "another `eps`"),
        (lambda: CORR.hlt.integral(decay), {"threshold": 0.1}, "redo(weight="),
        (lambda: LATTICES["0.05"].hlt.integral(lambda w, a: decay(a * w)), {}, "redo(weight="),
        (lambda: CORR.hlt.standard(0.1), {"lam": 1}, "another `lam`"),
        (lambda: CORR.hlt.smear(0.1, [0.1, 0.2, 0.3]).hlt.extrapolate(), {}, "smeared result"),
        (lambda: sx.derive(abs, CORR.hlt.smear(**GRID)), {}, "Only a result of smear"),
        (lambda: CORR.hlt.ground_state(), {}, "Only a result of smear"),
    ],
)
def test_what_the_result_does_not_hold_is_refused(result, changes, cause):
    again, refusal = said(result().hlt.redo, **changes)
    assert again is None
    assert cause in refusal


def test_a_join_along_the_grid_keeps_each_normalisation():
    parts = [
        synthetic().assign_coords(norm_error=error).hlt.smear([E], 0.2)
        for E, error in ((0.5, 0.01), (0.6, 0.03))
    ]
    joined = xr.concat(parts, "E", data_vars="all", coords="all")
    np.testing.assert_allclose(joined.hlt.redo().hlt.budget(), joined.hlt.budget(), rtol=1e-5)
