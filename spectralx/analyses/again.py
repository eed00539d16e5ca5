"""A result's own analysis, run again on the correlator that it holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.bounds import bounds
from spectralx.analyses.integral import Tabulated, integral, integral_bounds, weight_of
from spectralx.analyses.known import held_by
from spectralx.analyses.options import Options
from spectralx.analyses.smear import smear
from spectralx.analyses.standard import standard
from spectralx.correlators.units import to_lattice
from spectralx.errors import InputError
from spectralx.kernels.target import KernelLike, Smearing, as_kernel
from spectralx.options import OPTIONS
from spectralx.results.dataset import SETTINGS, correlator_of
from spectralx.results.points import required_kernel
from spectralx.results.record import Record
from spectralx.solver.positivity.region import Level
from spectralx.solver.ridge.profile import interpolated
from spectralx.spectra.spectrum import stretched


def options_of(result: xr.Dataset, kernel: KernelLike | None = None) -> Options:
    """The options that reproduce a result from `correlator_of(result)`."""
    record, t = Record.of(result), result["t"].values
    settings: dict[str, Any] = {name: result[name].reset_coords(drop=True) for name in SETTINGS}
    return Options(
        kernel=Options.kernel if record.integrand else required_kernel(result, kernel),
        known=held_by(result),
        lam=record.lam if record.lam in OPTIONS["lam"].words else result["lam"],
        profile=_profile_of(result),
        basis=record.basis or Options.basis,
        oscillating=bool(record.oscillating),
        constraint=record.constraint,
        covariance=result["covariance"] if record.covariance == "matrix" else record.covariance,
        t_range=None if t[0] else (0, int(t[-1])),
        kappa=record.kappa or Options.kappa,
        **settings,
    )


def _profile_of(result: xr.Dataset) -> Any:
    """A learned profile is learned again. A function is rebuilt from its table."""
    kind = Record.of(result).profile or "flat"
    if kind != "function":
        return kind
    table = result.isel({dim: 0 for dim in result["profile"].dims if dim != "bin"})
    return interpolated(
        (table["profile_omega"] * to_lattice(table)).values, table["profile"].values
    )


def repeated(
    result: xr.Dataset, corr: xr.DataArray, options: Options, report: Callable[[str], Any] | None
) -> xr.Dataset:
    """The same quantity at the same points, from this correlator and with these options."""
    record = Record.of(result)
    if record.kind == "integral":
        again = integral(corr, weight_of(result), options, report)
    elif record.kind == "standard":
        again = standard(corr, result["E"].values, None, str(record.ordering), None, report)
    else:
        E, eps = result["E"].values, result["eps"].values
        again = smear(corr, E, eps, options, density=record.is_density, report=report)
    return at_points_of(result, again)


def bounds_of(result: xr.Dataset, corr: xr.DataArray, options: Options, level: Level) -> xr.Dataset:
    """What positivity allows for the same quantity at the same points."""
    record, options = Record.of(result), replace(options, known=None, constraint=None)
    if record.kind == "integral":
        return integral_bounds(corr, weight_of(result), options, level, None)
    goal = Smearing(as_kernel(options.kernel), record.is_density)
    E, eps = result["E"].values, result["eps"].values
    return at_points_of(result, bounds(corr, goal, E, eps, options, level, None))


def at_points_of(result: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """`other`, after the selections that have been made in `result`."""
    selected = {dim: 0 for dim in ("E", "eps") if dim in other.dims and dim not in result.dims}
    other = other.isel(selected)
    return other.sel(part=result["part"].values) if "part" in result.coords else other


def at_other_spacing(result: xr.Dataset, a: float) -> xr.Dataset:
    """At the same E and ε in GeV. The spectrum, and so each setting, stays in lattice units."""
    record, shrink = Record.of(result), result["a"].values.flat[0] / a
    # A table holds a weight for the old values of the coordinates that it names.
    outdated = {"a", "k", "threshold"} & {*(record.named_coordinates or "").split()}
    repeatable = (
        record.kind in ("smear", "density", "standard", "integral") and "correlator" in result
    )
    if not repeatable or (outdated and isinstance(weight_of(result), Tabulated)):
        raise InputError(
            "This result cannot be computed again from what it holds. Compute it at a + δa too, "
            'and give that in place of the number: a_error={"A": result_at_larger_a, ...}.'
        )
    energies = [x for x in ("k", "threshold", *SETTINGS[:2]) if x in result.coords]
    labels = {x: result.variables[x].to_base_variable() for x in energies}
    labels = {name: x for name, x in labels.items() if x.dtype.kind == "f"}
    moved = result.assign_coords(
        {name: x.copy(data=x.values * shrink) for name, x in labels.items()}
    )
    moved = moved.assign_coords(a=result.variables["a"] * 0 + a)
    if "profile_omega" in moved:
        moved["profile_omega"] = moved["profile_omega"] * shrink
    options = Options() if record.kind == "standard" else options_of(moved)
    if options.known is not None:
        known = np.vectorize(partial(stretched, factor=shrink), [object])(options.known.values)
        options = replace(options, known=options.known.copy(data=known))
    return repeated(moved, correlator_of(moved), options, None).assign_coords(labels)
