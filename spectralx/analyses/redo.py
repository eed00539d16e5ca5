"""`redo`: the analysis behind a result, with some options changed."""

from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.analysis import Analysis, NotRepeatable
from spectralx.analyses.matching import LOWER_END
from spectralx.analyses.plan import Report
from spectralx.analyses.weight_tables import Tabulated
from spectralx.errors import InputError, warn
from spectralx.interfaces.arguments import window
from spectralx.interfaces.dimensions import label_of
from spectralx.interfaces.kernels.goals import Weighting
from spectralx.interfaces.options import OPTIONS, Options
from spectralx.results.result import Result

_GRID = ("E", "eps")


def redo(result: Result, changes: dict[str, Any], report: Report) -> xr.Dataset:
    """Run each call behind a result again, with these changes."""
    if "weight" in changes:
        changes = changes | {"weight": Weighting.of(changes["weight"])}
    if unknown := changes.keys() - {*OPTIONS, *_GRID, "weight", "t_max"}:
        Options.of(**dict.fromkeys(unknown))  # which refuses, and lists the options
    several_calls = result.ledger.looked_up(lambda entry: xr.Variable((), entry.first))
    if joined_along := changes.keys() & {*several_calls.dims} if result.ledger.entries else ():
        raise NotRepeatable(
            f"This result was joined along `{min(joined_along)}`, so that cannot change. Redo one "
            "of its parts."
        )
    return result.by_piece(partial(_of_one_call, changes, report), each_call=True)


def _of_one_call(changes: dict[str, Any], report: Report, result: Result) -> xr.Dataset:
    if result.quantity.extrapolated:
        raise NotRepeatable(
            "A limit ε → 0 does not hold all that it was told. Redo the smeared result, or smear "
            "this one's .hlt.correlator, and extrapolate that."
        )
    _require_applicable(result, changes)
    goal = {name: changes[name] for name in ("kernel", "weight") if name in changes}
    analysis = Analysis.of(result, **goal)
    changes = _defaults_of(result, analysis.options) | changes
    if (t_max := changes.pop("t_max", None)) is not None:
        changes["t_range"] = (0, t_max)
    if isinstance(ranges := changes.get("t_range"), Mapping) and analysis.is_joint:
        analysis.data.require_names(ranges)
        changes["t_range"] = analysis.options.t_range | {str(k): x for k, x in ranges.items()}
    _require_held_slices(analysis, changes)
    _require_held_code(analysis := analysis.changed(**changes), changes)
    return analysis.run(report).dataset.assign_attrs(result.notes)


def _require_applicable(result: Result, changes: dict[str, Any]) -> None:
    """Refuse a change that this kind of result would ignore, or that needs other data."""
    if result.kind == "standard":
        applicable = {"E", "threshold", "t_max"}
    elif result.kind == "bounds":
        applicable = {name for name, option in OPTIONS.items() if option.in_bounds} | {"chunks"}
    else:
        applicable = OPTIONS.keys() - {"ordering", "kernel"}
    if result.kind != "standard":
        applicable |= {"weight"} if result.quantity.integrand else {"kernel", *_GRID}
    if "weight" in changes and "weight" not in applicable:
        raise NotRepeatable(
            "Only a result of `integral` itself can take another weight. Call `integral` on the "
            "correlator."
        )
    if foreign := changes.keys() - applicable:
        raise NotRepeatable(
            f"A result of `{result.kind}` cannot be redone with another `{min(foreign)}`. Start "
            "from the correlator."
        )


def _defaults_of(result: Result, options: Options) -> dict[str, Any]:
    """Return the options that followed from others, so that they follow those again."""
    if (automatic := result.recipe.get("automatic")) is None:  # formats 1 to 4 do not say
        follows = {
            "E_th": options.E_th is not None
            and np.allclose(options.E_th, LOWER_END * options.threshold),
            "profile": options.profile
            == ("learned" if isinstance(options.lam, str) and options.lam == "auto" else "flat"),
        }
        automatic = " ".join(compress(follows, follows.values()))
    defaults = {name: getattr(Options, name) for name in automatic.split()}
    precision = result.recipe.get("precision", "auto")
    return defaults | {"precision": int(precision) if precision.isdigit() else "auto"}


def _require_held_slices(analysis: Analysis, changes: dict[str, Any]) -> None:
    """Refuse a `t_range` beyond the slices that were used, since the result holds no others."""
    if "t_range" not in changes:
        return
    asked = changes["t_range"]
    for name, corr in analysis.correlators.items():
        wanted, t = asked.get(name) if isinstance(asked, Mapping) else asked, corr["t"].values
        first, last = (1, np.inf) if wanted is None else window(wanted)
        end = label_of(corr, "period", np.inf).max() // 2
        if analysis.options.ordering == "first" and t[-1] > 0:
            t, first = t[t > 0], max(first, 1)  # it holds C(0), whatever its range
        starts_earlier = analysis.method != "standard" and first < t[0]
        if starts_earlier or min(last, end) > t[-1]:
            raise NotRepeatable(
                f"This result holds only the time slices {t[0]} to {t[-1]}"
                + f" of {name!r}" * bool(name)
                + ". Give a range within those, or start from the correlator."
            )


def _require_held_code(analysis: Analysis, changes: dict[str, Any]) -> None:
    """Refuse or warn where a table stands in for the user's function, and does not suffice."""
    if isinstance(analysis.weight, Tabulated):
        try:
            analysis.require_movable_weight()
            for corr in analysis.correlators.values():
                analysis.weight.require_covering(analysis.options, corr)
        except InputError as error:
            raise NotRepeatable(f"{error} Give it again, as in redo(weight=...).") from None
    if callable(analysis.options.profile) and "profile" not in changes:
        warn(
            "The result holds only a coarse table of its `profile`, so these numbers differ a "
            "little from those that the function gives. Give it again, as in redo(profile=...)."
        )
