"""From a three-point function to the paper's C^{μν}(t, k)."""

from functools import partial, reduce

import numpy as np
import xarray as xr

from spectralx.analyses.orderings import is_first
from spectralx.analyses.states import ground_state
from spectralx.correlators.lattice_errors import factor_shifts, with_factors
from spectralx.correlators.model import checked, fact, other_dims
from spectralx.correlators.resampling import resampled
from spectralx.errors import InputError
from spectralx.estimate.inputs import InputLike, Uncertain, as_input
from spectralx.estimate.origin import (
    require_one_origin,
    require_same_samples,
    warn_if_mismatched,
)
from spectralx.estimate.shifts import Shifts
from spectralx.interfaces.arguments import Labelled, along, integer
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.interfaces.notation import brief
from spectralx.interfaces.units import to_lattice


def amputate(
    three_point: xr.DataArray,
    meson: xr.DataArray | xr.Dataset,
    t_W: Labelled,
    ordering: str,
    renormalisation: InputLike,
    charge: Labelled,
) -> xr.DataArray:
    corr = resampled(three_point)
    weak = along("t_W", t_W, corr, other_dims(corr))
    weak = xr.Variable(weak.dims, np.vectorize(partial(integer, "t_W", least=1))(weak.values))
    if "t_W" in corr.coords and (weak != corr.coords.variables["t_W"].to_base_variable()).any():
        raise InputError(
            f"t_W={brief(weak.values)}, but the correlator is labelled t_W="
            f'{brief(corr["t_W"].values)}. Give t_W=corr["t_W"], or correct that label.'
        )
    if isinstance(meson, xr.DataArray):
        meson = ground_state(checked(meson))
    if not isinstance(meson, xr.Dataset) or not {"energy", "weight"} <= set(meson.data_vars):
        raise InputError("`meson` must be the two-point correlator, or its ground_state().")
    meson = meson.isel(state=0, drop=True) if "state" in meson.dims else meson
    if "a" in corr.coords and "a" not in meson.coords:
        meson = meson.assign(energy=meson["energy"] / to_lattice(corr)).assign_coords(a=corr["a"])
    require_same_samples(corr, meson["energy"])
    warn_if_mismatched(meson)
    if (meson["weight"] <= 0).any():
        raise InputError("The meson's weight is not positive. Check the two-point function's sign.")

    t = _common_slices(corr, meson, np.unique(weak.values), ordering)

    # The two-point weight is Z²/2M, and the three-point function carries Z/2M.
    mass = meson["energy"] * to_lattice(meson)
    free = [*other_dims(corr), *SAMPLE_DIMS]
    overlap = along("meson", np.sqrt(meson["weight"] / (2 * mass)), corr, free)
    overlap = overlap * np.exp(-along("meson", mass, corr, free) * weak)
    given = as_input("renormalisation", renormalisation).matched("renormalisation", corr, free)
    Z, of_Z = given.value, given.shifts
    factor = Z * along("charge", charge, corr, free) / overlap
    corr = with_factors(corr, of_Z * (1 / Z.where(Z != 0, np.inf)), _of_overlap(meson, corr))
    first, *others = np.unique(weak.values)
    from_weak = corr.sel(t=t + first)
    data = from_weak.variable
    for position in others:
        data = data.where(weak != position, corr.sel(t=t + position).variable)
    corr = from_weak.copy(deep=False, data=(data * factor).data).assign_coords(t=t, t_W=weak)
    return corr.drop_vars(["period", "parity"], errors="ignore")


def _common_slices(
    corr: xr.DataArray, meson: xr.Dataset, t_W: np.ndarray, ordering: str
) -> np.ndarray:
    """Return the t - t_W of this ordering that every t_W has."""
    t = reduce(np.intersect1d, (corr["t"].values - position for position in t_W))
    if is_first(ordering):
        t = t[(t <= 0) & (t > -t_W.min())]
    else:
        period = fact(corr if "period" in corr.coords else meson["chi2"], "period")
        if not period.values.all():
            raise InputError("The cut t ≤ T/2 - t_W needs the three-point function's `period`.")
        t = t[(t >= 0) & (t <= period.values.min() // 2 - t_W.max())]
    if t.size < 2:
        raise InputError(
            f"t_W={brief(t_W)} leaves no time slices of the {ordering} ordering. `t` must be the "
            "time of the electromagnetic current, counted from the meson's source, and "
            "t_W < period/2."
        )
    return t


def _of_overlap(meson: xr.Dataset, corr: xr.DataArray) -> Shifts:
    """Return the relative change of 1/√weight, under the two-point function's factors."""
    labels = xr.ones_like(meson["weight"].mean(sample_dim(meson)))
    of_weight = Uncertain(labels, factor_shifts(labels)).matched("meson", corr, other_dims(corr))
    return of_weight.shifts.mapped(lambda relative: (1 + relative) ** -0.5 - 1)


def average_momenta(corr: xr.DataArray, sign: Labelled) -> xr.DataArray:
    if "k" not in corr.dims or "k" not in corr.coords:
        raise InputError("Averaging over ±k needs a dimension `k` labelled by signed momenta.")
    signs = along("sign", sign, corr, [dim for dim in other_dims(corr) if dim != "k"])
    if (np.abs(signs.values) != 1).any():
        raise InputError(f"`sign` in C(-k) = sign·C(k) must be 1 or -1, not {signs.values}.")
    require_one_origin(corr, ["k"])
    k = fact(corr, "k").values
    partners = np.isclose(k[:, None], -k, rtol=1e-9, atol=0)
    if (partners.sum(axis=1) != 1).any():
        lone = k[partners.sum(axis=1) != 1][0]
        raise InputError(f"k={lone:g} needs exactly one partner at k={-lone:g}. Add it, or drop k.")
    forward = np.flatnonzero(k >= 0)
    averaged = corr.isel(k=forward)
    backward = corr.variable.isel(k=partners[forward].argmax(axis=1))
    return averaged.copy(deep=False, data=((averaged.variable + backward * signs) / 2).data)
