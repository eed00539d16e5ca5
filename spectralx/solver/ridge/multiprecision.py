"""The projection in mpmath, for points that float64 cannot resolve.

Only orthogonalising the basis loses digits. A Cholesky factor of the Gram matrix with pivoting is
a well-conditioned matrix with scaled rows, so it and the kernel's coordinates can then be rounded
to float64 entry by entry, and go through the same Jacobi SVD and the same formulas as ever.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import combinations_with_replacement, pairwise
from typing import Any

import mpmath
import numpy as np
from numpy.polynomial.legendre import legfit, leggauss

from spectralx import limits
from spectralx.errors import InputError
from spectralx.solver.basis import NormedBasis
from spectralx.solver.frame import mesh
from spectralx.solver.legendre import NODES
from spectralx.solver.quadrature import Target, refine
from spectralx.solver.ridge.area import unweighted
from spectralx.solver.ridge.projection import Projection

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
    """A Gram matrix as RᵀR, where R is triangular once its columns are taken in `order`."""

    basis: NormedBasis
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

    def area(self) -> np.ndarray:
        """The coordinates of the function whose product with any other is that one's area."""
        plain = unweighted(self.basis)
        with _working(self.working_digits):
            _, weight, columns = _nodes(plain, _all_panels(plain), 0, self.digits + 10)
            areas = [s * _ctx.fdot(weight, b) for s, b in zip(plain.signs[0], columns, strict=True)]
            return np.array(self.coordinates(areas), dtype=float)

    def density(self, exact: np.ndarray) -> np.ndarray:
        """The coordinates of ρ, from a correlator given as (component, t) fractions."""
        with _working(self.working_digits):
            rows = [[_ctx.mpf(x.numerator) / x.denominator for x in row] for row in exact]
            return np.array([self.coordinates(row) for row in rows], dtype=float)


def precise_frame(basis: NormedBasis, sigma: np.ndarray, digits: int) -> PreciseFrame:
    """A frame good to `digits`, pivoted for a correlator with the errors `sigma`."""
    if len(basis.t) > limits.TIME_SLICES_MULTIPRECISION:
        raise InputError(
            f"Multiprecision is limited to {limits.TIME_SLICES_MULTIPRECISION} time slices, and "
            f"{len(basis.t)} are in use. Shorten t_range, or use a larger lam."
        )
    with _lock:
        return _precise_frame(basis, tuple(sigma), digits)


@lru_cache(maxsize=64)
def _precise_frame(basis: NormedBasis, sigma: tuple[float, ...], digits: int) -> PreciseFrame:
    guard = 2 * len(basis.t) + 10
    while True:
        with _working(digits + guard):
            factor = _pivoted_cholesky(_gram(basis, digits), sigma, _ctx.mpf(10) ** -guard)
        if factor is not None:
            return PreciseFrame(basis, digits, digits + guard, *factor)
        guard *= 2


def _exponents(basis: NormedBasis) -> list[list[tuple[int, int]]]:
    """Each b_t as (sign, n) terms of e^{-nω}."""
    if basis.period is None:
        return [[(1, t)] for t in basis.t]
    return [[(1, t), (basis.parity, basis.period - t)] for t in basis.t]


def _gram(basis: NormedBasis, digits: int) -> list[list[Any]]:
    """Return the Gram matrix, summed over the sectors, each with its own steps and signs."""
    closed_form = basis.family.is_exponential and basis.weight is None
    gram = [[_ctx.zero] * len(basis.t) for _ in basis.t]
    for sector, sign in enumerate(basis.signs):
        product = _exact_product(basis, sector) if closed_form else _product(basis, sector, digits)
        for i, j in combinations_with_replacement(range(len(basis.t)), 2):
            gram[i][j] = gram[j][i] = gram[i][j] + sign[i] * sign[j] * product(i, j)
    return gram


def _exact_product(basis: NormedBasis, sector: int) -> Callable[[int, int], Any]:
    edges = np.unique(np.clip([0, *basis.breaks, np.inf], basis.E_th, basis.E_max))
    heights, terms = basis.heights(edges[:-1])[sector].tolist(), _exponents(basis)

    @cache
    def integral(n: int) -> Any:
        rate = n - _ctx.mpf(basis.alpha)
        primitive = [-_ctx.exp(-rate * x) / rate if rate else _ctx.mpf(x) for x in edges]
        return _ctx.fdot(heights, [high - low for low, high in pairwise(primitive)])

    return lambda i, j: _ctx.fsum(a * b * integral(m + n) for a, m in terms[i] for b, n in terms[j])


def _all_panels(basis: NormedBasis) -> list[tuple[float, float]]:
    edges = mesh(basis).edges
    return [*zip(edges[:-1], np.diff(edges), strict=True)] + [(-1.0, 1.0)] * (basis.E_max == np.inf)


def _product(basis: NormedBasis, sector: int, digits: int) -> Callable[[int, int], Any]:
    _, weight, columns = _nodes(basis, _all_panels(basis), sector, digits)
    weighted = [[w * x for w, x in zip(weight, b, strict=True)] for b in columns]
    return lambda i, j: _ctx.fdot(weighted[i], columns[j])


def _pivoted_cholesky(
    gram: list[list[Any]], sigma: tuple[float, ...], smallest: Any
) -> tuple[tuple[int, ...], tuple[list[Any], ...]] | None:
    """Factorise `gram`; None if a pivot has cancelled to less than `smallest` of its start."""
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
            by_point, norms = [], []
            for moments, norm in _moments(
                target, precise.basis, energy, width, digits, precise.working_digits
            ):
                by_point.append(precise.coordinates(moments))
                norms.append(max(norm - _ctx.fdot(by_point[-1], by_point[-1]), 0))
        coordinates.append(np.array(by_point, dtype=float))
        remainders.append(np.array(norms, dtype=float))
    return Projection(E, eps, np.stack(coordinates, axis=1), np.stack(remainders, axis=1))


@lru_cache(maxsize=4096)
def _moments(
    target: Target, basis: NormedBasis, E: float, eps: float, digits: int, working_digits: int
) -> list[tuple[list[Any], Any]]:
    """∫ e^{αω} K b_t and A[0] of each part, on the panels that float64 found necessary."""
    assert target.precise_parts is not None
    panels = [
        panel
        for level in refine(target, basis, np.array([E]), np.array([eps]))
        for panel in zip(level.low[level.final], level.width[level.final], strict=True)
    ]
    omega, weight, columns = _nodes(basis, panels, 0, digits)
    with _working(digits):
        values = [target.precise_parts(_ctx, x, _ctx.mpf(E), _ctx.mpf(eps)) for x in omega]
    integrals = []
    for part in zip(*values, strict=True):
        weighted = [w * k for w, k in zip(weight, part, strict=True)]
        moments = [
            sign * _ctx.fdot(weighted, b) for sign, b in zip(basis.signs[0], columns, strict=True)
        ]
        integrals.append((moments, _ctx.fdot(weighted, part)))
    return integrals


def _nodes(
    basis: NormedBasis, panels: list[tuple[float, float]], sector: int, digits: int
) -> tuple[list[Any], list[Any], list[tuple[Any, ...]]]:
    """Return ω, the weights with w(ω) e^{αω}, and each b_t, on all these panels."""
    # The panels gain at least 0.37 digits per degree, and the frame adds a degree of its own.
    order = int(1.35 * digits + len(basis.t) / 3) + 2 + (NODES.size // 2 if basis.weight else 0)
    omega, weight, table = [], [], []
    for low, width in panels:
        flat_panel = _panel(replace(basis, steps=None), low, width, order, _ctx.dps)
        height = basis.heights(np.array([low if low >= 0 else np.inf]))[sector].item()
        omega += flat_panel[0]
        weight += [height * w for w in flat_panel[1]]
        table += flat_panel[2]
    return omega, weight, list(zip(*table, strict=True))


@lru_cache(maxsize=256)
def _panel(
    basis: NormedBasis, low: float, width: float, order: int, working_digits: int
) -> tuple[list[Any], list[Any], list[list[Any]]]:
    last, profile = mesh(basis).edges[-1], _smooth_weight(basis, low)
    # The far edge as float64 has it, so that neighbouring panels meet exactly.
    width = _ctx.mpf(low + width) - low
    omega, weight = [], []
    for node, w in _gauss_legendre(order, working_digits):
        x, w = low + width * node, width * w
        if low < 0:
            x, w = last / -x, w * last / x**2
        omega.append(x)
        weight.append(w * _ctx.exp(basis.alpha * x) * profile(x))
    return omega, weight, [_functions(basis, x) for x in omega]


def _functions(basis: NormedBasis, omega: Any) -> list[Any]:
    if basis.family.is_exponential:
        powers, decay = [_ctx.one], _ctx.exp(-omega)
        for _ in range(basis.period or max(basis.t)):
            powers.append(powers[-1] * decay)
        return [_ctx.fdot((sign, powers[n]) for sign, n in b) for b in _exponents(basis)]
    if basis.family.precise is None:
        raise InputError(
            "This needs multiprecision, but the basis has no multiprecision form. Add its method "
            '`mp`, or use noisy data, a larger lam and precision="auto".'
        )
    return [basis.family.precise(_ctx, omega, t, basis.period, basis.parity) for t in basis.t]


def _smooth_weight(basis: NormedBasis, low: float) -> Callable[[Any], Any]:
    """Interpolate a user's w, which has 16 digits, on a panel to a function with all digits."""
    edges, weight = mesh(basis).edges, basis.weight
    if weight is None:
        return lambda _: 1
    if low < 0:
        return lambda x: min(weight(np.array([float(x)])).item(), 1e300)
    start, end = edges[np.searchsorted(edges, low, side="right") - 1 :][:2]
    series = legfit(2 * NODES - 1, np.sqrt(weight(start + (end - start) * NODES)), NODES.size - 1)

    def squared_series(omega: Any) -> Any:
        x = (2 * omega - start - end) / (end - start)
        terms = [_ctx.one, x]
        for n in range(2, series.size):
            terms.append(((2 * n - 1) * x * terms[-1] - (n - 1) * terms[-2]) / n)
        return _ctx.fdot(series.tolist(), terms) ** 2

    return squared_series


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
