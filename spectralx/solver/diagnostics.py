"""Checks of one correlator against what the method assumes. Each gives a message, or None."""

from dataclasses import replace

import numpy as np

from spectralx.solver.basis import Basis, frame
from spectralx.solver.covariance import Noise, Samples
from spectralx.solver.factorisation import factorise
from spectralx.solver.tradeoff import evidence, log_likelihood

_EXCESS_VARIANCE = 1e3
_EXCESS_CHI2 = 10  # per time slice
_DECISIVE_GAIN = 7  # in log likelihood
_FEW_SAMPLES = 10


def natural_variance(basis: Basis, samples: Samples) -> float:
    """∫ρ² of the smallest density that could make the correlator's leading slices."""
    error = samples.variance_factor * np.square(samples.deviations).sum(axis=(0, 1))
    power = np.square(samples.mean).sum(axis=0) + error
    leading = np.argsort(-power, kind="stable")[:3]
    first = leading[0]
    needed = (power[leading] / np.square(frame(basis).R[:, leading]).sum(axis=0)).max()
    if first + 1 < power.size and power[first + 1] > 100 * error[first + 1]:
        # States far above E_th need more weight to make the same slice.
        decay = np.log(power[first] / power[first + 1]) / (basis.t[first + 1] - basis.t[first])
        energy = np.clip(decay / 2, basis.E_th, basis.E_th + 2)
        needed = max(needed, power[first] * np.exp(energy * (2 * basis.t[first] - basis.alpha)))
    return float(needed)


def ansatz_mismatch(basis: Basis, samples: Samples, shrunk: Noise, natural: float) -> str | None:
    """Data outside the ansatz need a huge, oscillating ρ, or a lower E_th, or fit no ρ at all."""
    lower = replace(basis, E_th=0.8 * basis.E_th)
    given, wider = (factorise(frame(x).R, shrunk, samples.mean) for x in (basis, lower))
    tau, wider_tau = (evidence(x, 10 * _EXCESS_VARIANCE * natural) for x in (given, wider))
    chi2 = (np.square(given.mean).sum(axis=0) / (1 + tau * given.modes.s**2)).mean()
    gain = log_likelihood(wider, wider_tau) - log_likelihood(given, tau)
    if tau < _EXCESS_VARIANCE * natural and chi2 < _EXCESS_CHI2 and gain < _DECISIVE_GAIN:
        return None
    return (
        "The data do not fit the ansatz C(t) = ∫dω ρ(ω) b_t(ω) between E_th and E_max. The usual "
        "causes are a threshold above the ground state (lower `threshold`; see effective_mass), "
        "a periodic correlator without its `period`, a contact term (start t_range later), and "
        "staggered (-1)^t oscillations (keep only even or only odd t)."
    )


def autocorrelation(samples: Samples) -> str | None:
    """Looks for correlation between successive jackknife samples, pooled over t."""
    n = len(samples.deviations)
    if samples.bootstrap or n < _FEW_SAMPLES:
        return None
    x = samples.deviations.reshape(n, -1)
    norm = np.linalg.norm(x, axis=0)
    x = x[:, norm > 0] / norm[norm > 0]

    def at(lag: int) -> float:
        return float(np.vdot(x[lag:], x[:-lag]) / x.shape[1] + 1 / n)

    independent = x.shape[1] ** 2 / max(np.square(x.T @ x).sum() - x.shape[1] ** 2 / n, x.shape[1])
    noise = 1 / np.sqrt(n * independent)
    if at(1) < max(3.5 * noise, 0.15):
        return None
    tau_int, lag = 0.5, 1
    while lag < n // 4 and (correlation := at(lag)) > 0:
        tau_int, lag = tau_int + correlation, lag + 1
    return (
        f"The configurations are autocorrelated (τ_int ≈ {tau_int:.1f}), so `stat` is too small "
        f"by a factor of about {np.sqrt(2 * tau_int):.1f}. Bin them first: try "
        f"corr.hlt.jackknife(bin_size={max(2, min(round(6 * tau_int), n // _FEW_SAMPLES))})."
    )


def few_samples(samples: Samples, plain_covariance: bool) -> str | None:
    n, _, n_t = samples.deviations.shape
    n = min(n, samples.n_config or n)
    if plain_covariance and n < 2 * n_t:
        return (
            f'With {n} samples for {n_t} time slices, covariance="sample" gives errors that are '
            'far too small. Use covariance="auto", or a shorter t_range.'
        )
    if n < _FEW_SAMPLES:
        return f"With only {n} samples the errors are themselves uncertain. Use more, or bin less."
    return None
