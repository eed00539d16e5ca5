"""Estimates of the covariance of the mean, each as a whitening matrix W with W Cov Wᵀ = 1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from spectralx.errors import InputError

FOLDS = 10
_SINGULAR = 1e-9
# An exact datum is weighted as if it were this much more precise than the best noisy one.
_EXACT = 1e-3
_SURVEYED, _COARSE = 32, 4  # a slice with so few distinct values among so many is rounded off


@dataclass(frozen=True)
class Samples:
    """A resampled correlator. The component axis holds Re C, then Im C if there is one."""

    mean: np.ndarray  # (component, t)
    deviations: np.ndarray  # (sample, component, t)
    bootstrap: bool = False
    n_config: int | None = None  # behind bootstrap samples, where known
    known: bool = False  # whether their spread is the exact covariance, not an estimate

    @property
    def variance_factor(self) -> float:
        return variance_factor(len(self.deviations), self.bootstrap)

    @property
    def count(self) -> int:
        """The number of independent measurements, at most."""
        if self.known:
            return 10**9
        return min(len(self.deviations), self.n_config or len(self.deviations))

    @cached_property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance_factor * np.einsum("ict,ict->t", *[self.deviations] * 2))

    @cached_property
    def constant(self) -> np.ndarray:
        return ~np.asarray(self.deviations.any(axis=(0, 1)))

    @cached_property
    def lost(self) -> np.ndarray:
        """The slices that are unset or rounded off, as opposed to noisy or exact."""
        rows = np.sort(self.deviations[:_SURVEYED].sum(axis=1), axis=0)
        distinct = 1 + (np.diff(rows, axis=0) != 0).sum(axis=0)
        coarse = distinct <= min(_COARSE, len(rows) // 4 + 1)
        # Rounding takes a whole tail, where normalising makes a slice or two constant.
        tail = np.logical_and.accumulate(coarse[::-1])[::-1]
        return (tail & (tail.sum() > 1)) | (self.constant & ~self.mean.any(axis=0))

    @property
    def floor(self) -> np.ndarray:
        """The error that stands in for none on each exact slice, and zero on the others."""
        if not self.constant.any():
            return np.zeros(self.constant.size)
        size = np.hypot(np.linalg.norm(self.mean, axis=0), self.error)
        best = (self.error / size)[~self.constant].min(initial=1)
        return self.constant * size * _EXACT * best

    def only(self, keep: np.ndarray | slice) -> "Samples":
        return replace(self, mean=self.mean[:, keep], deviations=self.deviations[..., keep])

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of each slice, found without squaring anything."""
        noise = (
            np.abs(self.deviations[:_SURVEYED]).max(axis=0)
            * np.sqrt(len(self.deviations) * self.variance_factor)
            / 2
        )
        return np.maximum(np.maximum(np.abs(self.mean), noise).max(axis=0), np.finfo(float).tiny)

    def normalised(self, by_slice: bool = False) -> "Samples":
        """Scale the samples to order one, so that squares stay within float64's range."""
        size = self.scale if by_slice else self.scale.max()
        return replace(self, mean=self.mean / size, deviations=self.deviations / size)


@dataclass(frozen=True)
class Noise:
    """The whitening that defines B[g], and each fold's whitening with the rows it never saw."""

    whitening: np.ndarray
    held_out: tuple[tuple[np.ndarray, np.ndarray], ...] = ()


def variance_factor(n: int, bootstrap: bool) -> float:
    """Return the factor from n samples' sum of squared deviations to the mean's variance."""
    return 1 / max(n - 1, 1) if bootstrap else (n - 1) / n


def noise_of(samples: Samples, covariance: str | np.ndarray) -> Noise:
    if isinstance(covariance, np.ndarray):
        return given_noise(covariance, samples)
    return sample_noise(samples) if covariance == "sample" else shrunk_noise(samples)


def sample_noise(samples: Samples) -> Noise:
    """The plain sample covariance, factorised without ever being formed."""
    n, _, n_t = samples.deviations.shape
    x = samples.deviations.reshape(-1, n_t) * np.sqrt(samples.variance_factor)
    x = np.vstack([x, np.diag(samples.floor)[samples.constant]])
    sigma = np.linalg.norm(x, axis=0)
    R = np.asarray(np.linalg.qr(x / sigma, mode="r"))
    rank = np.linalg.matrix_rank(R, tol=_SINGULAR)
    if rank < n_t and samples.known:
        raise InputError(
            f"The covariance is singular: it has rank {rank} for {n_t} time slices. Use a shorter "
            "t_range, or raise its smallest eigenvalues, as gvar.regulate does."
        )
    if rank < n_t:
        raise InputError(
            f"The sample covariance is singular: it has rank {rank} for {n_t} time slices, "
            f'from {n} samples. Use covariance="auto", or a shorter t_range.'
        )
    return Noise(solve_triangular(R.T, np.diag(1 / sigma), lower=True))


def given_noise(covariance: np.ndarray, samples: Samples) -> Noise:
    """A covariance of the mean that the user supplies."""
    if not samples.constant.all():
        _require_same_order(np.diag(covariance), samples)
        exact = samples.constant & (np.diag(covariance) < samples.floor**2)
        covariance = covariance * ~exact * ~exact[:, None] + np.diag(exact * samples.floor**2)
    remedy = 'Give a real, symmetric, positive-definite matrix, or use covariance="auto".'
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        raise InputError(f"`covariance` has NaN, inf or a variance that is not positive. {remedy}")
    sigma = np.sqrt(np.diag(covariance))
    correlation = covariance / sigma / sigma[:, None]
    if not np.allclose(correlation, correlation.T, atol=1e-8):
        raise InputError(f"`covariance` is not symmetric. {remedy}")
    if np.linalg.eigvalsh(correlation)[0] < 1e-14:
        raise InputError(f"`covariance` is singular or not positive definite. {remedy}")
    return Noise(solve_triangular(np.linalg.cholesky(correlation), np.diag(1 / sigma), lower=True))


def _require_same_order(variance: np.ndarray, samples: Samples) -> None:
    """Refuse a matrix whose diagonal shows that it runs in another order of t."""
    noisy = ~samples.constant & (variance > 0)
    if noisy.sum() > 2:
        given, measured = np.log(variance[noisy]) / 2, np.log(samples.error[noisy])
        if np.std(given - measured) > 0.5 + 5 * np.std(np.sort(given) - np.sort(measured)):
            raise InputError(
                "`covariance` has the correlator's variances, but in another order of t. "
                "sx.correlator sorts the slices: order the matrix as corr.t, or label it, as a "
                "DataArray with a coordinate t."
            )


def shrunk_noise(samples: Samples, hold_out: bool = True) -> Noise:
    """A shrunk covariance, for all samples and for all but each of ten contiguous folds."""
    if samples.known:
        return sample_noise(samples)
    rows = _stand_in_measurements(samples) if samples.bootstrap else samples.deviations
    n = len(rows)
    root_factor = np.sqrt(variance_factor(n, bootstrap=False) * n)
    exact = samples.floor / root_factor
    whitening = _shrunk_whitening(rows, exact) / root_factor
    if not hold_out:
        return Noise(whitening)
    # A slice that fluctuates in one fold alone must not look exact to the others.
    floor = exact + 1e-3 * np.sqrt(np.square(rows).sum(axis=1).mean(axis=0))
    folds = np.array_split(np.arange(n), min(FOLDS, n))
    return Noise(
        whitening,
        tuple(
            (_shrunk_whitening(np.delete(rows, fold, axis=0), floor) / root_factor, rows[fold])
            for fold in folds
        ),
    )


def _shrunk_whitening(rows: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return one row's whitening, with its covariance shrunk toward a Markov chain in t.

    The chain keeps each variance and each neighbour correlation. What it leaves correlated is
    shrunk toward the identity, by the Ledoit-Wolf estimate of how much of that is noise.
    """
    n, _, n_t = rows.shape
    x = rows - rows.mean(axis=0)
    sigma = np.maximum(np.sqrt(np.einsum("ict,ict->t", x, x) / (n - 1)), floor)
    x = x.reshape(-1, n_t) / (sigma * np.sqrt(n - 1))
    neighbour = np.einsum("it,it->t", x[:, 1:], x[:, :-1])
    chain = np.eye(n_t) - np.diag(neighbour, -1)
    chain[1:] /= np.sqrt(np.maximum(1 - neighbour**2, 1e-12) * (n - 1) / (n - 2))[:, None]
    z = x @ chain.T
    S = z.T @ z
    squares = np.square(z)
    scatter = squares.T @ squares - np.square(S) / n
    np.fill_diagonal(S, 0)
    signal = np.square(S).sum()
    intensity = (scatter.sum() - np.trace(scatter)) / signal if signal else 1.0
    S *= 1 - np.clip(intensity, 1 / n, 1)
    np.fill_diagonal(S, 1)
    return np.linalg.solve(np.linalg.cholesky(S), chain) / sigma


def _stand_in_measurements(samples: Samples) -> np.ndarray:
    """Jackknife deviations of Gaussian measurements with the bootstrap's exact covariance.

    For Gaussian noise the covariance holds all that the measurements knew, so a random rotation
    of its square root can be held out in their place.
    """
    n_boot, *shape = samples.deviations.shape
    x = samples.deviations.reshape(n_boot, -1) * np.sqrt(samples.variance_factor)
    sigma = np.linalg.norm(x, axis=0)
    _, s, Vt = np.linalg.svd(x / np.where(sigma > 0, sigma, 1), full_matrices=False)
    s, Vt = s[s > 1e-7], Vt[s > 1e-7]
    n_config = samples.n_config or (s.size + 1 if s.size < (sigma > 0).sum() else 1.5 * s.size)
    n = max(s.size + 1, FOLDS, round(1 / (1 / n_config + 1 / n_boot)))
    draw = np.random.default_rng(0).standard_normal((n, x.shape[1])) @ Vt.T
    left, _, right = np.linalg.svd(draw - draw.mean(axis=0), full_matrices=False)
    rows = (left @ right * s) @ Vt * sigma
    return rows.reshape(n, *shape) / np.sqrt(variance_factor(n, bootstrap=False))
