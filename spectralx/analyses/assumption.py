"""`Delta`, `shape` and `box`: what a user states of ρ, matched to each case."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.known import objects_along, spectra_for
from spectralx.correlators.model import is_exact, other_dims
from spectralx.errors import InputError
from spectralx.estimate.shifts import Shifts, Unknown
from spectralx.interfaces.arguments import along, energies
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.kernels.parameters import coordinate, named_by
from spectralx.interfaces.notation import brief
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import in_units_of
from spectralx.results.held import by_case, kernel_energy
from spectralx.results.variables import ASSUMPTION
from spectralx.solver.smooth.assumption import MOST_RESOLVED, Assumption, Outline
from spectralx.spectra import spectrum as spectra
from spectralx.spectra.spectrum import Spectrum

UNKNOWN = "unknown of the shape"  # a dimension of the job alone
_SMALLEST_DELTA = 1e-4  # in 1/a. A narrower peak is a pole to any data
# Of a peak's distance from its onset, in the rivals. Precise data see about half of that.
_DISPLACEMENTS = (0.75, 1.33)
_NO_LIMIT = 1e6  # stands for an infinite Δ
_OMEGA = np.geomspace(0.01, 100, 200)  # at which a function Δ(ω) is tabulated


@dataclass(frozen=True)
class Smoothness:
    """Δ at some energies, in the user's units. Beyond them it stays as it is."""

    omega: tuple[float, ...]
    Delta: tuple[float, ...]


@dataclass(frozen=True)
class Statement:
    """What is stated of one case's ρ. An empty shape stands for none."""

    smoothness: Smoothness
    shape: Spectrum
    box: bool

    def for_solver(
        self,
        threshold: float,
        unit: float,
        cutoff: float,
        boxes: Sequence[float],
        unknowns: Sequence[Unknown],
        cases: int,
    ) -> Assumption:
        """Convert it to the solver's units, which are `unit` times the user's.

        Args:
            threshold: In the user's units.
            unit: The solver's units per user's unit.
            cutoff: 1/a, in the solver's units.
            boxes: Each ensemble's L in the inverse of the user's unit, or none without `box`.
            unknowns: Those of all cases' shapes.
            cases: How many there are.
        """
        Delta = unit * np.array([self.smoothness.omega, self.smoothness.Delta])
        if Delta[1].min() < _SMALLEST_DELTA * cutoff:
            raise InputError(
                f"`Delta` is {Delta[1].min() / unit:g}, which no data resolve. Leave it out, or "
                "give the narrow state as a `pole` in `shape`."
            )

        def of(shape: Spectrum) -> Assumption:
            in_boxes = [outlines(spectra.in_box(shape, L)) for L in boxes]
            if shape == Spectrum():  # it still needs as many variations as the other cases have
                return Assumption(threshold * unit, cutoff, Delta, dropped=outlines(shape))
            return Assumption(threshold * unit, cutoff, Delta, outlines(shape), in_boxes)

        def outlines(shape: Spectrum) -> list[Outline]:
            converted = spectra.stretched(shape, unit)
            variations = [(None, 0), *((x, sign) for x in unknowns for sign in (-1, 1))]
            return [spectra.outline(spectra.varied(converted, *x)) for x in variations]

        rivals = []
        for shape in (spectra.displaced(self.shape, factor) for factor in _DISPLACEMENTS):
            with suppress(InputError):  # its first level may have moved past a continuum
                rivals += [of(shape)] if shape != self.shape else []
        return replace(of(self.shape), displaced=rivals, tested_on=cases)

    def to_text(self) -> str:
        """Write it as JSON, which docs/archive.md describes."""
        shape = json.loads(spectra.to_text(self.shape))
        return json.dumps({**vars(self.smoothness), "shape": shape, "box": self.box})

    @classmethod
    def from_text(cls, text: str) -> "Statement":
        """Read what `to_text` has written."""
        try:
            entry = json.loads(text)
            smoothness = Smoothness(*(tuple(map(float, entry[x])) for x in ("omega", "Delta")))
            return cls(smoothness, spectra.from_text(json.dumps(entry["shape"])), entry["box"])
        except (ValueError, TypeError, KeyError):
            raise InputError(f"This result's `{ASSUMPTION}` is damaged. Restore it.") from None


@dataclass(frozen=True, eq=False)
class Statements:
    """The `Statement` of each case, along the dimensions where it varies."""

    of_cases: xr.Variable

    @classmethod
    def of(
        cls, options: Options, corr: xr.DataArray, E: xr.Variable, E_th: xr.Variable
    ) -> "Statements | None":
        """Match the options to a correlator's labels. There are none without `Delta`."""
        if options.Delta is None:
            return None
        if is_exact(corr):
            raise InputError(
                "`Delta` weighs a prior against the noise, and this correlator has none. Give it "
                "errors, as in sx.correlator(mean, covariance=...)."
            )
        if options.box and label_of(corr, "k", 0).values.any():
            raise InputError(
                "`box` knows the levels at rest only, and this correlator has k ≠ 0. Select k = 0, "
                "or leave `box` out."
            )
        given = Spectrum() if options.shape is None else options.shape
        shapes = spectra_for("shape", given, corr, E_th)
        if any(map(spectra.is_complex, shapes.values.flat)):
            raise InputError("`shape` must be real. The factor on it may have any phase.")
        smoothness = _smoothness_for(options.Delta, corr, abs(E), options.ordering == "first")
        return cls(_each(lambda x, y: Statement(x, y, bool(options.box)), smoothness, shapes))

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """The unknowns behind the errors of all shapes."""
        return sorted({x for y in self.of_cases.values.flat for x in spectra.unknowns_of(y.shape)})

    @property
    def labels(self) -> dict[str, xr.Variable]:
        """The coordinate in which a result holds them."""
        return {ASSUMPTION: _each(Statement.to_text, self.of_cases)}

    @property
    def recipe(self) -> dict[str, Any]:
        """What a result's record says of them, for people."""
        statements = list(self.of_cases.values.flat)
        Deltas = [Delta for x in statements for Delta in x.smoothness.Delta]
        shapes = dict.fromkeys(spectra.in_words(x.shape) for x in statements)
        return {
            "Delta": sorted({min(Deltas), max(Deltas)}),
            "shape": None if list(shapes) == [""] else brief([x or "none" for x in shapes]),
            "box": statements[0].box or None,
        }


def resolution_warning(
    statements: Statements | None, grid: Grid, ordering: str, threshold: xr.Variable
) -> str | None:
    """Word a warning if Δ and ε are both under half of the least Δ that the prior has at some E."""
    if not statements:
        return None
    E = kernel_energy(grid.E, ordering)
    Delta = _each(lambda x, E: np.interp(E, *astuple(x.smoothness)), statements.of_cases, E)
    least = (E - threshold) / MOST_RESOLVED
    if not ((2 * Delta < least) & (2 * grid.eps < least)).any():
        return None
    return (
        f"`Delta` counts as at least 1/{MOST_RESOLVED} of the distance to threshold, so the error "
        "does not cover a peak as narrow as you allow for. Give that peak as the `shape`."
    )


def shape_shifts(statements: Statements | None, solved: Mapping[Any, xr.Variable]) -> Shifts:
    """Name the changes that the solver has found under the shapes' unknowns."""
    unknowns = enumerate(statements.unknowns if statements else ())
    return Shifts.linear({x: solved["by_unknown"][{UNKNOWN: i}] for i, x in unknowns})


def options_stated_in(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the options that give the statements which a result holds."""
    texts = by_case(dataset, ASSUMPTION)
    statements = _each(Statement.from_text, texts.variable)
    return {
        "Delta": texts.copy(data=_each(lambda x: x.smoothness, statements).values),
        "shape": texts.copy(data=_each(lambda x: x.shape, statements).values),
        "box": statements.values.flat[0].box,
    }


def scaled_Delta(Delta: xr.DataArray, factor: float, at_most: float = np.inf) -> xr.DataArray:
    """Multiply the `Delta` of `options_stated_in` by a factor."""

    def scaled(x: Smoothness) -> Smoothness:
        return Smoothness(x.omega, tuple(min(factor * y, at_most) for y in x.Delta))

    return Delta.copy(data=_each(scaled, Delta.variable).values)


def require_box(L: float, where: str = "") -> float:
    """Return a box's extent, or refuse a correlator that has none."""
    if not np.isfinite(L):
        raise InputError(f"`box` needs the correlator's `L`{where}, its spatial extent in sites.")
    return L


def _smoothness_for(given: Any, corr: xr.DataArray, E: xr.Variable, first: bool) -> xr.Variable:
    """Match Δ to the cases. Along E it has its own labels, or else those of the grid."""
    dims = other_dims(corr)
    if isinstance(given, xr.DataArray) and isinstance(given.values.flat[0], Smoothness):
        return objects_along("Delta", given, corr)
    if callable(given):
        given = _tabulated(given, corr)
    omega = np.zeros(1)
    if isinstance(given, xr.DataArray) and "E" in given.dims:
        if "E" not in given.coords and E.dims != ("E",):
            raise InputError("This grid has no dimension `E`. Give `Delta` its own labels along E.")
        omega = energies("E", given["E"], corr) if "E" in given.coords else E.values
        omega, given = np.abs(omega) if first else omega, given.drop_vars("E", errors="ignore")
    onto = corr.expand_dims(E=omega.size)
    Delta = in_units_of(corr, along("Delta", given, onto, ("E", *dims), infinite=True), "`Delta`")
    if not (Delta > 0).all():
        raise InputError(f"`Delta` is a width, so it must be positive, not {Delta.values.min():g}.")
    Delta = Delta.set_dims({**Delta.sizes, "E": omega.size}).transpose(..., "E")
    order, tables = np.argsort(omega), np.empty(Delta.shape[:-1], object)
    for index in np.ndindex(tables.shape):
        row = np.minimum(Delta.values[index][order], _NO_LIMIT)
        tables[index] = Smoothness(tuple(omega[order].tolist()), tuple(row.tolist()))
    return xr.Variable(Delta.dims[:-1], tables)


def _tabulated(function: Callable[..., Any], corr: xr.DataArray) -> xr.DataArray:
    """Evaluate Δ on the coordinates that its parameters name. Any other parameter is ω."""
    names = named_by(function, 0)
    of_omega = [name for name in names if name not in corr.coords]
    if len(of_omega) > 1 or not names:
        raise InputError("A function `Delta` takes ω, or coordinates such as k, or both, by name.")
    omega = xr.DataArray(_OMEGA, {"E": _OMEGA}, "E")
    arguments = [
        omega if x in of_omega else xr.DataArray(coordinate(corr, x, "Delta")) for x in names
    ]

    def at_one_position(*values: Any) -> Any:
        return function(**dict(zip(names, values, strict=True)))

    return xr.apply_ufunc(np.vectorize(at_one_position, [float]), *arguments, keep_attrs=False)


def _each(function: Any, *objects: xr.Variable) -> xr.Variable:
    """Apply a function to the objects at each position."""
    sizes = {dim: size for x in objects for dim, size in x.sizes.items()}
    columns = (x.set_dims(sizes).values for x in objects)
    return xr.Variable(tuple(sizes), np.vectorize(function, [object])(*columns))
