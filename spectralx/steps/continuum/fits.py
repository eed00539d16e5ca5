"""Fits that are linear in some terms, such as powers of a: at many points at once, and averaged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

_LOOSENESS = 1e-6  # of each variance, so that two copies of one regularisation can be fitted
POOR_P = 0.001
_DOUBTFUL_P = 0.01  # from which on the errors are widened
# The χ²/dof that they are widened to. Under 1, since so few residuals may well be small by chance.
_WIDENED_TO = 0.5


@dataclass(frozen=True)
class Model:
    """The limit plus a multiple of each term. The arrays are (ensemble, term)."""

    terms: np.ndarray
    slopes: np.ndarray  # their derivatives by log a
    fitted: np.ndarray  # whether each ensemble is
    powers: tuple[int, ...] | None = None  # if that is what the terms are

    @property
    def dof(self) -> int:
        """For one regularisation; or -1, if the ensembles cannot tell the terms apart."""
        columns = design(self.terms[self.fitted], np.zeros(self.fitted.sum(), int))
        rank = np.linalg.matrix_rank(columns / (np.linalg.norm(columns, axis=0) + 1e-300), 1e-9)
        return len(columns) - rank if rank == columns.shape[1] else -1


def design(terms: np.ndarray, variant: np.ndarray) -> np.ndarray:
    """One limit, and each of (datum, term) with its own coefficient for each regularisation."""
    of_variant = variant[:, None] == np.arange(variant.max(initial=0) + 1)
    return np.hstack([np.ones((len(terms), 1)), *(of_variant * term[:, None] for term in terms.T)])


def polynomials(spacings: np.ndarray, powers: tuple[int, ...]) -> list[Model]:
    """The ansatz and that with one power less, each with and without the coarsest spacing.

    A constant is tried on all spacings alone, since on fewer it hides real artefacts. Where the
    ansatz leaves room, so is the next power.
    """
    distinct = np.unique(spacings)[::-1]

    def polynomial(powers: tuple[int, ...], largest: float) -> Model:
        terms = np.power.outer(spacings / distinct[0], powers)
        return Model(terms, terms * powers, spacings <= largest, powers)

    candidates = [
        polynomial(p, a)
        for p in dict.fromkeys([powers, powers[:-1] or powers])
        for i, a in enumerate(distinct[:2])
        if distinct.size - i > len(p)
    ]
    if distinct.size > len(powers) + 2:
        step = powers[-1] - (0, *powers)[-2]
        candidates.append(polynomial((*powers, powers[-1] + step), distinct[0]))
    return [*candidates, polynomial((), distinct[0])]


class _Fits(NamedTuple):
    """Each array starts with the model, and then has the points."""

    coefficients: np.ndarray  # the limit is the first
    weights: np.ndarray  # of the data, in the limit
    drift: np.ndarray  # the same times the fit's derivative by log a
    variance: np.ndarray
    chi2: np.ndarray
    dof: np.ndarray


def averaged(
    models: list[Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
) -> dict[str, np.ndarray]:
    """With Akaike weights. `values` is (..., datum), and `covariance` is (..., datum, datum)."""
    variances, eye = np.einsum("...ii->...i", covariance), np.eye(ensemble.size)
    known = np.isfinite(values + variances).all(axis=-1)
    scale = np.sqrt(np.where(known, variances.max(axis=-1), 0))
    exact = ~(scale > 0)  # as is the imaginary part of a real sum
    scale = np.where(exact, 1, scale)[..., None]
    y = np.where(known[..., None], values / scale, 0)
    covariance = np.where(exact[..., None, None], eye, covariance / (scale**2)[..., None])
    fits = _fitted(models, ensemble, variant, y, covariance * (1 + _LOOSENESS * eye) + 1e-20 * eye)

    chi2, dof = _of_the_test(fits)
    widening = np.where(exact, 1, _widening(chi2, dof))
    criterion = fits.chi2 / widening - 2 * fits.dof
    shares = np.exp((criterion.min(axis=0) - criterion) / 2)
    shares /= shares.sum(axis=0)
    best, blank = shares.argmax(axis=0)[None], np.where(known, scale[..., 0], np.nan)
    chi2, dof = (
        np.where(widening > 1, of_test, np.take_along_axis(of_each, best, 0)[0])
        for of_test, of_each in ((chi2, fits.chi2), (dof, fits.dof))
    )
    return {
        "value": (shares * fits.coefficients[..., 0]).sum(axis=0) * blank,
        "variance": (shares * fits.variance).sum(axis=0) * widening * ~exact * blank**2,
        "weights": (shares[..., None] * fits.weights).sum(axis=0),
        "drift": (shares[..., None] * fits.drift).sum(axis=0) * blank[..., None],
        "chi2": np.where(known, chi2, np.nan),
        "dof": dof,
        "fit_share": np.moveaxis(shares, 0, -1),
        "fit_coefficients": np.moveaxis(fits.coefficients, 0, -2) * blank[..., None, None],
    }


def is_poor(chi2: np.ndarray | float, dof: np.ndarray | int, p: float = POOR_P) -> np.ndarray:
    return (chdtrc(dof, chi2) < p) & (dof > 0)


def _fitted(
    models: list[Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    y: np.ndarray,
    covariance: np.ndarray,
) -> _Fits:
    most = 1 + max(model.terms.shape[1] for model in models) * (variant.max() + 1)
    coefficients = np.zeros((len(models), *y.shape[:-1], most))
    weights, drift = np.zeros((2, len(models), *y.shape))
    variance, chi2, dof = np.zeros((3, len(models), *y.shape[:-1]))
    precisions: dict[bytes, np.ndarray] = {}
    for n, model in enumerate(models):
        used = model.fitted[ensemble]
        if used.tobytes() not in precisions:
            precisions[used.tobytes()] = np.linalg.inv(covariance[..., used, :][..., used])
        X, slopes = (design(x[ensemble][used], variant[used]) for x in (model.terms, model.slopes))
        precision = precisions[used.tobytes()]
        pulled = X.T @ precision
        inverse = np.linalg.inv(pulled @ X)
        estimator = inverse @ pulled
        fitted = (estimator @ y[..., used, None])[..., 0]
        residual = y[..., used] - fitted @ X.T
        weights[n][..., used], coefficients[n, ..., : X.shape[1]] = estimator[..., 0, :], fitted
        drift[n][..., used] = estimator[..., 0, :] * (fitted[..., 1:] @ slopes[:, 1:].T)
        chi2[n] = np.einsum("...i,...ij,...j->...", residual, precision, residual)
        variance[n], dof[n] = inverse[..., 0, 0], len(X) - X.shape[1]
    return _Fits(coefficients, weights, drift, variance, chi2, dof)


def _of_the_test(fits: _Fits) -> tuple[np.ndarray, np.ndarray]:
    """χ² and dof of the fit that describes the data best, among those that could fail to.

    One with no freedom always passes, and among a few with one degree, one often does by chance. So
    it takes two degrees, or as many as the ansatz has.
    """
    able = fits.dof >= np.minimum(fits.dof[0], 2)
    beyond = np.where(able, fits.chi2 / chdtri(np.maximum(fits.dof, 1), _DOUBTFUL_P), np.inf)
    best = beyond.argmin(axis=0)[None]
    return np.take_along_axis(fits.chi2, best, 0)[0], np.take_along_axis(fits.dof, best, 0)[0]


def _widening(chi2: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The factor for the covariance. It sets in smoothly, and tends to χ²/(`_WIDENED_TO`·dof)."""
    doubtful, wanted = chdtri(np.maximum(dof, 1), _DOUBTFUL_P), _WIDENED_TO * dof
    chi2 = np.maximum(np.where(dof > 0, chi2, 0), doubtful)
    widened = chi2 / (wanted + (doubtful - wanted) * (doubtful / chi2) ** 3)
    return np.where(chi2 > doubtful, widened, 1)
