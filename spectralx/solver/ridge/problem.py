"""One correlator, analysed once and ready for any kernel and any λ."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from spectralx.flags import Flag
from spectralx.solver import ansatz
from spectralx.solver.basis import NormedBasis
from spectralx.solver.constant import blind_noise
from spectralx.solver.covariance import Noise, Samples, given_noise, noise_of, shrunk_noise
from spectralx.solver.factorisation import Factors, factorise
from spectralx.solver.frame import Frame, frame
from spectralx.solver.ridge import area, profile
from spectralx.solver.sampling import other_covariance, too_few_for_plain_covariance
from spectralx.solver.tradeoff import evidence

# No sound correlator needs a ρ this much larger than its natural size; stop the search there.
_LARGEST_VARIANCE = 1e8


@dataclass(frozen=True)
class Problem:
    basis: NormedBasis  # with its steps, if they were learned
    frame: Frame
    samples: Samples
    noise: Noise
    factors: Factors
    tau: float  # the prior on ρ is white noise of variance τ w(ω) e^{αω}
    largest_tau: float
    doubts: dict[Flag, str] = field(default_factory=dict)
    exact: np.ndarray | None = None  # a noise-free correlator, as (component, t) fractions
    noisy: bool = True  # whether there is a covariance for B[g] at all

    @property
    def scale(self) -> float:
        """max_t |C̄|², the norm of B[g]."""
        return float(np.square(self.samples.mean).sum(axis=0).max())


def analyse(
    basis: NormedBasis,
    samples: Samples,
    covariance: str | np.ndarray,
    unit: float,
    known: np.ndarray | None = None,
    with_prior: Callable[..., Problem] | None = None,
) -> Problem:
    """Factorise a noisy correlator less its `known` part, and check the method's assumptions.

    `with_prior` builds the problem under another prior than the white one.
    """
    noise = noise_of(samples, covariance)
    # A poor covariance can look like a poor ansatz, and a flexible profile can hide one. So
    # judge that with the shrunk covariance and a flat profile, and on the correlator itself.
    shrunk = noise if noise.held_out else shrunk_noise(samples, hold_out=False)
    flat = ansatz.Hypothesis.of(basis, samples, shrunk)
    if basis.constant:
        noise = blind_noise(noise, np.ones(len(basis.t)))
    unknown = samples if known is None else replace(samples, mean=samples.mean - known)
    if with_prior:
        problem = with_prior(basis, unknown, noise, flat)
    else:
        same = noise is shrunk and known is None
        problem = _factorised(basis, unknown, noise, flat.factors if same else None)
    # A mismatch with any prior is the more basic cause.
    return replace(problem, doubts=problem.doubts | doubts_about(flat, covariance, unit))


def doubts_about(
    flat: ansatz.Hypothesis, covariance: str | np.ndarray, unit: float
) -> dict[Flag, str]:
    plain = isinstance(covariance, str) and covariance == "sample"
    doubts = {
        Flag.ANSATZ_MISMATCH: ansatz.mismatch(flat, unit),
        Flag.FEW_SAMPLES: too_few_for_plain_covariance(flat.samples) if plain else None,
        Flag.MISMATCHED_COVARIANCE: other_covariance(covariance, flat.samples),
    }
    return {flag: message for flag, message in doubts.items() if message}


def analyse_exact(basis: NormedBasis, exact: np.ndarray, covariance: str | np.ndarray) -> Problem:
    """Factorise a noise-free correlator. With no covariance, B[g] = 0 and λ has no effect."""
    mean = exact.astype(float)
    samples = Samples(mean, np.zeros((1, *mean.shape)))
    if isinstance(covariance, np.ndarray):
        return replace(_factorised(basis, samples, given_noise(covariance, samples)), exact=exact)
    its_frame = frame(basis)
    noise = Noise(np.diag(1 / np.linalg.norm(its_frame.R, axis=0)))
    factors = _with_area(basis, factorise(its_frame.R, noise, mean))
    return Problem(
        basis, its_frame, samples, noise, factors, np.nan, np.nan, {}, exact, noisy=False
    )


def _factorised(
    basis: NormedBasis, samples: Samples, noise: Noise, flat: Factors | None = None
) -> Problem:
    """Build the problem, learning the steps of a basis with `breaks` from the `flat` factors."""
    largest, tau = _LARGEST_VARIANCE * ansatz.natural_variance(basis.flat(), samples), None
    if basis.breaks:
        flat = flat or factorise(frame(basis.flat()).R, Noise(noise.whitening), samples.mean)
        variance = profile.learn(basis, flat, evidence(flat, largest))
        tau = float(variance.max())
        basis = replace(basis, steps=tuple(map(tuple, (variance / tau).tolist())))
    its_frame = frame(basis)
    largest /= np.min(
        np.square(its_frame.R).sum(axis=0) / np.square(frame(basis.flat()).R).sum(axis=0)
    )
    factors = _with_area(basis, factorise(its_frame.R, noise, samples.mean))
    return Problem(
        basis, its_frame, samples, noise, factors, tau or evidence(factors, largest), largest
    )


def _with_area(basis: NormedBasis, factors: Factors) -> Factors:
    areas = area.of_basis(basis)
    return factors if areas is None else factors.constrained(lambda modes: areas @ modes.to_g)
