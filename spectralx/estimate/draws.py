"""An error as draws: possible biases of every point at once, which go through any later step.

Each point has a few *terms*, and each term has a *source*, which names the unknown that causes it:
ρ - ρ₀ of one correlator with one known part. Draws of one source belong together. Nothing says how
two sources are related, so their effects add linearly: error = Σ_terms rms(draws).
"""

import zlib
from collections.abc import Callable
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.weights import Weights
from spectralx.execution.labelled import Arrays, Output, Whole, applied, blockwise
from spectralx.interfaces.dimensions import sample_dim
from spectralx.solver import white_noise
from spectralx.solver.white_noise import DRAWS, Cause

TERM, DRAW = "syst_term", "syst_draw"
MOST_TERMS = 8  # more are merged into one, so that a long sum stays as small as a short one
#: The lines of the budget that have draws, in the order in which it lists them.
DRAWN_LINES = ("reconstruction", "state fit", "smearing", "continuum", "second order")
RECONSTRUCTION, STATE_FIT, SMEARING, CONTINUUM, SECOND_ORDER = DRAWN_LINES
# In the inverse of the user's unit of energy. Like the white noise, they are part of the format.
_FREQUENCIES = np.geomspace(0.2, 1000, 60)
_SHORTEST, _LONGEST = 1e-3, 10  # about the lengths for which those reach P's peak, at y = 1.6
_FAR = 300  # cosh²(y) stays finite up to here
_FIRST_STREAM = 4  # the streams before it belong to the residuals


class Draws:
    """The draws of one line of the budget.

    Attributes:
        values: The biases, as (..., TERM, DRAW).
        source: As (..., TERM). A negative one is a stand-in, where the correlation is not known.
        guessed: Whether some are stand-ins, which lazy sources cannot be asked.
    """

    def __init__(self, values: xr.Variable, source: xr.Variable, guessed: bool = False) -> None:
        self.values, self.source, self.guessed = values, source, guessed

    @classmethod
    def coherent(cls, size: xr.Variable, source: Any) -> "Draws":
        """Make draws of this size in which all points of a source move together."""
        size = size.set_dims((*size.dims, TERM))
        number = xr.Variable(DRAW, white_noise.number(Cause.UNKNOWN))
        return cls(size * number, xr.zeros_like(size) + source)

    @classmethod
    def of_one_source(cls, values: xr.Variable, source: Any) -> "Draws":
        """Make draws with a single term, from values that have none yet."""
        values = values.set_dims((TERM, *values.dims)).transpose(..., TERM, DRAW)
        return cls(values, xr.zeros_like(values[{DRAW: 0}], dtype=float) + source)

    @property
    def terms(self) -> int:
        return self.values.sizes[TERM]

    @cached_property
    def syst(self) -> xr.Variable:
        """The error at each point: Σ_terms rms(draws)."""
        return self.rms.sum(TERM, skipna=False)

    @property
    def rms(self) -> xr.Variable:
        """The size of each term."""
        return applied(lambda values: rms(values), values=Whole(self.values, [DRAW]))

    def __mul__(self, factor: Any) -> "Draws":
        values = self.values * factor
        sizes = {dim: size for dim, size in values.sizes.items() if dim != DRAW}
        return Draws(values, self.source.set_dims(sizes), self.guessed)

    def __add__(self, other: "Draws") -> "Draws":
        values = xr.Variable.concat(_broadcast(self.values, other.values), TERM)
        source = xr.Variable.concat(_broadcast(self.source, other.source), TERM)
        total = Draws(values, source)._mapped(_same_sources_added, values.sizes[TERM])
        if not total.values.chunks:
            used = total.values.any([d for d in values.dims if d != TERM]).values
            kept = {TERM: np.flatnonzero(used) if used.any() else [0]}
            total = Draws(total.values[kept], total.source[kept])
        return total._mapped(_as_one, 1) if total.terms > MOST_TERMS else total

    def where(self, keep: xr.Variable, other: "Draws") -> "Draws":
        """Take the terms of `other` wherever `keep` is false."""
        return Draws(self.values.where(keep, other.values), self.source.where(keep, other.source))

    def contracted(self, weights: Weights) -> "Draws":
        """Sum the draws δ_i over points, with the weights w_i. Each term becomes

        Σ_i w_i δ_i,         if all of those points share one source;
        Σ_i |w_i| rms δ_i,   as a new unknown, if they do not: their correlation is not known.
        """
        size = self.rms
        highest = self.source.where(size > 0, -np.inf).max(weights.over)
        is_mixed = highest > self.source.where(size > 0, np.inf).min(weights.over)
        values = weights(self.values)
        source = highest.where(highest > -np.inf, self.source.max(weights.over))
        summed = Draws(values, xr.zeros_like(values[{DRAW: 0}]) + source)
        if not (is_mixed.chunks or is_mixed.any()):
            return summed
        worst = abs(weights)(size)
        number = xr.Variable(DRAW, white_noise.number(Cause.UNKNOWN))
        return summed.where(~is_mixed, Draws(worst * number, -source_for(worst)))

    def scaled_to(self, size: xr.Variable, alone: xr.Variable) -> "Draws":
        """Give each point this error. One with no draws gets the worst case, as source `alone`."""
        scaled = self._mapped(_scaled, self.terms, syst=size, alone=alone)
        return Draws(scaled.values, scaled.source, self.guessed)

    def _mapped(self, function: Callable[..., Arrays], terms: int, **more: xr.Variable) -> "Draws":
        """Apply a function of the plain `values` and `source`, and of more arrays of points."""
        inputs = {"values": Whole(self.values, [TERM, DRAW]), "source": Whole(self.source, [TERM])}
        outputs = {"values": Output({TERM: terms, DRAW: DRAWS}), "source": Output({TERM: terms})}
        mapped = blockwise(function, inputs | more, outputs)
        return Draws(mapped["values"], mapped["source"])


class DeferredDraws(Draws):
    """Draws whose size is known, and which are made only once a step needs more than that."""

    def __init__(self, syst: xr.Variable, make: Callable[[], Draws]) -> None:
        self.syst, self._make = syst, cache(make)

    def __getattr__(self, name: str) -> Any:
        if name not in ("values", "source", "guessed"):
            raise AttributeError(name)
        return getattr(self._make(), name)

    def __mul__(self, factor: Any) -> "Draws":
        return DeferredDraws(self.syst * abs(factor), lambda: self._make() * factor)


def rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square over the last axis, with no square leaving float64's range."""
    unit = np.abs(values[..., :2]).max(axis=-1, keepdims=True).astype(float)
    unit[~(unit > 0)] = 1
    relative = values / unit
    return unit[..., 0] * np.sqrt(
        np.einsum("...i,...i->...", relative, relative) / values.shape[-1]
    )


def fingerprint(*numbers: Any) -> np.ndarray:
    """Hash these arrays, position by position, to positive integers that float64 holds."""
    mixed = np.zeros(np.broadcast_shapes(*map(np.shape, numbers), (1,)), np.uint64)
    for x in numbers:
        mixed = (mixed ^ (np.atleast_1d(x) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return ((mixed >> np.uint64(12)) + 1.0).reshape(np.broadcast_shapes(*map(np.shape, numbers)))


def source_for(*numbers: Any) -> xr.Variable:
    """Return the `fingerprint` of Variables and plain numbers, lazily if one of them is lazy."""
    named = {
        str(i): x if isinstance(x, xr.Variable) else xr.Variable((), x)
        for i, x in enumerate(numbers)
    }
    return applied(lambda **arrays: fingerprint(*arrays.values()), **named)


def number_for(text: Any) -> float:
    """Hash a text to a number, so that it can enter a `fingerprint`."""
    return float(zlib.crc32(str(text).encode()))


def joint_source(sources: np.ndarray) -> np.ndarray:
    """Make one source of all those along the last axis. It is a stand-in if one of them is."""
    return fingerprint(*np.moveaxis(np.sort(sources), -1, 0)) * np.where(sources.min(-1) < 0, -1, 1)


def from_deviations(deviations: xr.Variable) -> xr.Variable:
    """Mix the samples' deviations at random, into draws that are correlated as those are."""

    def mixed(deviations: np.ndarray) -> np.ndarray:
        return deviations @ np.random.RandomState(5).standard_normal((deviations.shape[-1], DRAWS))

    whole = Whole(deviations, [sample_dim(deviations)])
    return applied(mixed, Output({DRAW: DRAWS}), deviations=whole)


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
    """Broadcast variables against each other, but for their terms."""
    sizes = {dim: size for x in variables for dim, size in x.sizes.items()}
    return [x.set_dims(sizes | {TERM: x.sizes[TERM]}) for x in variables]


def _same_sources_added(values: np.ndarray, source: np.ndarray) -> Arrays:
    """Add each term to the first that has the same source."""
    values = values.copy()
    for earlier, later in combinations(range(source.shape[-1]), 2):
        same = source[..., earlier] == source[..., later]
        values[same, earlier] += values[same, later]
        values[same, later] = 0
    return {"values": values, "source": source}


def _as_one(values: np.ndarray, source: np.ndarray) -> Arrays:
    """Merge all terms: independent ones give the shape, and their linear sum the size."""
    orders = white_noise.shuffles(source.shape[-1])
    total: Any = sum(values[..., term, order] for term, order in enumerate(orders))
    total *= (rms(values).sum(axis=-1) / np.maximum(rms(total), 1e-300))[..., None]
    return {"values": total[..., None, :], "source": joint_source(source)[..., None]}


def waves(E: np.ndarray, length: np.ndarray, part: np.ndarray | int) -> np.ndarray:
    """Return draws (..., draw) of mean square 1 that lose their correlation in E over `length`.

    They are Σ_q √P(q) (ξ_q cos qE + η_q sin qE) with P = y³ sech²(y) and y = q·length. That is the
    power which a smearing takes from a peak of this half width. Each part has its own ξ and η.
    """
    y = np.clip(np.nan_to_num(length, nan=np.inf), _SHORTEST, _LONGEST)[..., None] * _FREQUENCIES
    power = y**3 / np.cosh(np.minimum(y, _FAR)) ** 2
    amplitude = np.sqrt(power / power.sum(axis=-1, keepdims=True))
    phase = np.nan_to_num(E)[..., None] * _FREQUENCIES
    modes = np.concatenate([amplitude * np.cos(phase), amplitude * np.sin(phase)], axis=-1)
    real, imaginary = (modes @ white_noise.stream(_FIRST_STREAM + i) for i in (0, 1))
    return np.where(np.asarray(part)[..., None], imaginary, real)
