"""Bounds from positivity."""

import csv

import clarabel
import matplotlib.pyplot as plt
import numpy as np
import pytest
from families import FAMILIES, as_correlator
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import GEV, KERNELS, channels, exact, said, synthetic

import spectralx as sx
from spectralx.solver.positivity import interior

CORR = synthetic(t=range(1, 17))
COVARIANCE = np.cov(CORR.values.T) / 120
E, EPS = [0.2, 0.45, 0.7], [0.05, 0.25]
FOUND = CORR.hlt.bounds(E, EPS, covariance=COVARIANCE)


def by_clarabel(kernel, radius):
    """The least ∫ρK over the positive spectra on a fine grid."""
    omega = np.r_[np.linspace(0.36, 0.44, 300), np.geomspace(0.441, 20, 700)]
    mean, root = CORR.values.mean(axis=0), np.linalg.cholesky(COVARIANCE)
    decay = np.exp(-np.outer(CORR.t, omega))
    unit, n = (mean[:, None] / decay).min(axis=0), omega.size
    A = np.linalg.solve(root, decay * unit) / 100
    matrix = sparse.vstack([-sparse.eye(n), sparse.csc_matrix(np.vstack([0 * unit, A]))]).tocsc()
    right = np.r_[np.zeros(n), radius / 100, np.linalg.solve(root, mean) / 100]
    cones = [clarabel.NonnegativeConeT(n), clarabel.SecondOrderConeT(17)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = sparse.csc_matrix((n, n)), kernel(omega) * unit, matrix, right, cones, settings
    return clarabel.DefaultSolver(*problem).solve().obj_val


@pytest.mark.parametrize("part", ["real", "imag"])
@pytest.mark.parametrize(("energy", "eps"), [(0.2, 0.05), (0.45, 0.05), (0.7, 0.25)])
def test_bounds_are_those_of_a_general_solver(part, energy, eps):
    def kernel(omega):
        return getattr(KERNELS["lattice_cauchy"](omega - energy, eps), part)

    found, radius = FOUND.sel(part=part, E=energy, eps=eps), np.sqrt(FOUND.chi2.item() + 4)
    lower, upper = (
        by_clarabel(kernel, radius),
        -by_clarabel(lambda w: -kernel(w), radius),
    )
    for outward in (lower - found.lower, found.upper - upper):
        assert -1e-3 < outward / (upper - lower) < 1e-2


@given(st.floats(0.1, 1.2), st.floats(0.003, 0.3), st.sampled_from(["gaussian", "step"]))
def test_each_g_proves_its_bound_between_the_nodes(energy, eps, name):
    def kernel(w, E, eps):
        return KERNELS["gaussian"](w - E, eps).imag if name == "gaussian" else 1.0 * (w < 2 * E)

    found = CORR.hlt.bounds(energy, eps, kernel=kernel, covariance=COVARIANCE)
    found = found.sel(part="real").squeeze()
    omega = np.r_[np.linspace(0.36, 3, 40_001), np.geomspace(3, 60, 999)]
    scaled = np.exp(-np.outer(omega, CORR.t - 1))
    for side, sign in (("lower", 1), ("upper", -1)):
        g = found[f"g_{side}"].values
        wanted = kernel(omega, energy, eps) * np.exp(omega)
        wrong = sign * (scaled @ g - wanted) > 1e-9 * (scaled @ abs(g))
        assert not wrong.any()
        proven = g @ CORR.values.mean(axis=0) - sign * found.radius.item() * np.sqrt(
            g @ COVARIANCE @ g
        )
        assert found[side].item() == pytest.approx(proven, rel=1e-6, abs=1e-9)


def test_the_reference_bounds_on_eta_s(shared, etas):
    corr = etas.hlt.fold().sel(t=slice(2, None))
    options = {"threshold": 0.416, "covariance": np.cov(corr.values.T) / 225, "density": True}
    for row in csv.DictReader((shared / "reference/bounds.csv").read_text().splitlines()):
        if row["data"] == "etas":
            found = corr.hlt.bounds(float(row["E"]), float(row["eps"]), **options)
            ends = float(row["lower"]), float(row["upper"])
            np.testing.assert_allclose(
                [found.lower.item(), found.upper.item()], ends, atol=0.01 * np.ptp(ends)
            )
    assert "t_range=(2, 32)" in said(etas.hlt.bounds, 0.5, 0.1, threshold=0.416, density=True)[1]


def test_bounds_cover_with_fewer_samples_than_slices():
    inside = []
    for seed in range(15):
        ensemble = FAMILIES["faint"](seed, 20)
        found = as_correlator(ensemble).hlt.bounds(E, EPS)
        truth = exact(E, EPS, energies=ensemble.energies, weights=ensemble.weights)
        inside.append((found.lower <= truth) & (truth <= found.upper))
    assert np.mean(inside) > 0.94


def test_higher_confidence_and_simultaneous_bounds_are_wider():
    for option in ({"confidence": 0.999}, {"simultaneous": True}):
        wider = CORR.hlt.bounds(E, EPS, covariance=COVARIANCE, **option)
        assert (wider.upper - wider.lower > FOUND.upper - FOUND.lower).all()


def test_a_negative_density_in_gev_on_dask():
    corr = sx.correlator(-1e-20 * CORR, a=0.08)
    grid = GEV * np.array(E), GEV * np.array(EPS)
    found = corr.hlt.bounds(*grid, covariance=1e-40 * COVARIANCE, chunks={"E": 2}).compute()
    width = (FOUND.upper - FOUND.lower).values
    assert (abs(-1e20 * found.upper.values - FOUND.lower.values) < 5e-3 * width).all()
    assert found["sign"] == -1


def test_an_unfinished_solve_is_wider_and_flagged(monkeypatch):
    monkeypatch.setattr(interior, "ITERATIONS", 4)
    found, text = said(CORR.hlt.bounds, E, EPS, covariance=COVARIANCE)
    assert "wider than they could be" in text
    assert (found.flags == sx.Flag.UNFINISHED).all()
    assert ((found.lower < FOUND.lower) & (found.upper > FOUND.upper)).all()
    omega = np.geomspace(0.36, 30, 5000)
    kernel = KERNELS["lattice_cauchy"](omega - 0.45, 0.05).real
    below = (
        np.exp(-np.outer(omega, CORR.t)) @ found.g_lower.sel(part="real", E=0.45, eps=0.05).values
    )
    assert (below <= kernel).all()


def test_an_unbounded_side_is_infinite_until_E_max_is_given():
    found, text = said(CORR.hlt.bounds, E, 0.1, kernel="cauchy")
    assert text.count("E_max") == 1
    assert np.isposinf(found.upper).all()
    assert np.isfinite(found.lower).all()
    closed = CORR.hlt.bounds(E, 0.1, kernel="cauchy", E_max=3, confidence=0.999)
    assert (closed.upper.values - exact(E, 0.1, "cauchy") > 0).all()
    assert np.isfinite(closed.upper).all()


def test_only_the_channel_that_changes_sign_gets_nan():
    corr = channels()
    corr.loc["b"] -= 3 * np.exp(-0.5 * corr.t)
    found, text = said(corr.hlt.bounds, 0.5, 0.1, density=True)
    assert "No positive ρ" in text
    assert found.lower.isnull().values.ravel().tolist() == [False, True]
    assert "complex" in said((1j * corr).hlt.bounds, 0.5, 0.1)[1]


def test_bounds_print_save_and_plot(tmp_path):
    FOUND.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert loaded.identical(FOUND)
    assert f"{FOUND.upper[0, 0, 0].item():.5g}" in loaded.hlt.summary()
    loaded.hlt.to_csv(tmp_path / "a.csv")
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 13
    for axes in (loaded.hlt.plot(), CORR.hlt.smear(E, EPS).hlt.plot(bounds=loaded)):
        np.testing.assert_array_equal(
            next(x for x in axes[0].lines if x.zorder == 0).get_ydata(), FOUND.lower[0, :, 0]
        )
    assert "same `density`" in said(CORR.hlt.density(E, EPS).hlt.plot, bounds=loaded)[1]
    plt.close("all")
