"""The amplitude and the phase space, against Dirac matrices and closed forms."""

import itertools

import numpy as np
import pytest
import spectralx_radiative as radiative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from spectralx_radiative import ELECTRON, MUON
from spectralx_radiative.amplitude import amplitudes
from spectralx_radiative.phase_space import Channel, exchanged

import spectralx as sx

M, F, V = 0.493646, 0.16, 0.22
KAON = radiative.Meson(M, F, V)
COUPLING = 1.1663787e-5 / np.sqrt(2) * 4 * np.pi / 137.036
G, ONE = np.diag([1.0, -1, -1, -1]), np.eye(4)
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Dirac's representation, unlike the plugin's.
GAMMA = np.array([np.diag([1, 1, -1, -1]), *(np.kron([[0, 1], [-1, 0]], x) for x in PAULI)])
WEAK = GAMMA @ (ONE - 1j * GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3])
EPSILON = np.zeros((4,) * 4)
for order in itertools.permutations(range(4)):
    EPSILON[order] = -np.linalg.det(ONE[list(order)])


def slash(p):
    return np.tensordot(G @ p, GAMMA, 1)


def u_bar(p, m):
    return ((slash(p) + m * ONE)[:, :2] / np.sqrt(p[0] + m)).conj().T @ GAMMA[0]


def v(p, m):
    return (m * ONE - slash(p))[:, 2:] / np.sqrt(p[0] + m)


def toy(k2, q2):
    P = 0.36 / (0.36 - k2 - 0.09j)
    return 0.2 * P, 0.3 * P * (1 + q2), 0.045 * P / (1 - q2 / 1.6), 0.1 * P / (1 - q2 / 0.8)


def to_photon(lepton, neutrino, k, m, factors):
    """The two diagrams as they stand, as (μ, spin of ν, spin of ℓ)."""
    p, by = lepton + neutrino + k, np.outer
    q, k2, kp = p - k, k @ G @ k, k @ G @ p
    H1, H2, F_A, F_V = factors
    structure = (
        H1 * (k2 * G - by(k, k))
        + H2 * by((kp - k2) * k - k2 * q, q) / (q @ G @ q - M**2)
        + F_A * ((kp - k2) * G - by(q, k))
        - 1j * F_V * EPSILON @ (G @ p) @ (G @ k)
    )
    H = F * (G + by(2 * p - k, q) / (2 * kp - k2)) + structure / M
    Q = lepton + k
    propagator = (m * ONE - slash(Q)) / (Q @ G @ Q - m**2)
    emission = F * np.tensordot(G @ p, WEAK, 1) @ propagator @ GAMMA
    return u_bar(neutrino, 0) @ (np.tensordot(H @ G, WEAK, 1) + emission) @ v(lepton, m)


def by_dirac_matrices(momenta, m, m_pair, factors):
    lepton, neutrino, plus, minus = momenta
    k, current = plus + minus, u_bar(minus, m_pair) @ GAMMA @ v(plus, m_pair)
    weak = to_photon(lepton, neutrino, k, m, factors)
    return COUPLING / (k @ G @ k) * np.einsum("mnl,mr,rab->nlab", weak, G, current)


def one_event(masses, seed):
    return Channel(M, *masses, 0.02, None).points(np.array([0.22, 0.27]), 1, seed).momenta


MASSES = st.sampled_from([(MUON, ELECTRON), (ELECTRON, MUON), (ELECTRON, ELECTRON), (MUON, MUON)])
FACTORS = st.lists(st.complex_numbers(max_magnitude=1), min_size=8, max_size=8).map(np.array)
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


@QUICK
@given(MASSES, FACTORS, st.integers(0, 1000))
def test_the_sum_of_the_diagrams_obeys_the_ward_identity(masses, factors, seed):
    lepton, neutrino, plus, minus = one_event(masses, seed)[..., 0]
    weak = to_photon(lepton, neutrino, plus + minus, masses[0], factors[:4])
    assert abs(np.tensordot(G @ (plus + minus), weak, 1)).max() < 1e-12 < 1e-7 < abs(weak).max()


@QUICK
@given(MASSES, FACTORS, st.integers(0, 1000))
def test_the_squared_amplitude_is_that_of_dirac_matrices(masses, factors, seed):
    momenta, first, second = one_event(masses, seed), factors[:4], factors[4:]
    exact = by_dirac_matrices(momenta[..., 0], *masses, first)
    ours = np.tensordot([F, *first], amplitudes(momenta, masses), 1)
    if masses[0] == masses[1]:
        exact -= by_dirac_matrices(exchanged(momenta)[..., 0], *masses, second).swapaxes(1, 3)
        ours -= np.tensordot([F, *second], amplitudes(exchanged(momenta), masses), 1).swapaxes(0, 2)
    assert np.sum(abs(ours) ** 2) == pytest.approx(np.sum(abs(exact) ** 2), rel=1e-7, abs=0)


def test_the_volume_of_a_massless_phase_space():
    momenta, weight = Channel(M, 0, 1e-9, 1e-3, None).points(np.array([1e-3, M]), 2**14, 0)
    assert momenta.sum(axis=0) == pytest.approx(np.outer([M, 0, 0, 0], 1 + 0 * weight), abs=1e-9)
    assert 2 * M * weight.sum() == pytest.approx(M**4 / (24576 * np.pi**5), rel=1e-3, abs=0)


def test_light_pairs_follow_from_the_real_photon():
    """With F_V alone, dΓ(ℓνγ)/dx_γ = α G² V² M⁵ F_V² x³(1 - x)/(96π² M²), times α/3π · dk²/k²."""

    def vector(k2, q2):
        return 0, 0, 0, 0.1

    edges, photon = np.array([0.003, 0.004]), 1.1663787e-5**2 * V**2 * M**5 * 0.1**2 / 137.036
    photon *= quad(lambda x: x**3 * (1 - x), 0, 1)[0] / (96 * np.pi**2)
    exact = photon / 137.036 / (3 * np.pi) * 2 * np.log(4 / 3)
    ours = radiative.spectrum(vector, KAON, 0, 1e-6, edges=edges).item() * 0.001
    assert ours == pytest.approx(exact, rel=3e-3, abs=0)


@pytest.mark.parametrize(("m", "above"), [(MUON, 0), (ELECTRON, 0.14)])
def test_identical_leptons_give_half_the_integral_of_the_difference(m, above):
    """By brute force: no symmetry is used, and the cut is tried on each event."""
    channel = Channel(M, m, m, 0, None)
    momenta, weight = channel.points(np.array([max(above, 2 * m), M - m]), 2**16, 0)
    both = []
    for ordered in (momenta, exchanged(momenta)):
        events = radiative.Events(ordered)
        k2, q2 = events.mass("plus", "minus") ** 2, events.mass("lepton", "neutrino") ** 2
        factors = np.array([F + 0 * k2, *toy(k2, q2)])
        both.append(np.einsum("tn,tabcn->abcn", factors, amplitudes(ordered, (m, m))))
        weight = weight * (k2 > above**2)
    exact = V**2 / 2 * np.sum(weight * abs(both[0] - both[1].swapaxes(0, 2)) ** 2)
    assert radiative.width(toy, KAON, m, m, above) == pytest.approx(exact, rel=8e-3, abs=0)


@pytest.mark.parametrize("pair", [ELECTRON, MUON])
def test_the_spectrum_adds_up_to_the_width(pair):
    edges = np.array([0, 0.1, 0.25, 0.6])
    spectrum = radiative.spectrum(toy, KAON, MUON, pair, 0.14, edges=edges)
    assert spectrum[0] == 0
    total = radiative.width(toy, KAON, MUON, pair, 0.14)
    assert spectrum.values @ np.diff(edges) == pytest.approx(total, rel=2e-3, abs=0)


def test_a_cut_on_the_mass_of_both_pairs_is_above():
    def heavy(event):
        return event.mass("plus", "minus") > 0.23

    exact = radiative.width(toy, KAON, MUON, MUON, above=0.23)
    ours = radiative.width(toy, KAON, MUON, MUON, cut=heavy)
    assert ours == pytest.approx(exact, rel=4e-3, abs=0)
    assert exact < 0.7 * radiative.width(toy, KAON, MUON, MUON)


def test_the_errors_of_the_meson_reach_the_width():
    numbers, errors = {"M": M, "f": F, "V": V}, {"M": 0.002, "f": 0.003, "V": 0.004}
    for name, error in errors.items():
        low, width, high = (
            radiative.width(toy, radiative.Meson(**numbers | {name: x}), MUON, ELECTRON, 0.14)
            for x in (
                numbers[name] - error,
                sx.uncertain(name, numbers[name], error),
                numbers[name] + error,
            )
        )
        assert width.error.item() == pytest.approx((high - low) / 2, rel=0.02, abs=0)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: radiative.Meson(493.7, F, V), "in GeV"),
        (lambda: radiative.Meson(M, [F, F], V), "one real number"),
        (lambda: radiative.width(toy, KAON, MUON, ELECTRON, 140), "No phase space"),
        (lambda: radiative.width(toy, KAON, MUON, 0), "diverges"),
        (lambda: radiative.width(toy, KAON, MUON, 0.1057), "differ slightly"),
        (lambda: radiative.width(toy, KAON, "mu", MUON), "must be a mass"),
        (lambda: radiative.width(lambda *x: x, KAON, MUON, MUON), "must return H1"),
        (lambda: radiative.width(lambda *x: [np.nan] * 4, KAON, MUON, MUON), "not finite"),
        (lambda: radiative.width(toy, KAON, MUON, MUON, cut=lambda x: x.energy("plus")), "True or"),
        (lambda: radiative.spectrum(toy, KAON, MUON, MUON, edges=[220, 300]), "No bin"),
        (lambda: radiative.spectrum(toy, KAON, MUON, MUON, edges=[0.3, 0.2]), "increasing"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, said):
    with pytest.raises(sx.InputError, match=said):
        call()
