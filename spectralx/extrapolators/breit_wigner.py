"""One resonance of known position and width, and a constant in the real part."""

import numpy as np
from scipy.special import wofz

from spectralx.arguments import number
from spectralx.errors import InputError
from spectralx.extrapolators.base import Extrapolator, Fit, Smeared
from spectralx.extrapolators.linear import Design, fit_part, joined, spread
from spectralx.extrapolators.polynomial import count_below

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
        if data.kernel not in SHAPES:
            raise InputError(
                f"The Breit-Wigner model is known for the kernels {', '.join(SHAPES)}, not for "
                f'{data.kernel!r}. Use method="polynomial".'
            )
        n = count_below(data, eps_max)
        if n < 2:
            raise InputError(f"Too few eps: the model needs 2, and {n} are in use. Add widths.")
        if Gamma == 0 and M == data.E:
            return None
        fits, syst = [], []
        for part, name in enumerate(data.parts):
            background = int(name == "real")
            fits.append(fit_part(data, part, _design(data, name, M, Gamma, background), n))
            # The rest of the spectrum is smooth in ε, but not constant.
            others = {(background + 1, n), (background + 2, n), (background, max(2, n // 2))}
            variants = [
                fit_part(data, part, _design(data, name, M, Gamma, terms), cut)
                for terms, cut in others
                if terms < cut
            ]
            syst.append(spread(data, part, fits[-1], variants))
        return joined(data, fits, syst, self.name, model=True)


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


def _design(data: Smeared, part: str, M: float, Gamma: float, background: int) -> Design:
    x = (M - data.E - 1j * Gamma) * data.unit

    def design(eps: np.ndarray) -> np.ndarray:
        shape = SHAPES[data.kernel](x, np.maximum(eps * data.unit, 1e-30))
        return np.column_stack([getattr(shape, part), eps[:, None] ** np.arange(background)])

    return design
