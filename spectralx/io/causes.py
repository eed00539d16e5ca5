"""A result's `syst` as independent Gaussian variables, which is all that other libraries know."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import warn
from spectralx.estimate.draws import DRAW, RECONSTRUCTION, TERM, Draws, rms
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import (
    NODE,
    NODES,
    TO_POLYNOMIALS,
    Shifts,
    Unknown,
    in_quadrature,
    size_of,
)
from spectralx.solver.white_noise import DRAWS


class IndependentCause(NamedTuple):
    """Some unit variables ξ, which add `factor` @ ξ to these points."""

    name: str
    points: np.ndarray  # their positions in the flattened result
    factor: np.ndarray
    unknown: Unknown | None = None  # which the first ξ is, if the cause is a shift


def independent_causes(estimate: Estimate) -> Iterator[IndependentCause]:
    """Yield the causes of `syst`. Errors that add linearly are scaled to keep each point's size."""
    value = estimate.value
    for line, draws in estimate.draws.items():
        yield from _of_draws("syst" if line == RECONSTRUCTION else line, draws, value)
    yield from _of_shifts(estimate.shifts, value)


def _of_draws(line: str, draws: Draws, value: xr.Variable) -> Iterator[IndependentCause]:
    values = draws.values.transpose(*value.dims, TERM, DRAW).values.reshape(-1, draws.terms, DRAWS)
    sources = draws.source.transpose(*value.dims, TERM).values.reshape(-1, draws.terms)
    sizes = rms(values)
    scale = sizes.sum(axis=1) / np.maximum(np.hypot.reduce(sizes, axis=1), 1e-300) / np.sqrt(DRAWS)
    if (sources[sizes > 0] < 0).any() and len(values) > 1:
        warn(
            "The correlation of `syst` between these points is unknown, so it is exported as "
            "independent, and a sum over them gets too small an error. Use sx.derive, or compute "
            "the result again."
        )
    for source in np.unique(sources[sizes > 0]):
        points, terms = np.nonzero((sources == source) & (sizes > 0))
        factor = values[points, terms] * scale[points, None]
        yield IndependentCause(f"{line} {source:.0f}", points, factor)


def _of_shifts(shifts: Shifts, value: xr.Variable) -> Iterator[IndependentCause]:
    quoted = shifts.lines
    apart = {x: in_quadrature(map(size_of, shifts.on_lines(x).changes.values())) for x in quoted}
    for unknown, change in shifts.by_unknown.items():
        line = unknown.line
        change = change * (quoted[line] / apart[line].where(apart[line] > 0, np.inf))
        at_nodes = change.set_dims({**value.sizes, NODE: NODES.size}).values.reshape(value.size, -1)
        points = np.flatnonzero(np.nan_to_num(at_nodes).any(axis=1))
        yield IndependentCause(unknown.name, points, at_nodes[points] @ TO_POLYNOMIALS, unknown)
