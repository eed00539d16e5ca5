"""A function as polynomials on panels, which an archive can hold where it cannot hold code."""

import json
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.typing import ArrayLike

from spectralx.errors import InputError

_ORDER = 14  # coefficients on each panel; `from_text` cannot read an archive that has more
# Chebyshev nodes that all but reach the ends, so that no step hides beyond the last.
_NODES = -np.cos(np.linspace(0, np.pi, _ORDER)) * (1 - 1e-12)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, _ORDER - 1)).T
# What the last two coefficients may reach: shares of |f| on their panel, and of its largest value.
_RELATIVE, _ABSOLUTE = 1e-10, 1e-15
_FIRST_PANELS, _LOWEST = 120, 1e-8  # geometric, from this share of the top: at most 17% wide
_NARROWEST = 1e-13  # of a panel's position. No bisection resolves a step, so it ends near rounding
_MOST_PANELS = 3000  # ends the bisection of a function that is rough everywhere
_ROUNDING = 1e-14  # of a panel's largest coefficient. Most of the others lie below that


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A Chebyshev series on each panel. It is constant below the first, and zero above the last."""

    edges: np.ndarray
    series: np.ndarray  # (panel, Chebyshev coefficient)

    @classmethod
    def of(
        cls,
        f: Callable[[np.ndarray], np.ndarray],
        low: float,
        high: float,
        landmarks: ArrayLike = (),
    ) -> "Piecewise":
        """Tabulate f, bisecting the panels until it is resolved or they enclose a step.

        A narrow bin may hide between the first panels' nodes, unless one of `landmarks` lies in it.
        """
        edges = np.r_[low, np.geomspace(max(low, _LOWEST * high), high, _FIRST_PANELS)[1:]]
        edges = np.union1d(edges, np.clip(landmarks, low, high))
        start, width, largest = edges[:-1], np.diff(edges), 0.0
        done_starts: list[np.ndarray] = []
        done_series = []
        while start.size:
            values = np.nan_to_num(
                f(start[:, None] + width[:, None] * (_NODES + 1) / 2), posinf=0, neginf=0
            )
            series, size = values @ _TO_SERIES, np.abs(values).max(axis=1)
            largest = largest or size.max()
            rough = np.abs(series[:, -2:]).max(axis=1) > _RELATIVE * size + _ABSOLUTE * largest
            rough &= width > _NARROWEST * edges[1] + _NARROWEST * start
            rough &= sum(x.size for x in done_starts) + 2 * start.size < _MOST_PANELS
            done_starts.append(start[~rough])
            done_series.append(series[~rough])
            start, width = (
                np.r_[start[rough], (start + width / 2)[rough]],
                np.tile(width[rough] / 2, 2),
            )
        starts = np.concatenate(done_starts)
        order = np.argsort(starts)
        return cls(np.r_[starts[order], high], np.concatenate(done_series)[order])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.minimum(np.searchsorted(self.edges, inside, "right"), len(self.series)) - 1
        position = 2 * (inside - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        values = chebval(position, np.moveaxis(self.series[panel], -1, 0), tensor=False)
        return np.where(x > self.edges[-1], 0, values)

    @property
    def sharpest(self) -> float:
        """The position of the sharpest kink or step, where the panels are narrowest."""
        return float(self.edges[1 + np.argmin(np.diff(self.edges) / self.edges[1:])])

    def to_text(self) -> str:
        """Write the table as JSON, without the coefficients that rounding has made."""
        rows = [
            np.trim_zeros(np.where(abs(row) > _ROUNDING * abs(row).max(), row, 0), "b").tolist()
            for row in self.series
        ]
        return json.dumps({"edges": self.edges.tolist(), "series": rows})

    @classmethod
    def from_text(cls, text: str) -> "Piecewise":
        try:
            table = json.loads(text)
            rows = [np.pad(np.array(row, float), (0, _ORDER - len(row))) for row in table["series"]]
            return cls(np.array(table["edges"], float), np.array(rows))
        except (ValueError, TypeError, KeyError):
            raise InputError("This result's weight is damaged. Restore it from a copy.") from None
