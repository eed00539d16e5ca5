"""The part of a result that a page can hold and check; and the same for what it was made from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr

from spectralx.analyses.analysis import Analysis, NotRepeatable
from spectralx.checks.cross_check import cross_check, failures
from spectralx.errors import InputError
from spectralx.interfaces.notation import flag_names, printable
from spectralx.report.doubts import Doubt, doubts_of
from spectralx.results import tables
from spectralx.results.ingredients import as_ingredient, in_words, ingredients_of, inputs_of
from spectralx.results.record import KINDS, Record
from spectralx.results.result import Result

_WHOLE = ("part", "lam", "check")  # dimensions that are never thinned
_SMALL = 2**28  # bytes, of a lazy result that is computed whole
Given = Mapping[str, xr.Dataset] | Sequence[xr.Dataset]


def thinned(result: Result, energies: int, widths: int, cases: int) -> Result:
    """Select evenly spaced points. `cases` counts all the other dimensions together."""
    positions = {}
    most = dict.fromkeys(result.quantity.grid_dims, energies) | {"eps": widths}
    for dim, size in result.points.sizes.items():
        if dim not in _WHOLE:
            count = min(size, most.get(str(dim), cases))
            positions[dim] = np.linspace(0, size - 1, count).round().astype(int)
            cases //= 1 if dim in most else count
    return result.isel(positions)


def computed_once(result: Result) -> tuple[Result, np.ndarray]:
    """Compute all the points that a page may show, and the flags of every point."""
    shown = result
    if result.is_lazy and result.dataset.nbytes > _SMALL:
        shown = thinned(
            result, energies=100, widths=8, cases=16 if "E" in result.points.dims else 48
        )
    dataset, flags = dask.compute(shown.dataset, result.dataset["flags"])
    return Result(dataset, result.given_kernel), flags.values


def middle(result: Result, *free: str) -> Result:
    """Select one point, but for these dimensions."""
    sizes = {dim: n for dim, n in result.points.sizes.items() if dim not in (*_WHOLE, *free)}
    of_grid = result.quantity.grid_dims
    return result.isel({dim: size // 2 * (dim in of_grid) for dim, size in sizes.items()})


def reconstruction(result: Result) -> Result:
    """Return the result with its coefficients. A limit ε → 0 is smeared again for them."""
    records = result.records.records
    if all(KINDS[x.kind].reconstructed for x in records):
        return result
    if not all(x.kind == "extrapolation" and x.recipe and not x.last("ensembles") for x in records):
        raise NotRepeatable(
            "They apply to results of smear, density and integral, and their limits."
        )

    def smeared(limit: Result) -> xr.Dataset:
        return Analysis.of(limit).on_exact_lattices().run().dataset

    return Result(result.by_piece(smeared, each_call=True), result.given_kernel)


class Checked(NamedTuple):
    """A result, as far as a page checks it."""

    points: Result
    smeared: Result | None = None
    checks: xr.Dataset | None = None
    why_not: str | None = None

    @classmethod
    def of(cls, result: Result) -> "Checked":
        if "pull" in result.dataset:
            return cls(result, checks=result.dataset)
        points, smeared = thinned(result, energies=40, widths=8, cases=16), None
        try:
            smeared = reconstruction(points)
            return cls(points, smeared, cross_check(smeared, None))
        except InputError as error:
            return cls(points, smeared, why_not=str(error))

    @property
    def table(self) -> pd.DataFrame | None:
        return None if self.checks is None else tables.by_check(self.checks)

    def failures(self, where: str = "") -> list[Doubt]:
        words = [] if self.checks is None else failures(self.checks)
        return [Doubt(f"a failed cross-check{where}", x, True) for x in words]


class Shown(NamedTuple):
    """One of the results that the user has given along with the final one."""

    title: str
    is_recorded: bool  # whether the final one says that it was made from it
    doubts: list[Doubt]
    checked: Checked


def table_of_ingredients(record: Record) -> pd.DataFrame | None:
    """Make a table of each ingredient and input, with its flags."""
    rows = [
        (
            x.words,
            "lazy when it was used; see the doubts above"
            if x.flags is None
            else flag_names(x.flags) or "none",
        )
        for x in ingredients_of(record)
    ]
    rows += [(f"Input {printable(x)}", "") for x in inputs_of(record)]
    return pd.DataFrame(rows, columns=["made from", "doubts"]) if rows else None


def checked_ingredients(final: Result, given: Given) -> list[Shown]:
    """Check each result that the user has given along with the final one."""
    given = [given] if isinstance(given, xr.Dataset) else given
    named = given.items() if isinstance(given, Mapping) else [("", x) for x in given]
    recorded, sections = list(ingredients_of(final.record)), []
    for name, dataset in named:
        if not isinstance(dataset, xr.Dataset):
            raise InputError(
                f"`made_from` takes results, not a {type(dataset).__name__}. Use sx.load."
            )
        has_its_kernel = Result(dataset).quantity.kernel == final.quantity.kernel
        result = Result.open(dataset, kernel=final.given_kernel if has_its_kernel else None)
        ingredients = list(ingredients_of(result.record)) or [as_ingredient(result)]
        title = f"{printable(name)}: " * bool(name) + in_words(result)
        is_recorded = all(any(map(x.overlaps, recorded)) for x in ingredients)
        points, flags = computed_once(result)
        sections.append(Shown(title, is_recorded, doubts_of(flags), Checked.of(points)))
    return sections
