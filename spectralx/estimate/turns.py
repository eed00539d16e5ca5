"""Carries the draws of `syst` through a function, so that different sources add linearly.

Each source must be drawn alone for that. Those that never meet in a point of the output are drawn
in the same *turn*. If many turns remain, each gets fewer draws, so the cost stays linear.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import DRAW, MOST_TERMS, TERM, Draws, joint_source, rms
from spectralx.estimate.function import Function, PlainDraws
from spectralx.solver.white_noise import DRAWS, shuffles

# Each group costs one trial. With more turns than this the sum is a bound, 12% high at 200.
_MOST_GROUPS = 128
_FEWEST_DRAWS = 8  # of a group; only a ratio of sums over all groups is taken from so few
_CHEAP = 3e7  # numbers in all the function's arguments, below which no draw is spared


def drawn_in_turns(function: Function, line: str) -> Draws:
    """Return the output's draws on one line of the budget."""
    turns = _Turns.of(function, line)
    active, size = turns.active()
    if active.size <= MOST_TERMS:
        values = np.stack(list(turns.changes(active[:, None], DRAWS)), axis=-2)
        source = turns.source[..., active]
    else:
        # Independent draws give the shape, and the linear sum gives the size.
        (together,) = turns.changes([active], DRAWS)
        values = (together * size.of(together)[..., None])[..., None, :]
        source = joint_source(turns.source[..., active])[..., None]
    dims = turns.function.value.dims
    return Draws(
        xr.Variable((*dims, TERM, DRAW), values),
        xr.Variable((*dims, TERM), np.broadcast_to(source, values.shape[:-1])),
    )


@dataclass(frozen=True)
class _Size:
    """The effects of the turns on each point, summed linearly and in quadrature."""

    linear: np.ndarray
    quadrature: np.ndarray
    exact: bool

    def of(self, together: np.ndarray) -> np.ndarray:
        """Return the factor for independent draws. With few, the ratio is known far better."""
        return self.linear / np.maximum(rms(together) if self.exact else self.quadrature, 1e-300)


@dataclass(frozen=True)
class _Turns:
    """The turn in which each term of each argument is drawn."""

    function: Function
    draws: list[np.ndarray]  # for each argument, as (*points, term, draw)
    of_terms: list[np.ndarray]  # for each argument, the turn of (point, term); -1 if it is zero
    source: np.ndarray  # (*points of the output or 1, turn)

    @classmethod
    def of(cls, function: Function, line: str) -> "_Turns":
        arguments, value, probes = function.arguments, function.value, function.probes
        terms = [x.draws.get(line) or _no_draws(x.value.shape) for x in arguments]
        sources = [np.where(x.values.any(axis=-1), x.source, 0) for x in terms]
        varying = {
            dim
            for x, (_, source) in zip(arguments, terms, strict=True)
            for axis, dim in enumerate(x.value.dims)
            if (np.diff(source, axis=axis) != 0).any()
        }
        apart = {d: n for d, n in value.sizes.items() if d in varying and probes.keeps_apart(d)}
        # All the sources that can reach each place along those dimensions, as (place, source).
        places = int(np.prod(list(apart.values())))
        reaching = np.hstack(
            [
                (array := xr.Variable((*x.value.dims, TERM), source))
                .set_dims(apart | dict(array.sizes))
                .values.reshape(places, -1)
                for x, source in zip(arguments, sources, strict=True)
            ]
        )
        names, turn, table = _assigned(reaching)
        of_terms = [turn[np.searchsorted(names, x)].reshape(-1, x.shape[-1]) for x in sources]
        shape = [apart.get(dim, 1) for dim in value.dims]
        return cls(function, [x.values for x in terms], of_terms, table.reshape(*shape, -1))

    def changes(self, groups: Any, draws: int) -> Iterator[np.ndarray]:
        """Yield the output's draws as (*points, draw), for each group of turns."""
        for batch in self.function.batches(groups, draws):
            changes = self.function.change(self._drawn(batch, draws))
            for change in changes.reshape(len(batch), draws, *changes.shape[1:]):
                # Where draws leave the domain, the others stand for them. The point is flagged.
                finite = np.isfinite(change)
                share = np.maximum(finite.mean(axis=0), 1 / draws)
                yield np.moveaxis(np.where(finite, change, 0) / np.sqrt(share), 0, -1)

    def _drawn(self, groups: Sequence[np.ndarray], draws: int) -> list[np.ndarray]:
        """Return each argument's changes, group by group. A group's turns are made independent."""
        turns = self.source.shape[-1] + 1  # the last is the turn -1, which is in no group
        group_of, order = np.full(turns, -1), np.tile(np.arange(draws), (turns, 1))
        for number, group in enumerate(groups):
            group_of[group] = number
            if len(group) > 1:
                order[group] = shuffles(len(group))[:, :draws]
        changes = []
        for values, of_terms in zip(self.draws, self.of_terms, strict=True):
            shape, values = values.shape[:-2], values.reshape(*of_terms.shape, -1)
            change = np.zeros((len(groups), draws, len(of_terms)))
            for term, turn in enumerate(of_terms.T):
                points = np.flatnonzero(group_of[turn] >= 0)
                drawn = values[points[:, None], term, order[turn[points]]]
                change[group_of[turn[points]], :, points] += drawn
            changes.append(change.reshape(-1, *shape))
        return changes

    def active(self) -> tuple[np.ndarray, _Size]:
        """Find the turns that move the output, and their summed effects if they are many.

        A function may use few of its arguments' points. So the turns are tried in groups, the idle
        groups are dropped, and the rest is split again for as long as that halves it.
        """
        turns, zero = np.arange(self.source.shape[-1]), np.zeros(self.function.value.shape)
        size = _Size(zero, zero, exact=True)
        while turns.size > MOST_TERMS:
            tried = turns
            turns, size = self._sifted(tried)
            each_was_alone, has_halved = tried.size <= _MOST_GROUPS, turns.size <= tried.size / 2
            if each_was_alone or not has_halved:
                break
        return turns, size

    def _sifted(self, turns: np.ndarray) -> tuple[np.ndarray, _Size]:
        """Keep the groups of turns that move the output, but at least one, and sum all effects."""
        groups = np.array_split(turns, min(turns.size, _MOST_GROUPS))
        draws, moving = self._affordable_draws(len(groups)), []
        linear = quadrature = np.zeros(self.function.value.shape)
        for group, effect in zip(groups, map(rms, self.changes(groups, draws)), strict=True):
            # Σ|a_i| ≤ √(n Σ a_i²), which is exact for equal effects.
            linear = linear + np.sqrt(group.size) * effect
            quadrature = np.hypot(quadrature, effect)
            if self.function.probes.differs(effect).any():
                moving.append(group)
        return np.concatenate(moving or [turns[:1]]), _Size(linear, quadrature, draws == DRAWS)

    def _affordable_draws(self, groups: int) -> int:
        numbers_in_one_draw = sum(x.value.size for x in self.function.arguments)
        in_all_groups = max(_CHEAP / numbers_in_one_draw, MOST_TERMS * DRAWS)
        return int(np.clip(in_all_groups / groups, _FEWEST_DRAWS, DRAWS))


def _no_draws(points: tuple[int, ...]) -> PlainDraws:
    return PlainDraws(np.broadcast_to(0.0, (*points, 1, DRAWS)), np.zeros((*points, 1)))


def _assigned(reaching: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct sources, a turn for each, and the source at each (place, turn).

    Sources that reach the same place get different turns. The source 0 stands for none.
    """
    names, which = np.unique(reaching, return_inverse=True)
    count = len(reaching)
    pairs = np.unique(which.reshape(reaching.shape) * count + np.arange(count)[:, None])
    name_of, place_of = np.divmod(pairs, count)
    places = np.split(place_of, np.flatnonzero(np.diff(name_of)) + 1)
    turn, next_free = np.full(names.size, -1), np.zeros(count, int)
    for name in sorted(np.flatnonzero(names), key=lambda name: -places[name].size):
        turn[name] = next_free[places[name]].max()
        next_free[places[name]] = turn[name] + 1
    table, drawn = np.zeros((count, max(next_free.max(), 1))), turn[name_of] >= 0
    table[place_of[drawn], turn[name_of[drawn]]] = names[name_of[drawn]]
    return names, turn, table
