"""What a function does, found by trying it: which points it uses, and whether it is smooth.

Each of the `DRAWS` *rays* changes the arguments by all of their errors at once. In each, every
independent cause (an ensemble, a source of draws, an unknown) falls into one of two halves at
random. A function of two causes then shows as a gap between the whole and the sum of the halves.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spectralx.estimate import origin
from spectralx.estimate.draws import number_for
from spectralx.estimate.segments import segments_of
from spectralx.estimate.shifts import TO_POLYNOMIALS, Unknown, polynomials
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver import white_noise
from spectralx.solver.covariance import variance_factor
from spectralx.solver.white_noise import DRAWS, Cause

if TYPE_CHECKING:
    from spectralx.estimate.function import Function

_UNSEEN = 1e-7  # of the function's spread; a smaller change is rounding
# Along a draw that crosses a pole, the fourth difference is many times the usual change. It stays
# under 3 times that for a kink, and for a pole that lies 3σ away.
_SINGULAR = 10
_SOURCES = 1009  # among which each source takes its order and its halves; a prime, to spread them


@dataclass(frozen=True)
class Probes:
    """Trials of a function on changed arguments."""

    function: "Function"

    @cached_property
    def ensembles(self) -> list[tuple[int, int]]:
        """The first sample of each ensemble, and the one after its last."""
        placed = [] if self.function.sampled is None else segments_of(self.function.sampled)
        return sorted({(x.rows.start, x.rows.stop) for x in placed})

    @property
    def is_bootstrap(self) -> bool:
        return self.function.sampled is not None and "bootstrap" in self.function.sampled.dims

    @cached_property
    def halves(self) -> list[np.ndarray]:
        """The first set of rays, in its two halves."""
        return halves_of_rays(self.function, seed=0)

    @cached_property
    def _rays(self) -> list[np.ndarray]:
        """Changes of each argument by its whole error. A jackknife's own are far smaller."""
        return [x.sum(axis=0) for x in self.halves]

    @cached_property
    def along_rays(self) -> np.ndarray:
        """The function's change along each ray."""
        return self.function.change(self._rays)

    @cached_property
    def _usual(self) -> np.ndarray:
        """The change that a sixth of the rays exceed."""
        size = np.abs(np.nan_to_num(self.along_rays, posinf=0, neginf=0))
        return np.partition(size, 5 * DRAWS // 6, axis=0)[5 * DRAWS // 6]

    def differs(self, change: np.ndarray) -> np.ndarray:
        """Return where a change of the output is more than rounding."""
        value = self.function.value.values
        return ~(np.abs(change) <= _UNSEEN * self._usual + 1e-13 * np.abs(value)) & ~np.isnan(value)

    def mixes_rows(self) -> bool:
        """Return whether the function gives another output for a row alone than among others."""
        for row in (0, DRAWS - 1):
            alone = self.function.change([rays[[row]] for rays in self._rays])[0]
            if self.differs(np.nan_to_num(alone) - np.nan_to_num(self.along_rays[row])).any():
                return True
        return False

    @cached_property
    def singular(self) -> np.ndarray:
        """The points at which the function is not finite or has a pole, within the errors."""
        fourth = self.along_rays.copy()
        for fraction, coefficient in ((0.25, -4), (0.5, 6), (0.75, -4)):
            with np.errstate(invalid="ignore"):
                fourth += coefficient * self.function.change([fraction * x for x in self._rays])
        rounding = 1e-12 * np.abs(self.function.value.values)
        # A function that is mostly flat, such as a step, has no usual change to compare with.
        limit = np.where(self._usual > 0, _SINGULAR * self._usual + rounding, np.inf)
        return ~(np.abs(fourth).max(axis=0) <= limit)

    def uses(self, masks: Sequence[np.ndarray]) -> np.ndarray:
        """Return, as (row, *points), which outputs depend on each row's choice of the points."""
        inputs = [
            # A point that is NaN gets a number, since xarray's sums pass over NaN in silence.
            np.where(
                mask,
                np.nan_to_num(x.value.values + x.nudge, nan=_any_number(x.nudge)),
                x.value.values,
            )
            for x, mask in zip(self.function.arguments, masks, strict=True)
        ]
        value = self.function.value.values
        with np.errstate(invalid="ignore"):
            output = self.function.at(inputs)
            return self.differs(output - value) | (np.isnan(value) & ~np.isnan(output))

    def uses_each(self, groups: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Return, as (group, *points), which outputs depend on each group of the points."""
        batches = np.array_split(np.arange(count), -(-count // DRAWS))
        return np.concatenate(
            [self.uses([np.equal.outer(rows, x) for x in groups]) for rows in batches]
        )

    def inherited_flags(self) -> np.ndarray:
        """Give each output the flags of the points that it depends on."""
        flags = [x.plain(x.estimate.flags) for x in self.function.arguments]
        present = [flag.value for flag in Flag if any((x & flag).any() for x in flags)]
        if not present:
            return np.zeros(self.function.value.shape, FLAG_DTYPE)
        used = self.uses([np.bitwise_and.outer(present, x) != 0 for x in flags])
        return np.tensordot(present, used, 1).astype(FLAG_DTYPE)

    def uses_nan(self) -> np.ndarray:
        """Return which outputs depend on a point that is NaN."""
        missing = [np.isnan(x.value.values)[None] for x in self.function.arguments]
        if not any(x.any() for x in missing):
            return np.zeros(self.function.value.shape, bool)
        return self.uses(missing)[0]

    def keeps_apart(self, dim: Hashable) -> bool:
        """Return whether each output depends only on its own position along `dim`.

        Any two positions differ in some bit. So it is enough to change all those in which one bit
        is set, or is not, and to see that the others stay.
        """
        value = self.function.value
        size = value.sizes.get(dim)
        if any(x.value.sizes.get(dim, size) != size for x in self.function.arguments):
            return False
        bits = (np.arange(size or 1) >> np.arange((size or 1).bit_length())[:, None]) & 1
        chosen = np.r_[bits, 1 - bits].astype(bool)

        def spread_over(dims: tuple[Hashable, ...]) -> np.ndarray:
            shape = (len(chosen), *(-1 if d == dim else 1 for d in dims))
            return chosen.reshape(shape) if dim in dims else np.zeros(shape, bool)

        used = self.uses([spread_over(x.value.dims) for x in self.function.arguments])
        return not (used & ~spread_over(value.dims)).any()

    def combines_origins(self) -> bool:
        """Return whether an output depends on points of one argument with different samples."""
        for argument in (x for x in self.function.arguments if x.estimate.is_sampled):
            group = origin.groups(argument.value)
            if (numbers := np.unique(group)).size > 1:
                masks = [
                    np.equal.outer(numbers, group if x is argument else np.full(x.value.shape, -1))
                    for x in self.function.arguments
                ]
                if (self.uses(masks).sum(axis=0) > 1).any():
                    return True
        return False


def _any_number(sizes: np.ndarray) -> float:
    return float(np.nan_to_num(sizes).max() or 1.0)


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
        for line in argument.estimate.biases:
            values, sources = argument.draws[line]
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
