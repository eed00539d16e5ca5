"""The limit a → 0 of results on several ensembles."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc, erf

from spectralx.arguments import number, reals
from spectralx.correlators import origin
from spectralx.correlators.model import sample_dim
from spectralx.errors import InputError, warn
from spectralx.execution.blas import one_blas_thread
from spectralx.extrapolation import spacing_fits
from spectralx.extrapolation.ensembles import Ensemble, ensembles_of, scale_shifts
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.results.dataset import described
from spectralx.results.record import Record
from spectralx.results.sums import smeared_terms, threshold_of
from spectralx.results.systematics import TWINS, diagonal, outer, stored, syst_covariance
from spectralx.solver.covariance import variance_factor

# The correlation of `syst` between ensembles, which all miss much the same part of the same ρ,
# and between two regularisations on one. docs/continuum.md has the measurement.
_COMMON, _COMMON_ON_ONE = 0.35, 0.8
_POOR_P = 0.001
_OUTPUTS = {
    **dict.fromkeys(("value", "variance", "chi2", "dof"), ()),
    "weights": ("datum",),
    "fit_share": ("fit",),
    "fit_coefficients": ("fit", "term"),
}


def continuum_limit(
    results: Mapping[str, xr.Dataset],
    *,
    dimension: float,
    powers: Sequence[int] = (2,),
    shared: str | None = None,
    a_error: float | Mapping[str, float | xr.Dataset] | None = None,
) -> xr.Dataset:
    """Take results on independent ensembles to a = 0, point by point and in GeV.

    Args:
        results: By the ensembles' names, all on one grid in GeV. Ensembles with the same `a` and
            different `L` give a finite-volume error.
        dimension: The result's mass dimension d. Its value in GeV^d is that in lattice units
            times (ħc/a)^d.
        powers: The powers of a in the ansatz.
        shared: A dimension, such as one of regularisations, whose entries have one limit.
        a_error: The error of each spacing in fm, as one number or by name. In place of a
            number it takes the same result computed at a + δa, which a sum needs.
    """
    dimension, ansatz = number("dimension", dimension), _checked(powers)
    given = ensembles_of(results)
    first = given[0].result
    if shared is not None and (shared not in first["value"].dims or shared in ("E", "eps", "part")):
        raise InputError(f"shared={shared!r} must be one of the correlators' own dimensions.")
    # At each spacing the largest volume stands for the infinite one.
    used = [x for x in given if not any(y.a == x.a and y.L > x.L for y in given)]
    _check_ansatz(used, ansatz)
    data = _Data(used, dimension, shared)
    shifts = None if a_error is None else data.stacked(scale_shifts(used, a_error, dimension))
    fits = spacing_fits.models(data.a, ansatz)
    found = data.fitted(fits, shifts)

    samples, stat = data.samples(found["weights"], found["value"])
    smooth = [_volume_error(given, dimension, shared)]
    variance = found["variance"] - stat**2
    if shifts is not None:
        # The fit took half of the scale's error as common. Quote the worse of none and all.
        moved = found["weights"] * shifts
        common = moved.sum("datum", skipna=False) ** 2
        apart = sum(
            moved.isel(datum=data.ensemble == i).sum("datum") ** 2 for i in range(len(used))
        )
        variance = variance - (common + apart) / 2
        smooth.append(np.sqrt(np.maximum(common, apart)) * np.sign(moved.sum("datum") + 1e-300))
    rest = np.sqrt(np.maximum(variance, 0))
    syst = np.sqrt(sum(x**2 for x in (rest, *smooth)))
    poor = xr.apply_ufunc(chdtrc, found["dof"], found["chi2"], dask="allowed") < _POOR_P
    limit = xr.Dataset(
        {
            "samples": samples,
            "value": found["value"],
            "stat": stat,
            "syst": syst,
            "error": np.hypot(stat, syst),
            "flags": (data.flags() | (poor & (found["dof"] > 0)) * Flag.POOR_FIT.value).astype(
                FLAG_DTYPE
            ),
            "chi2": found["chi2"],
            "dof": found["dof"].astype("int32"),
            "volume_error": abs(smooth[0]) + 0 * stat,
            "scale_error": abs(sum(smooth[1:], 0 * stat)),
            "fit_share": found["fit_share"],
            "fit_coefficients": found["fit_coefficients"],
            **{f"ensemble_{x}": _by_ensemble(given, x, dimension) for x in ("value", "error")},
        },
        _labels(given, used, fits, shared),
    )
    if "eps" in limit.dims and (correlation := _correlation(used, shared)) is not None:
        covariance = correlation * outer(rest) + sum(outer(x + 0 * stat) for x in smooth)
        limit = stored(limit, covariance)
    return described(limit, _record(first, dimension, ansatz, shared))


def _checked(powers: Any) -> tuple[int, ...]:
    values = np.unique(reals("powers", powers))
    if not values.size or (values < 1).any() or (values % 1).any():
        raise InputError(f"`powers` must be positive integers, such as (2, 4), not {powers!r}.")
    return tuple(values.astype(int).tolist())


def _check_ansatz(used: list[Ensemble], powers: tuple[int, ...]) -> None:
    spacings, record = len({x.a for x in used}), Record.of(used[0].result)
    if spacings <= len(powers):
        raise InputError(
            f"powers={powers} needs {len(powers) + 1} spacings, and there are {spacings}. Use "
            "fewer."
        )
    if spacings == len(powers) + 1:
        warn(
            f"With {spacings} spacings the ansatz has no check, and its error is not in `syst`. "
            "Add a spacing."
        )
    if record.time_ordering in ("first", "second") and 1 not in powers and not record.is_density:
        warn(
            "`lattice_cauchy` and the standard sum leave an O(a) term in one time ordering alone, "
            "which the ansatz lacks. Add the other ordering to each result first, or use "
            f"powers={(1, *powers)}."
        )


class _Data:
    """The ensembles in physical units, with each regularisation of each as one `datum`."""

    def __init__(self, used: list[Ensemble], dimension: float, shared: str | None) -> None:
        self.used, self.shared = used, shared
        self.units = [x.to_physical(dimension) for x in used]
        self.points = [dim for dim in used[0].result["value"].dims if dim != shared]
        self.variants = used[0].result.sizes[shared] if shared else 1
        self.ensemble, self.variant = np.divmod(np.arange(len(used) * self.variants), self.variants)
        self.a = np.array([x.a for x in used])[self.ensemble]

    def _own(self, variable: xr.Variable) -> xr.Variable:
        dims = ["datum" if dim == self.shared else dim for dim in variable.dims]
        own = xr.Variable(dims, variable.data)
        return own if self.shared else own.set_dims(("datum", *dims))

    def stacked(self, variables: Sequence[xr.Variable]) -> xr.Variable:
        each = [self._own(x).transpose(*self.points, "datum") for x in variables]
        stack = xr.Variable.concat(each, "datum")
        return stack.chunk({"datum": -1}) if stack.chunks else stack

    def column(self, name: str) -> xr.Variable:
        return self.stacked(
            [x.result.variables[name] * u for x, u in zip(self.used, self.units, strict=True)]
        )

    def flags(self) -> xr.Variable:
        flags = self.stacked([x.result.variables["flags"] for x in self.used])
        return sum(((flags & flag.value).max("datum") for flag in Flag), 0 * flags.max("datum"))

    def _correlations(self, one: Ensemble) -> xr.Variable:
        """Of `stat` between the regularisations, as (..., datum, other)."""
        samples, dim = self._own(one.result.variables["samples"]), sample_dim(one.result)
        x = samples - samples.mean(dim, skipna=False)
        x = x / (np.sqrt((x**2).sum(dim)) + 1e-300)
        other = xr.Variable(["other" if d == "datum" else d for d in x.dims], x.data)
        return (x * other).sum(dim, skipna=False)

    def fitted(self, fits: list[spacing_fits.Model], shifts: xr.Variable | None) -> dict[str, Any]:
        values = self.column("value")
        inputs = [
            values,
            self.column("stat"),
            self.column("syst"),
            0 * values if shifts is None else shifts,
        ]
        core: list[list[Hashable]] = [["datum"]] * 4
        if self.variants > 1:
            blocks = xr.Variable.concat(list(map(self._correlations, self.used)), "datum")
            inputs.append(blocks.chunk({"datum": -1, "other": -1}) if blocks.chunks else blocks)
            core = [*core, ["datum", "other"]]
        terms = 1 + self.variants * max(len(fit.powers) for fit in fits)
        outputs = xr.apply_ufunc(
            partial(_fit, fits, self.a, self.ensemble, self.variant),
            *inputs,
            input_core_dims=core,
            output_core_dims=list(_OUTPUTS.values()),
            dask="parallelized",
            output_dtypes=[float] * len(_OUTPUTS),
            dask_gufunc_kwargs={"output_sizes": {"fit": len(fits), "term": terms}},
        )
        return dict(zip(_OUTPUTS, outputs, strict=True))

    def samples(self, weights: xr.Variable, value: xr.Variable) -> tuple[xr.Variable, Any]:
        """One jackknife, in which each ensemble's block varies alone; and its spread."""
        counts = [x.result.sizes[sample_dim(x.result)] for x in self.used]
        blocks, variance = [], 0 * value
        for i, (one, n) in enumerate(zip(self.used, counts, strict=True)):
            dim, own = (
                sample_dim(one.result),
                weights.isel(datum=self.ensemble == i) * self.units[i],
            )
            factor = variance_factor(n, dim == "bootstrap")
            stretched = own * np.sqrt(factor / variance_factor(sum(counts), bootstrap=False))
            samples, centre, stat = (
                self._own(one.result.variables[x]) for x in ("samples", "value", "stat")
            )
            if self.variants == 1:
                block = samples.isel(datum=0) * stretched.isel(datum=0)
                variance = variance + (own * stat).isel(datum=0) ** 2
            else:
                block = (samples * stretched).sum("datum", skipna=False)
                variance = variance + n * factor * (samples * own).sum("datum").var(
                    dim, skipna=False
                )
            block += value - (centre * stretched).sum("datum", skipna=False)
            blocks.append(block.transpose(dim, *self.points).data)
        return xr.Variable(("jackknife", *self.points), np.concatenate(blocks)), np.sqrt(variance)


@one_blas_thread()
def _fit(
    fits: list[spacing_fits.Model],
    a: np.ndarray,
    ensemble: np.ndarray,
    variant: np.ndarray,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    values, stat, syst, shifts, *between = arrays
    same, eye = ensemble == ensemble[:, None], np.eye(a.size)
    correlations = (
        between[0][..., variant] * same if between else eye,
        np.maximum(np.where(same, _COMMON_ON_ONE, _COMMON), eye),
        np.where(same, 1, 0.5),
    )
    errors = zip((stat, syst, shifts), correlations, strict=True)
    covariance: Any = sum(x[..., None] * x[..., None, :] * correlation for x, correlation in errors)
    found = spacing_fits.averaged(fits, a, variant, values, covariance)
    return tuple(found[name] for name in _OUTPUTS)


def _volume_error(given: list[Ensemble], dimension: float, shared: str | None) -> Any:
    """|Δ|·erf(|Δ|/√2σ), for the shift Δ between the two largest volumes at one spacing."""
    largest: Any = xr.Variable((), 0.0)
    for one in given:
        larger = [x for x in given if x.a == one.a and x.L > one.L]
        if len({x.L for x in larger}) == 1:
            large, small = larger[0].result.variables, one.result.variables
            shift = (large["value"] - small["value"]) * one.to_physical(dimension)
            # The two miss the same part of ρ, so `syst` is no part of their difference's error.
            sigma = np.hypot(large["stat"], small["stat"]) * one.to_physical(dimension) + 1e-300
            error = abs(shift) * xr.apply_ufunc(
                erf, abs(shift) / sigma / np.sqrt(2), dask="allowed"
            )
            largest = np.maximum(largest, error.max(shared, skipna=False) if shared else error)
    return largest


def _correlation(used: list[Ensemble], shared: str | None) -> xr.Variable | None:
    """Of `syst` between widths: the mean of the finest and the coarsest ensemble's."""
    total: Any = 0
    for one in (used[0], used[-1]):
        covariance = syst_covariance(smeared_terms(one.result.isel({shared: 0} if shared else {})))
        if covariance is None:
            return None
        total = total + covariance * outer(1 / np.sqrt(diagonal(covariance) + 1e-200)) / 2
    # Where a part has no `syst` on these, it may have some from the fits.
    missing = 1 - diagonal(total)
    for dim in TWINS.keys() & set(missing.dims):
        missing = missing * xr.Variable((dim, TWINS[dim]), np.eye(missing.sizes[dim]))
    return total + missing


def _by_ensemble(given: list[Ensemble], name: str, dimension: float) -> xr.Variable:
    dims = given[0].result[name].dims
    each = [x.result.variables[name].transpose(*dims) * x.to_physical(dimension) for x in given]
    return xr.Variable(("ensemble", *dims), np.stack([x.data for x in each]))


def _labels(
    given: list[Ensemble], used: list[Ensemble], fits: list[spacing_fits.Model], shared: str | None
) -> dict[Any, Any]:
    first = given[0].result
    kept = {*first["value"].dims, "E", "eps", "part", "k", "channel"}
    labels: dict[Any, Any] = {k: x for k, x in first.coords.variables.items() if k in kept}
    for name, of in (("threshold", lambda x: x), ("smeared_threshold", smeared_terms)):
        each = [threshold_of(of(x.result)) for x in used]
        if name in first.coords and all(x is not None for x in each):
            lowest = xr.Variable.concat(each, "ensemble")  # type: ignore[arg-type]
            labels[name] = lowest.min(
                [d for d in lowest.dims if d in ("ensemble", shared)], keep_attrs=True
            )
    counts = [x.result.sizes[sample_dim(x.result)] for x in used]
    sources = [
        (x.a, n, [str(x.result.coords[k].values) for k in origin.NAMES if k in x.result.coords])
        for x, n in zip(used, counts, strict=True)
    ]
    return labels | {
        "a": ((), 0.0, {"units": "fm"}),
        "ensemble": [x.name for x in given],
        "ensemble_a": ("ensemble", [x.a for x in given], {"units": "fm"}),
        "ensemble_L": ("ensemble", [x.L for x in given]),
        "fit_powers": ("fit", [" ".join(map(str, fit.powers)) for fit in fits]),
        "fit_largest_a": ("fit", [fit.largest for fit in fits], {"units": "fm"}),
        **origin.of_other_source(sum(counts), f"{len(used)} ensembles", repr(sources).encode()),
    }


def _record(
    first: xr.Dataset, dimension: float, powers: tuple[int, ...], shared: str | None
) -> Record:
    own = Record.of(first)
    return replace(
        own.of_the_quantity("continuum"),
        kernel=own.kernel and own.kernel.replace("lattice_cauchy", "cauchy"),  # as a → 0
        dimension=dimension,
        a_powers=" ".join(map(str, powers)),
        shared=shared,
    )
