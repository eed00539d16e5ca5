"""One resonance of known position and width, on a background that is smooth in ε.

    H(ε) = A·peak(ε) + Σ_{p < b} c_p ε^p

With b = 0 the background is a real constant, as in the paper. Precise data see that the rest of the
spectrum is smeared too, so b is the lowest that describes them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import wofz

from spectralx.errors import InputError
from spectralx.interfaces.arguments import integer, number
from spectralx.interfaces.plugins import Extrapolator, Fit, Smeared
from spectralx.steps.continuum.fits import is_poor
from spectralx.steps.widths.methods.linear import (
    Design,
    LinearFit,
    as_fit,
    fit_linear,
    largest_shift,
)
from spectralx.steps.widths.methods.polynomial import count_below

#: A Breit-Wigner of unit weight, smeared by each kernel; x = M - E - iΓ.
SHAPES = {
    "cauchy": lambda x, eps: 1 / (x - 1j * eps),
    "lattice_cauchy": lambda x, eps: 1 / np.expm1(x - 1j * eps),
    "gaussian": lambda x, eps: 1j * np.sqrt(np.pi / 2) / eps * wofz(-x / (np.sqrt(2) * eps)),
}
_MOST_POWERS = 3  # of ε in a background that is chosen automatically
_GOOD_ENOUGH = 0.05  # a p-value, well above that which is flagged
_THRESHOLD_SLACK = 0.97  # of E*, so that a state at threshold passes if M is slightly off


class BreitWignerFit(Extrapolator):
    """A fit of a peak's weight, whose `syst` is the shift to fewer widths or more background."""

    name = "breit_wigner"

    def __call__(
        self,
        data: Smeared,
        *,
        M: float,
        Gamma: float,
        eps_max: float | None = None,
        background: int | None = None,
    ) -> Fit | None:
        M, Gamma = checked_resonance(data, M, Gamma)
        if (shape := shape_of(data)) is None:
            raise InputError(
                "The Breit-Wigner model needs the kernel that made this result. Pass it as "
                '`kernel=`; or, for a derived result or a sum of kernels, use method="polynomial".'
            )
        n = count_below(data, eps_max)
        if n < 2:
            raise InputError(f"Too few eps: the model needs 2, and {n} are in use. Add widths.")
        if Gamma == 0 and M == data.E:
            return None

        peak = cache(lambda eps: shape(M, Gamma, np.array(eps)))

        @cache
        def fit(powers: int, cut: int) -> LinearFit | None:
            """Fit the `cut` smallest widths, unless the parameters outnumber the data."""
            design = _design(data, lambda eps: peak(tuple(eps)), powers)
            if design(data.eps[:1]).shape[-1] > cut * len(data.parts):
                return None
            return fit_linear(data, range(len(data.parts)), design, cut)

        powers = (
            _powers_needed(fit, n) if background is None else integer("background", background, 0)
        )
        if (central := fit(powers, n)) is None:
            raise InputError(f"{n} widths are too few for background={powers}. Lower that.")
        fewer_widths = fit(powers, max(2, n // 2)) or fit(powers, n - 1)
        variants, richer = [x for x in (fewer_widths, fit(powers + 2, n)) if x], fit(powers + 1, n)

        def estimate(pick: Callable[[LinearFit], LinearFit]) -> Fit:
            """Return the quantity that `pick` takes from a fit, with its spread over the fits."""
            others = list(map(pick, variants))
            syst = largest_shift(data, pick(central), others, richer and pick(richer))
            return as_fit(data, [pick(central)], [syst], self.name, model=True)

        return replace(estimate(lambda x: x), resonance=estimate(partial(_weight_of_peak, data)))


def _powers_needed(fit: Callable[[int, int], LinearFit | None], n: int) -> int:
    """Return the fewest background powers that describe the data and leave room for one more.

    That richer fit gives the error. If no number serves, the model is at fault, and it is 0.
    """
    for powers in range(_MOST_POWERS + 1):
        if (tried := fit(powers, n)) is None or fit(powers + 1, n) is None:
            break
        if not is_poor(tried.chi2, tried.dof, _GOOD_ENOUGH):
            return powers
    return 0


def _weight_of_peak(data: Smeared, fit: LinearFit) -> LinearFit:
    """Return the same fit with A as its "limit". A density is Im H/π, and so has fitted A/π."""
    picked = np.zeros((len(data.parts), 1, len(fit.estimator)))
    picked[0, 0, 0] = 1 if "real" in data.parts else np.pi
    if data.complex_correlator:
        picked[1, 0, len(fit.estimator) // 2] = 1
    return replace(fit, design=lambda eps: picked.repeat(eps.size, axis=1))


def shape_of(data: Smeared) -> Callable[[float, float, np.ndarray], np.ndarray] | None:
    """Return the peak's H as a function of (M, Γ, eps): in closed form, or through the kernel."""

    def closed_form(M: float, Gamma: float, eps: np.ndarray) -> np.ndarray:
        x = (M - data.E - 1j * Gamma) * data.unit
        return SHAPES[data.kernel](x, np.maximum(eps * data.unit, 1e-30))

    return closed_form if data.kernel in SHAPES else data.resonance


def checked_resonance(data: Smeared, M: float, Gamma: float) -> tuple[float, float]:
    """Return M and Γ as numbers, refusing a negative width or a peak below threshold."""
    M, Gamma = number("M", M), number("Gamma", Gamma)
    if Gamma < 0:
        raise InputError(f"`Gamma` is a width, so it cannot be {Gamma:g}.")
    if M + Gamma < _THRESHOLD_SLACK * max(data.threshold, 0):
        raise InputError(
            f"The resonance at M={M:g} lies below the threshold {data.threshold:g}. M is its "
            "position in E: at momentum k give √(M² + k²), as a DataArray along k."
        )
    return M, Gamma


def _design(data: Smeared, peak: Callable[[np.ndarray], np.ndarray], background: int) -> Design:
    """Return the model: A and a real constant; or A and `background` complex powers of ε."""

    def design(eps: np.ndarray) -> np.ndarray:
        shape = peak(eps)
        smooth = [eps**power + 0j for power in range(max(background, 1))]
        columns = [shape, *smooth] if "real" in data.parts else [shape]
        if data.complex_correlator:
            columns += [1j * column for column in columns]
        elif background and data.value[-1].any():
            columns += [1j * column for column in smooth]
        return np.array([getattr(np.column_stack(columns), part) for part in data.parts])

    return design
