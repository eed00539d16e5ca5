"""The bits of a result's `flags` variable."""

import enum

import numpy as np


class Flag(enum.IntFlag):
    """Why a point should not be trusted, or how it was obtained.

    Test one with `amp.flags & sx.Flag.UNRESOLVED`. The values are part of the archive format.
    """

    ANSATZ_MISMATCH = 1
    AUTOCORRELATED = 2
    FINITE_VOLUME = 4
    NO_PLATEAU = 8
    UNRESOLVED = 16
    MULTIPRECISION = 32
    FEW_SAMPLES = 64
    MODEL_DEPENDENT = 128
    POOR_FIT = 256
    NOT_EXTRAPOLATED = 512
    MISMATCHED_SAMPLES = 1024
    NOT_POSITIVE = 2048
    UNBOUNDED = 4096
    UNFINISHED = 8192
    REPEATED = 16384
    MODULUS = 32768
    SINGULAR = 65536
    ASSUMED_SMOOTH = 131072
    ALTERED = 262144
    MISMATCHED_COVARIANCE = 524288
    DIVERGENT = 1048576


#: Those that make a whole result doubtful.
SERIOUS = (
    Flag.ANSATZ_MISMATCH
    | Flag.AUTOCORRELATED
    | Flag.FINITE_VOLUME
    | Flag.FEW_SAMPLES
    | Flag.MISMATCHED_SAMPLES
    | Flag.NOT_POSITIVE
    | Flag.REPEATED
    | Flag.MODULUS
    | Flag.SINGULAR
    | Flag.ALTERED
    | Flag.MISMATCHED_COVARIANCE
    | Flag.DIVERGENT
)
FLAG_DTYPE = np.dtype("int32")


def flag_attrs() -> dict[str, object]:
    """The CF attributes that name the bits."""
    return {
        "long_name": "reasons for doubt",
        "flag_masks": np.array([flag.value for flag in Flag], dtype=FLAG_DTYPE),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    }
