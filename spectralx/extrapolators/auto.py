"""The paper's strategy: at each E, the fit that the distance Δ(E) to any structure allows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spectralx.errors import InputError
from spectralx.extrapolators.base import Extrapolator, Fit, Smeared
from spectralx.extrapolators.breit_wigner import SHAPES, BreitWignerFit, checked_resonance
from spectralx.extrapolators.linear import joined
from spectralx.extrapolators.polynomial import allowed_powers, count_below, fit_with_spread

_REACH = 0.7  # the largest ε in a polynomial fit, in units of Δ
_ENOUGH = 3  # widths, for a polynomial to be preferred to a model
_MODEL_WIDTHS = 5


class Auto(Extrapolator):
    name = "auto"

    def __call__(
        self, data: Smeared, *, resonances: Sequence[tuple[float, float]] | None = None
    ) -> Fit | None:
        if data.eps.size < 2:
            raise InputError(
                "Too few eps: an extrapolation needs 2 or more. Smear with more widths."
            )
        try:
            pairs = [(M, Gamma) for M, Gamma in resonances or ()]
        except (TypeError, ValueError):
            raise InputError("`resonances` must be a list of (M, Gamma) pairs.") from None
        distances = {
            pair: float(np.hypot(data.E - pair[0], pair[1]))
            for pair in (checked_resonance(data, *pair) for pair in pairs)
        }
        Delta = min([abs(data.E - data.threshold), *distances.values()])
        n = count_below(data, _REACH * Delta)
        if distances and n < _ENOUGH and data.kernel in SHAPES:
            M, Gamma = min(distances, key=distances.__getitem__)
            if count_below(data, _REACH * distances[M, Gamma]) < _ENOUGH:
                eps_max = data.eps[:_MODEL_WIDTHS][-1]
                return BreitWignerFit()(data, M=M, Gamma=Gamma, eps_max=eps_max)
        if n < 2:
            return None
        return _below(data, n) if data.threshold > data.E else _above(data, Delta)


def _below(data: Smeared, n: int) -> Fit:
    """The series converges here, so take every power that the widths can determine."""
    fits, syst = [], []
    for part in range(len(data.parts)):
        powers = allowed_powers(data, part, parity=True)
        fit, error = fit_with_spread(data, part, powers, min(n, len(powers)), n)
        fits.append(fit)
        syst.append(error)
    return joined(data, fits, syst, "polynomial")


def _above(data: Smeared, Delta: float) -> Fit | None:
    raise NotImplementedError
