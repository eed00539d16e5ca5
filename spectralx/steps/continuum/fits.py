"""Fits that are linear in some terms, such as powers of a: at many points at once, and averaged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

_LOOSENESS = 1e-6  # of each variance, so that two copies of one regularisation can be fitted
_LEAST_VARIANCE = 1e-12  # of the largest, so that a datum without error can be fitted too
POOR_P = 0.001  # the chance of a χ² below which its point is flagged `POOR_FIT`
_DOUBTFUL_P = 0.01  # the chance below which the errors are widened
# The χ²/dof that they are widened to. Under 1, since so few residuals may well be small by chance.
_WIDENED_TO = 0.5
_DEGENERATE = 1e-9  # a singular value of the unit columns that counts as zero


@dataclass(frozen=True)
class Model:
    """An ansatz: the limit plus a multiple of each term. `terms` is (ensemble, term)."""

    terms: np.ndarray
    slopes: np.ndarray  # the terms' derivatives by log a
    fitted: np.ndarray  # whether each ensemble takes part in the fit
    powers: tuple[int, ...] | None = None  # of a, if the terms are such powers

    @property
    def dof(self) -> int:
        """The degrees of freedom with one regularisation; -1 if the terms cannot be told apart."""
        columns = design(self.terms[self.fitted], np.zeros(self.fitted.sum(), int))
        unit_columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        rank = np.linalg.matrix_rank(unit_columns, _DEGENERATE)
        return len(columns) - rank if rank == columns.shape[1] else -1


def design(terms: np.ndarray, variant: np.ndarray) -> np.ndarray:
    """Return the design matrix: one limit, and each term once for each regularisation.

    `terms` is (datum, term), and `variant` numbers each datum's regularisation.
    """
    of_variant = variant[:, None] == np.arange(variant.max(initial=0) + 1)
    return np.hstack([np.ones((len(terms), 1)), *(of_variant * term[:, None] for term in terms.T)])


def polynomials(spacings: np.ndarray, powers: tuple[int, ...]) -> list[Model]:
    """List the ansatz and that with one power less, each with and without the coarsest spacing.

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
    """The fits of all models. Each array starts with the model, and then has the points."""

    coefficients: np.ndarray  # the limit is the first
    weights: np.ndarray  # of the data, in the limit
    drift: np.ndarray  # those weights times the fit's derivative by log a
    variance: np.ndarray  # of the limit
    chi2: np.ndarray
    dof: np.ndarray


def averaged(
    models: list[Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
) -> dict[str, np.ndarray]:
    """Fit each model, and average the limits with the Akaike shares P ∝ exp(dof - χ²/2).

    `values` is (..., datum), and `covariance` is (..., datum, datum). `ensemble` and `variant`
    number each datum's ensemble and regularisation.
    """
    variances, eye = np.einsum("...ii->...i", covariance), np.eye(ensemble.size)
    finite = np.isfinite(values + variances).all(axis=-1)
    scale = np.sqrt(np.where(finite, variances.max(axis=-1), 0))
    exact = ~(scale > 0)  # as is the imaginary part of a real sum
    scale = np.where(exact, 1, scale)[..., None]
    y = np.where(finite[..., None], values / scale, 0)
    covariance = np.where(exact[..., None, None], eye, covariance / (scale**2)[..., None])
    covariance = covariance * (1 + _LOOSENESS * eye) + _LEAST_VARIANCE * eye
    fits = _fitted(models, ensemble, variant, y, covariance)

    chi2, dof = _scatter_test(fits)
    widening = np.where(exact, 1, _widening(chi2, dof))
    criterion = fits.chi2 / widening - 2 * fits.dof
    shares = np.exp((criterion.min(axis=0) - criterion) / 2)
    shares /= shares.sum(axis=0)
    best = shares.argmax(axis=0)[None]
    unit = np.where(finite, scale[..., 0], np.nan)  # undoes the scaling, and blanks missing points
    chi2, dof = (
        np.where(widening > 1, of_test, np.take_along_axis(of_models, best, 0)[0])
        for of_test, of_models in ((chi2, fits.chi2), (dof, fits.dof))
    )
    return {
        "value": (shares * fits.coefficients[..., 0]).sum(axis=0) * unit,
        "variance": (shares * fits.variance).sum(axis=0) * widening * ~exact * unit**2,
        "weights": (shares[..., None] * fits.weights).sum(axis=0),
        "drift": (shares[..., None] * fits.drift).sum(axis=0) * unit[..., None],
        "chi2": np.where(finite, chi2, np.nan),
        "dof": dof,
        "fit_share": np.moveaxis(shares, 0, -1),
        "fit_coefficients": np.moveaxis(fits.coefficients, 0, -2) * unit[..., None, None],
    }


def is_poor(chi2: np.ndarray | float, dof: np.ndarray | int, p: float = POOR_P) -> np.ndarray:
    """Return where so large a χ² has a chance below p. A fit with no freedom is never poor."""
    return (chdtrc(dof, chi2) < p) & (dof > 0)


def _fitted(
    models: list[Model],
    ensemble: np.ndarray,
    variant: np.ndarray,
    y: np.ndarray,
    covariance: np.ndarray,
) -> _Fits:
    """Fit each model by generalised least squares: c = (XᵀPX)⁻¹ XᵀP y, with P = Cov⁻¹."""
    most_coefficients = 1 + max(model.terms.shape[1] for model in models) * (variant.max() + 1)
    coefficients = np.zeros((len(models), *y.shape[:-1], most_coefficients))
    weights, drift = np.zeros((2, len(models), *y.shape))
    variance, chi2, dof = np.zeros((3, len(models), *y.shape[:-1]))
    precisions: dict[bytes, np.ndarray] = {}
    for n, model in enumerate(models):
        used = model.fitted[ensemble]
        if used.tobytes() not in precisions:
            precisions[used.tobytes()] = np.linalg.inv(covariance[..., used, :][..., used])
        X, slopes = (design(x[ensemble][used], variant[used]) for x in (model.terms, model.slopes))
        precision = precisions[used.tobytes()]
        Xt_P = X.T @ precision
        inverse = np.linalg.inv(Xt_P @ X)
        estimator = inverse @ Xt_P
        solution = (estimator @ y[..., used, None])[..., 0]
        residual = y[..., used] - solution @ X.T
        weights[n][..., used], coefficients[n, ..., : X.shape[1]] = estimator[..., 0, :], solution
        drift[n][..., used] = estimator[..., 0, :] * (solution[..., 1:] @ slopes[:, 1:].T)
        chi2[n] = np.einsum("...i,...ij,...j->...", residual, precision, residual)
        variance[n], dof[n] = inverse[..., 0, 0], len(X) - X.shape[1]
    return _Fits(coefficients, weights, drift, variance, chi2, dof)


def _scatter_test(fits: _Fits) -> tuple[np.ndarray, np.ndarray]:
    """Return χ² and dof of the fit that describes the data best, among those that could fail to.

    One with no freedom always passes, and among a few with one degree, one often does by chance. So
    it takes two degrees, or as many as the ansatz has.
    """
    can_fail = fits.dof >= np.minimum(fits.dof[0], 2)
    excess = np.where(can_fail, fits.chi2 / chdtri(np.maximum(fits.dof, 1), _DOUBTFUL_P), np.inf)
    best = excess.argmin(axis=0)[None]
    return np.take_along_axis(fits.chi2, best, 0)[0], np.take_along_axis(fits.dof, best, 0)[0]


def _widening(chi2: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the covariance's factor. It sets in smoothly, and tends to χ²/(`_WIDENED_TO`·dof)."""
    doubtful, wanted = chdtri(np.maximum(dof, 1), _DOUBTFUL_P), _WIDENED_TO * dof
    chi2 = np.maximum(np.where(dof > 0, chi2, 0), doubtful)
    widened = chi2 / (wanted + (doubtful - wanted) * (doubtful / chi2) ** 3)
    return np.where(chi2 > doubtful, widened, 1)
