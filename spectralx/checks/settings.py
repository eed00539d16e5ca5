"""The checks that analyse the correlator again, with one setting changed."""

from contextlib import suppress

import numpy as np
import xarray as xr

from spectralx.checks.subject import NotApplicable, Outcome, Subject, ratio
from spectralx.errors import InputError
from spectralx.interfaces.units import to_lattice
from spectralx.results.points import as_reconstructed
from spectralx.results.tables import span

_LOWER_E_TH = 0.8  # times the result's
_BEYOND_ANY_STATE = 10.0  # an energy in lattice units
_FEWEST_SLICES = 4


def profile(subject: Subject) -> Outcome:
    if subject.record.recipe.get("profile") == "learned":
        return subject.varied("a flat profile", profile="flat")
    return subject.numbers.against(subject.learned, "a learned profile")


def error_size(subject: Subject) -> Outcome:
    """A flat profile is no knowledge, so it must not give far smaller errors than a learned one.

    Both may have the same bias, which no difference shows. The pull is the excess of the learned
    error, in the result's errors.
    """
    if (
        subject.record.recipe.get("profile") not in (None, "flat")
        or subject.record.recipe.get("lam") == "fixed"
    ):
        raise NotApplicable("it is for a flat profile, with a rule for λ")
    excess = ratio(
        (subject.learned.error - subject.numbers.error).clip(min=0), subject.numbers.error
    )
    return Outcome("the error under a learned profile", excess, excess)


def alpha(subject: Subject) -> Outcome:
    return subject.varied("alpha lower by 1", alpha=subject.options.alpha - 1)


def E_th(subject: Subject) -> Outcome:
    lower = _LOWER_E_TH * subject.options.E_th
    result = as_reconstructed(subject.result, subject.options.ordering)
    if not lower.any():
        raise NotApplicable("E_th is zero")
    if "eps" in result.coords and (result["eps"] == 0).any():  # then E must stay below it
        lower = np.maximum(lower, (subject.options.E_th + result["E"].values.max()) / 2)
    return subject.varied(f"E_th lowered to {span(lower)}", E_th=lower)


def E_max(subject: Subject) -> Outcome:
    start = subject.options.E_th
    if np.isfinite(subject.options.E_max).any():
        with suppress(InputError):  # A[g] may diverge without one
            return subject.varied("no E_max", E_max=None)
        start = subject.options.E_max
    far = start + _BEYOND_ANY_STATE / xr.DataArray(to_lattice(subject.result))
    return subject.varied(f"E_max = {span(far)}", E_max=far)


def t_first(subject: Subject) -> Outcome:
    t = _slices(subject)
    # The first slice sets the reach in ω, as 1/t. So a late one must move further to matter.
    first = t[min(max(1, t[0] - 1), len(t) // 3)]
    return subject.varied(f"from t = {first} on", t_range=(first, t[-1]))


def t_last(subject: Subject) -> Outcome:
    t = _slices(subject)
    last = t[2 * len(t) // 3 - 1]
    return subject.varied(f"up to t = {last}", t_range=(t[0], last))


def lam(subject: Subject) -> Outcome:
    other = "stability" if subject.record.recipe.get("lam") == "auto" else "auto"
    return subject.varied(f'lam="{other}"', lam=other)


def truncation(subject: Subject) -> Outcome:
    if subject.record.recipe.get("lam") == "truncation":
        raise NotApplicable("the result is truncated already")
    return subject.varied('lam="truncation"', lam="truncation")


def known(subject: Subject) -> Outcome:
    if subject.options.known is None:
        raise NotApplicable("no part of the spectrum is taken as known")
    return subject.varied("without the known part", known=None)


def _slices(subject: Subject) -> list[int]:
    t = as_reconstructed(subject.result, subject.options.ordering)["t"].values.tolist()
    if len(t) < _FEWEST_SLICES:
        raise NotApplicable(f"there are only {len(t)} time slices")
    return t
