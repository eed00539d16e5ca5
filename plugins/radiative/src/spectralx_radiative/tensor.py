"""The hadronic tensor of a P⁺ at rest, with the photon along z. docs/radiative.md writes it out.

All is in GeV, with q = p - k. The momentum |k| is `k`, and the virtuality is `k2`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from spectralx_radiative.constants import FORM_FACTORS

MU, NU = (xr.DataArray(np.arange(4), {name: np.arange(4)}) for name in ("mu", "nu"))
METRIC = (MU == NU) * xr.where(MU == 0, 1.0, -1.0)
_NAMES = xr.DataArray(FORM_FACTORS, {"form_factor": FORM_FACTORS})


def along_z(index: xr.DataArray, energy: Any, momentum: Any) -> xr.DataArray:
    """Make a four-vector."""
    return (index == 0) * energy + (index == 3) * momentum


def unit(mu: int, nu: int) -> xr.DataArray:
    """Make the tensor that is 1 in one component."""
    return ((MU == mu) & (NU == nu)) * 1.0


def by_form_factor(*terms: Any) -> Any:
    """Join four terms along `form_factor`."""
    return sum((_NAMES == name) * x for name, x in zip(FORM_FACTORS, terms, strict=True))


def meson_pole(E: Any, k: Any, M: Any) -> xr.DataArray:
    """Return (2p - k)^μ q^ν. The point-like part is f [g^{μν} + this/(M² - q²)]."""
    return along_z(MU, 2 * M - E, -k) * along_z(NU, M - E, -k)


def point_like(E: Any, k: Any, M: Any, f: Any) -> xr.DataArray:
    """Return the tensor of a meson without structure."""
    return f * (METRIC + meson_pole(E, k, M) / (2 * M * E - E**2 + k**2))


def structures(E: Any, k: Any, M: Any) -> xr.DataArray:
    """Return the coefficients in H of H1, H2/(q² - M²), F_A and F_V: polynomials in E."""
    k2, kq = E**2 - k**2, M * E - E**2 + k**2
    k_mu, k_nu = along_z(MU, E, k), along_z(NU, E, k)
    q_mu, q_nu = along_z(MU, M - E, -k), along_z(NU, M - E, -k)
    return by_form_factor(
        (k2 * METRIC - k_mu * k_nu) / M,
        (kq * k_mu - k2 * q_mu) * q_nu / M,
        (kq * METRIC - q_mu * k_nu) / M,
        1j * k * (unit(1, 2) - unit(2, 1)),
    )


def projector(E: Any, k: Any, M: Any, has: Callable[[int, int], bool]) -> xr.DataArray:
    """Return the weights of the components in each form factor, once the point-like part is gone.

    It reads no μ = 0, which the Ward identity fixes. With S = M·H,

        S¹¹ = -k² H1 - k·q F_A,                  T = -(|k| S³⁰ + q⁰ S³³)/E = k·q H1 + q² F_A,
        S¹¹ - S³³ + |k| S³⁰/E = M²|k|² H2/(q² - M²),                S¹² = i M |k| F_V.

    The first two have the determinant (k·q)² - k²q² = M²|k|². S²² and -S²¹ are averaged with S¹¹
    and S¹², if the tensor `has` them.
    """
    k2, kq, q2 = E**2 - k**2, M * E - E**2 + k**2, (M - E) ** 2 - k**2
    diagonal = [unit(i, i) for i in (1, 2) if has(i, i)]
    crossed = [(j - i) * unit(i, j) for i, j in ((1, 2), (2, 1)) if has(i, j)]
    transverse = sum(diagonal) / len(diagonal)
    T = -(k * unit(3, 0) + (M - E) * unit(3, 3)) / E
    return by_form_factor(
        (kq * T + q2 * transverse) / (M * k**2),
        (q2 - M**2) * (transverse - unit(3, 3) + k * unit(3, 0) / E) / (M * k**2),
        -(k2 * T + kq * transverse) / (M * k**2),
        -1j * sum(crossed) / (len(crossed) * k),
    )


def in_time(
    numerator: Callable[[Any], Any], centre: Any, energy: Any, t: xr.DataArray, a: Any
) -> xr.DataArray:
    """Return the C(t) whose sum Σ e^{Eta} C(t) is N(E)/(energy² - (E - centre)²), up to a².

    N is at most quadratic. The poles at E = centre ± energy are one state in each time ordering,
    and the constant that remains is a contact term. `a` is in 1/GeV.
    """
    later, earlier = (
        a * numerator(centre + x) / (2 * energy) * np.exp(-abs((centre + x) * t * a))
        for x in (energy, -energy)
    )
    contact = numerator(0) - (numerator(1) + numerator(-1)) / 2
    step = (1 + np.sign(t)) / 2
    return later * step + earlier * (1 - step) + contact * (t == 0)


def point_like_in_time(k: Any, M: Any, f: Any, t: xr.DataArray, a: Any) -> xr.DataArray:
    """Return the correlator of the point-like part."""
    pole = in_time(lambda E: meson_pole(E, k, M), M, np.hypot(M, k), t, a)
    return f * (METRIC * (t == 0) + pole)
