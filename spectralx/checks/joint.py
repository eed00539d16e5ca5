"""The checks of a joint reconstruction at a = 0.

Its variants learn other profiles and have other modes, so their draws say little of what they
share. A pull is therefore a difference over the larger of the two errors.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.joint.recipe import JointRecipe
from spectralx.analyses.lattices import Ensemble
from spectralx.checks.subject import NotApplicable, Outcome, ratio
from spectralx.errors import SpectralWarning
from spectralx.estimate.segments import segments_of
from spectralx.interfaces.kernels.target import KernelLike
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.limit import limit_of

_FEWEST_SLICES = 6


class JointSubject:
    """It serves those checks of one ensemble too that only change an option."""

    def __init__(self, result: xr.Dataset, kernel: KernelLike | None) -> None:
        self.result = result.compute()
        self.recipe = JointRecipe.of(self.result, kernel)
        self.options = self.recipe.options

    def against(self, other: xr.Dataset, change: str) -> Outcome:
        difference = other.variables["value"] - self.result.variables["value"]
        error = self.result.variables["error"]
        larger: Any = np.maximum(error, other.variables["error"])
        return Outcome(change, ratio(difference, larger), ratio(difference, error))

    def varied(self, change: str, **options: Any) -> Outcome:
        return self.against(self.recipe.run(**options), change)


def profile(subject: JointSubject) -> Outcome:
    other = "learned" if subject.options.profile == "flat" else "flat"
    return subject.varied(f"a {other} profile", profile=other)


def t_first(subject: JointSubject) -> Outcome:
    ranges = {name: (t[1], t[-1]) for name, t in _slices(subject).items()}
    return subject.varied("without each ensemble's first slice", t_range=ranges)


def t_last(subject: JointSubject) -> Outcome:
    ranges = {name: (t[0], t[2 * t.size // 3 - 1]) for name, t in _slices(subject).items()}
    return subject.varied("the first two thirds of each ensemble's slices", t_range=ranges)


def _slices(subject: JointSubject) -> dict[str, np.ndarray]:
    slices = {x.name: x.corr["t"].values for x in subject.recipe.given.members}
    if (fewest := min(t.size for t in slices.values())) < _FEWEST_SLICES:
        raise NotApplicable(f"one ensemble has only {fewest} time slices")
    return slices


def coarsest(subject: JointSubject) -> Outcome:
    given = subject.recipe.given
    finer = [x for x in given.members if x.a < given.members[-1].a]
    if len({x.a for x in finer}) < 2:
        raise NotApplicable("there are only two spacings")
    recipe = replace(subject.recipe, given=replace(given, members=finer))
    return subject.against(recipe.run(), f"without a = {given.members[-1].a:g} fm")


def stepwise(subject: JointSubject) -> Outcome:
    given, alone = subject.recipe.given, subject.recipe.each_alone()
    each = [Ensemble(x.name, alone[x.name].assign_coords(a=x.a), x.a, x.L) for x in given.members]
    with warnings.catch_warnings(action="ignore", category=SpectralWarning):
        limit = limit_of(each, 0, Ansatz.of(DEFAULT_POWERS, None), given.shared, None)
    return subject.against(limit, "each ensemble alone, and then the fits of continuum_limit")


def on_each_ensemble(check: Callable[[Any], Outcome]) -> Callable[[JointSubject], Outcome]:
    """A check of the samples, with the largest pull that any ensemble's segment gives."""

    def run(subject: JointSubject) -> Outcome:
        outcomes, reason = [], "these samples are not in the order of a Markov chain"
        for segment, rows, _ in segments_of(subject.result["samples"]):
            try:
                if segment.is_chain:
                    outcomes.append(check(_OneSegment(subject.result, rows)))
            except NotApplicable as error:
                reason = str(error)
        if not outcomes:
            raise NotApplicable(reason)
        return replace(
            reduce(_worse, outcomes), change=f"{outcomes[0].change}, on each ensemble in turn"
        )

    return run


class _OneSegment:
    """The result, as if the other ensembles' statistical errors were systematic."""

    def __init__(self, result: xr.Dataset, rows: slice) -> None:
        its_rows = result.isel(jackknife=rows)
        deviations = its_rows.variables["samples"] - its_rows.variables["value"]
        stat = (deviations**2).sum("jackknife") ** 0.5
        syst = abs(result.variables["error"] ** 2 - stat**2) ** 0.5
        self.result = its_rows.assign(stat=stat, syst=syst)


def _worse(first: Outcome, other: Outcome) -> Outcome:
    keep = abs(first.pull) >= abs(other.pull)
    return Outcome(
        first.change, first.pull.where(keep, other.pull), first.shift.where(keep, other.shift)
    )
