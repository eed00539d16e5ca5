"""A polynomial that knows its truncation: an omitted ε^p has a size near |H|·(ε/Δ)^p.

Those terms join the fit with that prior, so it discounts the widths that they spoil. Most points
take this fit, so many are solved at once. See docs/method.md#the-limit-0.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spectralx.interfaces.plugins import Fit, Smeared
from spectralx.steps.widths.methods.linear import least_squares
from spectralx.steps.widths.methods.polynomial import allowed_powers

_OMITTED_TERMS = 3  # the next powers beyond the polynomial's, which join the fit with a prior


class Regime(NamedTuple):
    """The length of the series and the prior of its rest, on one side of the threshold."""

    terms: int  # of the polynomial, at most
    omitted: float  # the expected size of a coefficient that is left out, in units of |H|/Δ^p


# Below threshold a positive ρ bounds each coefficient by |H|/Δ^p, and the prior is twice that.
# Above it there is no bound, and the factor is set by closure tests (docs/validation.md).
BELOW, ABOVE = Regime(5, 2.0), Regime(2, 4.0)


class PendingSeries(NamedTuple):
    """A fit that is yet to be made, on the n smallest widths."""

    data: Smeared
    n: int
    Delta: float
    regime: Regime

    @property
    def form(self) -> Hashable:
        """What the points of one result must share, to be fitted together."""
        return self.n, self.regime, self.data.eps.tobytes()


class _PartFit(NamedTuple):
    """The fits to Re H or to Im H at all points of a batch."""

    powers: np.ndarray
    estimator: np.ndarray  # (point, power, eps), for the coefficients of (ε/radius)^power
    chi2: np.ndarray
    dof: int
    syst: np.ndarray


def fitted(batch: Sequence[PendingSeries]) -> list[Fit]:
    """Fit all the series of a batch at once. They must have the same `form`."""
    data, n, _, regime = batch[0]
    # In the subscripts, q is the point, p and r are parts, and i and j are widths.
    values = np.array([x.data.value for x in batch])  # (point, part, eps)
    covariances = np.einsum("qpipj->pqij", np.array([x.data.covariance for x in batch]))
    size = np.sqrt(np.square(values).sum(axis=1) + np.einsum("pqii->qi", covariances))
    if data.size is not None:
        size = np.fmax(size, np.array([x.data.size for x in batch]).max(axis=1))
    scale = regime.omitted * (size[:, :n].max(axis=1) if regime is BELOW else size[:, n - 1])
    # A Gaussian's series is only asymptotic, with coefficients (p - 1)!!
    radius = np.array([x.Delta for x in batch]) / (1 if 1 in data.powers else 2)
    parts = [
        _fit_part(batch[0], part, values[:, part], covariance, scale, radius)
        for part, covariance in enumerate(covariances)
    ]
    weights = np.einsum("pr,pqi->qpri", np.eye(len(parts)), [x.estimator[:, 0] for x in parts])
    limits = np.einsum("qpri,qri->qp", weights, values)
    syst, chi2 = np.transpose([x.syst for x in parts]), np.transpose([x.chi2 for x in parts])
    dof = np.array([x.dof for x in parts])
    return [
        Fit(
            limits[i],
            weights[i],
            syst[i],
            chi2[i],
            dof,
            method="polynomial",
            curve=partial(_curve, parts, i, values[i], radius[i]),
            Delta=series.Delta,
        )
        for i, series in enumerate(batch)
    ]


def _fit_part(
    series: PendingSeries,
    part: int,
    y: np.ndarray,
    covariance: np.ndarray,
    scale: np.ndarray,
    radius: np.ndarray,
) -> _PartFit:
    """Fit one part at all points, with the prior scale·(ε/radius)^p on each omitted power."""
    data, n, _, regime = series
    allowed = allowed_powers(data, part, parity=True)
    terms = min(n, len(allowed), regime.terms)
    step = allowed[-1] - allowed[-2] if len(allowed) > 1 else 1
    beyond = allowed[-1] + step * np.arange(1, _OMITTED_TERMS + 1)
    powers = np.r_[allowed, beyond][: terms + _OMITTED_TERMS]
    prior_sizes = np.ones((len(y), 1, powers.size))
    prior_sizes[..., terms:] = (scale * y.any(axis=1))[:, None, None]
    columns = prior_sizes * (data.eps[:n, None] / radius[:, None, None]) ** powers

    def fit(count: int, widths: int, priors: int = 0) -> tuple[np.ndarray, np.ndarray]:
        used = slice(widths)
        return least_squares(
            y[:, used], covariance[:, used, used], columns[:, used, :count], priors
        )

    solved, chi2 = fit(powers.size, n, _OMITTED_TERMS)
    limit = solved[:, :1]
    # What each omitted power, at the size of its prior, would add to the limit.
    syst = np.linalg.norm(limit @ columns[..., terms:], axis=(1, 2))
    if regime is BELOW:  # the spread to the fit without priors, and to the fewest widths
        fewer = max(terms - 1, 1)
        value, *others = (
            (weights[:, 0] * y[:, : weights.shape[-1]]).sum(axis=1)
            for weights in (limit, fit(terms, n)[0], fit(fewer, fewer)[0])
        )
        syst = np.hypot(syst, np.abs(others - value).max(axis=0))
    estimator = np.zeros((*solved.shape[:2], data.eps.size))
    estimator[..., :n] = solved * prior_sizes.swapaxes(1, 2)
    return _PartFit(powers, estimator, chi2, n - terms, syst)


def _curve(
    parts: list[_PartFit], point: int, value: np.ndarray, radius: float, eps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one point's fitted values at these widths, and their weights, as `Fit.curve` does."""
    by_part = [(eps[:, None] / radius) ** x.powers @ x.estimator[point] for x in parts]
    weights = np.einsum("pr,pmi->mpri", np.eye(len(parts)), by_part)
    return np.einsum("mpri,ri->mp", weights, value), weights
