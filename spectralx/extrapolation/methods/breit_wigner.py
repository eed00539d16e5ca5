"""One resonance of known position and width, and a constant in the real part."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import wofz

from spectralx.arguments import number
from spectralx.errors import InputError
from spectralx.extrapolation.methods.base import Extrapolator, Fit, Smeared
from spectralx.extrapolation.methods.linear import (
    Design,
    LinearFit,
    as_fit,
    fit_linear,
    largest_shift,
)
from spectralx.extrapolation.methods.polynomial import count_below

#: A Breit-Wigner of unit weight, smeared by each kernel; x = M - E - iΓ.
SHAPES = {
    "cauchy": lambda x, eps: 1 / (x - 1j * eps),
    "lattice_cauchy": lambda x, eps: 1 / np.expm1(x - 1j * eps),
    "gaussian": lambda x, eps: 1j * np.sqrt(np.pi / 2) / eps * wofz(-x / (np.sqrt(2) * eps)),
}


class BreitWignerFit(Extrapolator):
    name = "breit_wigner"

    def __call__(
        self, data: Smeared, *, M: float, Gamma: float, eps_max: float | None = None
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

        def fit(background: int, cut: int) -> LinearFit | None:
            design = _design(data, partial(shape, M, Gamma), background)
            if design(data.eps[:1]).shape[-1] > cut * len(data.parts):
                return None
            return fit_linear(data, range(len(data.parts)), design, cut)

        central = fit(0, n)
        assert central is not None
        # The rest of the spectrum is smooth in ε, but it is neither real nor constant.
        variants = [x for x in (fit(0, max(2, n // 2)), fit(2, n)) if x is not None]
        syst = largest_shift(data, central, variants, richer=fit(1, n))
        return as_fit(data, [central], [syst], self.name, model=True)


def shape_of(data: Smeared) -> Callable[[float, float, np.ndarray], np.ndarray] | None:
    """From M, Γ and some widths to the peak's H: in closed form, or else through the kernel."""

    def closed_form(M: float, Gamma: float, eps: np.ndarray) -> np.ndarray:
        x = (M - data.E - 1j * Gamma) * data.unit
        return SHAPES[data.kernel](x, np.maximum(eps * data.unit, 1e-30))

    return closed_form if data.kernel in SHAPES else data.resonance


def checked_resonance(data: Smeared, M: float, Gamma: float) -> tuple[float, float]:
    M, Gamma = number("M", M), number("Gamma", Gamma)
    if Gamma < 0:
        raise InputError(f"`Gamma` is a width, so it cannot be {Gamma:g}.")
    if M + Gamma < 0.97 * data.threshold:
        raise InputError(
            f"The resonance at M={M:g} lies below the threshold {data.threshold:g}. M is its "
            "position in E: at momentum k give √(M² + k²), as a DataArray along k."
        )
    return M, Gamma


def _design(data: Smeared, peak: Callable[[np.ndarray], np.ndarray], background: int) -> Design:
    """The weight A and a real constant; or, with `background`, that many complex powers of ε."""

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
