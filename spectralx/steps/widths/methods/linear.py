"""Correlated fits that are linear in their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spectralx.interfaces.plugins import Fit, Smeared

# Neighbouring ε are so correlated that a strict fit would trust the ansatz to many more digits
# than it has. This share of each error is therefore added as if it were independent.
LOOSENESS = 0.1
_LEAST_ERROR = 1e-8  # of the largest, so that an exact datum has a finite weight

#: From m widths to the model's derivative by its parameters, as (part fitted, m, parameter).
Design = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LinearFit:
    """A fit to one part of the data, or to both together."""

    design: Design
    estimator: np.ndarray  # (parameter, part × eps), zero for the data left out
    chi2: float
    dof: int

    def weights(self, eps: np.ndarray) -> np.ndarray:
        """Return the map from the flattened data to the curve, as (part fitted, m, data)."""
        return self.design(eps) @ self.estimator

    @cached_property
    def limit(self) -> np.ndarray:
        """The weights of the data in the curve at ε = 0."""
        return self.weights(np.zeros(1))[:, 0]


def fit_linear(data: Smeared, parts: Sequence[int], design: Design, n: int) -> LinearFit:
    """Fit the n smallest widths by generalised least squares."""
    used = np.concatenate([part * data.eps.size + np.arange(n) for part in parts])
    covariance = data.covariance.reshape(data.value.size, -1)[np.ix_(used, used)]
    columns = design(data.eps[:n]).reshape(used.size, -1)
    from_used, chi2 = least_squares(data.value.ravel()[used], covariance, columns)
    estimator = np.zeros((len(from_used), data.value.size))
    estimator[:, used] = from_used
    return LinearFit(design, estimator, float(chi2), used.size - len(from_used))


def least_squares(
    y: np.ndarray, covariance: np.ndarray, columns: np.ndarray, priors: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the map from y to the parameters p, and χ². Any leading axes count separate fits.

    With Cov = LLᵀ, it minimises |L⁻¹(y − columns·p)|² + |the last `priors` of p|².
    """
    batch_shape, (m, parameters) = y.shape[:-1], columns.shape[-2:]
    sigma = np.sqrt(np.einsum("...ii->...i", covariance))
    largest = sigma.max(axis=-1, keepdims=True)
    sigma = np.maximum(sigma, np.where(largest > 0, _LEAST_ERROR * largest, 1.0))
    correlation = covariance / sigma[..., None] / sigma[..., None, :] + LOOSENESS**2 * np.eye(m)
    # Each prior is one more datum, whose value is zero.
    whitening = np.zeros((*batch_shape, m + priors, m))
    whitening[..., :m, :] = np.linalg.inv(np.linalg.cholesky(correlation)) / sigma[..., None, :]
    X = whitening @ columns
    X[..., m:, parameters - priors :] = np.eye(priors)
    scale = np.sqrt((X * X).sum(axis=-2, keepdims=True)) + 1e-300
    estimator = (np.linalg.pinv(X / scale) @ whitening) / scale.swapaxes(-1, -2)
    residual = (whitening - X @ estimator) @ y[..., None]
    return estimator, np.square(residual).sum(axis=(-2, -1))


def largest_shift(
    data: Smeared,
    central: LinearFit,
    variants: Sequence[LinearFit],
    richer: LinearFit | None = None,
) -> np.ndarray:
    """Return the largest shift of the limit from the central fit to another, by part.

    A `richer` fit measures the first term left out. That term is known no better than its
    error, so the error counts along with the shift.
    """
    limit = central.limit
    shifts = [np.abs((other.limit - limit) @ data.value.ravel()) for other in variants]
    if richer is not None:
        change = richer.limit - limit
        variance = ((change @ data.covariance.reshape(data.value.size, -1)) * change).sum(axis=1)
        shifts.append(np.sqrt(np.square(change @ data.value.ravel()) + np.maximum(variance, 0)))
    return np.max([np.zeros(len(limit)), *shifts], axis=0)


def as_fit(
    data: Smeared,
    fits: Sequence[LinearFit],
    syst: Sequence[np.ndarray],
    method: str,
    model: bool = False,
) -> Fit:
    """Join one fit for each part, or one for all, into an extrapolator's answer."""

    def curve(eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.concatenate([fit.weights(eps) for fit in fits]).swapaxes(0, 1)
        return weights @ data.value.ravel(), weights.reshape(eps.size, -1, *data.value.shape)

    weights = np.concatenate([fit.limit for fit in fits])
    chi2, dof = np.array([fit.chi2 for fit in fits]), np.array([fit.dof for fit in fits])
    return Fit(
        weights @ data.value.ravel(),
        weights.reshape(-1, *data.value.shape),
        np.concatenate(syst),
        chi2,
        dof,
        model,
        method,
        curve,
    )
