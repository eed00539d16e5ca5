"""The limit of a ρ that has no structure narrower than Δ.

Near E, ρ is taken as a constant plus random waves e^{iqω} with the power spectrum sech²(qΔ), which
falls as that of a peak of half width Δ does. A kernel damps each wave by its Fourier transform
F(qε). So the bias H(ε) - H(0) has the covariance

    σ² ∫dq sech²(qΔ) (F(qε) - 1) (F(qε') - 1),

and the limit is the best linear estimate. docs/validation.md has the closure tests.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from spectralx.interfaces.plugins import Fit, Smeared
from spectralx.steps.widths.methods.linear import LOOSENESS

_WAVES = np.geomspace(0.01, 8, 18)  # qΔ. About 1% of the power lies outside this range
# sech²(qΔ) dq, where dq ∝ q on a geometric grid.
_POWER = _WAVES / np.cosh(_WAVES) ** 2 / np.sum(_WAVES / np.cosh(_WAVES) ** 2)
# σ has a log-normal prior around this many times the size of ρ, with this width in e-folds. Both
# were set by closure tests, on other seeds than the manual's.
_AMPLITUDE, _AMPLITUDE_WIDTH = 1.3, 0.8
_SIGMAS = np.linspace(-2, 2, 5)  # the log σ that are tried, in units of that width
_RIVALS = 0.5 ** np.arange(5)  # the Δ that are tried, in units of the first
_FLAT = 1e3  # times the largest width, from which on one Δ is as good as another
_DECISIVE = 3.0  # in log evidence, by which a narrower Δ must win
#: F(qε) of the kernels that have no term linear in ε.
_EVEN = {
    "gaussian": lambda y: np.exp(-(y**2) / 2),
    "sinh": lambda y: 1 / np.cosh(np.minimum(np.pi * y / 2, 300)) ** 2,
    "a narrower one": lambda y: np.exp(-(y**2) / 8),
}


def smooth_limit(data: Smeared, stated: float, distance: float) -> Fit:
    """Return the best limit for the `stated` Δ, or for a narrower one that the data demand.

    Such a demand marks the fit as poor. `distance`, to any known structure, limits Δ as well.
    """
    stated = min(stated, _FLAT * data.eps[-1])
    Delta = min(stated, distance)
    size = _size(data, Delta)
    estimates = [_Smoothness.of(data, Delta * rival, size) for rival in _RIVALS]
    as_stated = _Smoothness.of(data, stated, size) if stated > Delta else estimates[0]
    best = max(estimates, key=lambda estimate: estimate.log_evidence)
    chosen = best if best.log_evidence > estimates[0].log_evidence + _DECISIVE else estimates[0]
    return chosen.as_fit(
        best.log_evidence > as_stated.log_evidence + _DECISIVE or chosen is not estimates[0]
    )


def _size(data: Smeared, Delta: float) -> float:
    """Return the size of ρ near E: the largest Im H from ε = Δ on, raised by its error."""
    power = np.square(data.value) + np.einsum("pipi->pi", data.covariance)
    power = power.sum(axis=0) if data.complex_correlator or not power[-1].any() else power[-1]
    if data.size is not None:
        power = np.fmax(power, data.size[-1] ** 2)
    return float(np.sqrt(power[max(data.eps.searchsorted(Delta) - 1, 0) :].max()))


def _bias(data: Smeared, Delta: float, eps: np.ndarray) -> np.ndarray:
    """Return what each wave of unit amplitude adds to H(ε) - H(0), as (width, wave)."""
    y = np.outer(eps, _WAVES / Delta)
    if 1 in data.powers:
        return (np.exp(-y) - 1) * np.sqrt(_POWER)
    # For a kernel that is none of these, each has a share.
    transforms = [_EVEN[data.kernel]] if data.kernel in _EVEN else list(_EVEN.values())
    return np.hstack([(F(y) - 1) * np.sqrt(_POWER / len(transforms)) for F in transforms])


@dataclass(frozen=True)
class _Smoothness:
    """The estimates for one Δ and each size σ of the waves. Arrays start with (σ, part)."""

    data: Smeared
    Delta: float
    sigma: np.ndarray
    precision: np.ndarray  # of the data, with the bias as part of their noise
    weights: np.ndarray
    chi2: np.ndarray
    shares: np.ndarray  # of each σ
    log_evidence: float

    @classmethod
    def of(cls, data: Smeared, Delta: float, size: float) -> "_Smoothness":
        """Fit a constant, with the weights C⁻¹1/(1ᵀC⁻¹1) for C = noise + σ²·bias·biasᵀ."""
        # In units of `size`. A part that is 0 ± 0, as that of a real kernel, has no waves.
        noise, value = np.einsum("pipj->pij", data.covariance) / size**2, data.value / size
        variance = np.einsum("pii->pi", noise)
        sigma = np.outer(
            _AMPLITUDE * np.exp(_AMPLITUDE_WIDTH * _SIGMAS), variance.any(1) | value.any(1)
        )
        bias = _bias(data, Delta, data.eps)
        noise = noise + (LOOSENESS**2 * variance + 1e-12)[..., None] * np.eye(data.eps.size)
        covariance = noise + sigma[..., None, None] ** 2 * (bias @ bias.T)
        precision = np.linalg.inv(covariance)
        information = precision.sum(axis=(-1, -2))
        weights = precision.sum(axis=-1) / information[..., None]
        residual = value - (weights * value).sum(axis=-1, keepdims=True)
        chi2 = np.einsum("spi,spij,spj->sp", residual, precision, residual)
        # -2 log evidence, with the constant integrated out: χ² + log det C + log 1ᵀC⁻¹1.
        cost = chi2 + np.linalg.slogdet(covariance)[1] + np.log(information)
        log_p = -(cost.sum(axis=1) + _SIGMAS**2) / 2
        log_evidence = float(logsumexp(log_p))
        return cls(
            data,
            Delta,
            sigma * size,
            precision / size**2,
            weights,
            chi2,
            np.exp(log_p - log_evidence),
            log_evidence,
        )

    def as_fit(self, contradicted: bool) -> Fit:
        """Average over σ. `syst` holds the bias that is left, and the spread between the σ."""
        data, parts = self.data, np.eye(len(self.data.parts))
        weights = np.tensordot(self.shares, self.weights, 1)
        limit = (weights * data.value).sum(axis=-1)
        by_sigma = (self.weights * data.value).sum(axis=-1)
        left = self.sigma**2 * np.square(self.weights @ _bias(data, self.Delta, data.eps)).sum(-1)
        return Fit(
            value=limit,
            weights=parts[..., None] * weights,
            syst=np.sqrt(self.shares @ (left + np.square(by_sigma - limit))),
            chi2=self.shares @ self.chi2,
            dof=data.eps.size - 1,
            method="smooth",
            curve=self._curve,
            Delta=self.Delta,
            poor=contradicted,
        )

    def _curve(self, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the limit plus the bias that the residuals predict, and the weights of that."""
        data = self.data
        cross = _bias(data, self.Delta, eps) @ _bias(data, self.Delta, data.eps).T
        to_residual = np.eye(data.eps.size) - self.weights[..., None, :]
        by_sigma = (
            self.weights[..., None, :]
            + (self.sigma**2)[..., None, None] * cross @ self.precision @ to_residual
        )
        weights = np.tensordot(self.shares, by_sigma, 1).swapaxes(0, 1)  # (width, part, eps)
        parts = np.eye(len(data.parts))
        return (weights * data.value).sum(axis=-1), parts[..., None] * weights[:, None]
