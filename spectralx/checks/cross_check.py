"""`cross_check`: runs every check, and decides which have failed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from spectralx.analyses.joint.smear import JOINT
from spectralx.analyses.plan import Report
from spectralx.checks import samples, variants
from spectralx.checks.subject import Outcome, Subject
from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.streaming import progress
from spectralx.interfaces.dimensions import sample_dim
from spectralx.results.record import KINDS, Patchwork
from spectralx.results.result import Result, described
from spectralx.results.variables import TEXTS
from spectralx.solver.sharing import sharing_kernels

# benchmarks/cross_checks.py measures the false alarms that these three give.
_FALSE_ALARM = 0.005  # of one check over all points, if the pulls were Student's
_INDEPENDENT_POINTS = 10  # at most, of one correlator
_LEAST_SHIFT = 1.0  # of the result's error; a smaller one does no harm, however significant


class Check(NamedTuple):
    """One cross-check, and what to do if it fails."""

    run: Callable[[Subject], Outcome]
    remedy: str


_DEFAULT_RULE = 'The choice of λ matters. Use lam="auto"; if you have, raise eps.'
CHECKS = {
    "profile": Check(
        variants.profile,
        'The prior matters. Use profile="learned" and the earliest sound slices, or raise eps.',
    ),
    "error_size": Check(
        variants.error_size, 'A flat profile underrates the error here. Use profile="learned".'
    ),
    "alpha": Check(
        variants.alpha, "High energies matter. Use the earliest sound slices, or raise eps."
    ),
    "E_th": Check(variants.E_th, "The spectrum may begin below `threshold`. Lower that."),
    "E_max": Check(variants.E_max, "The spectrum may reach beyond `E_max`. Leave that out."),
    "t_first": Check(
        variants.t_first,
        "The first slices disagree with the rest. Use the default `profile`, `lam` and `E_max`. "
        "Start `t_range` later only if they have a contact term.",
    ),
    "t_last": Check(
        variants.t_last,
        "The last slices disagree with the rest. Check `period` and `threshold`, or end `t_range` "
        "earlier.",
    ),
    "lam": Check(variants.lam, _DEFAULT_RULE),
    "truncation": Check(variants.truncation, _DEFAULT_RULE),
    "known": Check(variants.known, "The data contradict `known`. Mend it, or leave it out."),
    "bin_size": Check(
        samples.bin_size, 'The error grows with the bins. Bin first, with jackknife("auto").'
    ),
    "halves": Check(
        samples.halves,
        'The ensemble drifts. Drop what is not thermalised, and bin with jackknife("auto").',
    ),
    "bounds": Check(
        variants.bounds,
        "No spectrum of one sign gives this result. If yours has one sign, quote `bounds`, or use "
        "the default `profile` and `lam`.",
    ),
    "standard": Check(
        variants.standard,
        "The plain sum disagrees. Check `threshold`, and use the default `lam` and `E_max`.",
    ),
}
JOINT_CHECKS = {
    **{
        x: CHECKS[x]
        for x in ("profile", "E_th", "t_first", "t_last", "known", "bin_size", "halves")
    },
    "coarsest": Check(
        variants.coarsest,
        "The coarsest spacing does not follow the others. Check its `a` and its renormalisation; "
        "if those are right, leave it out.",
    ),
    "continuum_limit": Check(
        variants.stepwise,
        "The two ways to a = 0 disagree. Look at plot_continuum, and add their difference to the "
        "error.",
    ),
}
_OF_WHITE_PRIOR = ("profile", "error_size", "alpha", "E_th", "lam", "truncation")
#: Those that a result with `Delta` gets in their place.
SMOOTH_CHECKS = {
    "Delta": Check(variants.Delta, "ρ has a finer structure than `Delta` allows. Lower that."),
    "shape": Check(
        variants.shape,
        "The result rests on the shape, and the data alone give another. Look at plot_shape, and "
        "quote the result without it.",
    ),
}
_REMEDIES = {name: x.remedy for name, x in (JOINT_CHECKS | CHECKS | SMOOTH_CHECKS).items()}


def cross_check(result: Result, report: Report) -> xr.Dataset:
    """Run every check on each call behind a result. `report` gets the failures."""
    _require_checkable(result)
    points = result.dataset["flags"].drop_vars(TEXTS, errors="ignore").compute()
    table = JOINT_CHECKS if result.kind == JOINT else CHECKS
    is_smooth = ["Delta" in x.recipe for x in result.records.records]
    if all(is_smooth):
        table = {name: x for name, x in table.items() if name not in _OF_WHITE_PRIOR}
    table = table | SMOOTH_CHECKS if any(is_smooth) else table
    outcomes = result.by_piece(partial(_outcomes, table), each_call=True)
    pull, shift = (
        outcomes[name].transpose("check", *points.dims).values for name in ("pull", "shift")
    )
    changes = outcomes["change"].transpose("check", ...).values.reshape(len(table), -1)
    limit = _largest_sound_pull(result)
    beyond = (np.abs(pull) > limit) & (np.abs(shift) > _LEAST_SHIFT)
    checks = xr.Dataset(
        {
            "pull": (("check", *points.dims), pull),
            "difference": (("check", *points.dims), shift),
            "failed": ("check", beyond.reshape(len(table), -1).any(axis=1)),
            "applies": ("check", np.isfinite(pull).reshape(len(table), -1).any(axis=1)),
            "change": ("check", [" / ".join(dict.fromkeys(x)) for x in changes]),
            "pull_limit": limit,
            "flags": points,
        },
        {"check": list(table)},
    )
    if report and (messages := failures(checks)):
        report(" ".join(messages))
    checked = Patchwork.pointwise(partial(replace, kind="cross_check"), result.records)
    return described(checks, checked, result.notes)


def _outcomes(table: dict[str, Check], piece: Result) -> xr.Dataset:
    missing, outcomes = xr.Variable((), np.nan), []
    with sharing_kernels(), one_blas_thread(), progress(len(table), "check") as advance:
        subject = Subject(piece)
        for check in table.values():
            try:
                outcomes.append(check.run(subject))
            except InputError as error:
                outcomes.append(Outcome(f"does not apply: {error}", missing, missing))
            advance()
    sizes = piece.points.sizes
    numbers = {
        name: (("check", *sizes), [getattr(x, name).set_dims(sizes).values for x in outcomes])
        for name in ("pull", "shift")
    }
    return xr.Dataset(numbers).assign(change=("check", [x.change for x in outcomes]))


def failures(checks: xr.Dataset) -> list[str]:
    """Describe each failed check in plain words, with its remedy."""
    failed = (checks.sel(check=name) for name in checks["check"].values[checks["failed"].values])
    return [
        f"The cross-check {check['check'].item()!r} ({check['change'].item()}) fails by "
        f"{abs(check['pull']).max().item():.1f}σ. {_REMEDIES[check['check'].item()]}"
        for check in failed
    ]


def _require_checkable(result: Result) -> None:
    kinds = [x.kind for x in result.records.records]
    if foreign := [kind for kind in kinds if not KINDS[kind].reconstructed]:
        raise InputError(
            f"A result of `{foreign[0]}` cannot be cross-checked. Check the results of `smear`, "
            "`density` or `integral` that it was made from."
        )
    if "check" in result.points.coords or "check" in result.points.dims:
        raise InputError("The name 'check' is needed for the cross-checks. Rename your own.")
    if len({kind == JOINT for kind in kinds}) > 1:
        raise InputError("Results of sx.ensembles were joined to others. Check them apart.")
    result.require("samples", *(() if result.kind == JOINT else ("correlator", "g")))
    if result.dataset.sizes[sample_dim(result.dataset)] < 2:
        raise InputError("Cross-checks need errors, and this correlator has no noise.")


def _largest_sound_pull(result: Result) -> float:
    """Return Bonferroni's limit. The points of one correlator share few modes, and count as few."""
    points, samples = result.points, result.dataset.sizes[sample_dim(result.dataset)]
    grid = math.prod([points.sizes.get(dim, 1) for dim in (*result.quantity.grid_dims, "part")])
    tests = min(grid, _INDEPENDENT_POINTS) * points.size / grid
    return float(-stdtrit(samples - 1, _FALSE_ALARM / tests / 2))
