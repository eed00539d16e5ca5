"""Correlated fits that are linear in their parameters, one part at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spectralx.extrapolators.base import Fit, Smeared

# Neighbouring ε are so correlated that a strict fit would trust the ansatz to many more digits
# than it has. This share of each error is therefore added as if it were independent.
_LOOSENESS = 0.1

Design = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class PartFit:
    design: Design  # from widths to (width, parameter)
    estimator: np.ndarray  # (parameter, eps), zero for the widths left out
    limit: np.ndarray  # the design's row for ε → 0
    chi2: float
    dof: int

    @property
    def weights(self) -> np.ndarray:
        return self.limit @ self.estimator


def fit_part(
    data: Smeared, part: int, design: Design, n: int, limit: np.ndarray | None = None
) -> PartFit:
    """Generalised least squares on the n smallest widths."""
    covariance = data.covariance[part, :n, part, :n]
    sigma = np.sqrt(np.diag(covariance))
    sigma = np.maximum(sigma, 1e-8 * sigma.max()) if sigma.any() else np.ones(n)
    correlation = covariance / sigma / sigma[:, None] + _LOOSENESS**2 * np.eye(n)
    whitening = np.linalg.inv(np.linalg.cholesky(correlation)) / sigma
    X = whitening @ design(data.eps[:n])
    scale = np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    inverse = np.linalg.pinv(X / scale) / scale[:, None]
    y = whitening @ data.value[part, :n]
    estimator = np.zeros((X.shape[1], data.eps.size))
    estimator[:, :n] = inverse @ whitening
    chi2 = float(np.square(y - X @ (inverse @ y)).sum())
    limit = design(np.zeros(1))[0] if limit is None else limit
    return PartFit(design, estimator, limit, chi2, n - X.shape[1])


def spread(data: Smeared, part: int, central: PartFit, variants: Sequence[PartFit]) -> float:
    """The largest shift to another fit, less what the errors alone would shift it by."""
    covariance = data.covariance[part, :, part, :]
    changes = [variant.weights - central.weights for variant in variants]
    excess = [(w @ data.value[part]) ** 2 - w @ covariance @ w for w in changes]
    return float(np.sqrt(max([0.0, *excess])))


def joined(
    data: Smeared, fits: Sequence[PartFit], syst: Sequence[float], method: str, model: bool = False
) -> Fit:
    def evaluate(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        own = np.stack([row @ fit.estimator for row, fit in zip(rows, fits, strict=True)], axis=-2)
        return (own * data.value).sum(axis=-1), own[..., None, :] * np.eye(len(fits))[..., None]

    return Fit(
        *evaluate([fit.limit for fit in fits]),
        syst=np.array(syst),
        chi2=np.array([fit.chi2 for fit in fits]),
        dof=np.array([fit.dof for fit in fits]),
        model_dependent=model,
        method=method,
        curve=lambda eps: evaluate([fit.design(eps) for fit in fits]),
    )
