"""The smooth prior on weak signals, narrow peaks, boxes and poles that move."""

import numpy as np
import pytest
from support import GEV, pulls, said

import spectralx as sx

S, T, HBAR_C = sx.spectra, range(1, 37), 0.1973269804593025
WAVE = S.p_wave(0.78, 0.15, 0.14)
CHANNEL = WAVE + S.continuum(1.3, 0.1, cutoff=5)
SPACINGS = (0.09, 0.075, 0.06, 0.05)


def in_parts(H):
    return np.array([H.real, H.imag])


def on_ensembles(spectrum_at, **noise):
    each = {
        str(a): sx.mock.ensemble(
            spectrum_at(a), range(1, int(3 / a)), a=a, seed=i, growth=a, **noise
        )
        * (a / HBAR_C)
        for i, a in enumerate(SPACINGS)
    }
    return sx.ensembles(each, dimension=1).hlt


@pytest.mark.parametrize(("noise", "known"), [(1, None), (1e-3, 0.999 * CHANNEL)])
def test_data_that_show_little_still_bound_rho_and_do_not_make_it_vanish(noise, known):
    exact, covered = in_parts(CHANNEL.amplitude([0.2, 0.78], 0.1, a=0.08).values), []
    for seed in range(12):
        corr = sx.mock.ensemble(CHANNEL, T, 100, a=0.08, seed=seed, noise=noise)
        amp = said(corr.hlt.smear, [0.2, 0.78], 0.1, Delta=0.04, known=known)[0]
        covered.append(pulls(amp, exact) < 2)
    assert np.mean(covered) > 0.8


@pytest.mark.parametrize("M", [1.0, 1.06, 1.13])
def test_a_peak_without_tails_in_a_table_is_kept(M):
    omega = np.union1d(np.arange(0.3, 6, 0.01), M + np.linspace(-0.005, 0.005, 41))
    rho = np.tanh(omega - 0.3) + 100 * np.exp(-(((omega - M) / 0.001) ** 2) / 2)
    table = S.table(omega, rho)
    corr = sx.mock.ensemble(table, T, 100, a=0.08, seed=0)
    density = corr.hlt.density(M, 0, Delta=0.2, shape=table)
    assert pulls(density, GEV * np.interp(M, omega, rho)).item() < 3
    assert density.error.item() < 0.2 * density.value.item()


def test_a_delta_that_the_prior_does_not_resolve_is_warned_of():
    corr = sx.mock.ensemble(CHANNEL, T, 100, a=0.08, seed=0)
    assert "as the `shape`" in said(corr.hlt.density, 1.0, 0, Delta=0.002)[1]
    assert "as the `shape`" not in said(corr.hlt.density, 1.0, 0.1, Delta=0.002)[1]
    assert not said(corr.hlt.density, 1.0, 0, Delta=0.02)[1]


def test_a_shape_feels_the_box_at_widths_that_the_white_prior_does_not():
    corr = sx.mock.ensemble(CHANNEL.in_box(5.12), T, 100, a=0.08, L=64, seed=0)
    amp = said(corr.hlt.smear, 0.6, [0.1, 0.6], Delta=0.18, shape=WAVE, threshold=0.28)[0]
    assert (amp["flags"] & sx.Flag.FINITE_VOLUME).any(["part", "E"]).values.tolist() == [1, 0]
    assert not (corr.hlt.smear(0.6, 0.1, threshold=0.28)["flags"] & sx.Flag.FINITE_VOLUME).any()


def test_a_closure_test_with_a_box_puts_the_data_into_it():
    noise = {"t": T, "a": 0.08, "L": 48, "n": 100}
    stated = {"Delta": 0.18, "shape": WAVE, "box": True, "threshold": 0.28}
    closure = sx.mock.closure(WAVE, [0.35, 0.5, 0.78], 0, trials=3, noise=noise, **stated)
    assert closure["within_2"] > 0.8


@pytest.mark.parametrize(("more", "E_max"), [(S.Spectrum(), None), (S.pole(4.5), 4)])
def test_a_pole_may_move_with_the_spacing(more, E_max):
    rest, E = S.continuum(1.3, 0.5, cutoff=3), [1.1, 1.2]
    together = on_ensembles(lambda a: S.pole(1.02 * (1 + 0.5 * a**2)) + rest)
    amp = together.smear(
        E,
        0,
        Delta=0.2,
        shape=S.pole(1.02) + rest + more,
        threshold=1,
        **({"E_max": E_max} if E_max else {}),
    ).sel(part="real")
    assert (
        pulls(amp, (S.pole(1.02) + rest).amplitude(E, 0, kernel="cauchy").real.values).max() < 2.5
    )
    assert (amp.error < 0.03 * abs(amp.value)).all()


def test_a_shapes_tail_beyond_the_cutoff_is_warned_of_where_it_matters():
    together, stated = on_ensembles(lambda a: WAVE, noise=1e-4), {"Delta": 0.18, "shape": WAVE}
    assert "cutoff" in said(together.smear, 0.2, 0, **stated)[1]
    assert not said(together.density, 0.6, 0, **stated)[1]


def test_a_peak_of_no_width_that_lies_away_from_E_is_found():
    def kernel(omega, E, eps):
        return np.exp(-(((omega - np.hypot(E, 0.16)) / eps) ** 2) / 2) / np.sqrt(2 * np.pi) / eps

    corr = sx.mock.ensemble(WAVE, T, 100, a=0.08, seed=0)
    stated = {"kernel": kernel, "Delta": 0.18, "shape": WAVE}
    exact = WAVE.amplitude(np.hypot(0.6, 0.16 * GEV), 0, a=0.08).imag.item() / np.pi
    amp = corr.hlt.smear([0.6], [0, 1e-5, 0.002], **stated).sel(part="real")
    assert pulls(amp, exact).max() < 3
    assert (amp.error < 0.1 * exact).all()
