"""Γ/V² in bins, as a polynomial in f, from a function or from a grid of form factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import spectralx as sx
from spectralx_radiative.constants import FORM_FACTORS
from spectralx_radiative.grid import Grid
from spectralx_radiative.integral import Form, Integrand, Photon
from spectralx_radiative.labels import value_and_error, warn, warn_if_unphysical
from spectralx_radiative.phase_space import Channel

BIN, POWER = "m_pair", "power_of_f"
_REPLICAS = 8  # independent sets of points, whose scatter is the error of the integral
_HEDGE = 1.5  # on that scatter, which is itself uncertain. Without it 88% lay within 2σ
_SMALL_BIN = 0.01  # of the largest; a smaller bin's error is compared with this


class Rate(ABC):
    """The integral for the form factors' central values, refined until it is precise enough."""

    #: The relative error that is sought, and how often the points may be doubled for it.
    tolerance: float
    most_refinements: int

    def __init__(self, channel: Channel, edges: np.ndarray, f: float) -> None:
        self._edges, self._f, self._refinement = edges, f, 0
        while True:
            self._replicas = self._integrated(channel)
            each = xr.concat([self._terms(x) for x in self._replicas], "replica")
            self.terms = each.mean("replica", skipna=False)
            self._scatter = _HEDGE * at_f(each, f).std("replica", ddof=1) / np.sqrt(_REPLICAS)
            excess = (self._scatter / size_of(at_f(self.terms, f))).max().item() / self.tolerance
            if excess <= 1 or self._refinement == self.most_refinements:
                break
            # The error falls no faster than 1/points.
            doublings = int(np.ceil(np.log2(excess)))
            self._refinement = min(self._refinement + doublings, self.most_refinements)
        if not self.terms.any():
            warn("The width is zero, since no event has passed the cuts or has an amplitude.")

    def errors(self) -> dict[str, xr.DataArray]:
        """Return the numerical errors, by their line in the budget."""
        return {"phase space": self._scatter}

    def for_channel(self, channel: Channel) -> xr.DataArray:
        """Return `terms` for another meson mass, from the same random numbers."""
        return xr.concat(map(self._terms, self._integrated(channel)), "replica").mean("replica")

    def terms_of(self, factors: xr.DataArray) -> xr.DataArray:
        """Return `terms` for other values of the form factors."""
        raise NotImplementedError

    def _integrated(self, channel: Channel) -> list[Any]:
        return [
            self._summed(Integrand.of(channel, self._edges, self._refinement, seed), channel.M)
            for seed in range(_REPLICAS)
        ]

    @abstractmethod
    def _summed(self, integrand: Integrand, M: float) -> Any:
        """Sum over the events of one replica."""

    @abstractmethod
    def _terms(self, replica: Any) -> xr.DataArray:
        """Return the coefficients of 1, f and f² from one such sum."""


class OfFunction(Rate):
    """From a function of k² and q²."""

    tolerance, most_refinements = 1.5e-3, 4

    def __init__(
        self, function: Callable[..., Any], channel: Channel, edges: np.ndarray, f: float
    ) -> None:
        self._function = function
        super().__init__(channel, edges, f)

    def _summed(self, integrand: Integrand, M: float) -> np.ndarray:
        return integrand.by_power_of_f(partial(self._factors, M))

    def _terms(self, replica: np.ndarray) -> xr.DataArray:
        return xr.DataArray(replica, dims=(POWER, BIN))

    def _factors(self, M: float, photon: Photon) -> np.ndarray:
        k2, q2 = photon.mass**2, (M - np.hypot(*photon)) ** 2 - photon.k**2
        returned = self._function(k2.copy(), q2.copy())
        try:
            if isinstance(returned, dict):
                returned = [returned[name] for name in FORM_FACTORS]
            F = np.array([np.broadcast_to(x, k2.shape) for x in returned], complex)
            F = F.reshape(4, k2.size)
        except (TypeError, ValueError, KeyError):
            raise sx.InputError(
                "The function must return H1, H2, F_A and F_V, each a plain number or an array "
                "like k². Errors come from a result along `x` and `k`."
            ) from None
        if (lost := ~np.isfinite(F).all(axis=0)).any():
            raise sx.InputError(
                f"The function is not finite at k² = {k2[lost][0]:.4g} and q² = {q2[lost][0]:.4g} "
                "GeV², in the phase space. Mend it, or cut that region away."
            )
        return F


class OfGrid(Rate):
    """From a result or an array along x and k."""

    tolerance, most_refinements = 3e-3, 1  # each event costs ten times more, and the budget has it

    def __init__(
        self, factors: xr.Dataset | xr.DataArray, channel: Channel, edges: np.ndarray, f: float
    ) -> None:
        self._value, error = value_and_error(factors)
        self._grid = Grid(self._value, error, channel)
        super().__init__(channel, edges, f)
        self._form = Form.mean(self._replicas)
        self._grid.require_coverage(self._form)
        warn_if_unphysical(self._value)

    def errors(self) -> dict[str, xr.DataArray]:
        estimates = {
            "interpolation": self._grid.error_of_interpolation,
            "gap": self._grid.error_of_gap,
        }
        return super().errors() | {
            name: self._by_rows(partial(estimate, self._form, self._f), self._value, BIN)
            for name, estimate in estimates.items()
        }

    def terms_of(self, factors: xr.DataArray) -> xr.DataArray:
        return self._evaluated(self._form, factors)

    def _summed(self, integrand: Integrand, M: float) -> Form:
        return integrand.on_grid(partial(self._grid.interpolation, M))

    def _terms(self, replica: Form) -> xr.DataArray:
        return self._evaluated(replica, self._value)

    def _evaluated(self, form: Form, factors: xr.DataArray) -> xr.DataArray:
        return self._by_rows(
            lambda x: form.by_power_of_f(self._grid.filled(x)), factors, POWER, BIN
        )

    def _by_rows(
        self, function: Callable[[np.ndarray], np.ndarray], factors: xr.DataArray, *dims: str
    ) -> xr.DataArray:
        """Apply a function of `Grid.rows`, which returns `dims`, along all further dimensions."""

        def on_array(values: np.ndarray) -> np.ndarray:
            output = function(self._grid.rows(values))
            return output.reshape(*values.shape[:-3], *output.shape[1:])

        return xr.apply_ufunc(
            on_array,
            factors,
            input_core_dims=[self._grid.dims],
            output_core_dims=[dims],
            keep_attrs=False,
        ).rename(None)


def at_f(terms: xr.DataArray, f: float) -> xr.DataArray:
    """Evaluate the polynomial in f."""
    return (terms * xr.DataArray(f ** np.arange(3), dims=POWER)).sum(POWER, skipna=False)


def size_of(rate: xr.DataArray) -> xr.DataArray:
    """Return what each bin's error is compared with. Of n bins, each may be √n times rougher."""
    return (abs(rate) + _SMALL_BIN * abs(rate).max(BIN)) * rate.sizes[BIN] ** 0.5 + 1e-300
