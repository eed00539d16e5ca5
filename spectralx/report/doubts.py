"""Each flag in plain words."""

from typing import NamedTuple

import numpy as np

from spectralx.flags import SERIOUS, Flag

#: What each means, and what to do.
_WORDS = {
    Flag.ANSATZ_MISMATCH: "The data do not look like a sum of decaying states above the threshold. "
    "Check threshold, period, parity and t_range; the analysis's warning names the likeliest.",
    Flag.AUTOCORRELATED: "Successive samples are correlated, so the statistical error is too "
    'small. Bin first, with jackknife("auto").',
    Flag.FINITE_VOLUME: "The smearing is narrow enough to resolve the levels of the finite volume. "
    "Near and above threshold raise ε, or compare volumes.",
    Flag.NO_PLATEAU: 'The result does not settle in λ. Use lam="auto", or raise ε.',
    Flag.UNRESOLVED: "The data hardly determine these points, so their error is mostly an "
    "assumption. Raise ε, or ask for fewer states.",
    Flag.MULTIPRECISION: "Solved in multiprecision. Nothing needs to be done.",
    Flag.FEW_SAMPLES: "There are too few samples for the error to be reliable. Bin less, or use "
    'covariance="auto".',
    Flag.MODEL_DEPENDENT: "The value rests on a model. Say so where you quote it.",
    Flag.POOR_FIT: "The fit does not describe the data. Look at its figure, and change its range "
    "or lower Delta.",
    Flag.NOT_EXTRAPOLATED: "No limit ε → 0 can be trusted. Add smaller ε, or name the resonance.",
    Flag.MISMATCHED_SAMPLES: "The samples are a subset or a mix, so their spread is not the error. "
    "Select configurations first, and then resample.",
    Flag.NOT_POSITIVE: "No spectrum of one sign fits the data, so there are no bounds. Use smear "
    "or density.",
    Flag.UNBOUNDED: "The data cannot limit the kernel's tail. Give E_max, if ρ vanishes above it.",
    Flag.UNFINISHED: "The bounds hold, but are wider than they could be. Shorten t_range.",
    Flag.REPEATED: "Some measurements repeat others bit for bit. Drop the copies.",
    Flag.MODULUS: "The data look like |C|, which biases noisy slices. Use the signed data.",
    Flag.SINGULAR: "The errors reach a singularity of the function. Derive another quantity.",
    Flag.ASSUMED_SMOOTH: "The limit above threshold rests on a guess of how smooth ρ is. State "
    "Delta, the width of its narrowest structure.",
    Flag.ALTERED: "Arithmetic on the whole Dataset has changed the flags and the settings, as if "
    "they were values. Start from the result as it was, and use sx.derive.",
    Flag.MISMATCHED_COVARIANCE: "The covariance that was given is far from the samples' own, so "
    'the errors may be far off. Give that of the mean, or use covariance="auto".',
    Flag.DIVERGENT: "The integral diverges with the cutoff, so it has no limit a → 0. Use a kernel "
    "that falls faster.",
}


class Doubt(NamedTuple):
    name: str
    words: str
    serious: bool


def doubts_of(flags: np.ndarray) -> list[Doubt]:
    counts = {flag: np.count_nonzero(flags & flag) for flag in Flag}
    return [
        Doubt(
            f"{str(flag.name).lower()}, at {count:,} of {flags.size:,} points",
            _WORDS[flag],
            flag in SERIOUS | Flag.NO_PLATEAU | Flag.POOR_FIT,
        )
        for flag, count in counts.items()
        if count
    ]
