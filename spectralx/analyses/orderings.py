"""The first time ordering. In the distance |t| it is the second at -E, but it owns t = 0:

    H₁(E; ε) = Σ_{t ≤ 0} e^{Et} e^{iε|t|} C(t) = C(0) + Σ_n A_n/(e^{ω_n + E - iε} - 1).

The states get the same -iε as in the second ordering, so the sum of both is the physical amplitude
under one Lorentzian. C(0) may hold a contact term, so it is added as it is, and never used to
reconstruct.
"""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.correlators.resampling import resampled, spread
from spectralx.errors import InputError
from spectralx.estimate.shifts import in_quadrature
from spectralx.execution.labelled import refused_where
from spectralx.interfaces.kernels.builtin import LatticeCauchy
from spectralx.results.dataset import held, in_parts
from spectralx.results.terms import CONSTANT


def is_first(ordering: str) -> bool:
    if ordering not in ("first", "second"):
        raise InputError(f'`ordering` must be "first" or "second", not {ordering!r}.')
    return ordering == "first"


def runs_backward(corr: xr.DataArray, ordering: str) -> bool:
    """A correlator of the first ordering that has no negative t is read as C(-t) already."""
    return is_first(ordering) and "t" in corr.coords and corr["t"].values.min() < 0


def by_distance(corr: xr.DataArray, ordering: str) -> xr.DataArray:
    """With the slices of this ordering at t ≥ 0."""
    if not runs_backward(corr, ordering):
        return corr
    return corr.isel(t=slice(None, None, -1)).assign_coords(t=-corr["t"].values[::-1])


def owns_slice_zero(ordering: str, goal: Any) -> bool:
    """Only `lattice_cauchy` is a sum over slices. Other kernels are integrals over ω."""
    is_sum = isinstance(getattr(goal, "kernel", None), LatticeCauchy) and not goal.density
    return is_sum and is_first(ordering)


def slice_zero(corr: xr.DataArray) -> xr.DataArray:
    """The samples of C(0)."""
    if 0 not in corr["t"].values:
        raise InputError(
            "The first ordering sums the slices t ≤ 0, and t=0 is missing. Add it, or use "
            'kernel="cauchy", which needs no such slice.'
        )
    samples = resampled(corr).sel(t=[0])
    lost = ~(abs(samples.variable) < np.inf).all([sample_dim(samples), "t"])
    message = "The correlator has NaN or inf at t=0, which the first ordering needs. Mend it."
    return samples + refused_where(lost, message)


def with_slice_zero(result: xr.Dataset, samples_at_zero: xr.DataArray) -> xr.Dataset:
    """H + C(0), with that slice among those of `correlator`, and its coefficient 1 in `g`."""
    term = in_parts(samples_at_zero.isel(t=0, drop=True)).variable
    samples = result.variables["samples"] + term
    stat = spread(xr.DataArray(samples)).variable
    g, slices = result.variables["g"], result.variables["correlator"]
    is_real_part = result.variables["part"].to_base_variable() == "real"
    at_zero = {"g": xr.ones_like(g.isel(t=[0])) * is_real_part, "correlator": held(samples_at_zero)}
    along_t = {
        name: xr.Variable.concat([at_zero[name].set_dims({**x.sizes, "t": 1}), x], "t")
        for name, x in (("g", g), ("correlator", slices))
    }
    along_t["correlator"].attrs = slices.attrs
    if "covariance" in result:
        along_t["covariance"] = result.variables["covariance"].pad(
            t=(1, 0), t2=(1, 0), constant_values=0
        )
    t = result.variables["t"]
    return result.drop_dims("t").assign(
        {
            "t": ("t", np.r_[0, t.values], t.attrs),
            **along_t,
            "samples": samples,
            "value": result.variables["value"] + term.mean(sample_dim(result), skipna=False),
            "stat": stat,
            "error": in_quadrature([stat, result.variables["syst"]]),
            CONSTANT: term,
        }
    )
