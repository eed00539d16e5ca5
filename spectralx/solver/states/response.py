"""How one state of one fit answers a small change in the data, and what that makes its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from spectralx.solver.states.exponentials import Fits, decays
from spectralx.solver.states.windows import Channels

# A fit stops adding states where the data stop asking for them, but the spectrum does not. So each
# fit allows for a *hidden* state between its lowest two. Its gap and its weight have log-normal
# priors around these shares of the first excited state's, with these widths in e-folds. They were
# set by closure tests, on other seeds than those of docs/validation.md.
_GAP_SHARE, _GAP_WIDTH = 0.4, 0.6
_WEIGHT_SHARE, _WEIGHT_WIDTH = 0.03, 1.0
_UNSEEN_GAP, _UNSEEN_WEIGHT = 0.3, 0.05  # stand in for the excited state in a fit that has none
_ODDS_OF_NONE = 0.02  # so that precise data can rule it out
_GAPS = np.geomspace(0.02, 1.2, 13)
_SIGMAS = np.linspace(-3, 4.2, 13)  # the weights that are tried, in widths of their prior
_HEAVIEST = 2.0  # times the ground state's weight; beyond that, nothing is linear


@dataclass(frozen=True)
class Estimate:
    """A state's energy, and then its weight in each channel, along the last axis."""

    mean: np.ndarray
    changes: np.ndarray  # in each sample
    unknowns: np.ndarray  # its shifts under one σ of each thing that the samples do not show
    variance: np.ndarray


@dataclass(frozen=True)
class Response:
    """The fit on the window `at`, linearised around its minimum."""

    channels: Channels
    fits: Fits
    at: tuple[int, int]

    def estimate(self, state: int) -> Estimate:
        channels, fits, at = self.channels, self.fits, self.at
        mean = np.r_[fits.energies[at][state], fits.amplitudes[at][:, state]]
        gradient = self._gradient(state)
        changes = np.tensordot(channels.deviations, gradient, 2)
        unknowns = fits.strength[:, None] * self._covariance @ self._by_parameter(state)
        if state == 0:
            shift, spread = self._hidden_state(gradient)
            mean, unknowns = mean + shift, np.vstack([unknowns, spread])
        # Weights are kept in units of their channel's first slice, to stay within float64.
        log_units = -fits.log_norm[at][:, state] - channels.windows.log_scale[:, 0]
        mean, changes, unknowns = (
            x * np.r_[1, np.exp(log_units)] for x in (mean, changes, unknowns)
        )
        noise = channels.variance_factor * channels.overfit * np.square(changes).sum(axis=0)
        return Estimate(mean, changes, unknowns, noise + np.square(unknowns).sum(axis=0))

    @cached_property
    def _whitening(self) -> np.ndarray:
        windows = self.channels.windows
        return windows.whitening[self.at[0]] * windows.inside[self.at][..., None]

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the fit's parameters, which are the logs of the lowest energy and of the gaps."""
        return np.linalg.inv(self.fits.hessian[self.at])

    def _by_parameter(self, state: int) -> np.ndarray:
        """The derivative of the state's energy and weights by each parameter."""
        fits, at = self.fits, self.at
        energy = fits.towers.stacking[state] * np.exp(fits.parameters[at])
        return np.vstack([energy, -fits.absorbed[at][:, state]]).T

    def _gradient(self, state: int) -> np.ndarray:
        """Their derivative by the data, as (channel, t, energy and weights)."""
        fits, at, to_data = self.fits, self.at, self._whitening.swapaxes(1, 2)
        gradient = to_data @ fits.jacobian[at] @ self._covariance @ self._by_parameter(state)
        # At fixed parameters, each weight answers its own channel alone.
        direct = to_data @ fits.basis[at] @ fits.inverse_gram[at][:, state, :, None]
        channel = np.arange(len(direct))
        gradient[channel, :, 1 + channel] += direct[..., 0]
        return gradient

    def gain_of_constant(self) -> float:
        """By how much χ² falls if the channel that needs it most gets a constant."""
        term = self.channels.windows.constant_term
        slope, curvature = self._response_of_chi2(term[..., None] * np.eye(len(term))[:, None])
        return float((slope**2 / (curvature + 1e-300)).max())

    def _response_of_chi2(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b⊥·residual and |b⊥|², for what the fit cannot absorb of each (channel, t, term)."""
        fits, at = self.fits, self.at
        unabsorbed, basis = self._whitening @ b, fits.basis[at]
        for _ in range(2):  # the second pass mends what the normal equations lose
            unabsorbed -= basis @ fits.inverse_gram[at] @ (basis.swapaxes(1, 2) @ unabsorbed)
        slope = (fits.residual[at] * unabsorbed).sum(axis=(0, 1))
        step = self._covariance @ (fits.jacobian[at].swapaxes(1, 2) @ unabsorbed).sum(axis=0)
        curvature = np.square(unabsorbed - fits.jacobian[at] @ step).sum(axis=(0, 1))
        return slope, curvature + np.square(fits.strength[:, None] * step).sum(axis=0)

    def _hidden_state(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the spread of the shift that a hidden state gives the ground state.

        Let b be a state with the ground state's weight, a gap above it. Taking x·b out of the data
        shifts the estimate by -x·gradient·b, and raises χ² by x²|b⊥|² - 2x b⊥·residual, where b⊥
        is the part of b that the fit cannot absorb. That χ² and the prior weigh each gap and x.
        """
        fits, at, windows = self.fits, self.at, self.channels.windows
        log_b = decays(windows, fits.energies[at][0] + _GAPS) - fits.log_norm[at][:, :1, None]
        b = fits.amplitudes[at][:, :1, None] * np.exp(np.minimum(log_b, 200))  # (channel, t, gap)
        slope, curvature = self._response_of_chi2(b)

        x, log_prior = self._hidden_prior()
        log_p = log_prior - (x**2 * curvature[:, None] - 2 * x * slope[:, None]) / 2  # (gap, x)
        p = np.exp(log_p - log_p.max())
        p /= p.sum()
        shift_per_x = -np.einsum("ctg,cte->ge", b, gradient)
        mean, mean_square = p @ x @ shift_per_x, p @ x**2 @ shift_per_x**2
        return mean, np.sqrt(np.maximum(mean_square - mean**2, 0)) * np.where(mean < 0, -1, 1)

    def _hidden_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The relative weights x that it may have, and log prior(gap, x)."""
        fits, at, gap, weight = self.fits, self.at, _UNSEEN_GAP, _UNSEEN_WEIGHT
        if fits.towers.plain > 1:
            log_weights = np.log(np.abs(fits.amplitudes[at]) + 1e-300) - fits.log_norm[at]
            gap = fits.energies[at][1] - fits.energies[at][0]
            log_ratio = np.median(log_weights[:, 1] - log_weights[:, 0])
            weight = np.exp(np.clip(log_ratio, np.log(0.01), np.log(10)))
        likeliest = _WEIGHT_SHARE * min(weight, self._room_for_excited(gap))
        weight_sigmas = _SIGMAS[likeliest * np.exp(_WEIGHT_WIDTH * _SIGMAS) < _HEAVIEST]
        x = likeliest * np.exp(_WEIGHT_WIDTH * weight_sigmas)
        if fits.sign_changes[at]:  # otherwise it has the ground state's sign
            x, weight_sigmas = np.r_[x, -x], np.tile(weight_sigmas, 2)
        gap_sigmas = np.log(_GAPS / (_GAP_SHARE * gap)) / _GAP_WIDTH
        log_prior = -(gap_sigmas[:, None] ** 2 + weight_sigmas**2) / 2
        absent = logsumexp(log_prior, axis=1) + np.log(_ODDS_OF_NONE)
        return np.r_[0, x], np.column_stack([absent, log_prior])

    def _room_for_excited(self, gap: float) -> float:
        """The largest relative weight at this gap that the first slices allow, in any window."""
        fits, at, channels, first = self.fits, self.at, self.channels, slice(3)
        windows = channels.windows
        log_b = decays(windows, fits.energies[at][:1])[:, first, 0] - fits.log_norm[at][:, :1]
        ground = fits.amplitudes[at][:, :1] * np.exp(np.minimum(log_b, 200))
        error = np.sqrt(
            channels.variance_factor * np.square(channels.deviations[..., first]).sum(0)
        )
        excess = (np.abs(windows.mean[:, first] - ground) + error) / (np.abs(ground) + 1e-300)
        return float(np.max(excess * np.exp(np.minimum(gap * windows.t[first], 100))))
