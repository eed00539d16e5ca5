"""A term of C that does not depend on t, and of which nothing is known.

Coefficients g are blind to it if Σ_t g_t = 0. Every fit here makes its g from the rows of a
whitening matrix, so it is enough that those rows are blind.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spectralx.solver.basis import Family, NormedBasis
from spectralx.solver.covariance import Noise, Samples

_LOUD = 2  # times the noise of a difference; ordinary noise grows along t, and stays below 1


def blind_rows(whitening: np.ndarray, term: np.ndarray) -> np.ndarray:
    """Rows that still whiten, give zero on `term`, and each use no later slice than before.

    With z = WC and v = W·term, the entries before j estimate the term's size as P/S, where
    P = Σ_{i<j} v_i z_i and S = Σ_{i<j} v_i². Row j becomes z_j - v_j P/S, with unit variance. The
    first row that sees the term has no such estimate, and becomes zero.
    """
    v = whitening @ term[..., None]
    v = v / np.abs(v).max(axis=-2, keepdims=True)

    def sum_before(x: np.ndarray) -> np.ndarray:
        return np.concatenate([0 * x[..., :1, :], np.cumsum(x, axis=-2)[..., :-1, :]], axis=-2)

    S, P = sum_before(v**2), sum_before(v * whitening)
    estimated = np.where(S > 0, S, 1)
    blind = (whitening - v * P / estimated) * np.sqrt(estimated / (estimated + v**2))
    return np.where(S > 0, blind, whitening * (v == 0))


def blind_noise(noise: Noise, term: np.ndarray) -> Noise:
    """Make the whitenings blind to `term`, which costs each of them one mode."""

    def of_matrix(whitening: np.ndarray) -> np.ndarray:
        rows = blind_rows(whitening, term)
        return rows[rows.any(axis=1)]

    folds = tuple((of_matrix(whitening), rows) for whitening, rows in noise.held_out)
    return Noise(of_matrix(noise.whitening), folds)


def with_quiet_constant(samples: Samples) -> Samples:
    """Damp the noise of a vacuum term, which may far exceed the states' signal and noise.

    No blind fit changes if a number is taken off all slices of a sample. So the last slice's noise
    is, until it is no larger than that of its difference to the middle one.
    """
    last, middle = (samples.deviations[..., [t]] for t in (-1, samples.mean.shape[-1] // 2))
    common, relative = np.abs(last).mean(), np.abs(last - middle).mean()
    if not 0 < _LOUD * relative < common:
        return samples
    return replace(samples, deviations=samples.deviations - last * (1 - relative / common))


def less_the_last_slice(
    basis: NormedBasis, samples: Samples, covariance: str | np.ndarray
) -> tuple[NormedBasis, Samples, str | np.ndarray]:
    """Go over to C(t) - C(t_last), which has no constant; b_t - b_last is still positive."""
    last, to_differences = basis.t[-1], with_last_slice(np.eye(len(basis.t) - 1)).T
    family = Family((basis.family.identity, last), partial(_less, basis.family.values, last))
    return (
        replace(basis, t=basis.t[:-1], family=family, constant=False),
        replace(
            samples,
            mean=samples.mean @ to_differences,
            deviations=samples.deviations @ to_differences,
        ),
        covariance
        if isinstance(covariance, str)
        else to_differences.T @ covariance @ to_differences,
    )


def with_last_slice(g: np.ndarray) -> np.ndarray:
    """Turn the coefficients of the differences C(t) - C(t_last) into those of C."""
    return np.concatenate([g, -g.sum(axis=-1, keepdims=True)], axis=-1)


def _less(values: Any, last: int, omega: np.ndarray, t: np.ndarray, *rest: Any) -> np.ndarray:
    return values(omega, t, *rest) - values(omega, np.array([last]), *rest)
