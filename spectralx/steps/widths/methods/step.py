"""The limit of a kernel that stays bounded, such as a soft step.

Such a kernel tends to the sharp one in the mean, so the narrowest width is nearly the limit
already. A fit through all widths would only add the noise of its higher terms.
"""

import numpy as np

from spectralx.interfaces.plugins import Fit, Smeared


def step_limit(data: Smeared) -> Fit:
    """Return H(0) = H(ε₁) - c ε₁^p, with c from a width ε₂ near 2ε₁.

    Its error is the size of the same correction with the power p - 1.
    """
    eps, parts = data.eps, np.eye(len(data.parts))
    second = min(int(eps.searchsorted(2 * eps[0] * (1 - 1e-9))), eps.size - 1) or 1
    power = max(min(data.powers), 2)  # a step that is symmetric has no linear term
    change = np.eye(eps.size)[second] - np.eye(eps.size)[0]

    def weights_at(widths: np.ndarray, p: int) -> np.ndarray:
        # H(ε) = H(ε₁) + (H(ε₂) - H(ε₁))·(ε^p - ε₁^p)/(ε₂^p - ε₁^p)
        along = (widths**p - eps[0] ** p) / (eps[second] ** p - eps[0] ** p)
        return np.eye(eps.size)[0] + along[:, None] * change

    def curve(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = weights_at(widths, power)
        return weights @ data.value.T, parts[..., None] * weights[:, None, None]

    (value,), (weights,) = curve(np.zeros(1))
    with_lower_power = data.value @ weights_at(np.zeros(1), power - 1)[0]
    syst = np.abs(with_lower_power - data.value[:, 0])
    return Fit(value, weights, syst, method="step", curve=curve, Delta=float(eps[second]))
