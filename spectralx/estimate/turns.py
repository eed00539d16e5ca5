"""Carries the draws of `syst` through a function, so that different sources add linearly.

Each source must be drawn alone for that. Those that never meet in a point of the output are drawn
in the same *turn*. If many turns remain, each gets fewer draws, so the cost stays linear.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spectralx.estimate.draws import DRAW, DRAWS, MOST_TERMS, TERM, Draws, joint_source, rms
from spectralx.estimate.function import Function
from spectralx.estimate.probes import Probes
from spectralx.estimate.propagation import carried_shifts
from spectralx.results.stored import Systematics
from spectralx.solver.white_noise import shuffles

_MOST_GROUPS, _FEWEST_DRAWS = 128, 8
_CHEAP = 3e7  # numbers in all the function's arguments, below which no draw is spared


def carried(function: Function, probes: Probes) -> Systematics:
    lines = dict.fromkeys(line for x in function.arguments for line in x.draws)
    draws = {line: _carried_draws(_Turns.of(function, probes, line)) for line in lines}
    return Systematics(draws, carried_shifts(function))


def _carried_draws(turns: "_Turns") -> Draws:
    active, size = turns.active()
    if active.size <= MOST_TERMS:
        values = np.stack([turns.change([turn], DRAWS) for turn in active], axis=-2)
        source = turns.source[..., active]
    else:
        # Independent draws give the shape, and the linear sum gives the size.
        together = turns.change(active, DRAWS)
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
        """The factor for independent draws. With few draws, the ratio is known far better."""
        return self.linear / np.maximum(rms(together) if self.exact else self.quadrature, 1e-300)


@dataclass(frozen=True)
class _Turns:
    function: Function
    probes: Probes
    draws: list[np.ndarray]  # for each argument, as (*points, term, draw)
    of_terms: list[np.ndarray]  # for each argument, the turn of (point, term); -1 if it is zero
    source: np.ndarray  # (*points of the output or 1, turn)

    @classmethod
    def of(cls, function: Function, probes: Probes, line: str) -> "_Turns":
        arguments, value = function.arguments, function.value
        terms = [x.terms(line) for x in arguments]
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
        return cls(function, probes, [x.values for x in terms], of_terms, table.reshape(*shape, -1))

    def change(self, turns: np.ndarray | list[int], draws: int) -> np.ndarray:
        """The output's draws as (*points, draw). Several turns at once are made independent."""
        orders = shuffles(len(turns)) if len(turns) > 1 else np.arange(DRAWS)[None]
        rank = np.full(self.source.shape[-1] + 1, -1)
        rank[turns] = range(len(turns))
        shifts = []
        for values, of_terms in zip(self.draws, self.of_terms, strict=True):
            shape, values = values.shape[:-2], values.reshape(*of_terms.shape, -1)
            shift = np.zeros((draws, len(of_terms)))
            for term, ranks in enumerate(rank[of_terms].T):
                points = np.flatnonzero(ranks >= 0)
                shift[:, points] += values[points, term, orders[ranks[points], :draws].T]
            shifts.append(shift.reshape(draws, *shape))
        change = self.function.change(shifts)
        # Where draws leave the function's domain, the others stand for them. The point is flagged.
        finite = np.isfinite(change)
        change = np.where(finite, change, 0) / np.sqrt(np.maximum(finite.mean(axis=0), 1 / draws))
        return np.moveaxis(change, 0, -1)

    def active(self) -> tuple[np.ndarray, _Size]:
        """The turns that move the output, and their summed effects if they are many.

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
        """Those in the groups that move the output, but at least one; and the size of them all."""
        groups = np.array_split(turns, min(turns.size, _MOST_GROUPS))
        draws, moving = self._affordable_draws(len(groups)), []
        linear = quadrature = np.zeros(self.function.value.shape)
        for group in groups:
            effect = rms(self.change(group, draws))
            # Σ|a_i| ≤ √(n Σ a_i²), which is exact for equal effects.
            linear = linear + np.sqrt(group.size) * effect
            quadrature = np.hypot(quadrature, effect)
            if self.probes.differs(effect).any():
                moving.append(group)
        return np.concatenate(moving or [turns[:1]]), _Size(linear, quadrature, draws == DRAWS)

    def _affordable_draws(self, groups: int) -> int:
        numbers_in_one_draw = sum(x.value.size for x in self.function.arguments)
        in_all_groups = max(_CHEAP / numbers_in_one_draw, MOST_TERMS * DRAWS)
        return int(np.clip(in_all_groups / groups, _FEWEST_DRAWS, DRAWS))


def _assigned(reaching: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct sources, a turn for each, and the source at each (place, turn).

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
