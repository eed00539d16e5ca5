"""A batch of points on their way to ε = 0: each one's data, its fit, and its flags."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.execution.labelled import Arrays
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.interfaces.kernels.goals import as_target
from spectralx.interfaces.plugins import REACH, Extrapolator, Fit, Kernel, Smeared
from spectralx.results.quantity import Quantity
from spectralx.results.variables import SIZE
from spectralx.solver.covariance import variance_factor
from spectralx.spectra import pole, resonance
from spectralx.spectra.spectrum import against
from spectralx.steps.continuum.fits import is_poor

#: The slopes of those shifts that the fit weighs its data by.
WEIGHED = "weighed_shifts"
#: What each fit gives besides its weights: the limit, the fit's own error, and its own flags.
OUTPUTS = {"value": np.dtype(float), "syst": np.dtype(float), "flags": FLAG_DTYPE}
#: What else a result says of each fit.
DETAILS = {
    "method": np.dtype("U32"),
    **dict.fromkeys(("eps_min", "eps_max", "chi2", "Delta"), np.dtype(float)),
    **dict.fromkeys(("n_eps", "dof"), np.dtype("int32")),
}
_CONSTANT = 1e-5  # the relative change of draws with ε that is only the rounding of float32


@dataclass(frozen=True)
class Extrapolation:
    """One method with its options.

    An array's first axis is the point. Its last are (part, eps) on input, and part on output.
    """

    extrapolator: Extrapolator
    options: Any  # with each DataArray replaced by a Slot
    quantity: Quantity
    kernel_name: str
    kernel: Kernel | None
    kernel_arguments: dict[str, "Slot"]
    parts: tuple[str, ...]
    eps: np.ndarray
    bootstrap: bool
    lines: tuple[str, ...]  # of the budget, that have draws
    of_resonance: bool = False  # whether to take the fitted weight, in the place of the limit

    def fits(self, points: Arrays) -> Iterator[tuple[Smeared, Fit | None, np.ndarray]]:
        """Yield each point's data, its fit, and its widths, of which `where` may mask some."""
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
            kernel=self.kernel_name,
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
        """Fit each point, and return the `OUTPUTS`, the `DETAILS` and the `weights`."""
        count, parts, widths = points["value"].shape
        types = OUTPUTS | DETAILS
        limit = {name: np.zeros((count, parts), dtype) for name, dtype in types.items()}
        weights, present = np.zeros((count, parts, parts, widths)), np.zeros(count, bool)
        for i, (_, fit, kept) in enumerate(self.fits(points)):
            if fit is not None:
                weights[i][..., kept], present[i] = fit.weights, True
                for name in ("value", "syst", "chi2", "dof"):
                    limit[name][i] = getattr(fit, name)
                limit["method"][i] = fit.method or self.extrapolator.name
                limit["Delta"][i] = fit.Delta
                limit["flags"][i] |= bool(fit.model_dependent) * Flag.MODEL_DEPENDENT
                limit["flags"][i] |= bool(fit.poor) * Flag.POOR_FIT
        used = (weights != 0).any(axis=2)
        limit["eps_min"] = np.fmin.reduce(np.where(used, self.eps, np.nan), axis=-1)
        limit["eps_max"] = np.fmax.reduce(np.where(used, self.eps, np.nan), axis=-1)
        limit["n_eps"] = used.sum(axis=-1)
        flags_of_data = np.bitwise_or.reduce(points["flags"], axis=-1)
        limit["flags"], limit["Delta"] = _flags_and_Delta(points, limit, flags_of_data)
        for name in [name for name, dtype in types.items() if dtype.kind == "f"]:
            limit[name][~present] = np.nan
        limit["flags"][~present] = flags_of_data[~present] | Flag.NOT_EXTRAPOLATED
        limit["method"][~present] = "none"
        limit = {name: limit[name].astype(dtype, copy=False) for name, dtype in types.items()}
        return limit | {"weights": weights}


def _flags_and_Delta(points: Arrays, limit: Arrays, of_data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the flags that each fit earns, and the Δ on which it rests."""
    below, stated = (points["threshold"] > points["E"])[:, None], points["Delta"][:, None]
    has_model = (limit["flags"] | of_data) & Flag.MODEL_DEPENDENT > 0
    # A method that says nothing of Δ, and has no model of ρ, cannot go beyond the stated one.
    silent = np.isnan(limit["Delta"])
    poor = is_poor(limit["chi2"], limit["dof"])
    poor |= silent & ~below & (limit["eps_max"] > stated) & ~has_model
    flags = (
        limit["flags"] | poor * Flag.POOR_FIT | (~below & np.isnan(stated)) * Flag.ASSUMED_SMOOTH
    )
    assumed = np.where(silent, limit["eps_max"] / REACH, limit["Delta"])
    return flags, np.where(below | np.isnan(stated), assumed, stated)


def _deviations(points: Arrays) -> np.ndarray:
    """Return the samples less the value, as (point, sample, part × eps); 0 at a masked width."""
    value = points["value"][:, None]
    deviations = points["samples"] - value
    if (masked := np.isnan(value)).any():
        deviations = np.where(masked, 0, deviations)
    return deviations.reshape(*deviations.shape[:2], -1)


def is_constant(values: np.ndarray, parts: int) -> np.ndarray:
    """Return which terms do not depend on ε, from (..., term, draw, `parts` axes, eps)."""
    first, last, axes = values[..., 0], values[..., -1], tuple(range(-1 - parts, 0))
    size = np.abs(first).max(axis=axes)
    return (size > 0) & (np.abs(last - first).max(axis=axes) <= _CONSTANT * size)


def _syst_covariance(points: Arrays, lines: tuple[str, ...]) -> np.ndarray:
    """Return Σ_i s_i · Σ_i Cov_i/s_i for each line's terms of the sizes s_i, summed over the lines.

    That is a bound on any correlation between the terms.
    """
    covariance: Any = 0
    for line in lines:
        draws, source = (points[f"{name} {line}"] for name in ("draws", "source"))
        varies = ~is_constant(draws, parts=1)
        draws, source = (x.reshape(*x.shape[:-2], -1) for x in (draws, source))
        same_source = source[..., None] == source[..., None, :]
        by_term = draws.swapaxes(2, 3) @ draws / draws.shape[2] * same_source
        size = np.sqrt(np.einsum("ptii->pt", by_term)) * varies
        factors = size.sum(axis=1, keepdims=True) / np.where(size > 0, size, np.inf)
        covariance = covariance + np.einsum("pt,ptij->pij", factors, by_term)
    if WEIGHED in points:
        slopes = points[WEIGHED].reshape(*points[WEIGHED].shape[:2], -1)
        covariance = covariance + slopes.swapaxes(1, 2) @ slopes
    return covariance


def _resonance_through(kernel: Kernel, arguments: Any, at: dict) -> Callable[..., np.ndarray]:
    """Return the function that integrates a Breit-Wigner peak against this kernel."""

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
    """Refuse what a plugin has returned, unless it is a finite `Fit` of the right shapes."""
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
    """Change everything of one type within nested dicts, lists and tuples."""
    if isinstance(tree, dict):
        return {key: mapped(value, kind, change) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return (list if isinstance(tree, list) else tuple)(mapped(x, kind, change) for x in tree)
    return change(tree) if isinstance(tree, kind) else tree
