"""Energies and weights, averaged over windows and numbers of states.

Fits are weighted by the information criterion χ² + 2·parameters + 2·slices left out (Jay and
Neil, arXiv:2008.01069), with a prior on the spectrum. See docs/method.md#states.
"""

import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from spectralx.solver.states.exponentials import Fits, Towers, fit
from spectralx.solver.states.response import Estimate, Response
from spectralx.solver.states.windows import Channels, NoState

KEPT = 24  # fits, for each state
MOST_STATES = 6
_FEWEST_MODELS = 4  # with one state, two, and so on
_SIGNIFICANT = 2.0  # σ, of a weight, for its state to be counted
_DETERMINED = 0.25  # the share of the fits that must count a state
_DECISIVE = 16  # in the information criterion
_POOR_P = 1e-4
# The prior, as terms of the criterion. A real spectrum has one more state, which halves the cost of
# each. Weights of alternating sign can follow any drift of the noise, so each change costs more.
_PER_STATE, _PER_SIGN_CHANGE = -2, 4
# A lighter "state" is a fault of the tail if it has less than this share of C halfway through
# the signal. One with a small E·period is nearly a constant, and must dominate there.
_FAINT, _DOMINANT, _FLAT = 0.02, 0.5, 8.0
# A constant is tried if it lowers χ² by the first, and is kept if it lowers the criterion by the
# second. benchmarks/alarms.py measures how seldom sound data get one.
_CONSTANT_HINT, _CONSTANT_GAIN = 4, 8


@dataclass(frozen=True)
class Candidate:
    """One model on one window."""

    fits: Fits
    at: tuple[int, int]
    criterion: float
    dof: float
    t: tuple[int, int]
    counted: int  # the number of its lowest states that are all significant
    plausible: bool

    @property
    def states(self) -> int:
        return self.fits.towers.plain

    @property
    def cost(self) -> float:
        """-2 log of its share in an average."""
        sign_changes = self.fits.sign_changes[self.at]
        return self.criterion + _PER_STATE * self.states + _PER_SIGN_CHANGE * sign_changes


@dataclass(frozen=True)
class State:
    """The average of one state: its energy, then its weight in each channel."""

    mean: np.ndarray
    deviations: np.ndarray  # (sample, 1 + channel); their spread is the whole error
    statistical: np.ndarray  # the same, without the error of the model
    #: Of the fits that carry it, the largest first: share, energy, error, first t, last t, states.
    table: np.ndarray


@dataclass(frozen=True)
class Average:
    states: list[State]  # those that the data determine
    best: Candidate
    poor: bool
    bad_tail_after: int | None
    constant: bool
    #: Where the data chose a constant: the energy of a light state that fits as well in its place.
    rival_energy: float | None


@dataclass(frozen=True)
class _Search:
    """Every model on every window, with the lowest criterion first."""

    channels: Channels
    candidates: list[Candidate]

    @cached_property
    def sound(self) -> list[Candidate]:
        return [x for x in self.candidates if x.plausible and x.counted]

    @cached_property
    def to_the_end(self) -> Candidate | None:
        """The best of those that reach the last slice."""
        return next((x for x in self.sound if x.t[1] == self.channels.windows.t[-1]), None)

    @property
    def poor(self) -> bool:
        best = self.sound[0]
        return bool(chdtrc(best.dof, best.fits.chi2[best.at]) < _POOR_P)

    @property
    def bad_tail_after(self) -> int | None:
        """The last good slice, if fits gain much by leaving out the tail or giving it a state."""
        best, whole = self.sound[0], self.to_the_end
        with_any_state = next(x.criterion for x in self.candidates if x.counted)
        gain_by_cutting = (whole.criterion if whole else np.inf) - self.candidates[0].criterion
        if gain_by_cutting > _DECISIVE or best.criterion - with_any_state > _DECISIVE / 2:
            return int(min(best.t[1], self.channels.windows.t[-2]))
        return None

    @property
    def has_flat_state(self) -> bool:
        """Whether the lowest state falls so little that it may be a constant in disguise."""
        best, t = self.sound[0], self.channels.windows.t
        return bool(best.fits.energies[best.at][0] * (t[-1] - t[0]) < 1)

    @property
    def hints_at_constant(self) -> bool:
        if not (whole := self.to_the_end) or self.bad_tail_after or self.has_flat_state:
            return True
        return Response(self.channels, whole.fits, whole.at).gain_of_constant() > _CONSTANT_HINT

    def rival_of(self, with_constant: "_Search") -> float | None:
        """Return the lowest energy of a fit that is as good, if a lattice could have that state."""
        t, period = self.channels.windows.t, self.channels.windows.period.max()
        rival = next((x for x in self.candidates if x.counted and x.t[1] == t[-1]), None)
        if rival is None or rival.criterion > with_constant.sound[0].criterion + _CONSTANT_GAIN:
            return None
        energy, best = rival.fits.energies[rival.at][0], with_constant.sound[0]
        is_lighter = energy < best.fits.energies[best.at][0] / 2
        return float(energy) if is_lighter and energy * (period or 2 * t[-1]) > 1 else None

    def is_better_than(self, plain: "_Search") -> bool:
        """Return whether this search with a constant wins. It must describe all slices."""
        if not self.sound or self.poor or self.bad_tail_after:
            return False
        if not plain.sound:
            return not self.has_flat_state
        best = plain.sound[0]
        if plain.has_flat_state:  # it is a state only if its energy is clearly above zero
            estimate = Response(plain.channels, best.fits, best.at).estimate(0)
            if estimate.mean[0] < 2 * _SIGNIFICANT * np.sqrt(estimate.variance[0]):
                return not self.has_flat_state
        # Leaving the tail out is no explanation of it.
        rival = plain.to_the_end.criterion if plain.to_the_end else np.inf
        return self.sound[0].criterion < min(rival - _CONSTANT_GAIN, best.criterion)


def average(channels: Channels, wanted: int, oscillating: bool, constant: bool | None) -> Average:
    """Average the fits of each state. With `constant=None`, the data decide on one."""

    def search(channels: Channels) -> _Search:
        return _Search(channels, _candidates(channels, wanted, oscillating))

    chosen, rival_energy = search(channels.blind_to_constant() if constant else channels), None
    if constant is None and chosen.hints_at_constant:
        with suppress(NoState):
            with_constant = search(channels.blind_to_constant())
            if with_constant.is_better_than(chosen):
                chosen, rival_energy = with_constant, chosen.rival_of(with_constant)
    if not chosen.sound:
        raise NoState(
            "No ground state can be fitted: no window shows a decaying state with a significant "
            "weight. Look at the effective mass, and choose a `t_range`."
        )
    states = _determined_states(chosen.channels, chosen.sound, wanted)
    best, has_constant = chosen.sound[0], chosen.channels.constant
    return Average(states, best, chosen.poor, chosen.bad_tail_after, has_constant, rival_energy)


def _determined_states(channels: Channels, sound: list[Candidate], wanted: int) -> list[State]:
    states: list[State] = []
    for n in range(wanted):
        # The highest state of a fit stands for all above it, so it says little about any one.
        telling = [x for x in sound if x.states > n + (n > 0)] or [
            x for x in sound if x.counted > n
        ]
        kept = sorted(telling, key=lambda x: x.cost)[:KEPT]
        costs = np.array([x.cost for x in kept])
        shares = np.exp((costs.min(initial=np.inf) - costs) / 2)
        shares /= shares.sum() or 1
        if shares @ [x.counted > n for x in kept] < _DETERMINED:
            break
        state = _averaged(channels, kept, shares, n)
        error = np.sqrt(channels.variance_factor * np.square(state.deviations[:, 0]).sum())
        if states and state.mean[0] - states[-1].mean[0] < _SIGNIFICANT * error:
            break
        states.append(state)
    return states


def _candidates(channels: Channels, wanted: int, oscillating: bool) -> list[Candidate]:
    windows, candidates, previous = channels.windows, [], None
    for plain in range(1, max(_FEWEST_MODELS, wanted + 2) + 1):
        for others in (plain - 1, plain) if oscillating else (0,):
            towers = Towers(plain, others)
            # Each state has a weight in each channel, and one energy.
            dof = (
                channels.independent * (windows.lengths - towers.size - channels.constant)
                - towers.size
            )
            if (dof < 1).all():
                continue
            with np.errstate(all="ignore"):
                start = _start(channels, towers, previous)
                fits = previous = fit(windows, towers, channels.ground, start)
                significant = fits.significance[..., :plain] > _SIGNIFICANT
                plausible = _plausible(channels, fits)
            counted = np.cumprod(significant, axis=-1).sum(axis=-1)
            criterion = fits.cost - 2 * dof  # = χ² + 2·parameters + 2·slices left out + constant
            for at in zip(*np.nonzero((dof >= 1) & np.isfinite(criterion)), strict=True):
                t = windows.t[windows.inside[(*at, 0)]]
                candidates.append(
                    Candidate(
                        fits, at, criterion[at], dof[at], (t[0], t[-1]), counted[at], plausible[at]
                    )
                )
    return sorted(candidates, key=lambda x: x.criterion)


def _start(channels: Channels, towers: Towers, previous: Fits | None) -> np.ndarray:
    """Return starting parameters: the best fit with fewer states, and the prior for the new one."""
    start, lengths = towers.prior(channels.ground)[0], channels.windows.lengths
    if previous is not None:
        criterion = previous.cost - 2 * lengths * channels.independent
        usable = _plausible(channels, previous) & (lengths > 2 * previous.towers.size)
        if usable.any():
            best = np.unravel_index(np.where(usable, criterion, np.inf).argmin(), usable.shape)
            parameters, fewer = previous.parameters[best], previous.towers
            start[: fewer.plain] = parameters[: fewer.plain]
            start[towers.plain :][: fewer.oscillating] = parameters[fewer.plain :]
    return np.tile(start, (*lengths.shape, 1))


def _plausible(channels: Channels, fits: Fits) -> np.ndarray:
    """Return whether the lowest state has a fair share of C halfway through the signal."""
    windows, middle = channels.windows, channels.signal // 2
    lowest = fits.energies[..., :1]
    # log(A₀ e^{−E₀t} / |C(t)|), for each channel
    log_weight = np.log(np.abs(fits.amplitudes[..., 0]) + 1e-300) - fits.log_norm[..., 0]
    log_share = log_weight - lowest * windows.t[middle] - windows.log_scale[:, middle]
    if channels.constant:  # C is then what is left of it
        log_share = log_share - np.log(np.abs(windows.mean[:, middle]) + 1e-300)
    period = windows.period.max() or np.inf
    needed = np.where(lowest[..., 0] * period > _FLAT, _FAINT, _DOMINANT)
    return log_share.max(axis=-1) > np.log(needed)


def _averaged(channels: Channels, kept: list[Candidate], shares: np.ndarray, n: int) -> State:
    estimates = [Response(channels, x.fits, x.at).estimate(n) for x in kept]
    means = np.array([x.mean for x in estimates])
    variances = np.array([x.variance for x in estimates])
    mean = shares @ means
    # Var = Σ_i share_i (σ_i² + (mean_i − mean)²); the averaged fit's samples carry only part of it.
    total_variance = shares @ (variances + np.square(means - mean))
    carried = np.tensordot(shares, [x.changes for x in estimates], 1)
    missing_variance = total_variance - _variance(channels, carried)
    # The rest is added to the samples, so that it reaches whatever is computed from them.
    rest = _independent_of(carried, channels, estimates, shares, n)
    rest *= np.sqrt(np.maximum(missing_variance, 0) / (_variance(channels, rest) + 1e-300))
    units = np.r_[1, np.exp(channels.windows.log_scale[:, 0])]
    windows = [(*x.t, x.states) for x in kept]
    table = np.column_stack([shares, means[:, 0], np.sqrt(variances[:, 0]), windows])
    # The model's share of it: what the fits disagree on, and what no sample shows.
    unseen = [np.square(x.unknowns).sum(axis=0) for x in estimates]
    of_model = shares @ (unseen + np.square(means - mean))
    kept = np.sqrt(np.clip(1 - of_model / np.maximum(missing_variance, 1e-300), 0, 1))
    return State(mean * units, (carried + rest) * units, (carried + kept * rest) * units, table)


def _variance(channels: Channels, deviations: np.ndarray) -> np.ndarray:
    return channels.variance_factor * np.square(deviations).sum(axis=0)


def _independent_of(
    carried: np.ndarray, channels: Channels, estimates: list[Estimate], shares: np.ndarray, n: int
) -> np.ndarray:
    """Draw deviations in which energy and weights move together as they do between the fits."""
    count, mean = len(carried), shares @ [x.mean for x in estimates]
    # The data seed them, so that two correlators do not share them, and each always gets the same.
    order = np.argsort(channels.deviations[:, 0, channels.signal // 2], kind="stable")
    rng = np.random.default_rng([zlib.crc32(order.tobytes()), n])
    rest = 1e-3 * carried[::-1]  # so that it cannot vanish
    for share, estimate in zip(shares, estimates, strict=True):
        shifts = np.vstack([estimate.mean - mean, estimate.unknowns])
        drawn = rng.standard_normal((count, len(shifts))) @ shifts
        drawn /= np.sqrt(channels.variance_factor * count)
        rest = rest + np.sqrt(share) * (drawn + rng.permutation(estimate.changes - carried))
    rest -= rest.mean(axis=0)
    # Less its projection on `carried`, so that their variances add.
    return rest - carried * (rest * carried).sum(axis=0) / np.square(carried).sum(axis=0)
