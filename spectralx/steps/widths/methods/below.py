"""Below threshold, from widths too large for a series: H(ε) = Σ_j c_j K(ω_j - E, ε).

The states ω_j stand for any ρ that begins at the distance Δ. Each c_j has a prior of the size of H.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spectralx.interfaces.plugins import Fit, Smeared
from spectralx.steps.widths.methods.linear import LinearFit, as_fit, least_squares
from spectralx.steps.widths.methods.series import BELOW

_DISTANCES = np.geomspace(1, 20, 9)  # in Δ. A further state looks like a constant, as the last does
#: From ω, a width of zero and some ε, to the H of one state.
OfState = Callable[[float, float, np.ndarray], np.ndarray]


def limit_below(data: Smeared, Delta: float, of_state: OfState) -> Fit:
    """Fit each part apart, since a first ordering's states have another phase between them."""

    def kernels(eps: np.ndarray) -> np.ndarray:
        return np.transpose([of_state(data.E + x * Delta, 0.0, eps) for x in _DISTANCES])

    size = np.sqrt(np.square(data.value).sum(axis=0) + np.einsum("pipi->i", data.covariance)).max()
    size = BELOW.omitted * np.fmax(size, 0 if data.size is None else data.size.max())
    fits, systs = zip(
        *(_fit_part(data, i, kernels, size) for i in range(len(data.parts))), strict=True
    )
    return replace(as_fit(data, fits, systs, "states"), Delta=Delta)


def _fit_part(
    data: Smeared, part: int, kernels: Callable[[np.ndarray], np.ndarray], size: float
) -> tuple[LinearFit, np.ndarray]:
    """Return one part's fit, and what the states can add to its limit unseen."""

    def shapes(eps: np.ndarray) -> np.ndarray:
        K = kernels(eps)
        return (
            np.hstack([K.real, K.imag]) if data.complex_correlator else getattr(K, data.parts[part])
        )

    largest = np.abs(shapes(np.r_[0, data.eps])).max(axis=0)
    scale = size / np.where(largest > 0, largest, np.inf)
    columns, at_zero = (shapes(eps) * scale for eps in (data.eps, np.zeros(1)))
    solved, chi2 = least_squares(
        data.value[part], data.covariance[part, :, part], columns, scale.size
    )
    estimator = np.kron(np.eye(len(data.parts))[part], solved)
    fit = LinearFit(lambda eps: (shapes(eps) * scale)[None], estimator, float(chi2), data.eps.size)
    return fit, np.linalg.norm(at_zero @ solved @ columns - at_zero, axis=1)
