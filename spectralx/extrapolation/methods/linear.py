"""Correlated fits that are linear in their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spectralx.extrapolation.methods.base import Fit, Smeared

# Neighbouring ε are so correlated that a strict fit would trust the ansatz to many more digits
# than it has. This share of each error is therefore added as if it were independent.
_LOOSENESS = 0.1

#: From m widths to the model's derivative by its parameters, as (part fitted, m, parameter).
Design = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LinearFit:
    """A fit to one part of the data, or to both together."""

    design: Design
    estimator: np.ndarray  # (parameter, part × eps), zero for the data left out
    chi2: float
    dof: int

    def weights(self, eps: np.ndarray | None = None) -> np.ndarray:
        """From the flattened data to the curve, (part fitted, m, data); or to its limit."""
        if eps is None:
            return self.weights(np.zeros(1))[:, 0]
        return self.design(eps) @ self.estimator


def fit_linear(
    data: Smeared, parts: Sequence[int], design: Design, n: int, priors: int = 0
) -> LinearFit:
    """Generalised least squares on the n smallest widths.

    The last `priors` parameters have a prior of 0 ± 1.
    """
    used = np.concatenate([part * data.eps.size + np.arange(n) for part in parts])
    covariance = data.covariance.reshape(data.value.size, -1)[np.ix_(used, used)]
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.maximum(sigma, 1e-8 * sigma.max()) if sigma.any() else np.ones(used.size)
    correlation = covariance / sigma / sigma[:, None] + _LOOSENESS**2 * np.eye(used.size)
    whitening = np.linalg.inv(np.linalg.cholesky(correlation)) / sigma
    X = whitening @ design(data.eps[:n]).reshape(used.size, -1)
    X = np.vstack([X, np.eye(X.shape[1])[X.shape[1] - priors :]])
    scale = np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    inverse = np.linalg.pinv(X / scale) / scale[:, None]
    y = np.r_[whitening @ data.value.ravel()[used], np.zeros(priors)]
    estimator = np.zeros((X.shape[1], data.value.size))
    estimator[:, used] = inverse[:, : used.size] @ whitening
    chi2 = float(np.square(y - X @ (inverse @ y)).sum())
    return LinearFit(design, estimator, chi2, len(X) - X.shape[1])


def spread(
    data: Smeared,
    central: LinearFit,
    variants: Sequence[LinearFit],
    richer: LinearFit | None = None,
) -> np.ndarray:
    """The largest shift of the limit to another fit, by part.

    A `richer` fit measures the first term left out. That term is known no better than its
    error, so the error counts along with the shift.
    """
    limit = central.weights()
    shifts = [np.abs((other.weights() - limit) @ data.value.ravel()) for other in variants]
    if richer is not None:
        change = richer.weights() - limit
        variance = ((change @ data.covariance.reshape(data.value.size, -1)) * change).sum(axis=1)
        shifts.append(np.sqrt(np.square(change @ data.value.ravel()) + np.maximum(variance, 0)))
    return np.max([np.zeros(len(limit)), *shifts], axis=0)


def joined(
    data: Smeared,
    fits: Sequence[LinearFit],
    syst: Sequence[np.ndarray],
    method: str,
    model: bool = False,
) -> Fit:
    """One fit for each part, or one for all, as the extrapolator's answer."""

    def curve(eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.concatenate([fit.weights(eps) for fit in fits]).swapaxes(0, 1)
        return weights @ data.value.ravel(), weights.reshape(eps.size, -1, *data.value.shape)

    value, weights = curve(np.zeros(1))
    chi2, dof = np.array([fit.chi2 for fit in fits]), np.array([fit.dof for fit in fits])
    return Fit(value[0], weights[0], np.concatenate(syst), chi2, dof, model, method, curve)
