"""Polynomials in the lattice spacing, fitted at many points at once and averaged."""

from dataclasses import dataclass

import numpy as np

_LOOSENESS = 1e-6  # of each variance, so that two copies of one regularisation can be fitted


@dataclass(frozen=True)
class Model:
    powers: tuple[int, ...]
    largest: float  # spacing

    def design(self, a: np.ndarray, variant: np.ndarray) -> np.ndarray:
        """One limit, and each power with its own coefficient for each regularisation."""
        of_variant = variant[:, None] == np.arange(variant.max() + 1)
        return np.hstack(
            [np.ones((a.size, 1)), *(of_variant * a[:, None] ** p for p in self.powers)]
        )


def models(spacings: np.ndarray, powers: tuple[int, ...]) -> list[Model]:
    """The ansatz and that with one power less, each with and without the coarsest spacing.

    A constant is tried on all spacings alone, since on fewer it hides real artefacts. Where the
    ansatz leaves room, so is the next power.
    """
    distinct = np.unique(spacings)[::-1]
    step = powers[-1] - (0, *powers)[-2]
    nested = [powers, powers[:-1] or powers]
    candidates = [
        Model(p, a)
        for p in dict.fromkeys(nested)
        for i, a in enumerate(distinct[:2])
        if distinct.size - i > len(p)
    ]
    if distinct.size > len(powers) + 2:
        candidates.append(Model((*powers, powers[-1] + step), distinct[0]))
    return [*candidates, Model((), distinct[0])]


def averaged(
    fits: list[Model],
    a: np.ndarray,
    variant: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
) -> dict[str, np.ndarray]:
    """With Akaike weights. `values` is (..., datum), and `covariance` is (..., datum, datum)."""
    variances = np.einsum("...ii->...i", covariance)
    known = np.isfinite(values + variances).all(axis=-1)
    scale = np.sqrt(np.where(known, variances.max(axis=-1), 0))
    exact = ~(scale > 0)  # as is the imaginary part of a real sum
    scale = np.where(exact, 1, scale)[..., None]
    y = np.where(known[..., None], values / scale, 0)
    covariance = np.where(
        exact[..., None, None], np.eye(a.size), covariance / (scale**2)[..., None]
    )
    covariance = covariance * (1 + _LOOSENESS * np.eye(a.size)) + 1e-20 * np.eye(a.size)
    most = max(len(fit.powers) for fit in fits) * (variant.max() + 1)
    weights = np.zeros((len(fits), *y.shape))
    slopes = np.zeros((len(fits), *y.shape[:-1], most + 1))
    chi2, criterion, variance, dof = np.zeros((4, len(fits), *y.shape[:-1]))
    precisions = {
        x: np.linalg.inv(covariance[..., a <= x, :][..., a <= x]) for x in {f.largest for f in fits}
    }
    for n, fit in enumerate(fits):
        used, precision = a <= fit.largest, precisions[fit.largest]
        X = fit.design(a[used] / a.max(), variant[used])
        pulled = X.T @ precision
        inverse = np.linalg.inv(pulled @ X)
        estimator = inverse @ pulled
        fitted = (estimator @ y[..., used, None])[..., 0]
        residual = y[..., used] - fitted @ X.T
        weights[n][..., used], slopes[n, ..., : X.shape[1]] = estimator[..., 0, :], fitted
        chi2[n] = np.einsum("...i,...ij,...j->...", residual, precision, residual)
        variance[n], dof[n] = inverse[..., 0, 0], len(X) - X.shape[1]
        criterion[n] = chi2[n] - 2 * dof[n]
    shares = np.exp((criterion.min(axis=0) - criterion) / 2)
    shares /= shares.sum(axis=0)
    value = (shares * slopes[..., 0]).sum(axis=0)
    mean_variance = (shares * variance * ~exact).sum(axis=0)
    best, blank = shares.argmax(axis=0)[None], np.where(known, scale[..., 0], np.nan)
    return {
        "value": value * blank,
        "variance": mean_variance * blank**2,
        "weights": (shares[..., None] * weights).sum(axis=0),
        "chi2": np.where(known, np.take_along_axis(chi2, best, 0)[0], np.nan),
        "dof": np.take_along_axis(dof, best, 0)[0],
        "fit_share": np.moveaxis(shares, 0, -1),
        "fit_coefficients": np.moveaxis(slopes, 0, -2) * blank[..., None, None],
    }
