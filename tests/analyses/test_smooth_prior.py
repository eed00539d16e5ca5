"""`Delta`, `shape` and `box` give H at ε = 0. The truths come from SciPy's quadrature."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support import GEV, assert_same, pulls, said

import spectralx as sx
from spectralx.spectra import luescher

S = sx.spectra
PION, THRESHOLD, T = 0.14, 0.28, np.arange(1, 37)
E = np.array([0.2, 0.27, 0.33, 0.45, 0.6, 0.78])
OMEGA = THRESHOLD + np.r_[np.arange(0, 2, 1e-3), np.geomspace(2, 12, 400)]
WAVE = S.p_wave(0.77, 0.15, PION)
STATED = {"kernel": "cauchy", "Delta": 0.2, "shape": WAVE}


def rho(omega, M=0.77, width=0.15):
    """A P wave times a slow factor."""
    p2 = np.maximum(omega**2 - 4 * PION**2, 0) / (M**2 - 4 * PION**2)
    Gamma = width * p2**1.5 * M / omega
    wave = 2 * omega / np.pi * M * Gamma / ((omega**2 - M**2) ** 2 + (M * Gamma) ** 2)
    return wave * (1 + 0.2 * np.sin(2 * omega)) * np.exp(-((omega / 5) ** 4))


def truth(energies=E):
    """(part, E, eps) at ε = 0, in lattice units."""
    real = [quad(rho, THRESHOLD, 12, weight="cauchy", wvar=x, limit=300)[0] for x in energies]
    return (
        GEV * np.array([real, np.pi * rho(np.abs(energies)) * (np.array(energies) > 0)])[..., None]
    )


@cache
def measured(seed=0, **options):
    options = {"a": 0.08, "seed": seed} | options
    return sx.mock.ensemble(S.table(OMEGA, rho(OMEGA)), T, 150, **options).assign_coords(
        threshold=THRESHOLD
    )


def uncertain_wave(M=0.77):
    return S.p_wave(sx.uncertain("M", M, 0.008), sx.uncertain("width", 0.15, 0.007), PION)


def test_the_zeta_function_has_its_published_values():
    """Lüscher, Commun. Math. Phys. 105 (1986) 153; Beane et al., hep-lat/0312004, table 1."""
    q2 = np.array([1e-5, -1e-5])
    constant = np.mean(np.sqrt(4 * np.pi) * luescher.zeta(q2))
    assert constant == pytest.approx(-8.913633, abs=1e-5)
    zeros = np.array([-0.095901, 0.472895, 1.441591, 2.627007, 3.536620, 4.251705, 5.537701])
    assert (luescher.zeta(zeros - 2e-6) * luescher.zeta(zeros + 2e-6) < 0).all()


def test_a_wave_that_does_not_scatter_has_the_free_levels():
    far = S.p_wave(50, 1e-9, PION).in_box(5)
    free = 2 * np.hypot(PION, 2 * np.pi * 0.1973269804593025 / 5)
    assert far.threshold == pytest.approx(free, rel=1e-6)


@given(st.floats(0.85, 1.1), st.floats(0.03, 0.3), st.floats(6, 9))
def test_a_large_box_gives_the_correlator_of_infinite_volume(M, width, L):
    wave, t = S.p_wave(M, width, 0.25), [2, 5]
    np.testing.assert_allclose(
        wave.in_box(L).correlator(t, a=0.08), wave.correlator(t, a=0.08), 1e-3
    )


def test_the_p_wave_is_its_formula():
    exact = np.pi * rho(0.7) / (1 + 0.2 * np.sin(1.4)) / np.exp(-(0.14**4))
    assert WAVE.amplitude(0.7, 0, kernel="cauchy").imag.item() == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(("options", "largest"), [(STATED, 0.03), ({"Delta": 0.06}, 0.2)])
def test_the_errors_cover_at_zero_width(options, largest):
    results = [measured(i).hlt.smear(E, 0, **options | {"kernel": "cauchy"}) for i in range(12)]
    error = np.array([x.error.values for x in results])
    distance = np.abs([x.value.values for x in results] - truth())
    assert 0.9 < (distance <= 2 * error).mean()
    assert (distance / (error + 1e-300)).max() > 0.7
    assert (np.hypot(*error.mean(axis=0)) < largest * np.hypot(*truth()))[:4].all()
    assert not error[:, 1, :2].any()  # below threshold Im H is exactly zero


@pytest.mark.parametrize(
    "kernel", ["lattice_cauchy", "gaussian", "sinh", lambda w, E, e: 1 / (w - E - 1j * e)]
)
def test_every_kernel_has_its_limit(kernel):
    amp = measured().hlt.smear([0.33, 0.6], [0, 1e-4, 0.1], **STATED | {"kernel": kernel})
    np.testing.assert_allclose(amp.value.isel(eps=0), amp.value.isel(eps=1), 2e-3, 2e-3)
    exact = S.table(OMEGA, rho(OMEGA)).amplitude(amp.E, amp.eps, kernel=kernel, a=0.08).values
    assert pulls(amp, np.array([exact.real, exact.imag])).max() < 3


def test_a_density_and_an_integral_are_the_same_rho():
    stated = {"Delta": 0.2, "shape": uncertain_wave()}
    density = measured().hlt.density(np.linspace(0.5, 1, 201), 0, **stated)
    binned = measured().hlt.integral(lambda omega: (omega > 0.5) & (omega < 1), **stated)
    summed = sx.derive(lambda x: x.isel(eps=0, drop=True).integrate("E") / GEV, density)
    assert pulls(binned, quad(rho, 0.5, 1)[0]) < 3
    negligible = 0.01 * binned.error.item()
    np.testing.assert_allclose(summed.hlt.budget(), binned.hlt.budget(), 0.1, negligible)
    assert summed.hlt.add(binned, -1).error < 0.1 * binned.error


def test_the_line_of_a_parameter_is_the_change_of_the_result():
    def at(M):
        return measured().hlt.smear([0.7, 0.85], 0, **STATED | {"shape": uncertain_wave(M)})

    slope = (at(0.774).value - at(0.766).value) / 0.008
    M = sx.uncertain("M", 0.77, 0.008)
    corrected = sx.derive(lambda H, M: H.real - slope.sel(part="real", drop=True) * M, at(0.77), M)
    line = at(0.77).hlt.budget().sel(source="M", part="real")
    assert (corrected.hlt.budget().sel(source="M") < 0.35 * line).all()


def test_a_box_is_allowed_for_or_flagged():
    corr = sx.mock.ensemble(WAVE.in_box(48 * 0.08), T, 150, a=0.08, L=48, seed=1)
    corr = corr.assign_coords(threshold=THRESHOLD)
    exact = WAVE.amplitude(E[2:], 0, kernel="cauchy", a=0.08).values
    infinite = corr.hlt.smear(E[2:], 0, **STATED, box=True)
    assert pulls(infinite, np.array([exact.real, exact.imag])).max() < 2.5
    assert not (infinite["flags"] & sx.Flag.FINITE_VOLUME).any()
    ignored, warning = said(corr.hlt.smear, E[2:], 0, **STATED)
    assert "box=True" in warning
    assert (ignored["flags"] & sx.Flag.FINITE_VOLUME).all()


def test_a_pole_has_a_free_weight_of_either_sign():
    for weight in (0.4, -0.02):
        spectrum = S.pole(1.02, weight) + S.continuum(1.3, 0.5, cutoff=5)
        corr, energies = sx.mock.ensemble(spectrum, T, a=0.08, seed=2), [0.9, 1.1]
        shape = S.pole(1.02, 1e3) + S.continuum(1.3, 1e-3, cutoff=5)
        amp = corr.hlt.smear(energies, 0, Delta=0.3, shape=shape)
        exact = spectrum.amplitude(energies, 0, a=0.08).values
        assert pulls(amp.sel(part="real"), exact.real).max() < 3
        assert not amp.value.sel(part="imag").any()
    assert "on a pole" in said(corr.hlt.smear, 1.02, 0, Delta=0.3, shape=shape)[1]


def test_a_known_part_and_the_first_ordering():
    corr = measured() + S.pole(0.5, 0.3).correlator(T, a=0.08)
    amp = corr.hlt.smear(E[2:], 0, **STATED, known=S.pole(0.5, 0.3))
    of_pole = np.array([0.3 * GEV / (0.5 - E[2:]), 0 * E[2:]])[..., None]
    assert pulls(amp, truth(E[2:]) + of_pole).max() < 3
    first = measured().hlt.smear([0.3, -0.6], 0, **STATED, ordering="first")
    assert pulls(first.sel(part="real"), truth(np.array([-0.3, 0.6]))[0]).max() < 3


def test_periodic_staggered_and_constant_terms():
    other = sx.mock.ensemble(S.pole(0.9, 0.3), T, 150, a=0.08, seed=5).values * (-1.0) ** T
    for corr, options in (
        (measured(period=72), {}),
        (measured() + other, {"basis": "staggered"}),
        (measured() + 1e-4, {"constant": True}),
    ):
        amp = corr.hlt.smear(E[2:], 0, **STATED, **options)
        assert pulls(amp, truth(E[2:])).max() < 3
        assert amp.error.isel(E=0).max() < 0.1 * amp.value.isel(E=0).max()


def test_a_phase_of_the_correlator_turns_the_result_and_its_errors():
    stated = STATED | {"shape": uncertain_wave()}
    plain = measured().hlt.smear(E[2:], 0, **stated)
    turned = (np.exp(0.7j) * measured()).hlt.smear(E[2:], 0, **stated)
    back = sx.derive(lambda H: H * np.exp(-0.7j), turned)
    assert (abs(back.value - plain.value) < 0.25 * plain.error).all()
    np.testing.assert_allclose(back.error, plain.error, rtol=0.2)


def test_channels_have_their_own_shapes_and_widths_lazily_and_in_archives(tmp_path):
    corr = xr.concat([measured(0), measured(1)], "channel").assign_coords(channel=["a", "b"])
    Delta = xr.DataArray([[0.06, 0.1], [0.2, 0.3]], {"channel": ["b", "a"], "E": [0.5, 1.5]})
    shapes = {"a": uncertain_wave(), "b": S.Spectrum()}
    lazy = corr.hlt.smear(E, [0, 0.1], Delta=Delta, shape=shapes, chunks=2)
    pickle.loads(pickle.dumps(lazy)).hlt.save(tmp_path / "amp.nc")
    loaded = sx.load(tmp_path / "amp.nc")
    for name, shape in shapes.items():
        of_channel = {"Delta": Delta.sel(channel=name, drop=True), "shape": shape}
        alone = corr.sel(channel=name).hlt.smear(E, [0, 0.1], **of_channel)
        assert_same(loaded.sel(channel=name), alone)
        assert (loaded.sel(channel=name).hlt.add(alone, -1).error <= 0.02 * alone.error).all()
    assert_same(loaded.hlt.redo(), loaded)
    assert "Delta" not in loaded.hlt.redo(Delta=None, eps=0.1).attrs


@given(st.floats(-8, 8))
def test_the_sizes_of_the_data_and_of_the_shape_do_not_matter(decades):
    plain = measured().hlt.smear(0.5, 0, **STATED)
    scaled = (10**decades * measured()).hlt.smear(
        0.5, 0, **STATED | {"shape": WAVE * -(7**decades)}
    )
    assert_same(scaled, plain, sigmas=0.02, scale=10**decades)


def test_a_peak_in_the_wrong_place_is_flagged():
    amp, warning = said(measured().hlt.smear, E, 0, Delta=0.2, shape=S.p_wave(0.6, 0.15, PION))
    assert "contradict `shape`" in warning
    assert (amp["flags"] & sx.Flag.ANSATZ_MISMATCH).all()
    late = said(measured().hlt.smear, 0.7, 0, Delta=0.2, shape=S.continuum(0.72, cutoff=5))[0]
    assert said(late.hlt.cross_check)[0]["failed"].sel(check="shape")


def test_the_assumption_is_stated_wherever_the_number_goes(tmp_path):
    amp = measured().hlt.smear(np.linspace(0.2, 0.9, 8), 0, **STATED)
    rate = sx.derive(lambda H: (abs(H) ** 2).integrate("E"), amp)
    for result in (amp, rate):
        legend = np.ravel(result.hlt.plot())[0].get_legend().get_texts()
        result.hlt.report(tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text().replace("\\_", "_")
        for text in (result.hlt.summary(), " ".join(x.get_text() for x in legend), page):
            assert "Δ = 0.2" in text.replace("\n", " ")
            assert "p_wave(M=0.77" in text
    checks = amp.hlt.cross_check().sel(check=["Delta", "shape", "t_first", "halves"])
    assert checks["applies"].all()
    band, _, shape = amp.hlt.plot_shape().get_lines()[:3]
    assert abs(shape.get_xdata()[shape.get_ydata().argmax()] - 0.77) < 0.02
    assert np.nanmax(band.get_ydata()) == pytest.approx(GEV * rho(0.77), rel=0.15)
    plt.close("all")


@pytest.mark.parametrize("box", [False, True])
def test_ensembles_give_the_amplitude_at_zero_spacing(box):
    correlators = {}
    for seed, (a, L) in enumerate([(0.09, 48), (0.07, 64), (0.055, 72)]):
        spectrum = (WAVE.in_box(a * L) if box else WAVE) * (1 + 4 * a**2)
        t = np.arange(1, round(2.8 / a))
        corr = sx.mock.ensemble(spectrum, t, 150, a=a, L=L if box else None, seed=seed, growth=a)
        correlators[str(a)] = corr.assign_coords(threshold=THRESHOLD)
    together = sx.ensembles(correlators, dimension=0)
    amp = together.hlt.smear(E[2:], 0, Delta=0.2, shape=uncertain_wave(), box=box)
    exact = WAVE.amplitude(E[2:], 0, kernel="cauchy").values
    assert pulls(amp, np.array([exact.real, exact.imag])).max() < 3
    assert amp.error.isel(E=0).max() < 0.1 * abs(exact[0, 0])
    assert amp.hlt.budget().sel(source="M").isel(E=-1).max() > 0.2 * amp.error.isel(E=-1).min()
    assert_same(amp.hlt.redo(), amp)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "`Delta`"),
        ({"shape": WAVE}, "need `Delta`"),
        ({"Delta": -1}, "positive"),
        ({"Delta": 1e-6}, "no data resolve"),
        ({"Delta": 0.1, "lam": "stability"}, "`lam`"),
        ({"Delta": 0.1, "profile": "flat"}, "`profile`"),
        ({"Delta": 0.1, "constraint": "area"}, "`constraint`"),
        ({"Delta": 0.1, "shape": 3}, "must be a spectrum"),
        ({"Delta": 0.1, "shape": WAVE * 1j}, "must be real"),
        ({"Delta": 0.1, "shape": S.pole(0.1)}, "below the threshold"),
        ({"Delta": 0.1, "box": True}, "`p_wave`"),
        ({"Delta": 0.1, "shape": WAVE, "box": True}, "`L`"),
        ({"Delta": 0.1, "known": uncertain_wave()}, "would be lost"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, cause):
    result, refusal = said(measured().hlt.smear, 0.5, 0, **options)
    assert result is None
    assert cause in refusal


@pytest.mark.parametrize(
    ("labels", "shape", "cause"),
    [
        ({"k": 0.3}, WAVE, "at rest"),
        ({}, S.continuum(0.3, cutoff=5), "`p_wave`"),
        ({}, WAVE + S.continuum(0.3, cutoff=5), "first level"),
    ],
)
def test_a_box_needs_the_levels_at_rest(labels, shape, cause):
    corr = measured().assign_coords(L=48, **labels)
    assert cause in said(corr.hlt.smear, 0.5, 0, Delta=0.2, shape=shape, box=True)[1]


def test_extrapolate_points_here_and_is_not_lost_below_threshold():
    amp = measured().hlt.smear([0.08, 0.3], [0.1, 0.15, 0.2, 0.3], kernel="cauchy")
    limit, warning = said(amp.hlt.extrapolate)
    assert "Delta=" in warning
    assert limit.value.sel(E=0.3).isnull().all()
    below = limit.sel(E=0.08, part="real")
    assert pulls(below, truth(np.array([0.08]))[0].item()) < 2
    assert below.error < 0.08 * below.value


def test_a_kernel_may_have_its_pole_away_from_E():
    def shifted(omega, E, eps):
        return 1 / (omega - E - 0.4 / GEV - 1j * eps)

    amp = measured().hlt.smear(0.2, 0, **STATED | {"kernel": shifted})
    assert pulls(amp, truth(np.array([0.6]))).max() < 3


@pytest.mark.parametrize("stated", [STATED, {"kernel": "cauchy", "Delta": 0.06}])
def test_what_a_late_first_slice_cannot_see_may_grow(stated):
    spectrum = WAVE + S.continuum(1.2, 0.3, power=2, cutoff=5)
    amp = sx.mock.ensemble(spectrum, T[9:], 150, a=0.08, seed=0).hlt.smear(0.2, 0, **stated)
    exact = spectrum.amplitude(0.2, 0, kernel="cauchy", a=0.08).real.item()
    assert pulls(amp.sel(part="real"), exact) < 2


def test_a_narrow_peak_in_a_noisy_table_is_resolved():
    noise = 1 + 0.03 * np.random.default_rng(0).standard_normal(OMEGA.size)
    table = S.table(OMEGA, rho(OMEGA) * noise + 6e-5 / ((OMEGA - 1.02) ** 2 + 0.002**2))
    corr, energies = sx.mock.ensemble(table, T, 150, a=0.08, seed=0), [1.01, 1.02, 1.03]
    amp = corr.hlt.smear(energies, 0, Delta=0.3, shape=table)
    exact = table.amplitude(energies, 0, a=0.08).values
    assert pulls(amp, np.array([exact.real, exact.imag])).max() < 3


def test_a_function_delta_gets_what_it_names():
    corr = measured().assign_coords(k=0.1)
    plain = corr.hlt.smear(0.5, 0, Delta=0.05)
    for Delta in (lambda k: k / 2, lambda w: 0.05 if w < 1000 else 1, lambda omega, k: k / 2):
        assert_same(corr.hlt.smear(0.5, 0, Delta=Delta), plain)


def test_no_energy_above_the_threshold_loses_its_imaginary_part():
    """Not even one that lies right beside a node of the mesh."""
    peak = sx.spectra.p_wave(0.78, 0.15, 0.14)
    corr = sx.mock.ensemble(peak, range(1, 43), a=0.08, seed=0)
    amp = corr.hlt.smear(np.linspace(0.29, 0.9, 1221), 0, Delta=0.18, shape=peak)
    assert (amp["value"].sel(part="imag") > 0).all()


def test_a_wrong_shape_is_still_noticed_among_many_correlators():
    truth = sx.spectra.p_wave(0.78, 0.15, 0.14)
    each = [sx.mock.ensemble(truth, range(1, 43), a=0.08, seed=seed) for seed in range(8)]
    corr = xr.concat(each, "channel")
    assert not corr.hlt.smear(0.5, 0, Delta=0.18, shape=truth)["flags"].any()
    with pytest.warns(sx.SpectralWarning, match="contradict `shape`"):
        corr.hlt.smear(0.5, 0, Delta=0.18, shape=sx.spectra.p_wave(0.6, 0.15, 0.14))
