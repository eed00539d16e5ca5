"""From the samples of some channels to the windows on which states are fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from spectralx.errors import InputError
from spectralx.solver.constant import blind_rows
from spectralx.solver.covariance import Samples, shrunk_noise
from spectralx.solver.states.exponentials import Windows

SHORTEST = 3
_CLEAR = 3  # σ, for a slice to have a signal
_ZIGZAG = 5  # third differences in a row; one bad slice spoils four
_BEYOND = 2  # slices after the signal that still say something
_MOST_SLICES, _STARTS, _ENDS = 64, 11, 6
_EVEN_STARTS = 4  # about so many first slices follow each other, before their steps grow
_LONGEST_CUT = 0.7  # the share of the slices that a window may leave out at the end
_LONGEST_ZERO = 2  # slices without a signal, where C changes sign
_UNMISTAKABLE = 6  # σ, for a signal to count after a longer gap
_CLEAR_FALL = 10  # times its smallest relative error, by which log|C| must fall


@dataclass(frozen=True)
class Channels:
    """What `Windows` holds, and the samples behind it."""

    windows: Windows
    deviations: np.ndarray  # (sample, channel, t), scaled as the mean is
    variance_factor: float
    #: By this much a fit underrates its variance, for having tuned its weights to these samples.
    overfit: float
    redundancy: float  # how many times the channels repeat each other's noise
    ground: float  # a first guess
    signal: int  # the number of slices that have one
    constant: bool = False  # whether the windows are blind to one in each channel

    @property
    def independent(self) -> float:
        """The number of independent channels that the channels' noise is worth."""
        return len(self.windows.mean) / self.redundancy

    def blind_to_constant(self) -> "Channels":
        """Blind the windows to a constant, on the same slices so that criteria can be compared.

        The last slice's value is taken off, which changes no fit, but shows how the states fall.
        """
        given, term = self.windows, self.windows.constant_term
        mean = given.mean - term * (given.mean / term)[:, -1:]
        windows = replace(given, mean=mean, whitening=blind_rows(given.whitening, term))
        error = np.sqrt(self.variance_factor * np.square(self.deviations).sum(axis=0))
        clear = np.flatnonzero((np.abs(mean) > _CLEAR * error).any(axis=0)[: self.signal])
        signal = max(clear.max(initial=0) + 1, SHORTEST)
        ground = _guess(windows, error + 1e-300, signal)
        return replace(self, windows=windows, ground=ground, signal=signal, constant=True)


class NoState(InputError):
    """A correlator shows no state, which need not stop the fits of others."""


def prepare(
    each: Sequence[Samples], t: np.ndarray, period: np.ndarray, parity: np.ndarray
) -> Channels:
    """Lay out the windows. Each channel has its own covariance, for a cost linear in them."""
    scaled = [samples.normalised(by_slice=True) for samples in each]
    keep, signal = _useful(scaled)
    log_scale = np.log([samples.scale for samples in each])[:, keep]
    scaled, t = [samples.only(keep) for samples in scaled], t[keep]
    mean = np.array([samples.mean[0] for samples in scaled])
    deviations = np.stack([samples.deviations[:, 0] for samples in scaled], axis=1)
    noises = [shrunk_noise(samples) for samples in scaled]
    # χ² per slice of samples that the whitening has not seen; 1 for the true covariance.
    held_out = [sum(np.square(rows @ W.T).sum() for W, rows in x.held_out) for x in noises]
    overfit = max(1.0, float(np.mean(held_out)) / t.size)

    starts, ends = _limits(t.size)
    whitening = np.stack([_from_each_start(noise.whitening, starts) for noise in noises], axis=1)
    redundancy = _redundancy(np.einsum("cts,ncs->nct", whitening[0], deviations), each[0].count)
    index = np.arange(t.size)
    inside = (index >= starts[:, None, None, None]) & (index < ends[:, None, None])
    inside = np.broadcast_to(inside, (starts.size, ends.size, *mean.shape))
    whitening /= np.sqrt(overfit * redundancy)
    windows = Windows(t, period, parity, log_scale, mean, whitening, inside)
    ground = _guess(windows, np.array([samples.error for samples in scaled]), signal)
    return Channels(
        windows, deviations, each[0].variance_factor, overfit, redundancy, ground, signal
    )


def _limits(slices: int) -> tuple[np.ndarray, np.ndarray]:
    """The windows' first positions and their ends, which thin out geometrically."""
    starts = np.geomspace(_EVEN_STARTS, slices - SHORTEST + _EVEN_STARTS, _STARTS) - _EVEN_STARTS
    cuts = np.geomspace(1, max(_LONGEST_CUT * (slices - SHORTEST), 1), _ENDS - 1)
    ends = slices - np.r_[0, cuts.round().astype(int)]
    return np.unique(starts.round().astype(int)), np.unique(ends)[::-1]


def _from_each_start(whitening: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """L⁻¹ for the covariance LLᵀ of the slices from each start on, as (start, t, t)."""
    root = lapack.dtrtri(whitening, lower=True)[0]
    each = np.zeros((starts.size, *whitening.shape))
    for matrix, start in zip(each, starts, strict=True):
        window_root = np.asarray(np.linalg.qr(root[start:].T, mode="r")).T
        matrix[start:, start:] = lapack.dtrtri(window_root, lower=True)[0]
    return each


def oscillates(channels: Channels) -> bool:
    """Return whether C·e^{E₀t} zigzags clearly, for longer than one bad slice could make it.

    A smooth function's third divided difference keeps its sign, and that of (-1)^t alternates.
    Only slices that are even and odd in turn can show it.
    """
    windows, n = channels.windows, channels.signal
    t = windows.t[:n]
    level = windows.log_scale[:, :n] + channels.ground * t
    third = np.eye(n)
    for order in (1, 2, 3):
        third = np.diff(third) / (t[order:] - t[:-order])
    odd_step = np.diff(t) % 2
    third *= (-1.0) ** t[3:] * odd_step[2:] * odd_step[1:-1] * odd_step[:-2]
    scale = np.exp(level - level.max(axis=1, keepdims=True))
    zigzag = windows.mean[:, :n] * scale @ third
    squares = np.square(channels.deviations[..., :n] * scale @ third).sum(axis=0)
    clear = np.sign(zigzag) * (
        np.abs(zigzag) > _CLEAR * np.sqrt(channels.variance_factor * squares)
    )
    runs = (np.convolve(row, np.ones(_ZIGZAG)) for row in clear if row.size)
    return any(np.abs(run).max() == _ZIGZAG for run in runs)


def _useful(scaled: Sequence[Samples]) -> tuple[np.ndarray, int]:
    """The slices up to the end of the signal, thinned if they are many; and how many have it."""
    lost = np.any([samples.lost for samples in scaled], axis=0)
    if any(samples.constant.all() for samples in scaled):
        raise NoState("The correlator has zero variance at every slice, so no fit has an error.")
    usable = np.flatnonzero(~lost)
    sigmas = np.max([abs(x.mean[0]) / (x.error + x.floor + 1e-300) for x in scaled], axis=0)[usable]
    clear = np.flatnonzero(sigmas > _CLEAR)
    runs = [
        x
        for x in np.split(clear, np.flatnonzero(np.diff(clear) > _LONGEST_ZERO + 1) + 1)
        if x.size >= SHORTEST
    ]
    if not runs:
        raise NoState(
            f"No ground state can be fitted: it needs {SHORTEST} or more time slices with a signal."
        )
    signals = [runs[0], *(run for run in runs if sigmas[run].max() > _UNMISTAKABLE)]
    end = signals[-1][-1] + 1
    keep = np.arange(min(end + _BEYOND, usable.size))
    if keep.size > _MOST_SLICES:  # densest at first, where the excited states are
        x = np.linspace(0, 1, _MOST_SLICES)
        keep = ((_MOST_SLICES - 1) * x + (keep.size - _MOST_SLICES) * x**2).round().astype(int)
    return usable[keep], int((keep < end).sum())


def _redundancy(white: np.ndarray, count: int) -> float:
    """How many times the channels repeat each other's noise, from (sample, channel, t)."""
    channels = white.shape[1]
    unit = white / (np.linalg.norm(white, axis=0) + 1e-300)
    correlation = np.einsum("nct,ndt->tcd", unit, unit, optimize=True)
    # tr(R²)/channels for their correlation R, less what the samples' own noise adds to that.
    repeats = np.square(correlation).sum(axis=(1, 2)).mean() / channels
    return max(1.0, float(repeats) - (channels - 1) / count)


def _guess(windows: Windows, error: np.ndarray, signal: int) -> float:
    """The median rate of decay in the middle of the signal, over an even number of slices."""
    t, mean = windows.t, np.abs(windows.mean)
    back = 2 if signal > SHORTEST else 1
    early = np.arange(min(signal // 3, signal - back - 1), min(2 * signal // 3 + 1, signal - back))
    log_size = np.log(np.maximum(mean, error)) + windows.log_scale
    rates = (log_size[:, early] - log_size[:, early + back]) / (t[early + back] - t[early])
    fall = log_size[:, :signal].max(axis=1) - log_size[:, signal // 2 : signal].min(axis=1)
    noise = (error / np.maximum(mean, error))[:, :signal].min(axis=1)
    if (
        not (fall > _CLEAR_FALL * noise).any()
        or (np.argmax(log_size[:, :signal], axis=1) == signal - 1).all()
    ):
        raise NoState(
            "No ground state can be fitted: the signal does not decay. Check that t counts away "
            "from the source."
        )
    return float(np.clip(np.median(rates), 0.3 / t[-1], 10))
