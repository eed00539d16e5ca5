"""The checks of the samples. H is linear in them, so these need no new solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from spectralx.checks.subject import NotApplicable, Outcome, Subject, ratio
from spectralx.estimate.segments import segments_of

_BINS = 25  # fewer would see longer autocorrelations, and know their own error less well
_FEWEST_BINS = 8  # with fewer, a variance is known to no better than 50%
_CHAIN = "jackknife"


def bin_size(subject: Subject) -> Outcome:
    """Test whether the variance grows with the bins. They move the error, and not the value."""
    return _on_each_chain(subject, _growth_with_bins, 2 * _FEWEST_BINS)


def halves(subject: Subject) -> Outcome:
    """Compare the two halves of the Markov chain."""
    return _on_each_chain(subject, _drift, _FEWEST_BINS)


def _growth_with_bins(chain: xr.Variable, error: xr.Variable) -> Outcome:
    variance = chain.var(_CHAIN, ddof=1) / chain.sizes[_CHAIN]
    size = max(2, chain.sizes[_CHAIN] // _BINS)
    bins = chain.sizes[_CHAIN] // size
    chain = chain.isel({_CHAIN: slice(bins * size)})
    # For independent measurements, the share of the variance that lies between bins is Beta.
    share = ratio(chain.coarsen({_CHAIN: size}, "mean").var(_CHAIN), chain.var(_CHAIN))
    chance = special.betainc((size - 1) * bins / 2, (bins - 1) / 2, 1 - share.values)
    pull = share.copy(data=-special.ndtri(np.clip(chance, 1e-300, 1 - 1e-9))).where(share > 0, 0)
    growth = share * (bins * size - 1) / (bins - 1)
    binned_error = abs(error**2 + variance * (growth - 1)) ** 0.5
    # By so many of its errors the end of a 2σ interval moves outward.
    shift = 2 * ratio(binned_error - error, error).clip(min=0)
    return Outcome(f"bins {size} times as large", pull, shift)


def _drift(chain: xr.Variable, error: xr.Variable) -> Outcome:
    middle = chain.sizes[_CHAIN] // 2
    first, second = (chain.isel({_CHAIN: part}) for part in (slice(middle), slice(middle, None)))
    difference = second.mean(_CHAIN) - first.mean(_CHAIN)
    variance: Any = sum(half.var(_CHAIN, ddof=1) / half.sizes[_CHAIN] for half in (first, second))
    change = "the second half of the ensemble against the first"
    return Outcome(change, ratio(difference, variance**0.5), ratio(difference, error))


def _on_each_chain(
    subject: Subject, check: Callable[[xr.Variable, xr.Variable], Outcome], fewest: int
) -> Outcome:
    """Check H on each configuration of each ensemble, and keep the largest pull at each point."""
    estimate, outcomes = subject.estimate, []
    chains = {
        (x.rows.start, x.rows.stop)
        for x in segments_of(estimate.labelled(estimate.samples))
        if x.segment.is_chain
    }
    if not chains:
        raise NotApplicable("these samples are not in the order of a Markov chain")
    for start, stop in sorted(x for x in chains if x[1] - x[0] >= fewest):
        samples = estimate.samples.isel({_CHAIN: slice(start, stop)})
        outcomes.append(
            check((samples.mean(_CHAIN) - samples) * (stop - start - 1), estimate.error)
        )
    if not outcomes:
        raise NotApplicable(f"there are only {max(stop - start for start, stop in chains)} samples")
    change = outcomes[0].change + ", on each ensemble in turn" * subject.analysis.is_joint
    return replace(reduce(_worse, outcomes), change=change)


def _worse(first: Outcome, other: Outcome) -> Outcome:
    keep = abs(first.pull) >= abs(other.pull)
    pull, shift = first.pull.where(keep, other.pull), first.shift.where(keep, other.shift)
    return Outcome(first.change, pull, shift)
