"""The paper's strategy: at each E, the fit that the distance Δ(E) to any structure allows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.plugins import REACH, Extrapolator, Fit, Smeared, hookimpl
from spectralx.steps.widths.methods.below import limit_below
from spectralx.steps.widths.methods.breit_wigner import BreitWignerFit, checked_resonance, shape_of
from spectralx.steps.widths.methods.polynomial import Polynomial, count_below
from spectralx.steps.widths.methods.series import ABOVE, BELOW, PendingSeries, fitted
from spectralx.steps.widths.methods.smooth import smooth_limit
from spectralx.steps.widths.methods.step import step_limit

_ENOUGH_WIDTHS = 3  # within reach, for a polynomial to be preferred to the Breit-Wigner model
_MODEL_WIDTHS = 5  # the model is fitted to so many of the smallest widths
_MOST_EPS_OVER_DELTA = 10  # the second ε over a measured Δ, which so cannot fall to zero


class Auto(Extrapolator):
    """The default extrapolator. docs/extrapolation.md has the table of its choices."""

    name = "auto"

    def __call__(
        self,
        data: Smeared,
        *,
        resonances: Sequence[tuple[float, float]] | None = None,
        background: int | None = None,
    ) -> Fit | None:
        return self._together([(data, {"resonances": resonances, "background": background})])[0]

    def _each(self, points: Sequence[tuple[Smeared, dict[str, Any]]]) -> list[Fit | None]:
        # A subclass may have a __call__ of its own.
        return self._together(points) if type(self) is Auto else super()._each(points)

    def _together(self, points: Sequence[tuple[Smeared, dict[str, Any]]]) -> list[Fit | None]:
        """Choose each point's fit, and solve the series of one form in a single batch."""
        fits: list[Any] = [self._chosen(data, **options) for data, options in points]
        by_form = defaultdict(list)
        for i, fit in enumerate(fits):
            if isinstance(fit, PendingSeries):
                by_form[fit.form].append(i)
        for positions in by_form.values():
            for i, fit in zip(positions, fitted([fits[i] for i in positions]), strict=True):
                fits[i] = fit
        return fits

    def _chosen(
        self,
        data: Smeared,
        resonances: Sequence[tuple[float, float]] | None = None,
        background: int | None = None,
    ) -> Fit | PendingSeries | None:
        """Return the fit that one point's Δ allows, a series yet to be fitted, or None."""
        if data.eps.size < 2:
            raise InputError(
                "Too few eps: an extrapolation needs 2 or more. Smear with more widths."
            )
        try:
            pairs = [(M, Gamma) for M, Gamma in resonances or ()]
        except (TypeError, ValueError):
            raise InputError("`resonances` must be a list of (M, Gamma) pairs.") from None
        energies = (data.E, *data.other_energies)
        distances = {  # √((E - M)² + Γ²) to each resonance
            pair: min(math.hypot(E - pair[0], pair[1]) for E in energies)
            for pair in (checked_resonance(data, *pair) for pair in pairs)
        }
        # Without an E, as after an integral over it, nothing is near.
        to_threshold = (abs(E - data.threshold) for E in energies)
        Delta = min(x for x in (np.inf, *to_threshold, *distances.values()) if x >= 0)
        n_widths, below = count_below(data, REACH * Delta), data.threshold > data.E
        if distances and n_widths < _ENOUGH_WIDTHS and shape_of(data):
            M, Gamma = min(distances, key=distances.__getitem__)
            if count_below(data, REACH * distances[M, Gamma]) < _ENOUGH_WIDTHS:
                eps_max = data.eps[:_MODEL_WIDTHS][-1]
                return BreitWignerFit()(
                    data, M=M, Gamma=Gamma, eps_max=eps_max, background=background
                )
        if data.Delta and not (below or data.step) and Delta > data.eps[0] and data.value.any():
            return smooth_limit(data, data.Delta, Delta)
        if below and n_widths < 2 and data.eps[0] <= Delta:
            # Without a kernel the series must serve. Its terms are bounded, so its prior holds.
            of_state = shape_of(data)
            return (
                limit_below(data, Delta, of_state)
                if of_state
                else PendingSeries(data, 2, Delta, BELOW)
            )
        if n_widths < 2:
            return None
        if below:
            return PendingSeries(data, n_widths, Delta, BELOW)
        if data.step:
            return step_limit(data)
        if not distances:
            Delta = min(Delta, _measured_Delta(data))
        Delta = Delta if np.isfinite(Delta) else data.eps[-1] / REACH
        return PendingSeries(data, max(2, count_below(data, REACH * Delta)), Delta, ABOVE)


def _measured_Delta(data: Smeared) -> float:
    """Return |H/∂H| where H changes fastest beyond its errors.

    The slope is taken along ε, since |∂H/∂E| = |∂H/∂ε| for a function H(E + iε).
    """
    value, eps, covariance = data.value, data.eps, data.covariance.trace(axis1=0, axis2=2)
    variance = covariance.diagonal()
    # `change` is the square of the step in H from each width to the next, less its variance.
    noise = variance[1:] + variance[:-1] - 2 * covariance.diagonal(1)
    change = np.square(value[:, 1:] - value[:, :-1]).sum(axis=0) - noise
    size = (np.square(value).sum(axis=0) + variance)[:-1]  # |H|², raised by its error
    fastest = (change / (size * np.square(eps[1:] - eps[:-1]) + 1e-300)).max()
    Delta = float(fastest) ** -0.5 if fastest > 0 else np.inf
    return max(Delta, float(eps[1]) / _MOST_EPS_OVER_DELTA)


@hookimpl
def spectralx_extrapolators() -> list[Extrapolator]:
    return [Auto(), Polynomial(), BreitWignerFit()]
