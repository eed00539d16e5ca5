"""Random changes of a function's arguments by all of their errors at once.

Each of the `DRAWS` *rays* is one such change. In each, every independent cause (an ensemble, a
source of draws, an unknown) falls into one of two halves at random. A function of two causes
together then shows as a difference between the whole and the sum of the halves.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from spectralx.estimate.draws import number_for
from spectralx.estimate.shifts import TO_POLYNOMIALS, Unknown, polynomials
from spectralx.solver import white_noise
from spectralx.solver.covariance import variance_factor
from spectralx.solver.white_noise import DRAWS, Cause

if TYPE_CHECKING:
    from spectralx.estimate.function import Function

_SOURCES = 1009  # among which each source takes its order and its halves; a prime, to spread them


def halves_of_rays(function: "Function", seed: int) -> list[np.ndarray]:
    """Return the changes of each argument, as (half, ray, *points).

    A cause's random numbers follow from its identity, so they are the same in every call.
    """
    halves = [np.zeros((2, DRAWS, *x.value.shape)) for x in function.arguments]
    rows, by_half = _picked_samples(function, seed)
    unknowns = sorted({unknown for x in function.arguments for unknown in x.shifts})
    from_nodes = _values_of_unknowns(unknowns, seed)
    orders, sides = _orders_of_sources(seed)
    for argument, change in zip(function.arguments, halves, strict=True):
        if argument.estimate.is_sampled:
            change += np.einsum("hsr,sr...->hr...", by_half, argument.deviations[rows])
        for unknown, at_nodes in argument.shifts.items():
            change += np.tensordot(from_nodes[unknown], at_nodes, 1)
        for line, (values, sources) in argument.draws.items():
            for term in range(sources.shape[-1]):
                index = ((sources[..., term] + number_for(line)) % _SOURCES).astype(int)
                index = index if np.ptp(index) else np.full([1] * index.ndim, index.flat[0])
                drawn = np.take_along_axis(values[..., term, :], orders[index], -1)
                change[0] += np.moveaxis(drawn * sides[index], -1, 0)
                change[1] += np.moveaxis(drawn * ~sides[index], -1, 0)
    return halves


def _halves(generator: np.random.Generator) -> np.ndarray:
    """Put one cause into the first half of every second ray, as a mask (half, ray)."""
    side = generator.permutation(DRAWS) % 2
    return np.array([side, 1 - side])


def _picked_samples(function: "Function", seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick a sample of each ensemble for each ray, with the factor that takes it to one σ.

    Returns:
        The samples' positions as (ensemble, ray), and the factors as (half, ensemble, ray).
    """
    rows, factors = [], []
    for start, stop in function.probes.ensembles:
        generator, count = np.random.default_rng([seed, start]), stop - start
        variance = count * variance_factor(function.samples, function.probes.is_bootstrap)
        rows.append(start + np.resize(generator.permutation(count), DRAWS))
        factors.append(np.sqrt(variance) * _halves(generator))
    return np.array(rows), np.reshape(factors, (-1, 2, DRAWS)).swapaxes(0, 1)


def _values_of_unknowns(unknowns: Sequence[Unknown], seed: int) -> dict[Unknown, np.ndarray]:
    """Draw each unknown's z, as the map (half, ray, node) from the nodes to the change at z."""
    maps, namesakes = {}, Counter[Any]()
    for unknown in unknowns:
        # Without its owner, which may be a process, and so another in each run.
        name = int(number_for((unknown.line, unknown.detail)))
        namesakes[name] += 1
        generator = np.random.default_rng([seed, name, namesakes[name]])
        z = generator.permutation(white_noise.number(Cause.UNKNOWN))
        maps[unknown] = _halves(generator)[..., None] * (polynomials(z) @ TO_POLYNOMIALS.T)
    return maps


@cache
def _orders_of_sources(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return orders of the draws that make sources independent, and each source's halves."""
    orders, sides = np.random.default_rng(seed).random((2, _SOURCES, DRAWS)).argsort()
    return orders, sides % 2 == 0
