"""A batch of points on their way to ε = 0: each one's fit, and the errors carried through it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.estimate.draws import SOURCE, VALUES, Cause, fingerprint, rms
from spectralx.estimate.shifts import SHIFTS
from spectralx.execution.labelled import Arrays
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.extrapolator import REACH, Extrapolator, Fit, Smeared
from spectralx.interfaces.kernels.base import Kernel
from spectralx.interfaces.kernels.target import as_target
from spectralx.results.quantity import Quantity
from spectralx.results.terms import SIZE
from spectralx.solver import white_noise
from spectralx.solver.covariance import variance_factor
from spectralx.spectra import pole, resonance
from spectralx.spectra.spectrum import against
from spectralx.steps.continuum.fits import is_poor

_USELESS = 10  # an error of so many times the largest smeared value says nothing
# Unresolved widths are paid for in `syst`, and those below threshold feel no finite volume.
_INHERITED_ABOVE = ~int(Flag.UNRESOLVED)
_INHERITED_BELOW = _INHERITED_ABOVE & ~int(Flag.FINITE_VOLUME)
OF_FIT = "syst_of_fit"  # the error of the extrapolation itself
#: The slopes of those shifts that the fit weighs its data by.
WEIGHED = "weighed_shifts"
OUTPUTS = {
    **dict.fromkeys(("samples", "value", "stat", "syst", "error"), np.dtype(float)),
    "flags": FLAG_DTYPE,
    "method": np.dtype("U32"),
    **dict.fromkeys(("eps_min", "eps_max", "chi2", "Delta"), np.dtype(float)),
    **dict.fromkeys(("n_eps", "dof"), np.dtype("int32")),
    **dict.fromkeys((VALUES, SOURCE, OF_FIT), np.dtype(float)),
}


@dataclass(frozen=True)
class Extrapolation:
    """One method with its options.

    An array's first axis is the point. Its last are (part, eps) on input, and part on output.
    """

    extrapolator: Extrapolator
    options: Any  # with each DataArray replaced by a Slot
    quantity: Quantity
    kernel: Kernel | None
    kernel_arguments: dict[str, "Slot"]
    parts: tuple[str, ...]
    eps: np.ndarray
    bootstrap: bool
    lines: tuple[np.ndarray, ...]  # the terms of the draws that belong to each line of the budget
    of_resonance: bool = False  # whether to take the fitted weight, in the place of the limit

    def fits(self, points: Arrays) -> Iterator[tuple[Smeared, Fit | None, np.ndarray]]:
        """Each point's input, its fit, and the widths that it has: `where` may have masked some."""
        deviations = _deviations(points)
        stat = (
            variance_factor(deviations.shape[1], self.bootstrap)
            * deviations.swapaxes(1, 2)
            @ deviations
        )
        shape = points["value"].shape[1:]
        covariances = (stat + _syst_covariance(points, self.lines)).reshape(-1, *shape, *shape)
        kept: Any = ~np.isnan(points["value"]).any(axis=1)
        complete = kept.all(axis=1)
        labels = {name: x.tolist() for name, x in points.items() if x.ndim == 1}
        inputs, usable = [], {}
        for i, (value, covariance) in enumerate(zip(points["value"], covariances, strict=True)):
            at, eps = {name: x[i] for name, x in labels.items()}, self.eps
            if not complete[i]:
                eps, value = eps[kept[i]], value[:, kept[i]]
                covariance = covariance[:, kept[i]][..., kept[i]]
            size = points[SIZE][i][:, kept[i]] if SIZE in points else None
            inputs.append(self._smeared(at, eps, value, covariance, size))
            if (complete[i] or eps.size > 1) and math.isfinite(covariance.sum() + value.sum()):
                usable[i] = inputs[i], _filled(self.options, at)
        fits = dict(zip(usable, self.extrapolator._each(list(usable.values())), strict=True))
        for i, data in enumerate(inputs):
            if (fit := fits.get(i)) is not None:
                require_valid_fit(self.extrapolator, data, fit)
                fit = fit.resonance if self.of_resonance else fit
            yield data, fit, kept[i]

    def _smeared(
        self, at: dict, eps: np.ndarray, value: np.ndarray, covariance: np.ndarray, size: Any
    ) -> Smeared:
        quantity = self.quantity
        # A product of two amplitudes has waves of twice the frequency.
        Delta = at["Delta"] / (2 if quantity.linear is False else 1)
        return Smeared(
            E=float(at["E"]),
            threshold=float(at["threshold"]),
            eps=eps,
            parts=self.parts,
            value=value,
            covariance=covariance,
            kernel=f"derived from {quantity.kernel}"
            if quantity.function
            else quantity.kernel or "",
            powers=quantity.powers,
            analytic=bool(quantity.eps_parity),
            unit=float(at["unit"]),
            complex_correlator=quantity.is_complex,
            Delta=Delta if Delta > 0 else None,
            step=bool(quantity.eps_step),
            resonance=_resonance_through(self.kernel, self.kernel_arguments, at)
            if self.kernel
            else None,
            other_energies=tuple(at[x] for x in ("E_label", "E_lowest") if at[x] < at["E"]),
            size=size,
        )

    def limits(self, points: Arrays) -> dict[str, np.ndarray]:
        count, parts, widths = points["value"].shape
        limit = {name: np.zeros((count, parts), dtype) for name, dtype in OUTPUTS.items()}
        weights, present = np.zeros((count, parts, parts, widths)), np.zeros(count, bool)
        for i, (_, fit, kept) in enumerate(self.fits(points)):
            if fit is not None:
                weights[i][..., kept], present[i] = fit.weights, True
                for name in ("value", "syst", "chi2", "dof"):
                    limit[name][i] = getattr(fit, name)
                limit["method"][i], limit["Delta"][i] = (
                    fit.method or self.extrapolator.name,
                    fit.Delta,
                )
                if fit.model_dependent:
                    limit["flags"][i] |= Flag.MODEL_DEPENDENT
                if fit.poor:
                    limit["flags"][i] |= Flag.POOR_FIT
        flat = weights.reshape(count, parts, -1)
        shifts = _deviations(points) @ flat.swapaxes(1, 2)
        draws, source = _carried(points, flat, with_constants=not self.of_resonance)
        by_line = [rms(draws[:, :, terms]).sum(axis=-1) for terms in self.lines]
        used = (weights != 0).any(axis=2)
        limit |= {
            "samples": limit["value"][:, None] + shifts,
            "stat": np.sqrt(
                variance_factor(shifts.shape[1], self.bootstrap) * np.square(shifts).sum(1)
            ),
            OF_FIT: limit["syst"],
            "syst": np.hypot.reduce([limit["syst"], *by_line]),
            "eps_min": np.fmin.reduce(np.where(used, self.eps, np.nan), axis=-1),
            "eps_max": np.fmax.reduce(np.where(used, self.eps, np.nan), axis=-1),
            "n_eps": used.sum(axis=-1),
            VALUES: np.moveaxis(draws, 1, -1),
            SOURCE: np.moveaxis(source, 1, -1),
        }
        limit["error"] = np.hypot(limit["stat"], limit["syst"])
        limit["flags"], limit["Delta"] = _flags_and_Delta(points, limit, weights != 0)
        for name in [name for name, dtype in OUTPUTS.items() if dtype.kind == "f"]:
            limit[name][~present] = np.nan
        every_flag = np.bitwise_or.reduce(points["flags"][~present], axis=-1)
        limit["flags"][~present], limit["method"][~present] = (
            every_flag | Flag.NOT_EXTRAPOLATED,
            "none",
        )
        limits = {name: limit[name].astype(dtype, copy=False) for name, dtype in OUTPUTS.items()}
        if SHIFTS in points:
            limits[SHIFTS] = np.einsum("qpri,qsnri->qsnp", weights, points[SHIFTS])
        return limits


def _flags_and_Delta(points: Arrays, limit: Arrays, used: np.ndarray) -> tuple[np.ndarray, ...]:
    below, stated = (points["threshold"] > points["E"])[:, None], points["Delta"][:, None]
    flags = np.bitwise_or.reduce(used * points["flags"][:, None], axis=(2, 3))
    flags = flags & np.where(below, _INHERITED_BELOW, _INHERITED_ABOVE) | limit["flags"]
    poor = is_poor(limit["chi2"], limit["dof"])
    # A method that says nothing of Δ, and has no model of ρ, cannot go beyond the stated one.
    silent = np.isnan(limit["Delta"])
    poor |= silent & ~below & (limit["eps_max"] > stated) & ~(flags & Flag.MODEL_DEPENDENT > 0)
    largest = np.nan_to_num(np.abs(points["value"])).max(axis=(1, 2))[:, None]
    flags |= poor * Flag.POOR_FIT | (limit["error"] > _USELESS * largest) * Flag.UNRESOLVED
    flags |= (~below & np.isnan(stated)) * Flag.ASSUMED_SMOOTH
    assumed = np.where(silent, limit["eps_max"] / REACH, limit["Delta"])
    return flags, np.where(below | np.isnan(stated), assumed, stated)


def _deviations(points: Arrays) -> np.ndarray:
    """As (point, sample, part × eps), with zero at any masked width."""
    value = points["value"][:, None]
    deviations = points["samples"] - value
    if (masked := np.isnan(value)).any():
        deviations = np.where(masked, 0, deviations)
    return deviations.reshape(*deviations.shape[:2], -1)


def _constant(points: Arrays) -> np.ndarray:
    """Which of (point, term) do not depend on ε, as the unsmeared terms of a sum do not."""
    first, last = points[VALUES][..., 0], points[VALUES][..., -1]
    size = np.abs(first).max(axis=(2, 3))
    return (size > 0) & (np.abs(last - first).max(axis=(2, 3)) <= 1e-5 * size)


def _by_term(points: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The draws as (point, term, draw, part × eps), and their sources without the draw."""
    return tuple(x.reshape(*x.shape[:-2], -1) for x in (points[VALUES], points[SOURCE]))  # type: ignore[return-value]


def _syst_covariance(points: Arrays, lines: tuple[np.ndarray, ...]) -> np.ndarray:
    """Σ_i s_i · Σ_i Cov_i/s_i, for a line's terms of the size s_i: a bound on any correlation."""
    draws, source = _by_term(points)
    each = (
        draws.swapaxes(2, 3) @ draws / draws.shape[2] * (source[..., None] == source[..., None, :])
    )
    size = np.sqrt(np.einsum("ptii->pt", each)) * ~_constant(points)
    of_line = np.zeros_like(size)
    for terms in lines:
        of_line[:, terms] = size[:, terms].sum(axis=1, keepdims=True)
    covariance = np.einsum("pt,ptij->pij", of_line / np.where(size > 0, size, np.inf), each)
    if WEIGHED in points:
        slopes = points[WEIGHED].reshape(*points[WEIGHED].shape[:2], -1)
        covariance = covariance + slopes.swapaxes(1, 2) @ slopes
    return covariance


def _carried(points: Arrays, weights: np.ndarray, with_constants: bool) -> tuple[np.ndarray, ...]:
    """The limit's draws as (point, part, term, draw), and their sources as (point, part, term).

    `weights` is (point, part, part × eps). A term's draws δ_i at the widths i become

        Σ_i w_i δ_i,         if all widths share one source;
        Σ_i |w_i| rms δ_i,   as a new unknown, if they do not, since their correlation is unknown;
        δ itself,            if it does not depend on ε.
    """
    draws, source = _by_term(points)
    values = np.einsum("qpi,qtdi->qptd", weights, draws, optimize=True)
    shared_source, is_mixed = _source_of_widths(draws, source)
    sources = np.repeat(shared_source[:, None], weights.shape[1], axis=1)

    point, term = np.nonzero(is_mixed)
    size_by_width = rms(draws[point, term].swapaxes(1, 2))
    worst = (np.abs(weights[point]) * size_by_width[:, None]).sum(axis=-1)
    values[point, :, term] = worst[..., None] * white_noise.number(Cause.UNKNOWN)
    sources[point, :, term] = -fingerprint(worst)

    point, term = np.nonzero(_constant(points))
    values[point, :, term] = points[VALUES][point, term, ..., 0].swapaxes(1, 2) * with_constants
    sources[point, :, term] = points[SOURCE][point, term, :, 0]
    return values, sources


def _source_of_widths(draws: np.ndarray, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each (point, term): a source of the widths that have draws, and whether any differs."""
    has_draws = draws.any(axis=2)
    highest = np.where(has_draws, source, -np.inf).max(axis=-1)
    is_mixed = (has_draws & (source != highest[..., None])).any(axis=-1)
    return np.where(has_draws.any(axis=-1), highest, source[..., 0]), is_mixed


def _resonance_through(kernel: Kernel, arguments: Any, at: dict) -> Callable[..., np.ndarray]:
    """A Breit-Wigner peak, integrated against any kernel."""

    @cache
    def at_width(M: float, Gamma: float, eps: float) -> complex:
        # A peak that lies at the threshold keeps its lower half.
        start = max(min(at["threshold"], M - 30 * Gamma), M / 10)
        peak = resonance(M, Gamma, threshold=start) if Gamma else pole(M)
        target, unit = as_target(kernel, False, _filled(arguments, at)), at["unit"]
        return complex(
            *against(peak, target, np.array([at["E"] * unit]), np.array([eps * unit]), unit)[:, 0]
        )

    return lambda M, Gamma, eps: np.array(list(map(partial(at_width, M, Gamma), eps)))


def require_valid_fit(extrapolator: Extrapolator, data: Smeared, fit: Fit) -> None:
    parts, n = data.value.shape
    if not (
        isinstance(fit, Fit)
        and np.shape(fit.value) == (parts,)
        and np.shape(fit.weights) == (parts, parts, n)
        and np.shape(fit.syst) in ((), (parts,))
        and all(
            np.isrealobj(x) and np.isfinite(x).all() for x in (fit.value, fit.weights, fit.syst)
        )
    ):
        raise InputError(
            f"Extrapolator {extrapolator.name!r} at E={data.E:g} must return None or an sx.Fit "
            f"with a finite, real value of shape {(parts,)} and weights of shape "
            f"{(parts, parts, n)}."
        )


@dataclass(frozen=True)
class Slot:
    """Stands for an option that varies from point to point."""

    name: str


def _filled(tree: Any, at: dict[str, Any]) -> Any:
    return mapped(tree, Slot, lambda slot: at[slot.name])


def mapped(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: mapped(value, kind, change) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return (list if isinstance(tree, list) else tuple)(mapped(x, kind, change) for x in tree)
    return change(tree) if isinstance(tree, kind) else tree
