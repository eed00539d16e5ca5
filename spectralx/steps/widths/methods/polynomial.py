"""H(E; ε) = H(E) + D₁ε + ... + D₄ε⁴, with the powers that the kernel and E allow."""

import numpy as np

from spectralx.errors import InputError
from spectralx.interfaces.arguments import integer, number
from spectralx.interfaces.plugins import REACH, Extrapolator, Fit, Smeared
from spectralx.steps.widths.methods.linear import LinearFit, as_fit, fit_linear, largest_shift

MAX_DEGREE = 4  # the highest of a kernel's default `powers`


class Polynomial(Extrapolator):
    """A fit of a fixed degree in ε, whose `syst` is the shift to other degrees and cuts."""

    name = "polynomial"

    def __call__(
        self, data: Smeared, *, degree: int = 2, eps_max: float | None = None, parity: bool = False
    ) -> Fit:
        degree = integer("degree", degree, 0)
        if degree > MAX_DEGREE:
            raise InputError(f"`degree` must be from 0 to {MAX_DEGREE}, not {degree}.")
        if eps_max is None and data.Delta and not data.threshold > data.E:
            eps_max = REACH * data.Delta
        n = count_below(data, eps_max)
        fits, syst = [], []
        for part in range(len(data.parts)):
            powers = allowed_powers(data, part, parity)
            terms = sum(power <= degree for power in powers)
            if n < max(terms, 2):
                raise InputError(
                    f"Too few eps: degree {degree} needs {max(terms, 2)} widths, and {n} are in "
                    "use. Lower `degree`, raise `eps_max`, or smear with more widths."
                )
            fit, error = _fit_with_spread(data, part, powers, terms, n)
            fits.append(fit)
            syst.append(error)
        return as_fit(data, fits, syst, self.name)


def count_below(data: Smeared, eps_max: float | None) -> int:
    """Count the widths up to `eps_max`, including one that exceeds it only by rounding."""
    if eps_max is None:
        return data.eps.size
    cut = eps_max if isinstance(eps_max, float) and eps_max >= 0 else number("eps_max", eps_max)
    return int(data.eps.searchsorted(cut * (1 + 1e-9), side="right"))


def allowed_powers(data: Smeared, part: int, parity: bool) -> list[int]:
    """List the powers of ε in one part, with the constant, so that a zero of Im H is a check.

    Below threshold an analytic kernel has no linear term in Re H. With `parity`, Re H is even
    there and Im H is odd.
    """
    powers = sorted(power for power in data.powers if power > 0)
    if data.analytic and data.threshold > data.E:
        if parity:
            powers = [power for power in powers if power % 2 == (data.parts[part] == "imag")]
        elif data.parts[part] == "real":
            powers = [power for power in powers if power != 1]
    return [0, *powers]


def fit_powers(data: Smeared, part: int, powers: list[int], n: int) -> LinearFit:
    """Fit these powers of ε to one part, on the n smallest widths."""
    return fit_linear(data, [part], lambda eps: eps[None, :, None] ** np.array(powers), n)


def _fit_with_spread(
    data: Smeared, part: int, powers: list[int], terms: int, n: int
) -> tuple[LinearFit, np.ndarray]:
    """Return the fit with the first `terms` powers, and its spread over degrees and cuts.

    If there is no room for another term, the last one that it has stands in for the next.
    """
    central = fit_powers(data, part, powers[:terms], n)
    sizes_and_cuts = {(terms, cut) for cut in (terms, (terms + n) // 2) if cut < n}
    richer = None
    if terms < min(n, len(powers)):
        richer = fit_powers(data, part, powers[: terms + 1], n)
    elif terms > 1:
        sizes_and_cuts.add((terms - 1, terms - 1))
    variants = [fit_powers(data, part, powers[:size], cut) for size, cut in sizes_and_cuts]
    return central, largest_shift(data, central, variants, richer)
