"""The result Dataset: its variables, their descriptions, and its repair after xarray's use."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import SAMPLE_DIMS, sample_dim
from spectralx.correlators.resampling import spread
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import mismatch
from spectralx.execution.labelled import as_leaves
from spectralx.flags import FLAG_DTYPE, Flag, flag_attrs
from spectralx.interfaces.units import LATTICE, in_units_of
from spectralx.results.entries import SERIAL, Entry, attrs_for
from spectralx.results.kinds import KINDS
from spectralx.results.ledger import Ledger, Patchwork, collapsed, record_of
from spectralx.results.record import Record, notes_of

PARTS = np.array(["real", "imag"])
ESTIMATE = ("samples", "value", "stat", "syst", "error", "flags")
#: The variable in which tables and archives get the budget, and its dimension.
BUDGET, BUDGET_SOURCE = "budget", "budget_source"

MEANINGS = {
    "samples": "resampled result, in lattice units",
    "value": "mean, in lattice units",
    "stat": "statistical error",
    "syst": "systematic error",
    "error": "total error",
    "weight": "weight of the state, in lattice units",
    "lower": "lower bound, in lattice units",
    "upper": "upper bound, in lattice units",
    "g_lower": "coefficients that prove the lower bound",
    "g_upper": "coefficients that prove the upper bound",
    "volume_error": "the part of syst that is due to the finite volume",
    "scale_error": "the part of syst that is due to the error of the lattice spacing",
    "ensemble_value": "the value on each ensemble",
    "ensemble_error": "its total error",
    "ensemble_correlator": "the ensembles' inputs as used, in their own units",
    "g": "coefficients of the correlator",
    "lam": "trade-off parameter lambda",
    "misfit": "A[g]/A[0]",
    "lam_syst": "lambda at which B/A is kappa times larger",
    "misfit_syst": "A[g]/A[0] at lam_syst",
    "profile": "weight w(omega) in A[g], relative to its largest value",
    "correlator": "the input as used, in lattice units",
    "covariance": "the covariance of the mean that was given",
    "syst_draws": "draws of the systematic error, in units of syst",
    "syst_source": "identifies the unknown behind each term of syst_draws",
    "syst_shifts": "change under each named random number, in lattice units",
    "size_of_terms": "size of what a sum or a function is made of, in lattice units",
    "correlator_id": "identifies the correlator behind each point",
    "profile_id": "identifies the profile behind each point",
    "known_value": "the share of the known part, in lattice units",
    "known_limit": "the same at eps = 0",
    "constant_samples": "the terms of a sum that do not depend on eps",
}
_IN_VALUE_UNITS = {*ESTIMATE, "volume_error", "scale_error", "ensemble_value", "ensemble_error"}
_IN_VALUE_UNITS |= {"syst_shifts", "size_of_terms"}
SETTINGS = ("E_th", "E_max", "alpha")
#: The coordinates that hold an analysis's inputs as text. What is made from a result drops them.
TEXTS = ("known", "weight_table")
#: The names that a correlator's own dimensions and coordinates must not have.
RESERVED = {
    *MEANINGS.keys() - {"weight", "lower", "upper"},
    "E",
    "eps",
    "part",
    "flags",
    SERIAL,
    "t2",
    "known",
    "weight_table",
    "syst_term",
    "syst_draw",
    "syst_shift",
    "syst_node",
    BUDGET_SOURCE,
    "bin",
    "sector",
    "profile_omega",
}
#: The dimensions of the grid that each of these variables lacks, but `where` would give it.
_WITHOUT = {
    "correlator": ("E", "eps", "part"),
    "ensemble_correlator": ("E", "eps", "part"),
    "covariance": ("E", "eps", "part"),
    "profile": ("E", "eps", "part"),
    "profile_omega": ("E", "eps", "part"),
    "constant_samples": ("eps",),
    "constant_syst": ("eps",),
}
_EXACT_TERMS = ("known_value", "known_limit", "constant_samples")
_ALTERED = (
    "This result's errors no longer match its samples, as after arithmetic on the whole Dataset or "
    "a selection of samples. Use .hlt.add or sx.derive, and select samples on the correlator."
)
_ARITHMETIC = (
    "Arithmetic on the whole Dataset has changed this result's flags and settings, as if they were "
    "values. Start from the result as it was, and use sx.derive(lambda x: 2 * x, result)."
)
_UNEXPLAINED = (
    "Some of these points no longer say what they are. If results were joined, open each with "
    "sx.load and not with xarray, and save the join with .hlt.save. For arithmetic, use sx.derive."
)


def described(
    result: xr.Dataset,
    records: Record | Patchwork,
    notes: Mapping[Any, Any] = {},
    hidden: Mapping[str, xr.Variable] = {},
) -> xr.Dataset:
    """Add units and meanings, and the record of each point. Every step ends here."""
    patchwork = Patchwork.of(records) if isinstance(records, Record) else records
    record, result = Record.joined(patchwork.records), result.copy()
    for name, variable in result.variables.items():
        if name in MEANINGS:
            units = record.quantity.value_units if name in _IN_VALUE_UNITS else LATTICE
            meaning = MEANINGS[str(name)].replace("lattice units", record.quantity.value_unit_name)
            variable.attrs = {**variable.attrs, "long_name": meaning, "units": units}
    result.variables["flags"].attrs = flag_attrs()
    result.attrs = record.attrs() | dict(notes)
    return as_leaves(numbered(result, patchwork, hidden))


def numbered(
    result: xr.Dataset, patchwork: Patchwork, hidden: Mapping[str, xr.Variable] = {}
) -> xr.Dataset:
    """With a new entry, and a serial number for each point."""
    if len(patchwork.records) > 1:
        hidden = {"record": patchwork.number.fillna(0).astype(int), **hidden}
    entry = Entry.write(result, patchwork.records, hidden)
    return result.assign({SERIAL: entry.serial_numbers(result.variables["flags"])})


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """One of the formats 1 to 3 gets serial numbers. Those of format 4 are remembered."""
    ledger = Ledger(result)
    if SERIAL in result:
        return result.assign({SERIAL: result[SERIAL].assign_attrs(attrs_for(ledger.attached))})
    if "flags" not in result:
        return result
    terms = {dim: np.arange(size) for dim, size in result.sizes.items() if dim == "syst_term"}
    return numbered(result.assign_coords(terms), ledger.patchwork)


def in_parts(values: xr.DataArray) -> xr.DataArray:
    return xr.concat([values.real, values.imag], "part", coords="minimal").assign_coords(part=PARTS)


def as_complex(values: xr.DataArray, is_complex: bool) -> xr.DataArray:
    """`is_complex` tells values that have lost their `part` from those that never had one."""
    if "part" not in values.dims and not is_complex:
        return values
    if values.sizes.get("part") != 2:
        raise InputError("A complex number needs both parts. Do not select along `part` first.")
    return values.sel(part="real", drop=True) + 1j * values.sel(part="imag", drop=True)


def from_samples(samples: xr.DataArray, syst: Any = 0.0, flags: Any = 0) -> xr.Dataset:
    """The variables that every result has."""
    dim = sample_dim(samples)
    samples = samples.transpose(dim, "part", "E", "eps", ..., missing_dims="ignore")
    value, stat = samples.mean(dim, skipna=False), spread(samples)
    zero = xr.zeros_like(value.variable)
    syst, flags = (getattr(x, "variable", x) for x in (syst, flags))
    variables = {
        "samples": samples.variable,
        "value": value.variable,
        "stat": stat.variable,
        "syst": zero + syst,
        "error": np.hypot(stat.variable, zero + syst),
        "flags": zero.astype(FLAG_DTYPE) | flags,
    }
    plain = {name: (variable.dims, variable.data) for name, variable in variables.items()}
    result = xr.Dataset(plain, coords=samples.drop_vars(TEXTS, errors="ignore").coords)
    return result.assign(flags=result["flags"].astype(FLAG_DTYPE))


def held(used: xr.DataArray) -> xr.Variable:
    """The input as a result holds it: real, and with attrs that netCDF can store."""
    notes = {str(k): x if type(x) in (str, int, float) else str(x) for k, x in used.attrs.items()}
    if used.dtype.kind == "c":
        used = in_parts(used).transpose(sample_dim(used), ...)
    return xr.Variable(used.dims, used.data, notes)


def correlator_of(result: xr.Dataset) -> xr.DataArray:
    """The input that a result holds, as a correlator again."""
    record = record_of(result)
    corr = as_complex(result["correlator"], record.quantity.is_complex)
    corr = corr.drop_vars([name for name in corr.coords if name in (*RESERVED, *SETTINGS)])
    if "k" in corr.coords and "a" not in corr.coords:
        corr = corr.assign_coords(k=corr["k"].assign_attrs(units=LATTICE))
    return corr.rename(record.recipe.get("correlator_name"))


def by_case(result: xr.Dataset, name: str) -> xr.DataArray:
    """A setting of one call. A join along the grid has given it those dimensions too."""
    setting = result[name].reset_coords(drop=True)
    repeated = [
        d for d in ("E", "eps", "part") if d in setting.dims and (setting == setting[{d: 0}]).all()
    ]
    return setting.isel(dict.fromkeys(repeated, 0), drop=True)


def point_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions along which a result has its points."""
    main = KINDS[record_of(result).kind].main[0]
    return tuple(dim for dim in result[main].dims if dim not in SAMPLE_DIMS)


def whole(result: xr.Dataset, *needed: str) -> xr.Dataset:
    """A user's result, with these variables, as it is meant. Every use of one starts here."""
    ledger = Ledger(result)
    record = Record.joined(ledger.patchwork.records)
    main = KINDS[record.kind].main
    missing = [name for name in (*main, "flags", *needed) if name not in result]
    if missing and "value" not in main and set(main) <= set(result):
        raise InputError(
            f"This does not apply to a result of `{record.kind}`, which has no {missing[0]}."
        )
    if missing:
        raise InputError(
            f"This Dataset has no {', '.join(missing)}. It must be a whole result of `smear` or "
            "`density`"
            + (" that has not been added to another." if "g" in needed else ", or the like.")
        )
    if not (ledger.legible or ledger.altered):
        if needed:
            raise InputError(_UNEXPLAINED)
        warn(_UNEXPLAINED)
    result = mended(result, ledger)
    for name in ledger.ambiguous:
        warn(
            f"`{name}` is that of another point of the same analysis, as xr.concat leaves it with "
            'coords="minimal". Each point\'s own is used. If you did mean to relabel, do that on '
            "the correlator."
        )
    if "threshold" in result.coords and result["threshold"].attrs.get("units"):
        threshold = in_units_of(result, result.variables["threshold"], "threshold E*")
        if not threshold.equals(result.variables["threshold"]):
            result = result.assign_coords(threshold=threshold)
    if record.quantity.energy_units == "lattice" and "a" in result.coords:
        raise InputError(
            "This result's energies are in lattice units, and `a` was added to it later. Give `a` "
            "to the correlator, and compute the result in GeV."
        )
    if needed and record.quantity.energy_units == "GeV" and "a" not in result.coords:
        raise InputError("This result has lost its coordinate `a`. Select without drop=True.")
    if needed and len(set(SAMPLE_DIMS) & set(result.dims)) > 1:
        raise InputError("Jackknife and bootstrap samples were joined. Keep these results apart.")
    if doubt := mismatch(result) or _altered(result) or (ledger.altered and _ARITHMETIC):
        warn(doubt)
    return result


def as_estimate(result: xr.Dataset) -> xr.Dataset:
    """`whole`, with samples. Those of states are joined along a dimension `parameter`."""
    if "energy" not in result:
        return whole(result, "samples", "syst")
    result = whole(result, "energy")
    both = result[["energy", "weight"]].to_dataarray("parameter")
    estimate = from_samples(both, flags=result["flags"])
    if SERIAL in result:
        estimate[SERIAL] = result.variables[SERIAL].set_dims(estimate["flags"].sizes)
    return estimate.assign_attrs(result.attrs)


def mended(result: xr.Dataset, ledger: Ledger | None = None) -> xr.Dataset:
    """With the labels, attrs and types that its points had before xarray joined or masked them."""
    ledger = ledger or Ledger(result)
    record = Record.joined(ledger.patchwork.records)
    result = _unpadded(ledger.with_true_labels(), ledger.entries)
    if ledger.altered:  # arithmetic has changed these too; they follow from the rest
        result = result.drop_vars(["correlator_id", "profile_id"], errors="ignore")
    variables = result.variables
    changed: dict[Any, Any] = {}
    if ledger.entries != ledger.attached and ledger.legible:
        changed[SERIAL] = xr.Variable(
            ledger.serial.dims, ledger.serial.data, attrs_for(ledger.entries)
        )
    if changed or any(len(entry.records) > 1 for entry in ledger.entries):
        result = result.copy()
        result.attrs = record.attrs() | notes_of(result)
    if variables["flags"].dtype.kind == "f" or ledger.altered:
        flags = variables["flags"].fillna(0).astype(FLAG_DTYPE)
        flags = xr.full_like(flags, Flag.ALTERED.value) if ledger.altered else flags
        changed["flags"] = xr.Variable(flags.dims, flags.data, flag_attrs())
    if "method" in result and variables["method"].dtype == object:
        changed["method"] = variables["method"].fillna("none").astype("U32")
    if len(ledger.entries) > 1:  # a point that was joined to others may lack these terms
        changed |= {name: variables[name].fillna(0) for name in _EXACT_TERMS if name in result}
    for name in _WITHOUT.keys() & result.data_vars.keys():
        variable = changed.get(name, variables[name])
        rightful = {"part"} if name == "correlator" and record.quantity.is_complex else set()
        if extra := [dim for dim in _WITHOUT[name] if dim in variable.dims and dim not in rightful]:
            changed[name] = _without(variable, extra, len(ledger.entries) > 1)
    return result.assign(changed) if changed else result


def _unpadded(result: xr.Dataset, entries: list[Entry]) -> xr.Dataset:
    """Without the variables and the time slices that a join has filled with NaN."""
    if not entries:
        return result
    its_variables = {name for entry in entries for name in entry.variables}
    result = result.drop_vars(RESERVED & {*result.data_vars} - its_variables)
    if "t" in result.dims:
        in_use = np.isin(result["t"].values, [t for entry in entries for t in entry.t])
        result = result if in_use.all() or not in_use.any() else result.isel(t=in_use)
    return result


def _without(variable: xr.Variable, dims: list[str], joined: bool) -> xr.Variable:
    """`where` and `concat` give a variable dimensions that it needs only if inputs were joined."""
    if not variable.chunks:
        return collapsed(variable, dims)
    highest = variable.fillna(-np.inf).max(dims, keep_attrs=True)
    return variable if joined else highest.where(highest > -np.inf)


def _altered(result: xr.Dataset) -> str | None:
    """Dataset arithmetic treats errors and flags as values. One point of each channel shows it."""
    if not {"samples", "stat"} <= set(result.data_vars) or result["samples"].chunks:
        return None
    if not result["stat"].size or not set(SAMPLE_DIMS) & set(result["samples"].dims):
        return None
    first = {dim: 0 for dim in ("E", "eps") if dim in result["stat"].dims}
    samples, stat = (result.variables[name].isel(first) for name in ("samples", "stat"))
    size = abs(samples).max(sample_dim(result), skipna=False)
    if (abs(spread(xr.DataArray(samples)).variable - stat) > 1e-3 * abs(stat) + 1e-12 * size).any():
        return _ALTERED
    return None
