"""The samples of independent ensembles as one jackknife, in which each has its own *segment*.

In a segment only that ensemble varies. Its deviations are scaled so that it adds the variance that
it had alone. The coordinate `sample_segments` says which segment is which, so that such samples can
meet those of one of the ensembles again.
"""

import json
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.estimate import origin, published
from spectralx.estimate.origin import SEGMENTS
from spectralx.interfaces.dimensions import SAMPLE_DIMS, Data, sample_dim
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
        """Return whether `a` and `L` agree, as far as both are known."""
        pairs = (self.a, other.a), (self.L, other.L)
        return all(not (x and y) or math.isclose(x, y, rel_tol=SAME_SPACING) for x, y in pairs)

    def completed_by(self, same: "Segment") -> "Segment":
        """Add the labels that only another description of these samples has."""
        return replace(self, a=self.a or same.a, L=self.L or same.L, drawn=same.drawn | self.drawn)

    def is_ensemble_of(self, other: "Segment") -> bool:
        """Return whether both are one ensemble: by label, or in a continuum limit by lattice."""
        if self.ensemble and other.ensemble:
            return self.ensemble == other.ensemble
        return self.on_lattice_of(other) or not (self.alias or other.alias)

    def difference(self, other: "Segment") -> str | None:
        """Say how two segments fail to correspond sample by sample, if they do."""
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
    """List the segments of some samples. Joined results may have others at each point."""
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
    """List the segments of samples that have one origin at all their points."""
    dim = sample_dim(samples)

    def label(name: str) -> Any:
        """Return a coordinate's value, or None unless it has just one."""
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


def _correspond(first: Data, second: Data) -> bool:
    """Return whether two sets of samples can be combined sample by sample, as they are."""
    origin.require_same_units(first, second)
    if origin.difference(first, second) or not origin.same_spacing(first, second):
        return False
    # A continuum limit of an older format has no segments, but says what it is made of.
    return (SEGMENTS in first.coords) == (SEGMENTS in second.coords) or all(
        "config_list" in x.coords for x in (first, second)
    )


def _all_correspond(members: Sequence[xr.DataArray]) -> bool:
    """Compare each with one member of every sort. A missing label agrees with any other."""
    by_labels = {frozenset(x.coords): x for x in members}
    return all(_correspond(x, y) for x in members for y in by_labels.values() if x is not y)


def stretch(count: int, bootstrap: bool, total: int) -> float:
    """Return the factor by which `count` deviations keep their variance in a longer jackknife."""
    return math.sqrt(variance_factor(count, bootstrap) / variance_factor(total, False))


@dataclass(frozen=True)
class CommonSamples:
    """The samples on which several *members* can meet: a jackknife with a segment per ensemble.

    It has no segments if the members are on the same samples already.
    """

    segments: list[Segment]
    #: For each member, its own segments, each with its position among `segments`.
    places: list[list[tuple[Placed, int]]]

    @classmethod
    def of(cls, members: Sequence[xr.DataArray], also_within: bool = False) -> "CommonSamples":
        """Match the members' ensembles. `also_within` looks for several within one member too."""
        if not also_within and _all_correspond(members):
            return cls([], [])
        by_member = list(map(segments_of, members))
        segments: list[Segment] = []
        for placed, siblings in (
            (x, its_segments) for its_segments in by_member for x in its_segments
        ):
            if (i := _position(placed, siblings, segments)) is None:
                segments.append(placed.segment)
            elif placed.segment.ensemble and not segments[i].ensemble:
                segments[i] = placed.segment
        if len(segments) == 1:
            return cls([], [])
        segments.sort(key=lambda x: (x.a or 0, -(x.L or 0), x.name))
        places: Any = [
            [(x, _position(x, placed, segments)) for x in placed] for placed in by_member
        ]
        return cls(segments, places)

    @classmethod
    def end_to_end(cls, members: Mapping[str, tuple[float, xr.DataArray]]) -> "CommonSamples":
        """Line up the samples of independent ensembles, which come by name, each with its `a`."""
        segments: list[Segment] = []
        places = []
        for name, (a, samples) in members.items():
            placed = segments_of(samples)
            shared = {x.name for x in segments} & {x.segment.name for x in placed}
            if len(placed) > 1 and shared:
                raise InputError(
                    f"{name!r} and another result both rest on the ensemble {min(shared)!r}, so "
                    "they are not independent. Take the limit of each term, and combine those."
                )
            places.append([(x, len(segments) + i) for i, x in enumerate(placed)])
            segments += [replace(x.segment, a=a, alias=name) for x in placed]
        # A label that several have, such as that of their collaboration, tells none apart.
        uses = Counter(x.ensemble for x in segments)
        segments = [x if uses[x.ensemble] == 1 else replace(x, ensemble=None) for x in segments]
        return cls(segments, places)

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(x.count for x in self.segments)]).tolist()

    def summed(self, by_member: Mapping[int, xr.Variable]) -> xr.Variable:
        """Add up some members' samples. In each segment, only those of its ensemble vary."""
        if not self.segments:
            return reduce(operator.add, by_member.values())
        means, by_segment = [], defaultdict(list)
        for member, samples in by_member.items():
            dim = sample_dim(samples)
            means.append(samples.mean(dim, skipna=False))
            factor = stretch(samples.sizes[dim], dim == "bootstrap", self._starts[-1])
            for (_, rows, points), position in self.places[member]:
                deviations = (samples[{dim: rows}] - means[-1]) * (factor * points)
                dims = ["jackknife" if name == dim else name for name in deviations.dims]
                by_segment[position].append(xr.Variable(dims, deviations.data))
        mean, blocks, filled = reduce(operator.add, means), [], 0
        for position, terms in sorted(by_segment.items()):
            blocks += [(self._starts[position] - filled, mean)]
            blocks += [(self.segments[position].count, sum(terms, mean))]
            filled = self._starts[position + 1]
        blocks += [(self._starts[-1] - filled, mean)]
        whole = [x.set_dims({"jackknife": count, **mean.sizes}) for count, x in blocks if count]
        return xr.Variable.concat(whole, "jackknife")

    @cached_property
    def labels(self) -> dict[str, Any]:
        """The coordinates that say which segments there are."""

        def names(drawn: dict[str, str]) -> list[str]:
            facts = [drawn[fact] for fact in origin.WITNESSES if fact in drawn]
            return facts + ["1"] * len(facts)

        identity = repr([(x.a, x.count, names(x.drawn)) for x in self.segments]).encode()
        source = f"{len(self.segments)} ensembles"
        labels = origin.of_other_source(self._starts[-1], source, identity)
        latents = (published.latent_of(x.drawn.get("config_list")) for x in self.segments)
        # As an object, so that copies of the labels share one text.
        text = xr.Variable((), np.array(json.dumps([asdict(x) for x in self.segments]), object))
        return published.holding(labels, list(filter(None, latents))) | {SEGMENTS: text}

    def relabelled(self, labels: xr.Dataset) -> xr.Dataset:
        """Replace what a member's labels say of its own samples."""
        if not self.segments:
            return labels
        labels = labels.drop_dims(SAMPLE_DIMS, errors="ignore")
        outdated = [name for name in origin.OF_SAMPLES if name not in labels.dims]
        return labels.drop_vars(outdated, errors="ignore").assign_coords(self.labels)


SAME_SAMPLES = CommonSamples([], [])


def _position(placed: Placed, siblings: list[Placed], segments: list[Segment]) -> int | None:
    """Find the segment of the same ensemble. Those beside it in its own samples are others."""
    segment = placed.segment
    beside = [x.segment for x in siblings if x.rows != placed.rows and x.segment != segment]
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
    """Return each ensemble's share of the statistical variance, by its name."""
    dim = sample_dim(samples)
    shares: dict[str, xr.Variable] = {}
    deviations = samples.variable - samples.variable.mean(dim, skipna=False)
    squares = (deviations / (abs(deviations).max(dim, skipna=False) + 1e-300)) ** 2
    total = squares.sum(dim, skipna=False) + 1e-300
    for segment, rows, points in segments_of(samples):
        share: Any = squares[{dim: rows}].sum(dim, skipna=False) / total * points
        shares[segment.name] = shares.get(segment.name, 0) + share
    return shares
