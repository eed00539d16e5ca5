"""The first time ordering. In the distance |t| it is the second at -E, but it owns t = 0:

    H₁(E; ε) = Σ_{t ≤ 0} e^{Et} e^{iε|t|} C(t) = C(0) + Σ_n A_n/(e^{ω_n + E - iε} - 1).

The states get the same -iε as in the second ordering, so the sum of both is the physical amplitude
under one Lorentzian. C(0) may hold a contact term, so it is added as it is, and never used to
reconstruct.
"""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.segments import SAME_SAMPLES
from spectralx.execution.labelled import refused_where
from spectralx.interfaces.dimensions import in_parts, sample_dim
from spectralx.interfaces.kernels.builtin import LatticeCauchy
from spectralx.results.held import held
from spectralx.results.stored import as_dataset, solution_in
from spectralx.results.variables import CONSTANT


def is_first(ordering: str) -> bool:
    if ordering not in ("first", "second"):
        raise InputError(f'`ordering` must be "first" or "second", not {ordering!r}.')
    return ordering == "first"


def runs_backward(corr: xr.DataArray, ordering: str) -> bool:
    """Return whether t must turn its sign. Without negative t, C is read as C(-t) already."""
    return is_first(ordering) and "t" in corr.coords and corr["t"].values.min() < 0


def by_distance(corr: xr.DataArray, ordering: str) -> xr.DataArray:
    """Put the slices of this ordering at t ≥ 0."""
    if not runs_backward(corr, ordering):
        return corr
    return corr.isel(t=slice(None, None, -1)).assign_coords(t=-corr["t"].values[::-1])


def owns_slice_zero(ordering: str, goal: Any) -> bool:
    """Return whether C(0) is added. Only `lattice_cauchy` is a sum over slices."""
    is_sum = isinstance(getattr(goal, "kernel", None), LatticeCauchy) and not goal.density
    return is_sum and is_first(ordering)


def slice_zero(corr: xr.DataArray) -> xr.DataArray:
    """Return the samples of C(0)."""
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
    """Add C(0) to H, with that slice among those of `correlator`, and its 1 in `g`."""
    term = Estimate.of_samples(
        xr.DataArray(in_parts(samples_at_zero.isel(t=0, drop=True)).variable)
    )
    total = as_dataset(Estimate.total([solution_in(result), term], SAME_SAMPLES), with_draws=False)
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
            **total.data_vars.variables,
            CONSTANT: term.samples,
        }
    )
