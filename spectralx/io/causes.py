"""A result's `syst` as independent Gaussian variables, which is all that other libraries know."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermevander

from spectralx.errors import warn
from spectralx.estimate.draws import DRAW, DRAWS, TERM, Draws, rms
from spectralx.estimate.shifts import (
    NODE,
    NODES,
    WEIGHTS,
    Shifts,
    in_quadrature,
    line_of,
    size_of,
)
from spectralx.results.stored import RECONSTRUCTION, systematics_of

# From the changes at the nodes to the coefficients of the orthonormal polynomials in z; z is first.
_POLYNOMIALS = (hermevander(NODES, 3) / np.sqrt([1, 1, 2, 6]))[:, [1, 0, 2, 3]]
_TO_POLYNOMIALS = WEIGHTS[:, None] * _POLYNOMIALS


class IndependentCause(NamedTuple):
    """Some unit variables ξ, which add `factor` @ ξ to these points."""

    name: str
    points: np.ndarray  # their positions in the flattened result
    factor: np.ndarray
    is_number: bool  # whether the first ξ is the random number of that name itself


def independent_causes(result: xr.Dataset) -> Iterator[IndependentCause]:
    """Where errors do not add in quadrature, they are scaled to give each point its `syst`."""
    systematics, value = systematics_of(result), result["value"]
    for line, draws in systematics.draws.items():
        yield from _of_draws("syst" if line == RECONSTRUCTION else line, draws, value)
    yield from of_shifts(systematics.shifts, value)


def _of_draws(line: str, draws: Draws, value: xr.DataArray) -> Iterator[IndependentCause]:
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
        yield IndependentCause(f"{line} {source:.0f}", points, factor, False)


def of_shifts(shifts: Shifts, value: xr.DataArray) -> Iterator[IndependentCause]:
    quoted = shifts.lines
    apart = {x: in_quadrature(map(size_of, shifts.on_lines(x).changes.values())) for x in quoted}
    for name, change in shifts.changes.items():
        line = line_of(name)
        change = change * (quoted[line] / apart[line].where(apart[line] > 0, np.inf))
        at_nodes = change.set_dims({**value.sizes, NODE: NODES.size}).values.reshape(value.size, -1)
        points = np.flatnonzero(np.nan_to_num(at_nodes).any(axis=1))
        yield IndependentCause(name, points, at_nodes[points] @ _TO_POLYNOMIALS, True)
