"""What the limit ε → 0 of a function's result needs to know of its arguments."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.draws import RECONSTRUCTION, fingerprint, number_for, rms
from spectralx.estimate.function import Argument, Function
from spectralx.estimate.waves import waves
from spectralx.interfaces.dimensions import label_of
from spectralx.results.result import Result
from spectralx.results.terms import KnownPart, Terms, Thresholds
from spectralx.solver.white_noise import shuffles

_SMALL = 1e-4  # of each ρ, so that the response is linear
_SHUFFLES = 1009  # among which each source takes one; a prime, to spread them
#: An argument, and its result if that has the coordinate `eps`.
WithResults = list[tuple[Argument, Result | None]]


def terms_of(f: Function, given: Sequence[Any]) -> Terms:
    """Return the `Terms` of a function's result."""
    thresholds = _thresholds(f, [x for x in given if isinstance(x, Result)])
    arguments: WithResults = [
        (argument, x if isinstance(x, Result) and "eps" in x.points.coords else None)
        for argument, x in zip(f.arguments, given, strict=True)
    ]
    if "eps" not in f.value.coords:
        return Terms(thresholds)
    terms = Terms(thresholds, _energies(f, arguments))
    arguments = [(x, result if result and result.has_widths else None) for x, result in arguments]
    if "eps" not in f.value.dims or not any(result for _, result in arguments):
        return terms
    known, size = _known_part(f, arguments), _size(f, arguments)
    return replace(terms, widths=_true_widths(f, arguments), known=known, size=size)


def _thresholds(f: Function, results: Sequence[Result]) -> Thresholds:
    """Take the lowest among the terms that depend on ε, and along dimensions that changed."""

    def has_changed(result: Result, dim: Hashable) -> bool:
        return dim not in f.value.dims or not f.value[dim].variable.equals(
            result.points[dim].variable
        )

    smeared = [(x, x.thresholds.of_smeared_terms) for x in results if x.has_widths]
    counted = smeared or [(x, x.thresholds._replace(smeared=None)) for x in results]
    return Thresholds.lowest(x.lowest_along(partial(has_changed, result)) for result, x in counted)


def _energies(f: Function, arguments: WithResults) -> list[tuple[xr.Variable, xr.Variable]]:
    """Return ranges of E on which the outputs rest."""
    ranges = [ends for _, result in arguments if result for ends in result.terms.energies]
    if "E" not in f.value.coords or not ranges:
        return [(lowest.min(), highest.max()) for lowest, highest in ranges]
    label = label_of(f.value, "E")
    at_label = all(end.broadcast_equals(label) for ends in ranges for end in ends)
    if at_label and all(map(f.probes.keeps_apart, label.dims)):
        return []
    return [(_used_energy(f, arguments, 0, np.fmin), _used_energy(f, arguments, 1, np.fmax))]


def _used_energy(f: Function, arguments: WithResults, end: int, extreme: np.ufunc) -> xr.Variable:
    """Return at each output the `extreme` of one `end` of the ranges that it depends on."""
    by_point = [
        x.plain(result.terms.energies[0][end] if result else xr.Variable((), np.nan))
        for x, result in arguments
    ]
    distinct = np.unique(np.concatenate([x.ravel() for x in by_point]))
    used = f.probes.uses_each([np.searchsorted(distinct, x) for x in by_point], distinct.size)
    energy = np.full(f.value.shape, np.nan)
    for E, where in zip(distinct, used, strict=True):
        extreme(energy, E, out=energy, where=where)
    return xr.Variable(f.value.dims, energy)


def _true_widths(f: Function, arguments: WithResults) -> xr.Variable | None:
    """Return the true ε behind the output's labels, if the user has relabelled an argument's."""
    for result in (x for _, x in arguments if x and x.terms.widths is not None):
        widths: Any = result.terms.widths
        widest = widths.max([dim for dim in widths.dims if dim != "eps"])
        true = dict(zip(result.label("eps").values, widest.set_dims("eps").values, strict=False))
        return xr.Variable("eps", [true.get(label, label) for label in f.value["eps"].values])
    return None


def _size(f: Function, arguments: WithResults) -> xr.Variable:
    """Return the response to a structure in each ρ that is as large as that ρ and as wide as ε."""

    def structure(argument: Argument, result: Result) -> np.ndarray:
        E, eps = result.terms.energies[0][1], result.label("eps")
        shape = waves(*map(argument.plain, (E, eps, result.label("part", "") == "imag")))
        # Each correlator has its own ρ, and each kernel its own bias.
        of_rho = argument.draws[RECONSTRUCTION].source[..., 0]
        source = fingerprint(of_rho, number_for(result.quantity.kernel))
        draws = np.take_along_axis(shape, shuffles(_SHUFFLES)[source.astype(int) % _SHUFFLES], -1)
        size = argument.plain(result.terms.size_behind(result.estimate))
        return np.moveaxis(_SMALL * size[..., None] * draws, -1, 0)

    change = f.change([structure(x, result) if result else 0 for x, result in arguments])
    response = rms(np.moveaxis(np.nan_to_num(change, posinf=0, neginf=0), 0, -1))
    return xr.Variable(f.value.dims, response / _SMALL)


def _known_part(f: Function, arguments: WithResults) -> KnownPart | None:
    """Set apart what makes f differ from f with the arguments' known parts at ε = 0 already."""
    changes: list[Any] = []
    for argument, result in arguments:
        known = result.terms.known if result else None
        rows = (known.at_zero - known.at_eps, -known.at_eps) if known else ()
        changes.append(np.array(list(map(argument.plain, rows))) if rows else 0)
    if not any(map(np.ndim, changes)):
        return None
    with_limit, without = (xr.Variable(f.value.dims, change) for change in f.change(changes))
    # Any constant may be set apart, and this one leaves the rest its own size.
    constant = (with_limit - without).isel(eps=int(f.value["eps"].argmin("eps")))
    constant = constant.where(np.isfinite(constant), 0)
    return KnownPart(-with_limit + constant, constant)
