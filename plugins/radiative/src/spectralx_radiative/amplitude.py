"""The amplitude of P⁺(p) → ℓ⁺(l) ν ℓ'⁺ℓ'⁻, for each spin, from two-component spinors.

With the photon's momentum k, q = p - k, Γ_ν = γ_ν(1 - γ₅) and the pair's current j_μ = ū γ_μ v,

    A = G_F V e²/(√2 k²) · j_μ [H^{μν} ū Γ_ν v + f p^ν ū Γ_ν (m - l̸ - k̸) γ^μ v/((l + k)² - m²)].

The second term is the emission from the lepton. Its sign follows from the Ward identity, since
k_μ H^{μν} = f p^ν. The Dirac equation joins it with the point-like part of H, and leaves

    A ∝ j_μ H_SD^{μν} ū Γ_ν v - f m ū (1 + γ₅) [2p·j/(2p·k - k²) - (2l·j + k̸j̸)/(2l·k + k²)] v,

in which the helicity suppression needs no cancellation. Arrays have the events last.
"""

import numpy as np

from spectralx_radiative.constants import ALPHA, G_F

_PAULI = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_METRIC = np.array([1, -1, -1, -1])
_PAULI_BAR = _PAULI * _METRIC[:, None, None]


def amplitudes(momenta: np.ndarray, masses: tuple[float, float]) -> np.ndarray:
    """Return the coefficients of f, H1, H2, F_A and F_V in A/V, for a meson at rest.

    Args:
        momenta: As (particle, μ, event), for ℓ⁺, ν, ℓ'⁺ and ℓ'⁻.
        masses: Those of the lepton and of the pair's leptons.

    Returns:
        (term, spin of ℓ⁺, spin of ℓ'⁻, spin of ℓ'⁺, event)
    """
    (lepton, neutrino, plus, minus), (m, m_pair) = momenta, masses
    k, q = plus + minus, lepton + neutrino
    M, k2, kq = k[0] + q[0], dot(k, k), dot(k, q)
    u_left, u_right = _spinors(minus, m_pair)
    v_left, v_right = _spinors(plus, m_pair)
    j = _current(u_left, _PAULI_BAR, v_left) - _current(u_right, _PAULI, v_right)

    nu = _neutrino(neutrino)
    left, right = _spinors(lepton, m)
    weak = 2 * _current(nu, _PAULI_BAR, left)[:, 0, :, None, None]  # ū Γ^ν v
    scalar = -2 * _product(_adjoint(nu), right)[0, :, None, None]  # ū (1 + γ₅) v
    nu_k = _product(_adjoint(nu), _slash(k, _PAULI_BAR))
    kj = -2 * dot(_current(_adjoint(nu_k), _PAULI, right)[:, 0, :, None, None], j)

    from_meson = 2 * M * j[0] * scalar / (2 * M * k[0] - k2)
    from_lepton = (2 * dot(lepton, j) * scalar + kj) / (2 * dot(lepton, k) + k2)
    jw, jq = dot(j, weak), dot(j, q)
    # ε^{μναβ} j_μ w_ν k_α p_β = M (j × w)·k in three dimensions, if ε^{0123} = -1.
    triple = sum(
        (j[a] * weak[b] - j[b] * weak[a]) * k[c] for a, b, c in ((1, 2, 3), (2, 3, 1), (3, 1, 2))
    )
    terms = [
        -m * (from_meson - from_lepton),
        k2 * jw / M,
        k2 * jq * m * scalar / (dot(q, q) - M**2) / M,
        (kq * jw - jq * dot(k, weak)) / M,
        1j * triple,
    ]
    return np.array(terms) * (G_F / np.sqrt(2) * 4 * np.pi * ALPHA / k2)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Contract the first axes with the metric (+, -, -, -)."""
    return a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]


def _slash(p: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return p_μ σ^μ, as (row, column, event)."""
    return np.tensordot(sigma * _METRIC[:, None, None], p, (0, 0))


def _spinors(p: np.ndarray, m: float) -> list[np.ndarray]:
    """Return √(p·σ) and √(p·σ̄). Their columns make u = (left, right) and v = (left, -right)."""
    mass, norm = m * np.eye(2)[..., None], np.sqrt(2 * (p[0] + m))
    return [(_slash(p, sigma) + mass) / norm for sigma in (_PAULI, _PAULI_BAR)]


def _neutrino(p: np.ndarray) -> np.ndarray:
    """Return the one left-handed spinor, from the larger column of p·σ = u u†."""
    matrix = _slash(p, _PAULI)
    return np.where(p[3] < 0, matrix[:, :1], matrix[:, 1:]) / np.sqrt(p[0] + abs(p[3]))


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(0, 1)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0, None] * b[0] + a[:, 1, None] * b[1]


def _current(a: np.ndarray, sigma: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a† σ^μ b, as (μ, spin of a, spin of b, event)."""
    return np.tensordot(sigma, a.conj()[:, None, :, None] * b[None, :, None], 2)
