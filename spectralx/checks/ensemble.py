"""The checks of the samples. H is linear in them, so these need no new solve."""

import numpy as np
import xarray as xr
from scipy import special

from spectralx.checks.subject import NotApplicable, Outcome, Subject, ratio
from spectralx.estimate.published import is_published

_BINS = 25  # fewer would see longer autocorrelations, and know their own error less well
_FEWEST_BINS = 8
_CHAIN = "jackknife"


def bin_size(subject: Subject) -> Outcome:
    """Bins move the error, and not the value. The pull is that of the variance's growth."""
    chain, result = _measurements(subject, 2 * _FEWEST_BINS), subject.result
    size = max(2, chain.sizes[_CHAIN] // _BINS)
    bins = chain.sizes[_CHAIN] // size
    chain = chain.isel({_CHAIN: slice(bins * size)})
    binned = chain.coarsen({_CHAIN: size}, "mean")
    # For independent measurements, the share of the variance that lies between bins is Beta.
    share = ratio(binned.var(_CHAIN), chain.var(_CHAIN))
    chance = special.betainc((size - 1) * bins / 2, (bins - 1) / 2, 1 - share.values)
    pull = share.copy(data=-special.ndtri(np.clip(chance, 1e-300, 1 - 1e-9))).where(share > 0, 0)
    stat, syst, error = (result.variables[name] for name in ("stat", "syst", "error"))
    binned_error = (stat**2 * share * (bins * size - 1) / (bins - 1) + syst**2) ** 0.5
    # By so many of its errors the end of a 2σ interval moves outward.
    shift = 2 * ratio(binned_error - error, error).clip(min=0)
    return Outcome(f"bins {size} times as large", pull, shift)


def halves(subject: Subject) -> Outcome:
    chain = _measurements(subject, _FEWEST_BINS)
    middle = chain.sizes[_CHAIN] // 2
    first, second = (chain.isel({_CHAIN: part}) for part in (slice(middle), slice(middle, None)))
    difference = second.mean(_CHAIN) - first.mean(_CHAIN)
    variance = sum(half.var(_CHAIN, ddof=1) / half.sizes[_CHAIN] for half in (first, second))
    return Outcome(
        "the second half of the ensemble against the first",
        ratio(difference, variance**0.5),  # type: ignore[arg-type]
        ratio(difference, subject.result.variables["error"]),
    )


def _measurements(subject: Subject, fewest: int) -> xr.Variable:
    """H on each configuration or bin, less the mean."""
    samples = subject.result.variables["samples"]
    if _CHAIN not in samples.dims or is_published(subject.result):
        raise NotApplicable("these samples are not in the order of a Markov chain")
    if (count := samples.sizes[_CHAIN]) < fewest:
        raise NotApplicable(f"there are only {count} samples")
    return (samples.mean(_CHAIN) - samples) * (count - 1)
