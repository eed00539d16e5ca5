"""Thermal and staggered correlators, bases as plugins, and the area constraint."""

import csv

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from support import ENERGIES, WEIGHTS, assert_same, pulls, said, synthetic

import spectralx as sx
from spectralx.interfaces.bases import spectralx_bases
from spectralx.interfaces.kernels.builtin import Sinh

OMEGA = np.linspace(0.001, 7.999, 4000)
RHO = 1 / (1 + (OMEGA / 0.2) ** 2) + OMEGA * np.tanh(3 * OMEGA) * np.exp(-((OMEGA / 3) ** 4))
WIDTHS = np.linspace(0.15, 0.4, 5)


def thermal(period=12, seed=0):
    t = np.arange(period)[:, None]
    mean = OMEGA * np.cosh(OMEGA * (t - period / 2)) / np.sinh(OMEGA * period / 2) @ RHO * 0.002
    noise = np.random.default_rng(seed).standard_normal((300, period))
    return sx.correlator(mean * (1 + 0.005 * noise), period=period, coords={"threshold": 0.0})


def smeared(E, eps, omega=OMEGA, weights=0.002 * RHO):
    return norm.pdf(omega, np.reshape(E, (-1, 1, 1)), np.reshape(eps, (-1, 1))) @ weights


PARTNERS = sx.mock.pole(0.6, -0.7).correlator(range(32), period=32)
STAGGERED = synthetic(t=range(32), period=32, growth=0.02) + (-1) ** np.arange(32) * PARTNERS
CASES = {
    "thermal": (thermal(), {"basis": "thermal"}, smeared),
    "staggered": (STAGGERED, {"basis": "staggered"}, lambda *x: smeared(*x, ENERGIES, WEIGHTS)),
    "oscillating": (
        STAGGERED,
        {"basis": "staggered", "oscillating": True},
        lambda *x: smeared(*x, np.array([0.6]), np.array([-0.7])),
    ),
    "from zero": (synthetic(), {"threshold": 0}, lambda *x: smeared(*x, ENERGIES, WEIGHTS)),
}


@pytest.mark.parametrize("more", [{}, {"constraint": "area"}, {"profile": "flat", "alpha": 1.99}])
@pytest.mark.parametrize("case", CASES)
def test_known_densities_are_found(case, more):
    corr, options, truth = CASES[case]
    found = corr.hlt.density([0, 0.5], [0.2, 0.4], **options, **more)
    assert pulls(found, truth([0, 0.5], [0.2, 0.4])).max() < 3.5
    assert found.error[1, 1] < 0.2 * abs(found.value[1, 1])


@pytest.mark.parametrize("case", CASES)
def test_archives_plots_extrapolation_and_multiprecision(case, tmp_path):
    corr, options, _ = CASES[case]
    options = options | {"constraint": "area", "t_range": (1, 6)}
    found = corr.hlt.density(1.0, WIDTHS, **options)
    found.hlt.save(tmp_path / "a.nc")
    loaded = sx.load(tmp_path / "a.nc")
    assert_same(loaded.hlt.extrapolate("polynomial"), found.hlt.extrapolate("polynomial"))
    target, fitted = (x.get_ydata() for x in loaded.hlt.plot_kernel(eps=0.4).lines[:2])
    assert np.corrcoef(target, fitted)[0, 1] > 0.5
    loaded.hlt.plot_profile(), said(loaded.hlt.plot_stability, eps=0.4), plt.close("all")
    assert_same(corr.hlt.density(1.0, 0.4, precision=18, **options), found.isel(eps=[-1]))


def test_the_reference_values(shared):
    data = {
        "thermal": sx.read(shared / "data/thermal_synthetic.npy", period=16),
        "staggered": sx.read(shared / "data/etas-Ds.h5", channel="Ds", period=64),
    }
    for row in csv.DictReader((shared / "reference/bases.csv").read_text().splitlines()):
        options = {name: float(row[name]) for name in ("E", "eps", "threshold", "alpha", "lam")}
        options |= {"basis": row["basis"], "constraint": row["constraint"] or None}
        found = data[row["basis"]].hlt.density(covariance="sample", **options)
        assert abs(found.value - float(row["value"])) < 1e-3 * float(row["stat"])
    fit = data["staggered"].hlt.ground_state()
    assert abs(fit.energy.mean() - 1.20165) < 2 * fit.energy_error < 6e-4


@pytest.mark.parametrize("lam", ["auto", "stability", 1e-20])
def test_the_constraint_keeps_the_area(lam):
    found = synthetic(t=range(10)).hlt.density(0.5, 0.2, constraint="area", lam=lam, alpha=1)
    area = found.g.values.ravel() @ (np.exp(-0.36 * found.t) / found.t).values
    assert area == pytest.approx(norm.sf(0.36, 0.5, 0.2), rel=1e-7)


def test_staggered_data_are_pointed_to_their_basis_and_their_states_are_fitted():
    assert 'basis="staggered"' in said(STAGGERED.hlt.density, 0.5, 0.2)[1]
    fit = STAGGERED.hlt.ground_state()
    assert fit.oscillating_states > 0
    assert abs(fit.energy.mean() - 0.4) < 3 * fit.energy_error < 0.02


def test_thermal_bounds():
    found = thermal().hlt.bounds([0, 0.5], 0.3, density=True, basis="thermal", confidence=0.999)
    truth = smeared([0, 0.5], 0.3)
    assert ((found.lower < truth) & (truth < found.upper) & (found.lower > truth / 3)).all()


def test_the_sinh_kernel_is_a_unit_peak_and_its_hilbert_transform():
    def peak(x):
        return 2 / (np.pi * 0.2) ** 2 * x / np.sinh(x / 0.2)

    sx.testing.check_kernel(Sinh())
    for x in (0.05, 0.7, 19.0, 21.0):
        hilbert = -quad(peak, -8, 30.1, weight="cauchy", wvar=x, epsabs=1e-13, limit=200)[0]
        assert Sinh()(np.array(x), 0, 0.2) == pytest.approx(
            hilbert + 1j * np.pi * peak(x), rel=1e-7
        )


class Squared(sx.Basis):
    name = "squared"

    def __call__(self, omega, t, period, parity):
        return omega**2 * np.exp(-omega * t)


@pytest.mark.usefixtures("fresh_registry")
def test_a_users_basis_rescales_the_density():
    sx.testing.check_basis(Squared(), period=None)
    sx.register(Squared())
    found = synthetic().hlt.density([0.4, 0.8], WIDTHS, basis="squared")
    assert pulls(found, smeared([0.4, 0.8], WIDTHS, ENERGIES, WEIGHTS / ENERGIES**2)).max() < 3
    assert found.hlt.extrapolate("polynomial").error.notnull().all()
    assert (
        "no multiprecision form"
        in said(synthetic().hlt.density, 0.4, 0.2, basis="squared", precision=20)[1]
    )


@pytest.mark.parametrize("basis", spectralx_bases())
def test_built_in_bases_conform(basis):
    sx.testing.check_basis(basis)


def test_a_wrong_multiprecision_form_is_caught():
    class Wrong(Squared):
        def mp(self, ctx, omega, t, period, parity):
            return ctx.exp(-omega * t)

    with pytest.raises(AssertionError, match="differ"):
        sx.testing.check_basis(Wrong(), period=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: synthetic().hlt.density(0.5, 0.2, basis="thermal"), "`period`"),
        (lambda: synthetic().hlt.density(0.5, 0.2, basis="cosh"), "Known: exponential"),
        (lambda: synthetic().hlt.density(0.5, 0.2, oscillating=True), 'basis="staggered"'),
        (lambda: synthetic().hlt.density(0.5, 0.2, constraint="norm"), "'area'"),
        (lambda: synthetic().hlt.smear(0.5, 0.2, kernel="cauchy", constraint="area"), "E_max"),
        (lambda: STAGGERED.hlt.bounds(0.5, 0.2, basis="staggered"), "no known sign"),
        (
            lambda: STAGGERED.assign_coords(period=33).hlt.smear(0.5, 0.2, basis="staggered"),
            "repeat",
        ),
        (lambda: thermal().hlt.states(1, basis="thermal"), "sums of exponentials"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(sx.InputError, match=message):
        call()
