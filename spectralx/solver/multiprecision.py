"""The projection in mpmath, for points that float64 cannot resolve.

Only orthogonalising the basis loses digits. A Cholesky factor of the Gram matrix with pivoting is
a well-conditioned matrix with scaled rows, so it and the kernel's coordinates can then be rounded
to float64 entry by entry, and go through the same Jacobi SVD and the same formulas as ever.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import mpmath
import numpy as np
from numpy.polynomial.legendre import leggauss

from spectralx import limits
from spectralx.errors import InputError
from spectralx.solver.basis import Basis, frame
from spectralx.solver.projection import Projection
from spectralx.solver.quadrature import Target, refine

# A private context leaves the user's mp.dps alone. mpmath's functions change their context's
# precision as they run, hence the lock; it costs nothing, since mpmath holds the GIL anyway.
_ctx = mpmath.MPContext()
_lock = threading.RLock()


@contextmanager
def _working(digits: int) -> Iterator[None]:
    with _lock, _ctx.workdps(digits):
        yield


@dataclass(frozen=True)
class PreciseFrame:
    """The Gram matrix is RᵀR, and R is triangular once its columns are taken in `order`."""

    basis: Basis
    digits: int
    working_digits: int
    order: tuple[int, ...]
    columns: tuple[list[Any], ...]  # of R, by t

    @property
    def R(self) -> np.ndarray:
        R = np.zeros((len(self.order), len(self.order)))
        for t, column in enumerate(self.columns):
            R[: len(column), t] = [float(x) for x in column]
        return R

    def coordinates(self, moments: list[Any]) -> list[Any]:
        """R⁻ᵀ f: from a function's integrals against the b_t to its coordinates in the frame."""
        solved: list[Any] = []
        for t in self.order:
            *above, diagonal = self.columns[t]
            solved.append((moments[t] - _ctx.fdot(above, solved)) / diagonal)
        return solved

    def density(self, exact: np.ndarray) -> np.ndarray:
        """The coordinates of ρ, from a correlator given as (component, t) fractions."""
        with _working(self.working_digits):
            rows = [[_ctx.mpf(x.numerator) / x.denominator for x in row] for row in exact]
            return np.array([self.coordinates(row) for row in rows], dtype=float)


def precise_frame(basis: Basis, sigma: np.ndarray, digits: int) -> PreciseFrame:
    """A frame good to `digits`, pivoted for a correlator with the errors `sigma`."""
    if len(basis.t) > limits.TIME_SLICES_MULTIPRECISION:
        raise InputError(
            f"Multiprecision is limited to {limits.TIME_SLICES_MULTIPRECISION} time slices, and "
            f"{len(basis.t)} are in use. Shorten t_range, or use a larger lam."
        )
    with _lock:
        return _precise_frame(basis, tuple(sigma), digits)


@lru_cache(maxsize=64)
def _precise_frame(basis: Basis, sigma: tuple[float, ...], digits: int) -> PreciseFrame:
    guard = 2 * len(basis.t) + 10
    while True:
        with _working(digits + guard):
            factor = _pivoted_cholesky(_gram(basis), sigma, _ctx.mpf(10) ** -guard)
        if factor is not None:
            return PreciseFrame(basis, digits, digits + guard, *factor)
        guard *= 2


def _exponents(basis: Basis) -> list[list[tuple[int, int]]]:
    """Each b_t as (sign, n) terms of e^{-nω}."""
    if basis.period is None:
        return [[(1, t)] for t in basis.t]
    return [[(1, t), (basis.parity, basis.period - t)] for t in basis.t]


def _gram(basis: Basis) -> list[list[Any]]:
    @cache
    def integral(n: int) -> Any:
        rate = n - _ctx.mpf(basis.alpha)
        if rate == 0:
            return _ctx.mpf(basis.E_max) - basis.E_th
        return (_ctx.exp(-rate * basis.E_th) - _ctx.exp(-rate * basis.E_max)) / rate

    terms = _exponents(basis)
    return [
        [_ctx.fsum(a * b * integral(m + n) for a, m in row for b, n in column) for column in terms]
        for row in terms
    ]


def _pivoted_cholesky(
    gram: list[list[Any]], sigma: tuple[float, ...], smallest: Any
) -> tuple[tuple[int, ...], tuple[list[Any], ...]] | None:
    """None if a pivot has cancelled to less than `smallest` of its start."""
    left = {t: row[t] for t, row in enumerate(gram)}
    columns: tuple[list[Any], ...] = tuple([] for _ in gram)
    order = []
    while left:
        pivot = max(left, key=lambda t: left[t] / sigma[t] / sigma[t])
        if left[pivot] < smallest * gram[pivot][pivot]:
            return None
        root = _ctx.sqrt(left.pop(pivot))
        for t in left:
            columns[t].append((gram[pivot][t] - _ctx.fdot(columns[pivot], columns[t])) / root)
            left[t] -= columns[t][-1] ** 2
        columns[pivot].append(root)
        order.append(pivot)
    return tuple(order), columns


def project_precisely(
    target: Target, precise: PreciseFrame, E: np.ndarray, eps: np.ndarray, digits: int
) -> Projection:
    """Project with the kernel and its quadrature good to `digits`."""
    coordinates, remainders = [], []
    for energy, width in zip(E, eps, strict=True):
        with _working(precise.working_digits):
            found, norms = [], []
            for moments, norm in _moments(
                target, precise.basis, energy, width, digits, precise.working_digits
            ):
                found.append(precise.coordinates(moments))
                norms.append(max(norm - _ctx.fdot(found[-1], found[-1]), 0))
        coordinates.append(np.array(found, dtype=float))
        remainders.append(np.array(norms, dtype=float))
    return Projection(E, eps, np.stack(coordinates, axis=1), np.stack(remainders, axis=1))


@lru_cache(maxsize=4096)
def _moments(
    target: Target, basis: Basis, E: float, eps: float, digits: int, working_digits: int
) -> list[tuple[list[Any], Any]]:
    """∫ e^{αω} K b_t and A[0] of each part, on the panels that float64 found necessary."""
    assert target.precise_parts is not None
    # Those panels gain at least 0.37 digits per degree, and the frame adds a degree of its own.
    order = int(1.35 * digits + len(basis.t) / 3) + 2
    panels = [
        _panel(basis, low, width, order, working_digits)
        for level in refine(target, basis, np.array([E]), np.array([eps]))
        for low, width in zip(level.low[level.final], level.width[level.final], strict=True)
    ]
    omega, weight, table = ([x for panel in panels for x in panel[column]] for column in range(3))
    with _working(digits):
        values = [target.precise_parts(_ctx, x, _ctx.mpf(E), _ctx.mpf(eps)) for x in omega]
    integrals = []
    for part in zip(*values, strict=True):
        weighted = [w * k for w, k in zip(weight, part, strict=True)]
        moments = [_ctx.fdot(weighted, b) for b in zip(*table, strict=True)]
        integrals.append((moments, _ctx.fdot(weighted, part)))
    return integrals


@lru_cache(maxsize=128)
def _panel(
    basis: Basis, low: float, width: float, order: int, working_digits: int
) -> tuple[list[Any], list[Any], list[list[Any]]]:
    """Nodes, weights with e^{αω}, and the basis at each node."""
    last, terms = frame(basis).edges[-1], _exponents(basis)
    # The far edge as float64 has it, so that neighbouring panels meet exactly.
    width = _ctx.mpf(low + width) - low
    omega, weight, table = [], [], []
    for node, w in _gauss_legendre(order, working_digits):
        x, w = low + width * node, width * w
        if low < 0:
            x, w = last / -x, w * last / x**2
        powers, decay = [_ctx.one], _ctx.exp(-x)
        for _ in range(basis.period or max(basis.t)):
            powers.append(powers[-1] * decay)
        omega.append(x)
        weight.append(w * _ctx.exp(basis.alpha * x))
        table.append([_ctx.fdot((sign, powers[n]) for sign, n in b) for b in terms])
    return omega, weight, table


@lru_cache(maxsize=16)
def _gauss_legendre(order: int, working_digits: int) -> list[tuple[Any, Any]]:
    """Nodes and weights on [0, 1], by Newton's method from their float64 values."""
    rule = []
    for guess in leggauss(order)[0][order // 2 :]:
        x = _ctx.mpf(guess)
        for _ in range(int(np.log2(working_digits / 12)) + 2):
            before, value = _ctx.one, x
            for n in range(2, order + 1):
                before, value = value, ((2 * n - 1) * x * value - (n - 1) * before) / n
            slope = order * (x * value - before) / (x * x - 1)
            x -= value / slope
        weight = 1 / ((1 - x * x) * slope**2)
        rule += [((1 + side * x) / 2, weight) for side in ((1, -1) if guess > 1e-9 else (1,))]
    return rule
