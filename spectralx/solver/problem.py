"""One correlator, analysed once and ready for any kernel and any λ."""

from dataclasses import dataclass, field

import numpy as np

from spectralx.flags import Flag
from spectralx.solver import ansatz
from spectralx.solver.basis import Basis, frame
from spectralx.solver.covariance import Noise, Samples, given_noise, noise_of, shrunk_noise
from spectralx.solver.factorisation import Factors, factorise
from spectralx.solver.sampling import too_few_for_plain_covariance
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


def analyse(basis: Basis, samples: Samples, covariance: str | np.ndarray, unit: float) -> Problem:
    """Factorise a noisy correlator, and check it against the method's assumptions."""
    noise = noise_of(samples, covariance)
    # A poor covariance can look like a poor ansatz, so judge that with the shrunk one.
    shrunk = noise if noise.held_out else shrunk_noise(samples, hold_out=False)
    hypothesis = ansatz.Hypothesis.of(basis, samples, shrunk)
    largest = _LARGEST_VARIANCE * hypothesis.natural
    factors = factorise(frame(basis).R, noise, samples.mean)
    plain = isinstance(covariance, str) and covariance == "sample"
    found = {
        Flag.ANSATZ_MISMATCH: ansatz.mismatch(hypothesis, unit),
        Flag.FEW_SAMPLES: too_few_for_plain_covariance(samples) if plain else None,
    }
    doubts = {flag: message for flag, message in found.items() if message}
    return Problem(basis, samples, noise, factors, evidence(factors, largest), largest, doubts)


def analyse_exact(basis: Basis, exact: np.ndarray, covariance: str | np.ndarray) -> Problem:
    """A noise-free correlator. Without a covariance matrix B[g] is zero, and λ has no effect."""
    R, mean = frame(basis).R, exact.astype(float)
    samples = Samples(mean, np.zeros((1, *mean.shape)))
    largest = _LARGEST_VARIANCE * ansatz.natural_variance(basis, samples)
    noisy = isinstance(covariance, np.ndarray)
    if isinstance(covariance, np.ndarray):
        noise = given_noise(covariance, samples)
    else:
        noise = Noise(np.diag(1 / np.linalg.norm(R, axis=0)))
    factors = factorise(R, noise, mean)
    tau = evidence(factors, largest) if noisy else np.nan
    return Problem(basis, samples, noise, factors, tau, largest, {}, exact, noisy)
