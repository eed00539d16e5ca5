"""Turns a labelled correlator and its options into plain units of work. It solves nothing.

A *case* is one position along the dimensions other than the samples and t.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.analyses.matching import covariance_for, lam_for, settings_for, slices_in_use
from spectralx.analyses.options import Options
from spectralx.analyses.tasks import Block, Series, checked_halves
from spectralx.correlators.model import fact, other_dims, place, sample_dim
from spectralx.correlators.units import to_lattice
from spectralx.errors import InputError
from spectralx.solver.basis import Basis
from spectralx.solver.combination import Rule
from spectralx.solver.quadrature import Target

SMALLEST_EPS_L = 2.0
Index = tuple[int, ...]


@dataclass(frozen=True)
class Case:
    data: Index  # along the correlator's own other dimensions
    series: Series
    unit: float  # lattice units per user's unit
    L: float


@dataclass(frozen=True)
class Plan:
    data: Any  # NumPy or Dask array, (other dimensions..., sample, t)
    cases: dict[Index, Case]
    case_dims: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    variables: dict[str, tuple[Hashable, ...]]  # each with its dimensions before the case's
    settings: dict[str, xr.Variable]  # coordinates of the result
    E: np.ndarray
    eps: np.ndarray
    times: np.ndarray
    lam: str | np.ndarray  # (case..., part, E, eps)
    target: Target
    options: Options

    def dims(self, name: str) -> tuple[Hashable, ...]:
        return self.variables[name] + self.case_dims

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims(name))

    def finite_volume(self, case: Case) -> np.ndarray:
        return (self.eps > 0) & (self.eps < SMALLEST_EPS_L / (case.unit * case.L))

    def block(self, index: Index, E: slice, eps: slice) -> Block:
        sizes = self.sizes | {"E": self.E[E].size, "eps": self.eps[eps].size}
        sizes |= dict.fromkeys(self.case_dims, 1)
        lam = self.lam
        if not isinstance(lam, str):
            lam = lam[index][:, E, eps].reshape(-1, sizes["E"] * sizes["eps"])
        return Block(
            self.target,
            Rule(lam, float(self.options.kappa)),
            self.options.digits,
            {name: tuple(sizes[dim] for dim in self.dims(name)) for name in self.variables},
            self.times,
            np.tile(self.finite_volume(self.cases[index])[eps], sizes["E"]),
        )


def make_plan(
    corr: xr.DataArray,
    E: np.ndarray,
    eps: np.ndarray,
    options: Options,
    target: Target,
    *,
    density: bool,
    is_complex: bool,
    scanned: dict[str, np.ndarray],
) -> Plan:
    """`scanned` holds the options that become dimensions of the result."""
    dim, others = sample_dim(corr), other_dims(corr)
    case_sizes: dict[Hashable, int] = {name: values.size for name, values in scanned.items()}
    case_sizes |= {name: corr.sizes[name] for name in others}
    _check_size(E.size * eps.size, int(np.prod(list(case_sizes.values()))))
    settings = settings_for(corr, options, scanned)
    facts = {
        "unit": to_lattice(corr),
        "period": fact(corr, "period"),
        "parity": fact(corr, "parity", 1),
        "L": fact(corr, "L", np.inf),
        "n_config": fact(corr, "n_config"),
    }
    table = {name: v.set_dims(case_sizes).values for name, v in (settings | facts).items()}
    if ((eps > 0) & (eps * table["unit"].min() < limits.SMALLEST_EPS)).any():
        raise InputError(
            f"eps={eps[eps > 0].min():g} is below the limit of {limits.SMALLEST_EPS:g} in lattice "
            "units. No data resolve that: use a larger eps, or eps=0 below threshold."
        )
    data = corr.variable.transpose(*others, dim, "t").data
    t, labels = corr["t"].values, corr[dim].values
    cases = {}
    for index in np.ndindex(*case_sizes.values()):
        own = index[len(scanned) :]
        at = {name: values[index].item() for name, values in table.items()}
        period, parity = int(at["period"]) or None, int(at["parity"])
        fold = slices_in_use(t, period, parity, options.t_range)
        basis = Basis(
            tuple(fold.t.tolist()),
            at["E_th"] * at["unit"],
            at["E_max"] * at["unit"],
            at["alpha"],
            period,
            parity if period else 1,
        )
        where = f" at {place(corr, dict(zip(others, own, strict=True)))}" if others else ""
        covariance = covariance_for(options.covariance, corr, own, fold, basis)
        n_config = int(at["n_config"]) if dim == "bootstrap" and at["n_config"] else None
        series = Series(basis, fold, t, dim, labels, n_config, covariance, is_complex, where)
        if isinstance(data, np.ndarray) and data.dtype != object and options.chunks is not None:
            checked_halves(series, data[own])  # at once, and not when the result is computed
        cases[index] = Case(own, series, at["unit"], at["L"])

    times = np.unique(np.concatenate([case.series.fold.t for case in cases.values()]))
    sizes = {dim: corr.sizes[dim], "part": 2, "E": E.size, "eps": eps.size, "t": times.size}
    lam = lam_for(corr, options.lam, E, eps, case_sizes, scanned, density)
    variables = _variables(dim, options, density, is_complex)
    return Plan(
        data, cases, tuple(case_sizes), sizes | case_sizes, variables, settings,
        E, eps, times, lam, target, options,
    )  # fmt: skip


def _check_size(points: int, cases: int) -> None:
    if points > limits.GRID_POINTS or cases > limits.BLOCKS:
        raise InputError(
            f"{points:,} grid points for each of {cases:,} correlators is past the limit of "
            f"{limits.GRID_POINTS:,} points and {limits.BLOCKS:,} correlators. Split the call."
        )


def _variables(
    dim: str, options: Options, density: bool, is_complex: bool
) -> dict[str, tuple[Hashable, ...]]:
    of_kernel: tuple[Hashable, ...] = ("E", "eps") if density else ("part", "E", "eps")
    of_result: tuple[Hashable, ...] = ("part", "E", "eps") if is_complex else of_kernel
    variables: dict[str, tuple[Hashable, ...]] = {
        "samples": (dim, *of_result),
        "g": (*of_kernel, "t"),
    }
    variables |= dict.fromkeys(["value", "stat", "syst", "error", "flags"], of_result)
    by_evidence = isinstance(options.lam, str) and options.lam == "auto"
    names = ["lam", "misfit"] + ([] if by_evidence else ["lam_syst", "misfit_syst"])
    return variables | dict.fromkeys(names, of_kernel)
