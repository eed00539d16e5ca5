"""The samples of independent ensembles as one jackknife, in which each has its own *segment*.

In a segment only that ensemble varies. Its deviations are scaled so that it adds the variance that
it had alone. The coordinate `sample_segments` says which segment is which, so that such samples can
meet those of one of the ensembles again.
"""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate import origin, published
from spectralx.estimate.origin import SEGMENTS, Data, sample_dim
from spectralx.solver.covariance import variance_factor

SAME_SPACING = 1e-6


@dataclass(frozen=True)
class Segment:
    """One ensemble's samples."""

    count: int
    drawn: dict[str, str]  # how: the coordinates that must agree for samples to correspond
    a: float | None
    L: float | None
    ensemble: str | None  # its label
    #: What `continuum_limit` was told to call it. That is no label: another call may use it anew.
    alias: str | None = None

    @property
    def name(self) -> str:
        return self.ensemble or self.alias or ""

    @property
    def is_chain(self) -> bool:
        """Whether its samples are in the order of a Markov chain."""
        return self.drawn["resampling"] == "jackknife" and "covariance" not in self.drawn.get(
            "origin", ""
        )

    def on_lattice_of(self, other: "Segment") -> bool:
        pairs = (self.a, other.a), (self.L, other.L)
        return all(not (x and y) or math.isclose(x, y, rel_tol=SAME_SPACING) for x, y in pairs)

    def is_ensemble_of(self, other: "Segment") -> bool:
        """Labels decide. In a continuum limit the lattice does, and else all are one."""
        if self.ensemble and other.ensemble:
            return self.ensemble == other.ensemble
        return self.on_lattice_of(other) or not (self.alias or other.alias)

    def difference(self, other: "Segment") -> str | None:
        """How they fail to correspond sample by sample, if they do."""
        if self.count != other.count:
            return f"{self.count} samples against {other.count}"
        if not replace(self, L=None).on_lattice_of(other):
            return "their 'a' differs"
        differing = (name for name, x in self.drawn.items() if other.drawn.get(name, x) != x)
        return next((f"their {name!r} differs" for name in differing), None)


class Placed(NamedTuple):
    """A segment among some samples."""

    segment: Segment
    rows: slice
    points: xr.Variable  # whether each point has it


def segments_of(samples: xr.DataArray) -> list[Placed]:
    """Results that were joined may have other ones at each point."""
    dim = sample_dim(samples)
    varying = {
        d: samples.sizes[d]
        for name in origin.identifying(samples)
        for d in samples.dims
        if d != dim and origin.differs_along(samples, name, [d])
    }
    labels = samples.isel({d: 0 for d in samples.dims if d not in varying}).transpose(*varying)
    group, placed = origin.groups(labels), []
    for number in np.unique(group):
        points = xr.Variable(tuple(varying), group == number)
        first = dict(zip(varying, np.argwhere(points.values)[0], strict=True))
        start = 0
        for segment in _at_one_point(samples.isel(first)):
            placed.append(Placed(segment, slice(start, start + segment.count), points))
            start += segment.count
    return placed


def _at_one_point(samples: xr.DataArray) -> list[Segment]:
    dim = sample_dim(samples)

    def label(name: str) -> Any:
        """None unless it has one value."""
        values = set(samples[name].values.ravel().tolist()) if name in samples.coords else ()
        return values.pop() if len(values) == 1 else None  # type: ignore[union-attr]

    if text := label(SEGMENTS):
        try:
            segments = [Segment(**fields) for fields in json.loads(text)]
        except (ValueError, TypeError):
            raise InputError(f"`{SEGMENTS}` is damaged. Restore this result from a copy.") from None
        if sum(x.count for x in segments) == samples.sizes[dim]:
            return segments
    drawn = {
        x: str(label(x)) for x in ("bootstrap_seed", *origin.WITNESSES) if label(x) is not None
    }
    drawn["resampling"] = dim
    if dim in samples.coords:
        drawn[dim] = origin.name_of_list(samples[dim].values, [])
    if order := origin.order_of_replicas(samples):
        drawn["order of replicas"] = order
    ensemble = None if label("ensemble") in (None, "") else str(label("ensemble"))
    return [Segment(samples.sizes[dim], drawn, label("a"), label("L"), ensemble)]


def correspond(first: Data, second: Data) -> bool:
    """Whether these can be combined sample by sample, as they are."""
    origin.require_same_units(first, second)
    if origin.difference(first, second) or not origin.same_spacing(first, second):
        return False
    # A continuum limit of an older format has no segments, but says what it is made of.
    return (SEGMENTS in first.coords) == (SEGMENTS in second.coords) or all(
        "config_list" in x.coords for x in (first, second)
    )


@dataclass(frozen=True)
class CommonSamples:
    """The jackknife that has a segment for each ensemble behind some results."""

    segments: list[Segment]

    @classmethod
    def of(cls, each: Sequence[xr.DataArray]) -> "CommonSamples":
        segments: list[Segment] = []
        for samples in each:
            placed = segments_of(samples)
            for segment, rows, _ in placed:
                beside = [x.segment for x in placed if x.rows != rows and x.segment != segment]
                if (i := _position(segment, segments, beside)) is None:
                    segments.append(segment)
                elif segment.ensemble and not segments[i].ensemble:
                    segments[i] = segment
        return cls(sorted(segments, key=lambda x: (x.a or 0, -(x.L or 0), x.name)))

    @property
    def count(self) -> int:
        return sum(x.count for x in self.segments)

    def stretch(self, count: int, dim: Hashable) -> float:
        """The factor by which the deviations of so many samples keep their variance here."""
        return math.sqrt(
            variance_factor(count, dim == "bootstrap") / variance_factor(self.count, False)
        )

    def embedded(self, values: xr.Variable, samples: xr.DataArray) -> xr.Variable:
        """`values`, which has the samples of `samples`, on these instead."""
        dim = sample_dim(samples)
        values = values.transpose(dim, ...)
        mean = values.mean(dim, skipna=False)
        deviations = (values - mean) * self.stretch(samples.sizes[dim], dim)
        rows = [mean.set_dims({dim: x.count, **mean.sizes}) for x in self.segments]
        placed = segments_of(samples)
        for segment, its_rows, points in placed:
            beside = [x.segment for x in placed if x.rows != its_rows and x.segment != segment]
            i: Any = _position(segment, self.segments, beside)
            rows[i] = rows[i] + deviations[{dim: its_rows}] * points
        joined = xr.Variable.concat(rows, dim)
        return xr.Variable(("jackknife", *joined.dims[1:]), joined.data)

    def labels(self) -> dict[str, Any]:
        def names(drawn: dict[str, str]) -> list[str]:
            facts = [drawn[fact] for fact in origin.WITNESSES if fact in drawn]
            return facts + ["1"] * len(facts)

        identity = repr([(x.a, x.count, names(x.drawn)) for x in self.segments]).encode()
        labels = origin.of_other_source(self.count, f"{len(self.segments)} ensembles", identity)
        latents = (published.latent_of(x.drawn.get("config_list")) for x in self.segments)
        text = json.dumps([asdict(x) for x in self.segments])
        return published.holding(labels, list(filter(None, latents))) | {SEGMENTS: text}


def _position(segment: Segment, segments: list[Segment], beside: list[Segment]) -> int | None:
    """Of the same ensemble. The segments `beside` it in its own samples are other ensembles."""
    same = [i for i, x in enumerate(segments) if x.is_ensemble_of(segment) and x not in beside]
    if len(same) > 1 or any(segment.is_ensemble_of(x) for x in beside):  # twins, in one limit
        twins, same = same, [i for i in same if segments[i].name == segment.name]
        if (
            twins
            and not same
            and not any(segments[i].name == x.name for i in twins for x in beside)
        ):
            raise origin.mismatched("several ensembles have this `a` and `L`", or_label=True)
    if same and (cause := segment.difference(segments[same[0]])):
        labelled = bool(segment.ensemble and segments[same[0]].ensemble)
        where = f" on the ensemble {segment.name!r}" * labelled
        raise origin.mismatched(cause + where, or_label=not labelled)
    return same[0] if same else None


def shares_of_variance(samples: xr.DataArray) -> dict[str, xr.Variable]:
    """Each ensemble's share of the statistical variance, by its name."""
    dim = sample_dim(samples)
    shares: dict[str, xr.Variable] = {}
    deviations = samples.variable - samples.variable.mean(dim, skipna=False)
    squares = (deviations / (abs(deviations).max(dim, skipna=False) + 1e-300)) ** 2
    total = squares.sum(dim, skipna=False) + 1e-300
    for segment, rows, points in segments_of(samples):
        share: Any = squares[{dim: rows}].sum(dim, skipna=False) / total * points
        shares[segment.name] = shares.get(segment.name, 0) + share
    return shares
