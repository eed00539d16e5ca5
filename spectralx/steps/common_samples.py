"""Puts results on the same samples, if they are on several ensembles."""

from collections.abc import Sequence
from itertools import combinations

import xarray as xr

from spectralx.correlators.lattice_errors import held_shifts, spacing_in
from spectralx.errors import warn
from spectralx.estimate import origin
from spectralx.estimate.segments import CommonSamples, correspond
from spectralx.results.independence import are_same_data, fluctuate_together
from spectralx.results.terms import CONSTANT


def on_common_samples(results: Sequence[xr.Dataset], also_within: bool = False) -> list[xr.Dataset]:
    """They keep no other variable that has samples, so take their systematics first.

    With `also_within`, that holds for the points of each too, which a join may have given several.
    """
    pairs = list(combinations(results, 2))
    _warn_of_partial_scale(results)
    if all(correspond(*pair) for pair in pairs) and not also_within:
        return list(results)
    common = CommonSamples.of([x["samples"] for x in results])
    for pair in pairs:
        _warn_if_one_ensemble(*pair)
    if len(common.segments) == 1:
        return list(results)
    return [_embedded(x, common) for x in results]


def _embedded(result: xr.Dataset, common: CommonSamples) -> xr.Dataset:
    moved = {
        name: common.embedded(result.variables[name], result["samples"])
        for name in ("samples", CONSTANT)
        if name in result
    }
    result = result.drop_dims(origin.sample_dim(result))
    outdated = [name for name in origin.OF_SAMPLES if name not in result["value"].dims]
    return result.drop_vars(outdated, errors="ignore").assign(moved).assign_coords(common.labels())


def _warn_of_partial_scale(results: Sequence[xr.Dataset]) -> None:
    with_error, without = set(), set()
    for result in (x for x in results if "a" in x.coords):
        moving = {f"{x[0]:.7g}" for x in map(spacing_in, held_shifts(result).changes) if x}
        with_error |= moving
        without |= {f"{a:.7g}" for a in result["a"].values.flat} - moving
    if both := with_error & without:
        warn(
            f"Only some of the results at a = {min(both)} fm have an `a_error`, so the error of "
            "the scale is incomplete. Give it to all correlators of that ensemble."
        )


def _warn_if_one_ensemble(first: xr.Dataset, other: xr.Dataset) -> None:
    labels = [x.coords.get("ensemble") for x in (first, other)]
    if any(x is None or x.ndim for x in labels) or labels[0] == labels[1]:
        return
    if are_same_data(first, other) or fluctuate_together(first, other):
        warn(
            f"The ensembles {first['ensemble'].item()!r} and {other['ensemble'].item()!r} "
            "fluctuate together, so they seem to be one, and `stat` is wrong. If so, give them one "
            "label, and join their correlators before you resample."
        )
