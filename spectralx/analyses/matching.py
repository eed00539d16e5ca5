"""Matches the options of `smear` to a correlator's labels and time slices."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.analyses.orderings import runs_backward
from spectralx.analyses.states import states
from spectralx.correlators.folding import Fold
from spectralx.correlators.model import fact, is_exact, other_dims
from spectralx.correlators.series import Series
from spectralx.errors import InputError
from spectralx.interfaces.arguments import Labelled, along, reals
from spectralx.interfaces.dimensions import PARTS, sample_dim
from spectralx.interfaces.grid import Grid
from spectralx.interfaces.notation import with_error
from spectralx.interfaces.options import Options
from spectralx.interfaces.units import energy_attrs, in_units_of
from spectralx.results.result import Result
from spectralx.solver.ansatz import NO_FERMIONS

#: The default `E_th` over the threshold, as in the paper. It leaves room for an error of that.
LOWER_END = 0.9


def settings_for(
    corr: xr.DataArray, options: Options, scanned: dict[str, np.ndarray]
) -> dict[str, xr.Variable]:
    threshold = threshold_for(corr, options.threshold)

    def setting(name: str, default: xr.Variable, attrs: dict[str, str]) -> xr.Variable:
        value, given = default, getattr(options, name)
        if name in scanned:
            value = xr.Variable(name, scanned[name])
        elif given is not None:
            value = along(name, given, corr, other_dims(corr), infinite=name == "E_max")
            value = value if name == "alpha" else in_units_of(corr, value, name)
        return xr.Variable(value.dims, value.values, attrs)

    E_th = setting("E_th", LOWER_END * threshold, energy_attrs(corr, "lower end of A[g]"))
    E_max = setting("E_max", xr.Variable((), np.inf), energy_attrs(corr, "upper end of A[g]"))
    alpha = setting("alpha", xr.Variable((), 0.0), {"long_name": "weight exponent", "units": "1"})
    if (E_th > threshold).values.any() or (E_th.values < 0).any():
        raise InputError(
            f"`E_th` must lie between 0 and the threshold {threshold.values}, not at "
            f"{E_th.values}: "
            "ρ below E_th would go unchecked."
        )
    if (E_max <= threshold).values.any():
        raise InputError(
            f"`E_max` must lie above the threshold {threshold.values}, not at {E_max.values}."
        )
    return {"threshold": threshold, "E_th": E_th, "E_max": E_max, "alpha": alpha}


def in_users_order(covariance: Any, given: xr.DataArray, ordering: str = "second") -> Any:
    """Tie a matrix to the slices of `given`, before they are sorted or turned into distances."""
    if isinstance(covariance, str) or "t" not in given.coords:
        return covariance
    sign = -1 if runs_backward(given, ordering) else 1
    if isinstance(covariance, xr.DataArray) and "t" in covariance.indexes:
        of_time = [dim for dim in covariance.indexes if dim not in other_dims(given)]
        return covariance.assign_coords(
            {dim: sign * covariance[dim] for dim in of_time if sign < 0}
        )
    return _Ordered(covariance, sign * given["t"].values.astype(int))


class _Ordered(NamedTuple):
    matrix: Any
    t: np.ndarray


def covariance_for(
    given: Any, corr: xr.DataArray, index: tuple[int, ...], series: Series
) -> str | np.ndarray:
    """Cut a covariance to the slices in use. It may cover those, all, or all folded ones."""
    if isinstance(given, str):
        return given
    given, t = given if isinstance(given, _Ordered) else (given, series.raw_t)
    # A folded slice takes the place of its forward half, or else of its mirror image.
    forward = 2 * t <= (series.period or np.inf)
    folded = pd.unique(np.r_[t[forward], (series.period or 0) - t[~forward]])
    candidates = [folded[np.isin(folded, series.t)], t, folded]
    if isinstance(given, xr.DataArray):
        for dim, i in zip(other_dims(corr), index, strict=True):
            if dim in given.indexes:
                given = given.sel({dim: corr[dim].values[i]})
            elif dim in given.dims:
                given = given[{dim: i}]
        if "t" in given.indexes and given.ndim == 2:
            candidates = [given["t"].values]
            given = _columns_like_rows(given)
    matrix = reals("covariance", given)
    for times in candidates:
        fold = Fold.of(times, series.period)
        if matrix.shape == (times.size, times.size) and np.isin(series.t, fold.t).all():
            fold = fold.only(np.argmax(series.t[:, None] == fold.t, axis=1))
            to_used = np.add(*fold.halves(np.eye(times.size), series.parity)) / 2
            return to_used.T @ matrix @ to_used
    raise InputError(
        f"`covariance` has shape {matrix.shape}. It must be square and cover the {series.t.size} "
        f"time slices in use, or all {t.size} of the correlator."
    )


def _columns_like_rows(matrix: xr.DataArray) -> xr.DataArray:
    (other,) = set(matrix.dims) - {"t"} or {"t"}
    t = matrix["t"].values
    if other in matrix.indexes and np.isin(t, matrix[other].values).all():
        return matrix.sel({other: t})
    return matrix


def lam_for(
    corr: xr.DataArray,
    given: Any,
    grid: Grid,
    case_sizes: dict[Hashable, int],
    scanned: dict[str, np.ndarray],
    density: bool,
) -> str | np.ndarray:
    if isinstance(given, str):
        return given
    sizes = {**case_sizes, "part": 1 if density else 2, **grid.sizes}
    if "lam" in scanned:
        lam = xr.Variable("lam", scanned["lam"])
    else:
        of_grid = xr.Dataset(coords=grid.coords(corr))
        labels = {dim: corr[dim].values for dim in other_dims(corr)}
        labels |= {dim: of_grid[dim].values for dim in grid.dims}
        points = xr.Dataset(coords=labels | ({} if density else {"part": PARTS}))
        lam = along("lam", given, points, points.dims)
    if (lam.values < 0).any():
        raise InputError(f"`lam` must not be negative, and it has {lam.values.min():g}.")
    return lam.set_dims(sizes).values


def threshold_for(corr: xr.DataArray, given: Labelled | xr.Dataset | None) -> xr.Variable:
    """Return E* in the user's units: the argument if there is one, or else the coordinate."""
    if given is None and "threshold" not in corr.coords:
        raise InputError(
            "The threshold E* is missing: the lowest energy at which ρ is not zero. Pass "
            f"`threshold`, or give the correlator a coordinate of that name.{_suggestion(corr)}"
        )
    if isinstance(given, xr.Dataset):
        given = _lowest_energy(Result.open(given, "energy"))
    if given is None:
        threshold = fact(corr, "threshold")
    else:
        threshold = along("threshold", given, corr, other_dims(corr))
    if (threshold.values < 0).any():
        raise InputError(
            f"`threshold` must not be a negative energy, as {threshold.values} is. {NO_FERMIONS}"
        )
    return in_units_of(corr, threshold, "threshold E*")


def _lowest_energy(states: Result) -> xr.DataArray:
    """Return the mean energy of a fit's ground state. `E_th` leaves room for its error."""
    energy = states.dataset["energy"].isel(state=0, drop=True, missing_dims="ignore")
    return energy.mean(sample_dim(energy), skipna=False, keep_attrs=True)


def _suggestion(corr: xr.DataArray) -> str:
    if corr.chunks or is_exact(corr):
        return ""
    first = corr.isel(dict.fromkeys(other_dims(corr), 0))
    if first.dtype.kind == "c":
        first = max(first.real, first.imag, key=lambda part: float(abs(part).sum()))
    doubts: list[str] = []
    try:
        fit = states(first, 1, report=doubts.append)
    except InputError:
        return ""
    energy = with_error(fit["energy"].mean(sample_dim(fit)).item(), fit["energy_error"].item())
    units = Result(fit).quantity.energy_unit_name
    which = " of the first channel" if other_dims(corr) else ""
    return f" A fit puts the ground state{which} at {energy} in {units}" + (
        f", but it warns: {doubts[0]}" if doubts else ". A continuum may begin below that."
    )
