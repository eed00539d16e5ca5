"""The functions b_t(ω), and an orthonormal frame for them that needs no data or kernel."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spectralx.errors import InputError
from spectralx.solver.legendre import NODES, WEIGHTS

_NEGLIGIBLE_EXPONENT = 40.0


@dataclass(frozen=True)
class Basis:
    """b_t(ω) = e^{-ωt} + parity·e^{-ω(period-t)}, under the norm ∫_{E_th}^{E_max} dω e^{αω}."""

    t: tuple[int, ...]
    E_th: float
    E_max: float = np.inf
    alpha: float = 0.0
    period: int | None = None
    parity: int = 1

    def __post_init__(self) -> None:
        if self.E_max == np.inf and self.alpha >= 2 * min(self.t):
            raise InputError(
                f"A[g] diverges: with alpha={self.alpha:g}, e^(alpha ω) outgrows the basis at "
                f"t={min(self.t)}. Use alpha < {2 * min(self.t)}, a later t_range, or set E_max."
            )
        if self.E_th * max(self.t) > 300:
            raise InputError(
                f"e^(-E_th t) underflows: E_th is {self.E_th:g} in lattice units and t reaches "
                f"{max(self.t)}. If the energies are in GeV, give the lattice spacing `a`; "
                "otherwise end t_range earlier."
            )

    def __call__(self, omega: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """e^{rate·ω} b_t(ω), with t as the last axis."""
        t = np.array(self.t)
        values = np.exp(omega[..., None] * (rate - t))
        if self.period is not None:
            values += self.parity * np.exp(omega[..., None] * (rate - self.period + t))
        return values

    def edges(self) -> np.ndarray:
        """Panels on which every weighted b_t is a polynomial to rounding accuracy.

        They double in width from E_th, and end at E_max or where the basis has died out.
        """
        slowest = min(self.t) - self.alpha / 2
        fastest = (self.period or max(self.t)) + abs(self.alpha) / 2
        span = self.E_max - self.E_th
        if span == np.inf:
            span = _NEGLIGIBLE_EXPONENT / slowest
        widest = 4 / -slowest if slowest < 0 else np.inf
        offsets = [0.0, min(4 / max(fastest, 4), span)]
        while offsets[-1] < span:
            offsets.append(min(offsets[-1] + min(offsets[-1], widest), span))
        return self.E_th + np.array(offsets)


@dataclass(frozen=True)
class Frame:
    """`sampled` = √w·b_t = QR, on the Gauss-Legendre nodes of the panels between `edges`."""

    edges: np.ndarray
    sampled: np.ndarray
    Q: np.ndarray
    R: np.ndarray


@lru_cache(maxsize=64)
def frame(basis: Basis) -> Frame:
    edges = basis.edges()
    width = np.diff(edges)[:, None]
    omega = (edges[:-1, None] + width * NODES).ravel()
    with np.errstate(over="ignore"):
        weighted = np.sqrt(width * WEIGHTS).reshape(-1, 1) * basis(omega, basis.alpha / 2)
    if not np.abs(weighted).max() < 1e100:
        raise InputError("e^(alpha ω) overflows below E_max. Lower alpha or E_max.")
    Q, R = np.linalg.qr(weighted)
    return Frame(edges, weighted, Q, R)
