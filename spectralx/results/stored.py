"""All that a result's `syst` is made of, and how a result holds it.

An unknown function, such as the part of ρ that the kernel misses, is held as `Draws`. An unknown
number is one of the `Shifts`. Each belongs to a line of the budget, and lines add in quadrature.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import held_shifts
from spectralx.estimate.draws import DRAW, DRAWS, SOURCE, TERM, VALUES, Draws, stand_in
from spectralx.estimate.shifts import NAME, NODE, SHIFTS, Shifts, in_quadrature
from spectralx.execution.memory import require_memory
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.results.pieces import by_piece
from spectralx.results.residuals import residual_draws

RECONSTRUCTION, SMEARING, CONTINUUM = "reconstruction", "smearing", "continuum"
#: The lines that have draws. The terms of the i-th are labelled 100·i, 100·i + 1, and so on.
DRAWN_LINES, _TERMS_PER_LINE = (RECONSTRUCTION, SMEARING, CONTINUUM), 100
#: The variables and coordinates that hold them.
HELD_IN = (VALUES, SOURCE, TERM, SHIFTS, NAME)
_ROUNDING = 1e-7  # of `syst`, in the root of a difference of squares


@dataclass(frozen=True)
class Systematics:
    draws: Mapping[str, Draws]  # by their line
    shifts: Shifts = field(default_factory=Shifts)

    @property
    def lines(self) -> dict[str, xr.Variable]:
        """The error on each line of the budget."""
        return _joined_lines({line: x.syst for line, x in self.draws.items()}, self.shifts)

    @property
    def syst(self) -> xr.Variable:
        return in_quadrature(self.lines.values())

    def __mul__(self, factor: Any) -> "Systematics":
        draws = {line: draws * factor for line, draws in self.draws.items()}
        return Systematics(draws, self.shifts * factor)

    def __add__(self, other: "Systematics") -> "Systematics":
        draws = dict(self.draws)
        for line, more in other.draws.items():
            draws[line] = draws[line] + more if line in draws else more
        return Systematics(draws, self.shifts + other.shifts)

    def stacked_draws(self, sizes: Mapping[Any, int]) -> tuple[Draws, np.ndarray]:
        """Those of all lines at points of these sizes, and the label of each term."""
        each = [
            (
                x.values.set_dims({**sizes, TERM: x.terms, DRAW: DRAWS}),
                x.source.set_dims({**sizes, TERM: x.terms}),
                DRAWN_LINES.index(line) * _TERMS_PER_LINE + np.arange(x.terms),
            )
            for line in DRAWN_LINES
            if (x := self.draws.get(line))
        ]
        values, source, labels = zip(*each, strict=True)
        joined = (x[0] if len(x) == 1 else xr.Variable.concat(x, TERM) for x in (values, source))
        guessed = any(x.guessed for x in self.draws.values())
        return Draws(next(joined), next(joined), guessed), np.concatenate(labels)


def terms_by_line(labels: np.ndarray) -> dict[str, np.ndarray]:
    """The positions of each line's terms."""
    numbers = labels // _TERMS_PER_LINE
    return {DRAWN_LINES[i]: np.flatnonzero(numbers == i) for i in np.unique(numbers)}


def unstacked(draws: Draws, labels: np.ndarray) -> dict[str, Draws]:
    by_line = terms_by_line(labels)
    if len(by_line) == 1:
        return dict.fromkeys(by_line, draws)
    return {
        line: Draws(draws.values[{TERM: terms}], draws.source[{TERM: terms}], draws.guessed)
        for line, terms in by_line.items()
    }


def systematics_of(result: xr.Dataset, kernel: KernelLike | None = None) -> Systematics:
    """`kernel` is the one that made the result, if the user has given it."""
    syst = result.variables["syst"]
    if not syst.chunks:
        needed = 4 * 8.0 * DRAWS * syst.size * result.sizes.get(TERM, 1)
        require_memory(needed, "The draws of `syst`", "Select fewer points, or use chunks=.")
    guessed = []

    def of_piece(piece: xr.Dataset) -> xr.Dataset:
        shapes = _held_draws(piece) or residual_draws(piece, kernel)
        guessed.append(shapes is None)
        sized = Systematics(_with_true_size(shapes or Draws.unknown(piece), piece))
        draws, labels = sized.stacked_draws(piece["syst"].sizes)
        return xr.Dataset({VALUES: draws.values, SOURCE: draws.source}, {TERM: labels})

    joined = by_piece(of_piece, result)
    joined = joined.fillna(0) if len(guessed) > 1 else joined  # the terms that a piece lacks
    draws = Draws(joined.variables[VALUES], joined.variables[SOURCE], any(guessed))
    return Systematics(unstacked(draws, joined[TERM].values), held_shifts(result))


def drawn_errors(result: xr.Dataset) -> dict[str, xr.Variable]:
    """The sizes of its draws, by line, at far less cost than the draws themselves."""
    return _drawn_errors(_held_draws(result), result)


def lines_of(result: xr.Dataset) -> dict[str, xr.Variable]:
    """The error on each line of its budget, but for the statistical ones."""
    return _joined_lines(drawn_errors(result), held_shifts(result))


def _joined_lines(drawn: dict[str, xr.Variable], shifts: Shifts) -> dict[str, xr.Variable]:
    errors = dict(drawn)
    for line, error in shifts.lines.items():
        errors[line] = in_quadrature([errors[line], error]) if line in errors else error
    return errors


def _held_draws(result: xr.Dataset) -> dict[str, Draws] | None:
    """Up to a factor at each point."""
    if VALUES not in result or SOURCE not in result:
        return None
    values, source = (result.variables[name].fillna(0) for name in (VALUES, SOURCE))
    return unstacked(Draws(values, source), result[TERM].values)


def _drawn_errors(shapes: Mapping[str, Draws] | None, result: xr.Dataset) -> dict[str, Any]:
    """What the shifts leave of `syst`, shared among the lines as their draws say."""
    total: Any = result.variables["syst"]
    if shifts := held_shifts(result):
        share = in_quadrature(shifts.lines.values()) / total.where(total > 0, np.inf)
        left = np.sqrt(np.maximum(1 - share**2, 0))
        total = total * left * (left > _ROUNDING)
    if not shapes or len(shapes) == 1:
        return {RECONSTRUCTION: total}
    sizes = {line: draws.syst for line, draws in shapes.items()}
    whole = in_quadrature(sizes.values())
    return {
        line: total * (size / whole.where(whole > 0)).fillna(float(line == RECONSTRUCTION))
        for line, size in sizes.items()
    }


def _with_true_size(shapes: Mapping[str, Draws] | Draws, result: xr.Dataset) -> dict[str, Draws]:
    by_line = {RECONSTRUCTION: shapes} if isinstance(shapes, Draws) else shapes
    errors, alone = _drawn_errors(by_line, result), stand_in(result)
    return {line: by_line[line].scaled_to(error, alone) for line, error in errors.items()}


def with_systematics(result: xr.Dataset, systematics: Systematics) -> xr.Dataset:
    """The draws are held in units of `syst`, which single precision can do."""
    result = result.drop_vars(HELD_IN, errors="ignore")
    syst = result.variables["syst"].transpose(*result["value"].dims)
    draws, labels = systematics.stacked_draws(syst.sizes)
    relative = (draws.values / syst.where(syst > 0, 1)).astype("float32")
    # The terms have labels so that xr.concat can pad them.
    result = result.assign({VALUES: relative, SOURCE: draws.source, TERM: labels})
    return holding(result, systematics.shifts)


def holding(result: xr.Dataset, shifts: Shifts) -> xr.Dataset:
    if not shifts:
        return result
    in_order = replace(shifts, changes=dict(sorted(shifts.changes.items())))
    stacked = in_order.stacked(result["value"].sizes).transpose(..., NAME, NODE)
    return result.assign({SHIFTS: stacked, NAME: np.array(list(in_order.changes), object)})


def with_errors_from(result: xr.Dataset, shifts: Shifts) -> xr.Dataset:
    """For an analysis, whose `syst` so far is that of the reconstruction alone."""
    if not shifts:
        return result
    syst = in_quadrature([result.variables["syst"], *shifts.lines.values()])
    error = in_quadrature([result.variables["stat"], syst])
    return holding(result.assign(syst=syst, error=error), shifts)


def without_shifts(result: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_errors_from`."""
    if SHIFTS not in result:
        return result
    syst = in_quadrature(drawn_errors(result).values())
    error = in_quadrature([result.variables["stat"], syst])
    return result.drop_vars([SHIFTS, NAME]).assign(syst=syst, error=error)
