"""The random numbers behind the draws of `syst`: white noise ξ(ω), and a few single ones.

They are part of the archive format, since stored draws must agree with new ones. So they come from
NumPy's frozen generator, and none of these constants may change.
"""

import enum
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.fft import idct

DRAWS = 128
FINEST_LEVEL = 4  # of bisection


class Cause(enum.IntEnum):
    """The errors that are no residual. Each is a smooth shift times one random number."""

    SPACING = 3
    UNKNOWN = 6  # the draws in archives of format 3 use all numbers from 1 to 6


_MODES = DRAWS - 8  # of ξ; the other directions are the mean, the causes and a spare
# Cells in ω, in lattice units: 0.5% of ω + 0.05 wide up to ω = 8, and 5% of ω beyond.
_NEAR = 0.05 * np.expm1(0.005 * np.arange(1017))
_EDGES = np.r_[_NEAR, _NEAR[-1] * 1.05 ** np.arange(1, 201)]


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    Q, R = np.linalg.qr(columns)
    return Q * np.sign(np.diag(R))


@cache
def directions() -> np.ndarray:
    """Return uncorrelated numbers as (direction, draw), each row with the mean square 1."""
    gaussian = np.random.RandomState(0).standard_normal((DRAWS, DRAWS - 1))
    return np.sqrt(DRAWS) * _orthonormal(np.c_[np.ones(DRAWS), gaussian]).T


def number(cause: Cause | int) -> np.ndarray:
    """Return a cause's random number in each draw."""
    return directions()[cause]


@cache
def stream(index: int) -> np.ndarray:
    """Return (mode, draw) for one of several independent ξ, such as those of Re ρ and Im ρ."""
    gaussian = np.random.RandomState([1, index]).standard_normal((_MODES, _MODES))
    return _orthonormal(gaussian) @ directions()[-_MODES:]


@lru_cache(maxsize=16)
def mixing(count: int) -> np.ndarray:
    """Return (number, mode) for so many independent numbers, of which the first matter most.

    Purely random draws would give each covariance to 10% only. So the first numbers each have a
    mode to themselves, and only the later ones are mixed in at random.
    """
    mixed = np.random.RandomState(4).standard_normal((max(count - _MODES, 0), _MODES))
    return np.vstack([np.eye(_MODES), mixed / np.sqrt(_MODES)])[:count]


def shuffles(count: int) -> np.ndarray:
    """Orders of the draws, as (count, draw), under which they are nearly independent."""
    return np.random.RandomState(2).random_sample((count, DRAWS)).argsort(axis=1)


@dataclass(frozen=True)
class Noise:
    """∫dω ξ(ω) over each cell, divided by the root of its width."""

    edges: np.ndarray
    modes: np.ndarray  # (cell, mode)

    def refined(self, cuts: np.ndarray, seed: int) -> "Noise":
        """Put the same ξ on finer cells: fresh noise, corrected to keep each cell's integral."""
        edges = np.union1d(self.edges, np.clip(cuts, 0, self.edges[-1]))
        parent = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        share = np.sqrt(np.diff(edges) / np.diff(self.edges)[parent])[:, None]
        split = np.bincount(parent)[parent] > 1
        fresh = np.zeros((parent.size, _MODES))
        fresh[split] = np.random.RandomState([3, seed]).standard_normal((split.sum(), _MODES))
        fresh /= np.sqrt(_MODES)
        excess = (
            np.add.reduceat(share * fresh, np.searchsorted(edges, self.edges[:-1])) - self.modes
        )
        return Noise(edges, fresh - share * excess[parent])


@lru_cache(maxsize=FINEST_LEVEL + 1)
def noise(level: int) -> Noise:
    """Return the white noise on cells that are bisected `level` times: cosines, slowest first."""
    if level:
        coarser = noise(level - 1)
        return coarser.refined((coarser.edges[1:] + coarser.edges[:-1]) / 2, level)
    return Noise(_EDGES, idct(mixing(_EDGES.size - 1), axis=0, norm="ortho"))


def level_for(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The bisections after which the cells resolve a feature."""
    cell = np.interp(centre, _EDGES[1:], np.diff(_EDGES))
    return np.clip(np.ceil(np.log2(cell / np.maximum(width, 1e-30))), 0, FINEST_LEVEL).astype(int)
