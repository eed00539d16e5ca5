"""The errors that are one random number each, such as that of an input or of a lattice spacing.

Each `Unknown` is one unit Gaussian z, wherever it occurs. An estimate holds its change at four
values of z, the *nodes*. Unlike a derivative, those go through any function, and their weighted
mean square is the variance, exactly so up to z³.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss, hermevander

from spectralx.execution.labelled import Whole, applied

NODE = "syst_node"
NODES, _weights = hermegauss(4)
WEIGHTS = _weights / _weights.sum()
SEPARATOR = " // "  # in a name, between the line and the detail
SCALE, NORMALISATION, VOLUME = "scale", "normalisation", "volume"


def polynomials(z: np.ndarray) -> np.ndarray:
    """Evaluate the orthonormal polynomials z, 1, (z² - 1)/√2 and (z³ - 3z)/√6, as (z, degree)."""
    return (hermevander(z, 3) / np.sqrt([1, 1, 2, 6]))[:, [1, 0, 2, 3]]


#: From the changes at the nodes to the coefficients of those polynomials.
TO_POLYNOMIALS = WEIGHTS[:, None] * polynomials(NODES)


def at_any_z(change: xr.Variable, z: float) -> xr.Variable:
    """Interpolate a change between its nodes, such that it vanishes at z = 0."""
    at_z, at_zero = polynomials(np.array([z, 0.0])) @ TO_POLYNOMIALS.T
    return (change * xr.Variable(NODE, at_z - at_zero)).sum(NODE)


@dataclass(frozen=True, order=True)
class Unknown:
    """One random number. Two are the same if all their fields are."""

    line: str  # of the budget
    detail: str = ""  # tells it from the others on that line
    owner: str = ""  # the ensemble or the process to which it belongs, if to any
    numbers: tuple[float, ...] = ()  # what a later step must know of it

    @property
    def name(self) -> str:
        """What other libraries call it."""
        detail = self.detail + f" on {self.owner}" * bool(self.owner)
        return self.line + f"{SEPARATOR}{detail}" * bool(detail)

    @classmethod
    def from_fields(cls, fields: Sequence[Any]) -> "Unknown":
        """Read it back from its `astuple`, as JSON has kept that."""
        return cls(*map(str, fields[:3]), tuple(map(float, fields[3])))  # type: ignore[call-arg, arg-type]


@dataclass(frozen=True)
class Patches:
    """Unknowns of one line that each move points of their own, such as one channel's.

    They share one array of changes, so that n channels take the room of n numbers, and not of n².
    """

    sizes: tuple[tuple[Hashable, int], ...]  # of the dimensions along which the unknown varies
    unknowns: tuple[Unknown, ...]  # at each position along those, in C order

    @property
    def line(self) -> str:
        return self.unknowns[0].line


#: What moves the points in one change.
Mover = Unknown | Patches


def unknowns_at(mover: Mover) -> xr.Variable:
    """Return the unknown that moves each point."""
    if isinstance(mover, Unknown):
        return xr.Variable((), np.array(mover, object))
    sizes = dict(mover.sizes)
    return xr.Variable(tuple(sizes), np.reshape(mover.unknowns, tuple(sizes.values())))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Shifts:
    """The change of an estimate under each unknown, as (..., NODE). None is in two of the keys."""

    changes: Mapping[Any, xr.Variable] = field(default_factory=dict)  # by their `Mover`

    @classmethod
    def linear(cls, slopes: Mapping[Unknown, xr.Variable]) -> "Shifts":
        """Make shifts that are linear in z, from their changes at z = 1."""
        return cls({unknown: x * xr.Variable(NODE, NODES) for unknown, x in slopes.items()})

    @classmethod
    def by_point(cls, unknowns: xr.Variable, change: xr.Variable) -> "Shifts":
        """Make shifts in which each point changes under its own unknown, or under None."""
        distinct = list(dict.fromkeys(filter(None, unknowns.values.flat)))
        changes: dict[Mover, xr.Variable] = {}
        for line in dict.fromkeys(x.line for x in distinct):
            on_line = [x for x in distinct if x.line == line]
            moves = [bool(x) and x.line == line for x in unknowns.values.flat]
            filled = tuple(np.where(moves, unknowns.values.ravel(), np.array(on_line[0], object)))
            mover = Patches(tuple(unknowns.sizes.items()), filled) if on_line[1:] else on_line[0]
            mask = unknowns.copy(data=np.reshape(moves, unknowns.shape))
            changes[mover] = change if all(moves) else change * mask
        return cls(changes)

    @classmethod
    def total(cls, terms: Sequence["Shifts"]) -> "Shifts":
        """Add shifts. Patches stay whole, unless another mover has one of their unknowns."""
        movers = {mover for term in terms for mover in term.changes}
        uses = Counter(x for mover in movers for x in _unknowns_in(mover))
        total: dict[Mover, xr.Variable] = {}
        for term in terms:
            apart = term.split(lambda mover: any(uses[x] > 1 for x in _unknowns_in(mover)))
            for mover, change in apart.changes.items():
                total[mover] = total[mover] + change if mover in total else change
        return cls(total)

    @classmethod
    def from_texts(cls, texts: xr.Variable) -> "Shifts":
        """Read what `as_texts` has written. An empty text has no changes."""
        by_point = [json.loads(text or "[]") for text in texts.fillna("").values.astype(str).flat]
        changes: dict[Unknown, np.ndarray] = defaultdict(lambda: np.zeros((texts.size, NODES.size)))
        for position, pairs in enumerate(by_point):
            for fields, change in pairs:
                changes[Unknown.from_fields(fields)][position] = change
        dims, shape = (*texts.dims, NODE), (*texts.shape, NODES.size)
        return cls({unknown: xr.Variable(dims, x.reshape(shape)) for unknown, x in changes.items()})

    def as_texts(self) -> xr.Variable:
        """Write the changes at each point as JSON, so that a coordinate can carry them."""
        sizes = {d: n for x in self.by_unknown.values() for d, n in x.sizes.items() if d != NODE}
        # Rounded, so that the terms of a sum agree. An exact term has the label too, and differs.
        changes = {
            astuple(unknown): np.round(x.set_dims({**sizes, NODE: NODES.size}).values, 12) + 0.0
            for unknown, x in self.by_unknown.items()
        }
        texts = np.empty(tuple(sizes.values()), object)
        for at in np.ndindex(texts.shape):
            texts[at] = json.dumps([[fields, x[at].tolist()] for fields, x in changes.items()])
        return xr.Variable(tuple(sizes), texts.astype(str))

    def __bool__(self) -> bool:
        return bool(self.changes)

    def __add__(self, other: "Shifts") -> "Shifts":
        return Shifts.total([self, other])

    def __mul__(self, factor: Any) -> "Shifts":
        return self.mapped(lambda change: change * factor)

    def mapped(self, function: Callable[[xr.Variable], Any]) -> "Shifts":
        """Apply a function to each change. It must not mix points that have different unknowns."""
        return Shifts({mover: function(change) for mover, change in self.changes.items()})

    def split(self, which: Callable[[Patches], bool] = bool) -> "Shifts":
        """Give each unknown of these patches a change of its own, which is zero elsewhere."""
        changes: dict[Mover, xr.Variable] = {}
        for mover, change in self.changes.items():
            if isinstance(mover, Patches) and which(mover):
                number = {x: i for i, x in enumerate(_unknowns_in(mover))}
                at_points = unknowns_at(mover)
                at_points = at_points.copy(data=np.vectorize(number.get)(at_points.values))
                changes |= {x: change * (at_points == i) for x, i in number.items()}
            else:
                changes[mover] = change
        return Shifts(changes)

    @cached_property
    def by_unknown(self) -> Mapping[Unknown, xr.Variable]:
        """The change under each single unknown."""
        return self.split().changes

    @property
    def unknowns(self) -> list[Unknown]:
        return [x for mover in self.changes for x in _unknowns_in(mover)]

    def product_with(self, other: "Shifts") -> "Shifts":
        """Multiply the changes that two factors have under the same unknown: δx·δy."""
        if not set(self.unknowns) & set(other.unknowns):
            return Shifts()
        x, y = self.by_unknown, other.by_unknown
        return Shifts({unknown: x[unknown] * y[unknown] for unknown in x if unknown in y})

    def compounded(self, other: "Shifts") -> "Shifts":
        """Return the relative changes of a product from its factors': (1 + x)(1 + y) - 1."""
        return Shifts.total([self, other, self.product_with(other)])

    def on_lines(self, *lines: str) -> "Shifts":
        return Shifts({mover: x for mover, x in self.changes.items() if mover.line in lines})

    def without_line(self, line: str) -> "Shifts":
        return Shifts({mover: x for mover, x in self.changes.items() if mover.line != line})

    @property
    def slopes(self) -> dict[Unknown, xr.Variable]:
        """The linear part of the change under each unknown, ⟨z·change⟩."""
        moment = xr.Variable(NODE, WEIGHTS * NODES)
        return {k: (x * moment).sum(NODE, skipna=False) for k, x in self.by_unknown.items()}

    @cached_property
    def lines(self) -> dict[str, xr.Variable]:
        """The error on each line of the budget.

        The spacings of several ensembles share their physical input to an unknown degree. So the
        scale's is the larger of what independent and fully correlated spacings would give.
        """
        by_line = defaultdict(list)
        for mover, change in self.changes.items():
            by_line[mover.line].append(change)
        errors: dict[str, Any] = {
            line: in_quadrature(map(size_of, changes)) for line, changes in by_line.items()
        }
        if len(scales := by_line.get(SCALE, [])) > 1:
            errors[SCALE] = np.maximum(errors[SCALE], size_of(sum(scales[1:], scales[0])))
        return errors


def _unknowns_in(mover: Mover) -> Iterable[Unknown]:
    return dict.fromkeys(mover.unknowns) if isinstance(mover, Patches) else [mover]


def size_of(change: xr.Variable) -> xr.Variable:
    """Return √⟨change²⟩ over the nodes, with no square leaving float64's range."""
    return applied(
        lambda change: np.hypot.reduce(change * np.sqrt(WEIGHTS), axis=-1),
        change=Whole(change, [NODE]),
    )


def in_quadrature(errors: Iterable[Any]) -> Any:
    """Return √(Σ errors²), or zero if there are none."""
    errors = list(errors)
    return reduce(np.hypot, errors) if errors else xr.Variable((), 0.0)
