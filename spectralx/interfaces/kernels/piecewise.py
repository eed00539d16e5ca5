"""A function as polynomials on panels, which an archive can hold where it cannot hold code."""

import json
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.typing import ArrayLike

from spectralx.errors import InputError

_ORDER = 14
# Chebyshev nodes that all but reach the ends, so that no step hides beyond the last.
_NODES = -np.cos(np.linspace(0, np.pi, _ORDER)) * (1 - 1e-12)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, _ORDER - 1)).T
_RELATIVE, _ABSOLUTE = 1e-10, 1e-15  # of the function on a panel, and of its largest
_FIRST_PANELS, _NARROWEST, _MOST_PANELS = 120, 1e-13, 3000


@dataclass(frozen=True, eq=False)
class Piecewise:
    """It is constant below its first edge, and zero above its last."""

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
        """Panels are bisected until f is resolved, or until they enclose a step.

        A narrow bin may hide between the first panels' nodes, unless one of `landmarks` lies in it.
        """
        edges = np.r_[low, np.geomspace(max(low, 1e-8 * high), high, _FIRST_PANELS)[1:]]
        edges = np.union1d(edges, np.clip(landmarks, low, high))
        start, width, largest = edges[:-1], np.diff(edges), 0.0
        starts: list[np.ndarray] = []
        all_series = []
        while start.size:
            values = np.nan_to_num(
                f(start[:, None] + width[:, None] * (_NODES + 1) / 2), posinf=0, neginf=0
            )
            series, size = values @ _TO_SERIES, np.abs(values).max(axis=1)
            largest = largest or size.max()
            rough = np.abs(series[:, -2:]).max(axis=1) > _RELATIVE * size + _ABSOLUTE * largest
            rough &= width > _NARROWEST * edges[1] + _NARROWEST * start
            rough &= sum(x.size for x in starts) + 2 * start.size < _MOST_PANELS
            starts.append(start[~rough])
            all_series.append(series[~rough])
            start, width = (
                np.r_[start[rough], (start + width / 2)[rough]],
                np.tile(width[rough] / 2, 2),
            )
        order = np.argsort(np.concatenate(starts))
        return cls(np.r_[np.concatenate(starts)[order], high], np.concatenate(all_series)[order])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.minimum(np.searchsorted(self.edges, inside, "right"), len(self.series)) - 1
        position = 2 * (inside - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        values = chebval(position, np.moveaxis(self.series[panel], -1, 0), tensor=False)
        return np.where(x > self.edges[-1], 0, values)

    @property
    def sharpest(self) -> float:
        """The position of its sharpest kink or step."""
        return float(self.edges[1 + np.argmin(np.diff(self.edges) / self.edges[1:])])

    def to_text(self) -> str:
        # Coefficients that rounding has made are left out, which is most of them.
        rows = [
            np.trim_zeros(np.where(abs(row) > 1e-14 * abs(row).max(), row, 0), "b").tolist()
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
