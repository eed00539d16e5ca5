"""What a final number was made from, with the doubts and the cross-checks of each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from spectralx.checks.cross_check import cross_check, failures
from spectralx.errors import InputError
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.report.doubts import Doubt, doubts_of
from spectralx.report.excerpt import computed_once, reconstruction, thinned
from spectralx.results import tables
from spectralx.results.dataset import whole
from spectralx.results.ingredients import as_ingredient, in_words, ingredients_of, inputs_of
from spectralx.results.ledger import record_of
from spectralx.results.record import Record

Given = Mapping[str, xr.Dataset] | Sequence[xr.Dataset]


class Checked(NamedTuple):
    """A result, as far as a page checks it."""

    points: xr.Dataset
    smeared: xr.Dataset | None = None
    checks: xr.Dataset | None = None
    why_not: str | None = None

    @classmethod
    def of(cls, result: xr.Dataset, kernel: KernelLike | None) -> "Checked":
        if "pull" in result:
            return cls(result, checks=result)
        points, smeared = thinned(result, energies=40, widths=8, cases=16), None
        try:
            smeared = reconstruction(points, kernel)
            return cls(points, smeared, cross_check(smeared, kernel, report=None))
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
    """Each ingredient and input, with its flags."""
    rows = [
        (
            x.words,
            "lazy when it was used; see the doubts above"
            if x.flags is None
            else tables.flag_names(x.flags) or "none",
        )
        for x in ingredients_of(record)
    ]
    rows += [(f"Input {tables.printable(x)}", "") for x in inputs_of(record)]
    return pd.DataFrame(rows, columns=["made from", "doubts"]) if rows else None


def shown(record: Record, given: Given, kernel: KernelLike | None) -> list[Shown]:
    given = [given] if isinstance(given, xr.Dataset) else given
    named = given.items() if isinstance(given, Mapping) else [("", x) for x in given]
    recorded, each = list(ingredients_of(record)), []
    for name, result in named:
        if not isinstance(result, xr.Dataset):
            raise InputError(
                f"`made_from` takes results, not a {type(result).__name__}. Use sx.load."
            )
        result = whole(result)
        its_ingredients = list(ingredients_of(record_of(result))) or [as_ingredient(result)]
        title = f"{tables.printable(name)}: " * bool(name) + in_words(result)
        is_recorded = all(any(map(x.overlaps, recorded)) for x in its_ingredients)
        its_kernel = kernel if record_of(result).quantity.kernel == record.quantity.kernel else None
        points, flags = computed_once(result)
        each.append(Shown(title, is_recorded, doubts_of(flags), Checked.of(points, its_kernel)))
    return each
