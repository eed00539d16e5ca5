"""`sx.result` makes a user's own numbers a result like any other."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import said, synthetic

import spectralx as sx

JACK = synthetic().hlt.jackknife()
HBAR_C = 0.1973269804593025


def mass_of(samples, t=12):
    return np.log(samples.sel(t=t, drop=True) / samples.sel(t=t + 1, drop=True))


def jackknife_error(samples):
    return np.sqrt(len(samples) - 1) * np.std(samples)


def on_lattice(a, seed, **labels):
    corr = sx.mock.ensemble(sx.spectra.pole(1.0), range(20), 60, a=a, seed=seed, noise=1e-5)
    return sx.correlator(corr, **labels).hlt.jackknife()


@given(st.integers(2, 20), st.floats(-3, 3))
def test_it_is_correlated_with_an_analysis_of_the_same_samples(t, factor):
    amp = JACK.hlt.standard(0.1).sel(part="real", E=0.1)
    combined = sx.derive(lambda m, H: m + factor * H, sx.result(mass_of(JACK, t)), amp)
    expected = jackknife_error(mass_of(JACK, t).values + factor * amp.samples.values)
    assert combined.stat.item() == pytest.approx(expected)


def test_shifts_are_signed_lines_that_reach_the_archive_and_the_report(tmp_path):
    shift = xr.DataArray([0.002, -0.001], {"t": [13, 12]}, "t")
    masses = xr.concat([mass_of(JACK, t) for t in (12, 13)], xr.DataArray([12, 13], dims="t"))
    sx.result(masses, shifts={"window": shift}).hlt.save(tmp_path / "mass.nc")
    mass = sx.load(tmp_path / "mass.nc")
    step = sx.derive(lambda m: m.diff("t").sum("t"), mass)
    assert step.hlt.budget().sel(source="window").item() == pytest.approx(0.003)
    step.hlt.report(tmp_path / "page.html")
    assert "window, which shifts it by" in (tmp_path / "page.html").read_text()
    assert "window" in mass.hlt.summary()


def test_complex_and_lazy_numbers_serve():
    result = sx.result((1 + 2j) * mass_of(JACK).chunk(), shifts={"window": 0.01j})
    assert result.value.chunks
    np.testing.assert_allclose(result.syst, [0, 0.01])
    modulus = sx.derive(abs, result)
    assert modulus.stat.item() == pytest.approx(5**0.5 * jackknife_error(mass_of(JACK).values))


def test_a_mass_in_lattice_units_gets_the_error_of_the_scale_at_the_limit():
    spacings = (0.05, 0.07, 0.09)
    lattices = {str(a): on_lattice(a, i, a_error=0.01 * a) for i, a in enumerate(spacings)}
    in_lattice = {
        name: sx.result(mass_of(x, 5), shifts={"scale": 0}) for name, x in lattices.items()
    }
    in_GeV = {
        name: sx.result(mass_of(x, 5) * HBAR_C / x["a"], shifts={"scale": -0.01})
        for name, x in lattices.items()
    }
    limits = sx.continuum_limit(in_lattice, dimension=1), sx.continuum_limit(in_GeV, dimension=0)
    for limit in limits:
        assert limit.value.item() == pytest.approx(1.0, abs=1e-3)
        assert 0.0098 < limit.scale_error.item() < 0.015
    assert limits[0].scale_error.item() == pytest.approx(limits[1].scale_error.item(), rel=0.02)


def test_units_that_arithmetic_has_handed_on_are_not_believed():
    energy = on_lattice(0.08, 0, a_error=0.001).hlt.ground_state()["energy"]
    squared, warning = said(sx.result, energy**2)
    assert '"scale"' in warning
    assert squared.syst.item() == 0
    assert "GeV" in said(sx.result, mass_of(JACK).assign_attrs(units="MeV"))[1]


def test_a_results_value_serves_as_an_energy_in_gev():
    jack = on_lattice(0.08, 0)
    mass = sx.result(jack.hlt.ground_state()["energy"])
    assert jack.hlt.smear(mass["value"], 0.2, threshold=1).E.item() == mass["value"].item()


@pytest.mark.parametrize("on_meson", [False, True])
def test_the_remedy_for_a_factor_makes_it_cancel(on_meson):
    Z = 1 if on_meson else pytest.importorskip("gvar").gvar(1, 0.01)
    labels = {"norm_error": 0.02} if on_meson else {}
    fit = on_lattice(0.08, 0, **labels).hlt.ground_state()
    corr = on_lattice(0.08, 1).assign_coords(period=40).hlt.amputate(fit, 4, renormalisation=Z)
    line, slope = ("normalisation", -0.01) if on_meson else ("gvar 1.000(10)", 0.01)
    own = corr.sel(t=3, drop=True)
    assert line in said(sx.result, own)[1]
    told = sx.result(own, shifts={line: slope * own.mean("jackknife")})
    ratio = sx.derive(np.divide, corr.hlt.integral(lambda x: np.exp(-x), threshold=1), told)
    assert ratio.hlt.budget().sel(source=line).item() < 1e-3 * ratio.value.item()


def test_a_weight_shares_its_correlators_normalisation_if_it_is_told_to():
    jack = on_lattice(0.08, 0, norm_error=0.02)
    weight = jack.sel(t=3, drop=True)
    assert "'normalisation'" in said(sx.result, weight)[1]
    told = sx.result(weight, shifts={"normalisation": 0.02 * weight.mean("jackknife")})
    ratio = sx.derive(np.divide, jack.hlt.integral(lambda omega: np.exp(-omega)), told)
    assert told.syst.item() == pytest.approx(0.02 * told.value.item())
    assert ratio.hlt.budget().sel(source="normalisation").item() < 1e-12


@pytest.mark.parametrize(
    ("samples", "shifts", "cause"),
    [
        (mass_of(JACK).values, None, "DataArray"),
        (mass_of(synthetic()), None, "Resample the correlator first"),
        (mass_of(JACK)[:2], None, "samples or more"),
        (mass_of(JACK), {"statistics": 1}, "of its own"),
        (mass_of(JACK), {"scale": 1}, "`a_error`"),
        (mass_of(JACK), {"window": [1, 2]}, "DataArray with named dimensions"),
        (mass_of(JACK), [0.1], "by name"),
    ],
)
def test_what_has_no_clear_error_is_refused(samples, shifts, cause):
    result, refusal = said(sx.result, samples, shifts=shifts)
    assert result is None
    assert cause in refusal


def test_samples_that_do_not_match_are_flagged_or_refused():
    subset, warning = said(sx.result, mass_of(JACK)[:50])
    assert "were drawn" in warning
    assert subset["flags"] & sx.Flag.MISMATCHED_SAMPLES
    binned = sx.result(mass_of(synthetic().hlt.jackknife(2)))
    assert "do not match" in said(sx.derive, np.add, binned, sx.result(mass_of(JACK)))[1]
