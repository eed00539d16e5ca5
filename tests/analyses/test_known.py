"""A known part of the spectrum, integrals, and parameters by name."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support import ENERGIES, GEV, KERNELS, WEIGHTS, assert_same, exact, pulls, said, synthetic

import spectralx as sx
from spectralx.cli.main import main

S = sx.spectra
CORR = synthetic()
KNOWN = S.pole(0.75, 0.8) + S.pole(1.3, 1.9)
E, EPS = [0.5, 0.8], [0.1, 0.2]


def ramp(omega):
    return np.maximum(1.1 - omega, 0)


@given(st.floats(0.5, 1.9), st.floats(-2, 2))
def test_a_table_is_integrated_across_any_step(edge, factor):
    omega, density = [0.3, 0.9, 1.0, 2.0], [0.0, 2.0, -1.0, 1.0]
    truth = quad(lambda x: x * np.interp(x, omega, density), 0.3, edge, points=omega[1:3])[0]
    found = (S.table(omega, density) * factor).integral(lambda x: x * (x < edge))
    assert found == pytest.approx(factor * truth, abs=1e-7)


def test_a_table_is_smeared_as_the_closed_form_says():
    flat = S.table([1, 3], [2, 2]).amplitude([1.5, 2.5], [0, 0.1], kernel="cauchy", a=0.08)
    z = flat.E + 1j * (flat.eps + 1e-12)
    np.testing.assert_allclose(flat, 2 * GEV * (np.log(3 - z) - np.log(1 - z)), rtol=1e-6)


def test_a_good_known_part_shrinks_errors_that_still_cover():
    plain, helped = (CORR.hlt.smear(E, EPS, known=x) for x in (None, KNOWN))
    assert pulls(helped, exact(E, EPS)).max() < 3
    assert (helped.error / plain.error).median() < 0.5
    xr.testing.assert_allclose(helped.hlt.correlator, plain.hlt.correlator)


@pytest.mark.parametrize("oscillating", [False, True])
def test_it_is_of_the_tower_that_is_smeared(oscillating):
    corr = CORR + (-1) ** CORR.t * S.pole(0.6, 0.5).correlator(CORR.t)
    known, truth = (S.pole(0.6, 0.5), 0.5 / 0.15) if oscillating else (KNOWN, None)
    found = corr.hlt.density(0.6, 0.15, basis="staggered", oscillating=oscillating, known=known)
    truth = truth / np.sqrt(2 * np.pi) if truth else exact(0.6, 0.15, "gaussian")[1] / np.pi
    assert pulls(found, truth) < 3


def test_with_the_thermal_basis():
    t, omega = np.arange(16), np.array([[0.3], [1.0]])
    clean = np.array([1, 3]) @ (omega * np.cosh(omega * (t - 8)) / np.sinh(8 * omega))
    corr = sx.correlator(clean * np.random.default_rng(0).normal(1, 1e-3, (100, 16)), period=16)
    options = {"threshold": 0, "basis": "thermal"}
    plain, helped = (corr.hlt.density(1.0, 0.2, known=x, **options) for x in (None, S.pole(1, 3)))
    assert pulls(helped, (3 + np.exp(-6.125)) / np.sqrt(2 * np.pi) / 0.2) < 3
    assert helped.error < plain.error / 3


def test_complex_lazy_and_in_gev():
    phase, known = 0.6 + 0.8j, S.pole(0.75 * GEV, 0.8) + S.pole(1.3 * GEV, 1.9)
    corr = sx.correlator(phase * CORR, a=0.08).chunk()
    found = corr.hlt.smear(GEV * np.array(E), GEV * np.array(EPS), known=known * phase)
    truth = phase * (exact(E, EPS)[0] + 1j * exact(E, EPS)[1])
    assert found.value.chunks
    assert pulls(found, [truth.real, truth.imag]).max() < 3
    np.testing.assert_allclose(
        found.known_value, [(x := phase * known.amplitude(found.E, found.eps, a=0.08)).real, x.imag]
    )


K = xr.DataArray([0.0, 0.2, 0.3], dims="k", coords={"k": [0.0, 0.2, 0.3]})
MOVING = xr.concat(
    [
        sx.mock.ensemble(
            S.pole(np.hypot(0.4, k)) + S.pole(np.hypot(0.9, k), 2), range(25), 80, seed=i
        )
        for i, k in enumerate(K.values)
    ],
    K,
    coords="different",
    compat="equals",
)


def test_every_way_to_vary_it_along_k_gives_the_same():
    def at(k):
        return S.pole(np.hypot(0.9, k), 2)

    ways = at(K), at(K)[::-1], at, {k: at(k) for k in K.values}
    first, *others = (MOVING.hlt.density(0.9, 0.1, known=x) for x in ways)
    assert (
        pulls(first, 2 * KERNELS["gaussian"](np.hypot(0.9, K.values) - 0.9, 0.1).imag / np.pi).max()
        < 3
    )
    for other in others:
        assert_same(other, first)


def test_the_archive_holds_it_and_the_weight(tmp_path):
    for result in (CORR.hlt.density(E, EPS, known=KNOWN), CORR.hlt.integral(ramp, known=KNOWN)):
        result.hlt.save(tmp_path / "a.nc")
        loaded = sx.load(tmp_path / "a.nc")
        assert loaded.identical(result)
        assert (
            "held in this archive"
            in CliRunner().invoke(main, ["info", str(tmp_path / "a.nc")]).output
        )
    omega, drawn = loaded.hlt.plot_kernel().lines[0].get_data()
    np.testing.assert_allclose(drawn, ramp(omega), atol=1e-9)
    plt.close("all")


def test_the_error_of_the_scale_follows_from_the_archive_alone(tmp_path):
    """One state of 1 GeV and the weight ω: with a 1% larger, its energy is 1% smaller."""
    each = {}
    for seed, a in enumerate((0.08, 0.07, 0.06)):
        known = S.continuum(1.5, cutoff=5)
        corr = sx.mock.ensemble(S.pole(1.0) + known, range(30), 60, noise=1e-6, a=a, seed=seed)
        corr.hlt.integral(lambda omega: omega * (omega < 1.4), known=known).hlt.save(
            tmp_path / "a.nc"
        )
        each[str(a)] = sx.load(tmp_path / "a.nc")
    limit = sx.continuum_limit(
        each, dimension=0, a_error={name: 0.01 * float(name) for name in each}
    )
    assert pulls(limit, 1) < 3
    assert 0.009 < limit.scale_error < 0.03


@pytest.mark.parametrize(
    "weight", [ramp, lambda omega: omega < 1.0, lambda omega: np.exp(-3 * omega)]
)
def test_an_integral_and_its_bounds_hold_the_truth(weight):
    truth, found, bounds = (
        WEIGHTS @ weight(ENERGIES),
        CORR.hlt.integral(weight),
        CORR.hlt.bounds(weight),
    )
    assert found.value.dims == bounds.lower.dims == ()
    assert pulls(found, truth) < 3
    assert 0.5 * truth < bounds.lower < truth < bounds.upper < 1.6 * truth
    assert pulls(sx.derive(np.square, found), truth**2) < 3
    assert "bounds" in found.hlt.plot(bounds=bounds).get_legend_handles_labels()[1]
    plt.close("all")


def test_integrals_of_one_correlator_share_their_syst():
    low, high, both = map(
        CORR.hlt.integral, (lambda x: x < 0.9, lambda x: (x >= 0.9) & (x < 2), lambda x: x < 2)
    )
    np.testing.assert_allclose(low.hlt.add(high).error, both.error, rtol=0.1)


def test_a_kernel_gets_k_in_lattice_units_and_a_weight_in_gev():
    def kernel(omega, E, eps, k, unused=3):
        return KERNELS["gaussian"](omega - np.hypot(E, k), eps)

    corr = sx.correlator(MOVING.assign_coords(k=K.values * GEV), a=0.08)
    found = corr.hlt.density(0.4 * GEV, 0.1 * GEV, kernel=kernel)
    assert pulls(found, 1 / np.sqrt(2 * np.pi) / 0.1).max() < 3
    below = corr.hlt.integral(lambda omega, k, a: a * (omega < np.hypot(0.65 * GEV, k)))
    assert pulls(below, 0.08).max() < 3


def test_a_parameter_with_a_default_keeps_it():
    def released(omega, E, eps, k=0.1):
        return k * KERNELS["gaussian"](omega - E, eps)

    assert_same(
        MOVING.hlt.density(0.5, 0.2, kernel=released), MOVING.hlt.density(0.5, 0.2), scale=0.1
    )


@dataclass
class Shifted(sx.Kernel):
    offset: float = 0.0
    name = "shifted"

    def __call__(self, omega, E, eps):
        return KERNELS["gaussian"](omega - E - self.offset, eps)


class Ramp(sx.Weight):
    name = "ramp"

    def __call__(self, omega, k):
        return ramp(omega + k)


@pytest.mark.usefixtures("fresh_registry")
def test_on_the_command_line(tmp_path, monkeypatch):
    def run(text):
        done = CliRunner().invoke(main, f"{text} c.dat --threshold 0.4 -o a.nc --force".split())
        return sx.load("a.nc") if done.exit_code == 0 else done.output

    monkeypatch.chdir(tmp_path)
    sx.register(Shifted())
    sx.register(Ramp())
    np.savetxt("c.dat", CORR)
    (tmp_path / "known.csv").write_text("omega,density\n1.2,0\n1.3,20 # a peak\n1.4,0\n")
    known = S.table([1.2, 1.3, 1.4], [0, 20, 0])
    found = run(
        "smear --density --E .4 --eps .2 --kernel shifted --parameter offset=0.1 --known known.csv"
    )
    assert found.parameters == '{"offset": 0.1}'
    assert_same(found, CORR.hlt.density(0.5, 0.2, known=known))
    assert_same(run("integral --weight ramp --parameter k=0"), CORR.hlt.integral(ramp))
    assert run("bounds --weight ramp --parameter k=0").lower < WEIGHTS @ ramp(ENERGIES)
    assert "It has: offset" in run("smear --E 1 --eps 1 --kernel shifted --parameter x=1")
    (tmp_path / "known.csv").write_text("1 2 3 4\n")
    assert "line 1" in run("smear --E 1 --eps 1 --known known.csv")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CORR.hlt.density(1, 1, known=S.pole(0.2)), "below the threshold"),
        (lambda: CORR.hlt.density(1, 1, known=KNOWN * 1j), "is complex"),
        (lambda: CORR.hlt.density(1, 1, known=[1, 2]), "must be a spectrum"),
        (lambda: MOVING.hlt.density(1, 1, known={0.0: KNOWN}), "must cover the labels"),
        (lambda: CORR.hlt.integral(lambda omega, mass: omega), "no such coordinate"),
        (lambda: CORR.hlt.integral(lambda omega: 1 / (omega - 0.7)), "weight '<lambda>'"),
        (lambda: CORR.hlt.integral(lambda omega: omega), "Set a finite E_max"),
        (lambda: CORR.hlt.integral(lambda omega: 1j * omega), "a real number"),
        (lambda: CORR.hlt.integral("tau"), "Unknown weight"),
        (lambda: S.table([2, 1], [1, 1]), "must increase"),
        (lambda: S.table([1, 2], [1, np.nan]), "NaN"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    assert message in said(call)[1]


def test_a_correlator_of_the_other_sign_than_its_known_part_is_named():
    known = sx.spectra.pole(0.75, 0.8) + sx.spectra.pole(1.3, 2.0)
    with pytest.warns(sx.SpectralWarning, match="other sign"):
        flipped = (-synthetic()).hlt.density(0.8, 0.2, known=known)
    assert flipped.flags & sx.Flag.ANSATZ_MISMATCH
    for corr, part in ((-synthetic(), known * -1), (synthetic(), known * -0.05)):
        assert not corr.hlt.density(0.8, 0.2, known=part).flags & sx.Flag.ANSATZ_MISMATCH


def test_an_integral_takes_another_weight_with_its_own_options():
    corr = sx.correlator(synthetic(), norm_error=0.01)
    options = {"known": sx.spectra.pole(1.3, 1.9), "t_range": (2, 20)}
    again = corr.hlt.integral(lambda x: x < 1, **options).hlt.integral(lambda x: np.exp(-(x**2)))
    assert_same(again, corr.hlt.integral(lambda x: np.exp(-(x**2)), **options))
