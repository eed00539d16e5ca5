"""The paper's strategy: at each E, the fit that the distance Δ(E) to any structure allows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.extrapolator import REACH, Extrapolator, Fit, Smeared
from spectralx.steps.widths.methods.breit_wigner import BreitWignerFit, checked_resonance, shape_of
from spectralx.steps.widths.methods.polynomial import count_below
from spectralx.steps.widths.methods.series import ABOVE, BELOW, PendingSeries, fitted
from spectralx.steps.widths.methods.smooth import smooth_limit
from spectralx.steps.widths.methods.step import step_limit

_ENOUGH = 3  # widths, for a polynomial to be preferred to a model
_MODEL_WIDTHS = 5


class Auto(Extrapolator):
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
        fits: list[Any] = [self._chosen(data, **options) for data, options in points]
        alike = defaultdict(list)
        for i, fit in enumerate(fits):
            if isinstance(fit, PendingSeries):
                alike[fit.form].append(i)
        for positions in alike.values():
            for i, fit in zip(positions, fitted([fits[i] for i in positions]), strict=True):
                fits[i] = fit
        return fits

    def _chosen(
        self,
        data: Smeared,
        resonances: Sequence[tuple[float, float]] | None = None,
        background: int | None = None,
    ) -> Fit | PendingSeries | None:
        if data.eps.size < 2:
            raise InputError(
                "Too few eps: an extrapolation needs 2 or more. Smear with more widths."
            )
        try:
            pairs = [(M, Gamma) for M, Gamma in resonances or ()]
        except (TypeError, ValueError):
            raise InputError("`resonances` must be a list of (M, Gamma) pairs.") from None
        energies = (data.E, *data.other_energies)
        distances = {
            pair: min(math.hypot(E - pair[0], pair[1]) for E in energies)
            for pair in (checked_resonance(data, *pair) for pair in pairs)
        }
        # Without an E, as after an integral over it, nothing is near.
        to_threshold = (abs(E - data.threshold) for E in energies)
        Delta = min(x for x in (np.inf, *to_threshold, *distances.values()) if x >= 0)
        n, below = count_below(data, REACH * Delta), data.threshold > data.E
        if distances and n < _ENOUGH and shape_of(data):
            M, Gamma = min(distances, key=distances.__getitem__)
            if count_below(data, REACH * distances[M, Gamma]) < _ENOUGH:
                eps_max = data.eps[:_MODEL_WIDTHS][-1]
                return BreitWignerFit()(
                    data, M=M, Gamma=Gamma, eps_max=eps_max, background=background
                )
        if data.Delta and not (below or data.step) and Delta > data.eps[0] and data.value.any():
            return smooth_limit(data, data.Delta, Delta)
        if n < 2:
            return None
        if below:
            return PendingSeries(data, n, Delta, BELOW)
        if data.step:
            return step_limit(data)
        if not distances:
            Delta = min(Delta, _measured_Delta(data))
        Delta = Delta if np.isfinite(Delta) else data.eps[-1] / REACH
        return PendingSeries(data, max(2, count_below(data, REACH * Delta)), Delta, ABOVE)


def _measured_Delta(data: Smeared) -> float:
    """|H/∂H| where H changes fastest beyond its errors. For H(E + iε), |∂H/∂E| = |∂H/∂ε|."""
    value, eps, covariance = data.value, data.eps, data.covariance.trace(axis1=0, axis2=2)
    variance = covariance.diagonal()
    # Of the step in H from each width to the next: its square less its variance.
    noise = variance[1:] + variance[:-1] - 2 * covariance.diagonal(1)
    change = np.square(value[:, 1:] - value[:, :-1]).sum(axis=0) - noise
    size = (np.square(value).sum(axis=0) + variance)[:-1]  # |H|², raised by its error
    fastest = (change / (size * np.square(eps[1:] - eps[:-1]) + 1e-300)).max()
    return max(float(fastest) ** -0.5 if fastest > 0 else np.inf, float(eps[1]) / 10)
