"""The warnings for results that meet in a sum or a function."""

from collections.abc import Sequence
from itertools import combinations

from spectralx.errors import warn
from spectralx.estimate.shifts import SCALE
from spectralx.results.independence import Fluctuations
from spectralx.results.result import Result


def warn_of_doubtful_meeting(results: Sequence[Result]) -> None:
    """Warn if one ensemble has two labels, or if only some of its results have its scale error."""
    with_error, without = set(), set()
    for result in (x for x in results if "a" in x.points.coords):
        moving = {f"{x.numbers[0]:.7g}" for x in result.estimate.shifts.on_lines(SCALE).unknowns}
        with_error |= moving
        without |= {f"{a:.7g}" for a in result.label("a").values.flat} - moving
    if both := with_error & without:
        warn(
            f"Only some of the results at a = {min(both)} fm have an `a_error`, so the error of "
            "the scale is incomplete. Give it to all correlators of that ensemble."
        )
    labels = [(x.label("ensemble", None).values, x) for x in results]
    named = [
        (label.item(), x) for label, x in labels if not label.ndim and label.item() is not None
    ]
    several = len({name for name, _ in named}) > 1
    ensembles = [(name, Fluctuations.of(x)) for name, x in named if several]
    for (name, x), (other_name, y) in combinations(ensembles, 2):
        if name != other_name and (x.are_same_data(y) or x.move_with(y)):
            warn(
                f"The ensembles {name!r} and {other_name!r} fluctuate together, so they seem to be "
                "one, and `stat` is wrong. If so, give them one label, and join their correlators "
                "before you resample."
            )
