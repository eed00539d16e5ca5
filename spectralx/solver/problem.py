"""One correlator, analysed once and ready for any kernel and any λ."""

from dataclasses import dataclass, field

import numpy as np

from spectralx.flags import Flag
from spectralx.solver import diagnostics
from spectralx.solver.basis import Basis, frame
from spectralx.solver.covariance import Noise, Samples, given_noise, sample_noise, shrunk_noise
from spectralx.solver.factorisation import Factors, factorise
from spectralx.solver.tradeoff import evidence

# No sound correlator needs a ρ this much larger than its natural size; stop the search there.
_LARGEST_VARIANCE = 1e8


@dataclass(frozen=True)
class Problem:
    basis: Basis
    samples: Samples
    noise: Noise
    factors: Factors
    tau: float  # variance of the white-noise prior on ρ
    largest_tau: float
    doubts: dict[Flag, str] = field(default_factory=dict)
    exact: np.ndarray | None = None  # a noise-free correlator, as (component, t) fractions
    noisy: bool = True  # whether there is a covariance for B[g] at all

    @property
    def scale(self) -> float:
        """max_t |C̄|², the norm of B[g]."""
        return float(np.square(self.samples.mean).sum(axis=0).max())


def analyse(basis: Basis, samples: Samples, covariance: str | np.ndarray) -> Problem:
    """Factorise a noisy correlator, and check it against the method's assumptions."""
    R = frame(basis).R
    natural = diagnostics.natural_variance(basis, samples)
    largest = _LARGEST_VARIANCE * natural
    plain = isinstance(covariance, str) and covariance == "sample"
    if isinstance(covariance, np.ndarray):
        noise = given_noise(covariance)
    else:
        noise = sample_noise(samples) if plain else shrunk_noise(samples)
    factors = factorise(R, noise, samples.mean)
    tau = evidence(factors, largest)
    # A poor covariance can look like a poor ansatz, so judge that with the shrunk one.
    shrunk = Noise(noise.whitening) if noise.held_out else shrunk_noise(samples, hold_out=False)
    found = {
        Flag.ANSATZ_MISMATCH: diagnostics.ansatz_mismatch(basis, samples, shrunk, natural),
        Flag.AUTOCORRELATED: diagnostics.autocorrelation(samples),
        Flag.FEW_SAMPLES: diagnostics.few_samples(samples, plain),
    }
    doubts = {flag: message for flag, message in found.items() if message}
    return Problem(basis, samples, noise, factors, tau, largest, doubts)


def analyse_exact(basis: Basis, exact: np.ndarray, covariance: str | np.ndarray) -> Problem:
    """A noise-free correlator. Without a covariance matrix B[g] is zero, and λ has no effect."""
    R, mean = frame(basis).R, exact.astype(float)
    samples = Samples(mean, np.zeros((1, *mean.shape)))
    largest = _LARGEST_VARIANCE * diagnostics.natural_variance(basis, samples)
    noisy = isinstance(covariance, np.ndarray)
    if isinstance(covariance, np.ndarray):
        noise = given_noise(covariance)
    else:
        noise = Noise(np.diag(1 / np.linalg.norm(R, axis=0)))
    factors = factorise(R, noise, mean)
    tau = evidence(factors, largest) if noisy else np.nan
    return Problem(basis, samples, noise, factors, tau, largest, {}, exact, noisy)
