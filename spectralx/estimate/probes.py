"""What a function does, found by trying it: which points it uses, and whether it is smooth."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spectralx.estimate import origin
from spectralx.estimate.draws import DRAWS, number_for
from spectralx.estimate.function import Function, mixes_samples
from spectralx.estimate.shifts import NODES, WEIGHTS
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.solver.covariance import variance_factor
from spectralx.solver.white_noise import directions

_UNSEEN = 1e-7  # of the function's spread; a smaller change is rounding
# Along a draw that crosses a pole, the fourth difference is many times the usual change. It stays
# under 3 times that for a kink, and for a pole that lies 3σ away.
_SINGULAR = 10


@dataclass(frozen=True)
class Probes:
    function: Function

    @cached_property
    def _rays(self) -> list[np.ndarray]:
        """Changes of each argument by its whole error. A jackknife's own are far smaller."""
        f, rays = self.function, []
        n = f.samples
        stretch = np.sqrt(n * variance_factor(n, "bootstrap" in f.results[0].dims))
        rows = np.arange(DRAWS) * max(n, DRAWS) // DRAWS % n  # from every ensemble's segment
        for argument in f.arguments:
            ray = np.zeros((DRAWS, *argument.value.shape))
            if argument.result is not None:
                ray += stretch * argument.deviations[rows]
            for draws in argument.draws.values():
                ray += np.moveaxis(draws.values.sum(axis=-2), -1, 0)
            for name, change in argument.shifts.items():
                z = directions()[1 + int(number_for(name)) % (DRAWS - 1)]
                ray += np.multiply.outer(z, np.tensordot(WEIGHTS * NODES, change, 1))
            rays.append(ray)
        return rays

    @cached_property
    def _at_ends(self) -> np.ndarray:
        return self.function.change(self._rays)

    @cached_property
    def _usual(self) -> np.ndarray:
        """The change that a sixth of the rays exceed."""
        size = np.abs(np.nan_to_num(self._at_ends, posinf=0, neginf=0))
        return np.partition(size, 5 * DRAWS // 6, axis=0)[5 * DRAWS // 6]

    def differs(self, change: np.ndarray) -> np.ndarray:
        value = self.function.value.values
        return ~(np.abs(change) <= _UNSEEN * self._usual + 1e-13 * np.abs(value)) & ~np.isnan(value)

    def require_samples_left_alone(self) -> None:
        for row in (0, DRAWS - 1):
            alone = self.function.change([rays[[row]] for rays in self._rays])[0]
            among_others = self._at_ends[row]
            if self.differs(np.nan_to_num(alone) - np.nan_to_num(among_others)).any():
                raise mixes_samples()

    def singular(self) -> np.ndarray:
        """The points at which the function is not finite or has a pole, within the errors."""
        fourth = self._at_ends.copy()
        for fraction, coefficient in ((0.25, -4), (0.5, 6), (0.75, -4)):
            with np.errstate(invalid="ignore"):
                fourth += coefficient * self.function.change([fraction * x for x in self._rays])
        rounding = 1e-12 * np.abs(self.function.value.values)
        # A function that is mostly flat, such as a step, has no usual change to compare with.
        limit = np.where(self._usual > 0, _SINGULAR * self._usual + rounding, np.inf)
        return ~(np.abs(fourth).max(axis=0) <= limit)

    def uses(self, masks: Sequence[np.ndarray]) -> np.ndarray:
        """As (row, *points): whether each depends on that row's choice of the arguments' points."""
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
        """As (group, *points), where each argument gives the group of each of its points."""
        batches = np.array_split(np.arange(count), -(-count // DRAWS))
        return np.concatenate(
            [self.uses([np.equal.outer(rows, x) for x in groups]) for rows in batches]
        )

    def inherited_flags(self) -> np.ndarray:
        """Each point has the flags of those that it depends on."""
        flags = [x.flags for x in self.function.arguments]
        present = [flag.value for flag in Flag if any((x & flag).any() for x in flags)]
        if not present:
            return np.zeros(self.function.value.shape, FLAG_DTYPE)
        used = self.uses([np.bitwise_and.outer(present, x) != 0 for x in flags])
        return np.tensordot(present, used, 1).astype(FLAG_DTYPE)

    def uses_nan(self) -> np.ndarray:
        missing = [np.isnan(x.value.values)[None] for x in self.function.arguments]
        if not any(x.any() for x in missing):
            return np.zeros(self.function.value.shape, bool)
        return self.uses(missing)[0]

    def keeps_apart(self, dim: Hashable) -> bool:
        """Whether the output at each position along `dim` depends on that position alone.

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
        """Whether any point depends on several of one argument whose samples do not correspond."""
        for argument in filter(lambda x: x.result is not None, self.function.arguments):
            group = origin.groups(argument.value)
            if (numbers := np.unique(group)).size > 1:
                masks = [
                    np.equal.outer(numbers, group if x is argument else np.full(x.value.shape, -1))
                    for x in self.function.arguments
                ]
                if (self.uses(masks).sum(axis=0) > 1).any():
                    return True
        return False

    def is_linear(self) -> bool:
        """In the arguments that depend on ε."""
        steps = [
            np.multiply.outer([1, -1], x.nudge * ("eps" in x.value.dims))
            for x in self.function.arguments
        ]
        return not self.differs(self.function.change(steps).sum(axis=0)).any()

    def keeps_parity(self) -> bool:
        """Whether ε → -ε conjugates the output, or turns its sign if it is real, as it does H."""
        shifts = []
        for argument in self.function.arguments:
            value, shift = argument.value, np.zeros(argument.value.shape)
            real_part = (
                "part" in value.coords and not value["part"].ndim and value["part"] == "real"
            )
            if "eps" in value.dims and not real_part:
                odd = slice(1, 2) if "part" in value.dims else slice(None)
                shift[odd] = -2 * value.values[odd]
            shifts.append(shift[None])
        expected = -2 * self.function.value.values
        if "part" in self.function.value.dims:
            expected[0] = 0
        return not self.differs(self.function.change(shifts)[0] - expected).any()


def _any_number(sizes: np.ndarray) -> float:
    return float(np.nan_to_num(sizes).max() or 1.0)
