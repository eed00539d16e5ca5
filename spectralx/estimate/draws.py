"""An error as draws: possible biases of every point at once, which go through any later step.

Each point has a few *terms*, and each term has a *source*, which names the unknown that causes it:
ρ - ρ₀ of one correlator with one known part. Draws of one source belong together. Nothing says how
two sources are related, so their effects add linearly: error = Σ_terms rms(draws).
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from spectralx.execution.labelled import Arrays, Output, Whole, applied, blockwise
from spectralx.solver import white_noise
from spectralx.solver.white_noise import DRAWS, Cause

VALUES, SOURCE = "syst_draws", "syst_source"
TERM, DRAW = "syst_term", "syst_draw"
MOST_TERMS = 8


@dataclass(frozen=True)
class Draws:
    values: xr.Variable  # (..., TERM, DRAW)
    #: (..., TERM). A negative source is a stand-in, where the true correlation is not known.
    source: xr.Variable
    guessed: bool = False  # whether all are stand-ins, which lazy sources cannot be asked

    @classmethod
    def shift(cls, size: xr.Variable, cause: Cause, source: Any) -> "Draws":
        """All points of a source move together."""
        size = size.set_dims((*size.dims, TERM))
        return cls(
            size * xr.Variable(DRAW, white_noise.number(cause)), xr.zeros_like(size) + source
        )

    @classmethod
    def unknown(cls, result: xr.Dataset) -> "Draws":
        """The worst case, in which each point is a source of its own."""
        syst = result.variables["syst"]
        return replace(cls.shift(syst.fillna(0), Cause.UNKNOWN, stand_in(result)), guessed=True)

    def _mapped(self, function: Callable[..., Arrays], terms: int, **more: xr.Variable) -> "Draws":
        """By a function of the plain `values` and `source`, and of more arrays along the points."""
        inputs = {"values": Whole(self.values, [TERM, DRAW]), "source": Whole(self.source, [TERM])}
        mapped = blockwise(function, inputs | more, outputs({TERM: terms}))
        return Draws(mapped["values"], mapped["source"])

    @property
    def terms(self) -> int:
        return self.values.sizes[TERM]

    @property
    def syst(self) -> xr.Variable:
        draws = Whole(self.values, [TERM, DRAW])
        return applied(lambda draws: rms(draws).sum(axis=-1), draws=draws)

    def __mul__(self, factor: Any) -> "Draws":
        values = self.values * factor
        return Draws(
            values, self.source.set_dims({d: n for d, n in values.sizes.items() if d != DRAW})
        )

    def __add__(self, other: "Draws") -> "Draws":
        values = xr.Variable.concat(_broadcast(self.values, other.values), TERM)
        source = xr.Variable.concat(_broadcast(self.source, other.source), TERM)
        total = Draws(values, source)._mapped(_same_sources_added, values.sizes[TERM])
        if not total.values.chunks:
            used = total.values.any([d for d in values.dims if d != TERM]).values
            kept = {TERM: np.flatnonzero(used) if used.any() else [0]}
            total = Draws(total.values[kept], total.source[kept])
        return total._mapped(_as_one, 1) if total.terms > MOST_TERMS else total

    def scaled_to(self, size: xr.Variable, alone: xr.Variable) -> "Draws":
        """A point that has no draws gets the worst case, with the source `alone`."""
        return self._mapped(_scaled, self.terms, syst=size, alone=alone)


def outputs(sizes: Mapping[str, int]) -> dict[str, Output]:
    """Of a function that makes draws, with these last axes."""
    return {"values": Output({**sizes, DRAW: DRAWS}), "source": Output(sizes)}


def rms(values: np.ndarray) -> np.ndarray:
    """Over the draws, without any square leaving float64's range."""
    unit = np.abs(values[..., :2]).max(axis=-1, keepdims=True).astype(float)
    unit[~(unit > 0)] = 1
    relative = values / unit
    return unit[..., 0] * np.sqrt(
        np.einsum("...i,...i->...", relative, relative) / values.shape[-1]
    )


def fingerprint(*numbers: Any) -> np.ndarray:
    """A source for each position in these arrays: a positive integer that float64 holds."""
    mixed = np.zeros(np.broadcast_shapes(*map(np.shape, numbers), (1,)), np.uint64)
    for x in numbers:
        mixed = (mixed ^ (np.atleast_1d(x) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return ((mixed >> np.uint64(12)) + 1.0).reshape(np.broadcast_shapes(*map(np.shape, numbers)))


def number_for(text: Any) -> float:
    """So that a text can enter a `fingerprint`."""
    return float(zlib.crc32(str(text).encode()))


def stand_in(result: xr.Dataset) -> xr.Variable:
    """A source for each point alone."""
    value, syst = result.variables["value"], result.variables["syst"]
    return -applied(lambda value, syst: fingerprint(value, syst), value=value, syst=syst)


def joint_source(sources: np.ndarray) -> np.ndarray:
    """One for all those along the last axis."""
    return fingerprint(*np.moveaxis(np.sort(sources), -1, 0)) * np.where(sources.min(-1) < 0, -1, 1)


def _scaled(values: np.ndarray, source: np.ndarray, syst: np.ndarray, alone: np.ndarray) -> Arrays:
    size = rms(values).sum(axis=-1)
    known = (size > 0) & np.isfinite(size)
    values = values * np.nan_to_num(syst / np.where(known, size, np.inf))[..., None, None]
    source = np.broadcast_to(np.nan_to_num(source), values.shape[:-1]).copy()
    values[~np.broadcast_to(known, values.shape[:-2])] = 0
    lacking = np.broadcast_to(~known & (syst > 0), values.shape[:-2])
    values[lacking, 0] = np.outer(syst[lacking], white_noise.number(Cause.UNKNOWN))
    source[lacking, 0] = alone[lacking]
    return {"values": values, "source": source}


def _broadcast(*variables: xr.Variable) -> list[xr.Variable]:
    """Against each other, but for their terms."""
    sizes = {dim: size for x in variables for dim, size in x.sizes.items()}
    return [x.set_dims(sizes | {TERM: x.sizes[TERM]}) for x in variables]


def _same_sources_added(values: np.ndarray, source: np.ndarray) -> Arrays:
    """Into the first term that has that source."""
    values = values.copy()
    for earlier, later in combinations(range(source.shape[-1]), 2):
        same = source[..., earlier] == source[..., later]
        values[same, earlier] += values[same, later]
        values[same, later] = 0
    return {"values": values, "source": source}


def _as_one(values: np.ndarray, source: np.ndarray) -> Arrays:
    """Independent terms give the shape, and their linear sum gives the size."""
    orders = white_noise.shuffles(source.shape[-1])
    total: Any = sum(values[..., term, order] for term, order in enumerate(orders))
    total *= (rms(values).sum(axis=-1) / np.maximum(rms(total), 1e-300))[..., None]
    return {"values": total[..., None, :], "source": joint_source(source)[..., None]}
