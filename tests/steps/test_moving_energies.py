"""An E that moves, with its error or from ensemble to ensemble, through the later steps."""

import numpy as np
import pytest
import xarray as xr
from support import said

import spectralx as sx

S, HBAR_C = sx.spectra, 0.1973269804593025
X = xr.DataArray(np.linspace(0.2, 0.8, 7), {"x": np.linspace(0.2, 0.8, 7)})
POLES, WIDTHS = S.pole(1.0) + S.pole(1.6), np.linspace(0.15, 0.35, 5)
PEAK, REST = S.resonance(1.0, 0.01, threshold=0.6), S.continuum(1.4, 0.3, cutoff=5)


def measured(spectrum, a=0.08, seed=0):
    return sx.mock.ensemble(spectrum, range(32), 80, a=a, seed=seed, noise=1e-4)


def line_of_M(result):
    return result.hlt.budget().sel(source="M").values.ravel()


def area(H):
    return H.real.integrate("E")


@pytest.fixture(scope="module")
def amp():
    return measured(POLES).hlt.smear(sx.uncertain("M", 0.5, 0.005) * X, 0.2)


@pytest.mark.parametrize(
    "first",
    [
        lambda H: H - H.isel(E=0),
        lambda H: H.interp(E=np.linspace(0.12, 0.38, 9)),
        lambda H: H.assign_coords(E=1000 * H.E.values),
        lambda H: H.isel(E=slice(2, None)),
    ],
    ids=["subtraction", "interpolation", "MeV", "selection"],
)
def test_a_second_function_sees_the_energy_that_the_first_has_left(amp, first):
    low, high = (area(first(POLES.amplitude(M * X.values, 0.2, a=0.08))) for M in (0.495, 0.505))
    in_two_steps = sx.derive(area, sx.derive(first, amp))
    expected = abs(high - low).item() / 2
    assert line_of_M(in_two_steps) == pytest.approx(expected, rel=0.02, abs=1e-5)


def test_new_labels_count_as_exact_and_a_function_that_reads_them_is_told(amp):
    relabelled = amp.assign_coords(E=X.values)
    rate, warning = said(sx.derive, area, relabelled)
    exact = (POLES.amplitude(M * X.values, 0.2, a=0.08) for M in (0.495, 0.505))
    low, high = (area(H.assign_coords(E=X.values)).item() for H in exact)
    assert line_of_M(rate) == pytest.approx((high - low) / 2, rel=0.02)
    assert "count as exact" in warning
    assert not said(sx.derive, abs, relabelled)[1]


def test_a_point_that_reindex_has_added_has_no_energy():
    corr = measured(POLES).expand_dims(x=X.values[:2])
    amp = corr.hlt.smear(sx.uncertain("M", 0.5, 0.005) * X[:2], 0.2)
    doubled = said(sx.derive, lambda H: 2 * H, amp.reindex(x=[0.2, 0.25]))[0]
    np.testing.assert_allclose(doubled.error.sel(x=0.2), 2 * amp.error.sel(x=0.2), rtol=1e-3)
    assert "Some points have no E" in said(amp.reindex(x=[0.2, 0.25]).hlt.redo)[1]


@pytest.mark.parametrize("peak_moves_too", [False, True])
def test_the_model_of_a_resonance_follows_the_energy(peak_moves_too):
    peak, x = S.resonance(1.0, 0.02, threshold=0.5), np.array([0.9, 0.95, 1.05])
    corr, M = measured(peak), sx.uncertain("M", 1.0, 0.005)

    def limit(M):
        smeared = corr.hlt.smear(M * xr.DataArray(x, dims="x"), WIDTHS)
        return smeared.hlt.extrapolate("breit_wigner", M=M if peak_moves_too else 1.0, Gamma=0.02)

    if peak_moves_too:
        low, high = (limit(M).value.values for M in (0.995, 1.005))
    else:
        exact = (peak.amplitude(M * x, 0, a=0.08).values for M in (0.995, 1.005))
        low, high = (np.array([H.real, H.imag]) for H in exact)
    assert line_of_M(limit(M)) == pytest.approx(abs(high - low).ravel() / 2, rel=0.12, abs=0.01)


def with_known_peak(mass_at, a_error=0.0):
    """Each ensemble's density beside a known peak, at an E that follows its mass."""
    results = {}
    for seed, a in enumerate((0.09, 0.075, 0.06, 0.05)):
        corr = (measured(PEAK + REST, a, seed) * (a / HBAR_C)).expand_dims(k=[0.0])
        corr = corr.assign_coords(a_error=a_error * a) if a_error else corr
        E = 0.98 * mass_at(a) + corr.k
        results[str(a)] = corr.hlt.density(E, WIDTHS, known=PEAK * (a / HBAR_C), kernel="cauchy")
    return results


def test_a_known_peak_at_other_energies_is_flagged_and_the_remedy_holds():
    exact = (PEAK + REST).amplitude(0.98, 0, kernel="cauchy").imag.item() / np.pi

    def pull(limit):
        return abs(limit.value.item() - exact) / limit.error.item()

    tuned, warning = said(sx.continuum_limit, with_known_peak(lambda a: 1), dimension=0)
    assert not warning
    assert pull(tuned.hlt.extrapolate(Delta=0.3)) < 2.5
    drifting = with_known_peak(lambda a: 1 + 0.3 * a**2)
    limit, warning = said(sx.continuum_limit, drifting, dimension=0)
    assert "extrapolate each ensemble first" in warning
    assert limit.hlt.extrapolate(Delta=0.3)["flags"].item() & sx.Flag.POOR_FIT
    each = {name: x.hlt.extrapolate(Delta=0.3) for name, x in drifting.items()}
    assert pull(said(sx.continuum_limit, each, dimension=0)[0]) < 2.5


def test_known_parts_that_differ_far_from_E_are_not_doubted():
    results = {}
    for seed, a in enumerate((0.09, 0.075, 0.06, 0.05)):
        state = S.pole(1.0, 1 + 3 * a**2)
        corr = measured(state + REST, a, seed) * (a / HBAR_C)
        results[str(a)] = corr.hlt.smear([0.2, 0.5], WIDTHS, known=state * (a / HBAR_C))
    assert "`known`" not in said(sx.continuum_limit, results, dimension=0)[1]


def test_a_known_share_of_a_named_resonance_does_not_hide_the_error_of_E():
    peak = S.resonance(1.0, 0.02, threshold=0.5)
    smeared = measured(peak).hlt.smear(sx.uncertain("M", 0.95, 0.005), WIDTHS, known=0.9 * peak)
    assert "in one step" in said(smeared.hlt.extrapolate, "breit_wigner", M=1.0, Gamma=0.02)[1]


def test_an_energy_that_is_divided_by_its_own_input_is_exact():
    def in_units_of_M(H, M):
        return H.assign_coords(E=H.E / M)

    M = sx.uncertain("M", 0.5, 0.005)
    amp = measured(POLES).expand_dims(k=[0.0]).hlt.smear(M * (X + xr.DataArray([0], dims="k")), 0.2)
    moment = sx.derive(lambda H: (H.real * H.E).sum("x"), sx.derive(in_units_of_M, amp, M))
    exact = (POLES.amplitude(M * X.values, 0.2, a=0.08).real.values.ravel() for M in (0.495, 0.505))
    low, high = (H @ X.values for H in exact)
    assert line_of_M(moment) == pytest.approx((high - low) / 2, rel=0.02)


def test_the_scale_still_moves_a_known_peak_after_the_continuum_limit():
    limit = sx.continuum_limit(with_known_peak(lambda a: 1, a_error=0.003), dimension=0)
    assert "in one step" in said(limit.hlt.extrapolate, Delta=0.3)[1]


def test_a_sum_does_not_pair_each_energy_with_every_other():
    corr = measured(POLES)
    pointwise = (X * corr).hlt.smear(X, 0.3)
    assert "both correlators need ['x']" in said(pointwise.hlt.add, corr.hlt.smear(X, 0.3))[1]
    total = pointwise.hlt.add(corr.expand_dims(x=X.values).hlt.smear(X, 0.3)).sel(part="real")
    exact = (1 + X.values) * POLES.amplitude(X.values, 0.3, a=0.08).real.values.ravel()
    assert (abs(total.value.values.ravel() - exact) < 3 * total.error.values.ravel()).all()
