"""What a final number was made from, with the doubts and the cross-checks of each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from spectralx.checks.cross_check import cross_check, failures
from spectralx.errors import InputError
from spectralx.interfaces.notation import flag_names, printable
from spectralx.report.doubts import Doubt, doubts_of
from spectralx.report.excerpt import computed_once, reconstruction, thinned
from spectralx.results import tables
from spectralx.results.ingredients import as_ingredient, in_words, ingredients_of, inputs_of
from spectralx.results.record import Record
from spectralx.results.result import Result

Given = Mapping[str, xr.Dataset] | Sequence[xr.Dataset]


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

    def failures(self, where: str = "") -> list[Doubt]:
        words = [] if self.checks is None else failures(self.checks)
        return [Doubt(f"a failed cross-check{where}", x, True) for x in words]


class Shown(NamedTuple):
    """One of the results that the user has given along with the final one."""

    title: str
    is_recorded: bool  # whether the final one says that it was made from it
    doubts: list[Doubt]
    checked: Checked

    @property
    def table(self) -> pd.DataFrame | None:
        return None if self.checked.checks is None else tables.by_check(self.checked.checks)


def listed(record: Record) -> pd.DataFrame | None:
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


def shown(final: Result, given: Given) -> list[Shown]:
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
