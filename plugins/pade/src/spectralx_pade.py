"""A rational extrapolation in ε, exact for one Breit-Wigner and a constant."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.optimize import least_squares

import spectralx as sx


class Pade(sx.Extrapolator):
    """H = P(z)/Q(z) with complex coefficients, Q(0) = 1, and z ∝ ε for small ε."""

    name = "pade"

    def __call__(
        self, data: sx.Smeared, *, numerator: int = 1, denominator: int = 1, eps_max: float = np.inf
    ) -> sx.Fit | None:
        if len(data.parts) != 2:
            raise sx.InputError("The Padé fit needs a complex amplitude. Use smear, not density.")
        if not all(isinstance(x, int) and x >= 0 for x in (numerator, denominator)):
            raise sx.InputError("`numerator` and `denominator` are degrees: integers from 0 up.")
        n, fewest = int((data.eps <= eps_max).sum()), numerator + denominator + 1
        if n < fewest:
            raise sx.InputError(
                f"Too few eps: a [{numerator}/{denominator}] Padé needs {fewest}, and {n} are in "
                "use. Lower the degrees, or smear with more widths."
            )
        fit = _fit(data, numerator, denominator, n)
        if fit is None:
            return None
        variants = [_fit(data, numerator, denominator, max(fewest, n // 2))]
        if n > fewest:
            variants.append(_fit(data, numerator + 1, denominator, n))
        shifts = [np.abs(other.value - fit.value) for other in variants if other is not None]
        return replace(fit, syst=np.max([np.zeros(2), *shifts], axis=0))


def _real(x: np.ndarray) -> np.ndarray:
    """A complex matrix as it acts on stacked real and imaginary parts."""
    return np.block([[x.real, -x.imag], [x.imag, x.real]])


def _fit(data: sx.Smeared, numerator: int, denominator: int, n: int) -> sx.Fit | None:
    eps = data.eps[:n] * data.unit
    # The lattice kernel is rational in e^{-iε}, as the continuum one is in ε.
    z = np.expm1(-1j * eps) if data.kernel == "lattice_cauchy" else -1j * eps
    z = z / np.abs(z).max()
    top, bottom = polyvander(z, numerator), polyvander(z, denominator)[:, 1:]
    scale = np.abs(data.value[:, :n]).max()
    covariance = data.covariance[:, :n, :, :n].reshape(2 * n, 2 * n)
    if not (scale and np.diag(covariance).all()):
        return None
    H = (data.value[0, :n] + 1j * data.value[1, :n]) / scale
    # Neighbouring widths are almost fully correlated; a small independent error steadies the fit.
    loosened = (covariance + 0.01 * np.diag(np.diag(covariance))) / scale**2
    whitening = np.linalg.inv(np.linalg.cholesky(loosened))

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c = x[: x.size // 2] + 1j * x[x.size // 2 :]
        Q = 1 + bottom @ c[numerator + 1 :]
        return top @ c[: numerator + 1] / Q, Q

    def residual(x: np.ndarray) -> np.ndarray:
        miss = model(x)[0] - H
        return whitening @ np.r_[miss.real, miss.imag]

    def jacobian(x: np.ndarray) -> np.ndarray:
        value, Q = model(x)
        return whitening @ _real(np.hstack([top, -value[:, None] * bottom]) / Q[:, None])

    start = np.linalg.lstsq(np.hstack([top, -H[:, None] * bottom]), H, rcond=None)[0]
    best = least_squares(residual, np.r_[start.real, start.imag], jacobian, xtol=1e-13, ftol=1e-13)
    if not best.success:
        return None
    limit = [0, start.size]
    weights = np.zeros((2, 2, data.eps.size))
    weights[..., :n] = (np.linalg.pinv(best.jac) @ whitening)[limit].reshape(2, 2, n)
    dof = 2 * (n - start.size)
    return sx.Fit(scale * best.x[limit], weights, chi2=2 * best.cost, dof=dof, model_dependent=True)


@sx.hookimpl
def spectralx_extrapolators() -> list[sx.Extrapolator]:
    return [Pade()]
