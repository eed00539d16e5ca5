"""`smear`, `density` and `scan`: from a correlator to a labelled result."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses import blocks
from spectralx.analyses.options import Options
from spectralx.analyses.plan import SMALLEST_EPS_L, Plan, make_plan
from spectralx.arguments import axis, widths
from spectralx.correlators.folding import folded_if_periodic
from spectralx.correlators.model import is_exact, other_dims, sample_dim
from spectralx.correlators.resampling import one_sample, resampled
from spectralx.correlators.units import energy_attrs
from spectralx.errors import InputError, warn
from spectralx.kernels.base import Kernel
from spectralx.kernels.target import as_kernel, as_target
from spectralx.results.dataset import (
    MEANINGS,
    PARTS,
    as_complex,
    described,
    in_parts,
    powers_attr,
)

_RESERVED = {*MEANINGS, "E", "eps", "part", "flags", "t2"}
_SETTINGS = ["E_th", "E_max", "alpha"]
_DEFAULT_SCAN = np.geomspace(1e4, 1e-8, 37)


def smear(
    corr: xr.DataArray,
    E: Any,
    eps: Any,
    options: Options,
    *,
    density: bool = False,
    scanned: dict[str, np.ndarray] | None = None,
    quiet: bool = False,
) -> xr.Dataset:
    E, eps, scanned = axis("E", E), widths(eps), scanned or {}
    clash = _RESERVED & {*corr.dims, *corr.coords} or {*_SETTINGS, "threshold"} & {*corr.dims}
    if clash:
        raise InputError(f"The result needs the name {min(clash)!r}. Rename it on the correlator.")
    samples = resampled(corr)
    corr = one_sample(corr) if is_exact(corr) else corr
    kernel = as_kernel(options.kernel)
    plan = make_plan(
        corr,
        E,
        eps,
        options,
        as_target(kernel, density),
        density=density,
        is_complex=samples.dtype.kind == "c",
        scanned=scanned,
    )
    arrays: dict[str, Any]
    if options.chunks is not None or corr.chunks:
        arrays, messages = blocks.defer(plan, options.chunks, warn=not quiet), []
    else:
        arrays, doubts = blocks.compute(plan)
        messages = list(doubts.values())
    for message in [] if quiet else messages + _finite_volume(plan):
        warn(message)
    result = _labelled(plan, arrays, samples, sample_dim(corr), scanned)
    attrs = _recorded(plan, kernel, samples, density)
    return described(result, "density" if density else "smear", attrs)


def scan(
    corr: xr.DataArray, E: Any, eps: Any, lam: Any, options: Options, density: bool = False
) -> xr.Dataset:
    scanned = {
        name: axis(name, given)
        for name, given in (("alpha", options.alpha), ("E_th", options.E_th))
        if np.ndim(given) and not (isinstance(given, xr.DataArray) and name not in given.dims)
    }
    chosen = smear(
        corr, E, eps, replace(options, lam="stability"), density=density, scanned=scanned
    )
    scanned = {"lam": axis("lam", _DEFAULT_SCAN if lam is None else lam), **scanned}
    result = smear(
        corr, E, eps, replace(options, lam=1.0), density=density, scanned=scanned, quiet=True
    )
    for name in ("value", "error", "lam", "misfit"):
        result[f"{name}_opt"] = chosen[name].variable
    for name in ("lam_syst", "misfit_syst"):
        result[name] = chosen[name].variable
    return result.assign_attrs(kind="scan", lam="scanned")


def correlator_of(result: xr.Dataset) -> xr.DataArray:
    """The input that a result holds, as a correlator again."""
    corr = as_complex(result["correlator"], bool(result.attrs.get("complex_correlator")))
    unwanted = [name for name in corr.coords if name in _RESERVED or name in _SETTINGS]
    return corr.drop_vars(unwanted).rename(result.attrs.get("correlator_name"))


def options_of(result: xr.Dataset, kernel: Kernel) -> Options:
    """The options that reproduce a result from `correlator_of(result)`, but for λ."""
    covariance = result.attrs["covariance"]
    t = result["t"].values
    settings: dict[str, Any] = {name: result[name].reset_coords(drop=True) for name in _SETTINGS}
    return Options(
        kernel=kernel,
        covariance=result["covariance"] if covariance == "matrix" else covariance,
        t_range=None if t[0] else (0, int(t[-1])),
        kappa=result.attrs["kappa"],
        **settings,
    )


def _finite_volume(plan: Plan) -> list[str]:
    affected = [case for case in plan.cases.values() if plan.finite_volume(case).any()]
    if not affected:
        return []
    L = min(case.unit * case.L for case in affected)
    return [
        f"εL is not well above 1: it is {plan.eps[plan.eps > 0].min() * L:.2g} at the smallest "
        "eps, so the smearing may resolve the finite volume's levels. Near and above threshold, "
        f"use eps ≥ {SMALLEST_EPS_L / L:.3g} or compare volumes."
    ]


def _labelled(
    plan: Plan,
    arrays: dict[str, Any],
    samples: xr.DataArray,
    input_dim: str,
    scanned: dict[str, np.ndarray],
) -> xr.Dataset:
    dim = sample_dim(samples)
    used = folded_if_periodic(samples)
    used = used.isel(t=np.searchsorted(used["t"].values, plan.times))
    used = used.transpose(dim, "t", *other_dims(used))
    if used.dtype.kind == "c":
        used = in_parts(used).transpose(dim, ...)
    variables: dict[str, Any] = {
        name: ([dim if d == input_dim else d for d in plan.dims(name)], values)
        for name, values in arrays.items()
        if name not in scanned
    }
    notes = {
        str(k): v if type(v) in (str, int, float) else str(v) for k, v in samples.attrs.items()
    }
    variables["correlator"] = (used.dims, used.data, notes)
    if not isinstance(plan.options.covariance, str):
        variables["covariance"] = _given_covariances(plan, len(scanned))
    coords: dict[Any, Any] = {
        "E": ("E", plan.E, energy_attrs(samples, "energy")),
        "eps": ("eps", plan.eps, energy_attrs(samples, "smearing width")),
        **({"part": PARTS} if "part" in plan.variables["value"] else {}),
        **({"lam": scanned["lam"]} if "lam" in scanned else {}),
        **plan.settings,
    }
    own = used.coords.to_dataset().drop_vars(list(coords), errors="ignore")
    return xr.Dataset(variables, coords).assign_coords(own.coords)


def _given_covariances(plan: Plan, n_scanned: int) -> xr.Variable:
    dims = ("t", "t2", *plan.case_dims[n_scanned:])
    matrices = np.zeros([plan.sizes["t" if dim == "t2" else dim] for dim in dims])
    for case in plan.cases.values():
        used = np.searchsorted(plan.times, case.series.fold.t)
        where: tuple = (used[:, None], used, *case.data)
        matrices[where] = case.series.covariance
    return xr.Variable(dims, matrices)


def _recorded(plan: Plan, kernel: Kernel, samples: xr.DataArray, density: bool) -> dict[str, Any]:
    options = plan.options
    attrs = {
        "quantity": "density" if density else "amplitude",
        "kernel": plan.target.name,
        "eps_powers": powers_attr(kernel.powers),
        # A complex ρ mixes the parts of K, and with them their parities in ε.
        "eps_parity": int(kernel.analytic and samples.dtype.kind != "c"),
        "complex_correlator": int(samples.dtype.kind == "c"),
        "lam": options.lam if isinstance(options.lam, str) else "fixed",
        "covariance": options.covariance if isinstance(options.covariance, str) else "matrix",
        "t_range": plan.times[[0, -1]],
        "kappa": float(options.kappa),
        "precision": str(options.precision),
    }
    return attrs | ({} if samples.name is None else {"correlator_name": str(samples.name)})
