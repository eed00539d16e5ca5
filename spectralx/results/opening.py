"""Checks that a user's Dataset is a result, and restores what xarray has dropped from it."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.model import LATTICE_ERRORS
from spectralx.errors import InputError, warn
from spectralx.estimate.origin import NAMES, SEGMENTS, mismatch
from spectralx.flags import FLAG_DTYPE, Flag, flag_attrs
from spectralx.interfaces.dimensions import SAMPLE_DIMS, collapsed, sample_dim, spread
from spectralx.interfaces.units import in_units_of
from spectralx.results.ledger import Entry, Ledger
from spectralx.results.legend import legend_of, with_legend
from spectralx.results.old_formats import with_errors_of_today, without_old_errors
from spectralx.results.record import KINDS, Record, format_of, notes_of
from spectralx.results.variables import (
    CONSTANT,
    CORRELATOR_ID,
    E_CHANGES,
    HOLDING_ERRORS,
    KNOWN,
    PROFILE_ID,
    RESERVED,
    SERIAL,
    SETTINGS,
    SIZE,
    STORED_SHIFTS,
    STORED_UNKNOWNS,
    TEXTS,
    THRESHOLDS,
)

#: Labels that only an analysis can give. Where a point has none, another's is not its own.
_FROM_ANALYSIS = {
    *("period", "parity", "exact_covariance", SEGMENTS, E_CHANGES),
    *(*TEXTS, *SETTINGS, *THRESHOLDS[1:], *NAMES, *LATTICE_ERRORS),
}
#: The labels that later steps need, and which come back if a selection has dropped them.
_RESTORED = {"threshold", "a", "ensemble", *_FROM_ANALYSIS} - set(NAMES)
#: The labels that an analysis gives `units`. Without those, the user has assigned them since.
_WITH_UNITS = {"E", "eps", "threshold"}
#: The variables that lack the dimensions of the grid, or `eps`, but which `where` would give them.
_OF_THE_CASE = ("correlator", "ensemble_correlator", "covariance", "profile", "profile_omega")
_WITHOUT_EPS = (CONSTANT, "constant_syst")
#: How the names of the variables begin without which a later step would go wrong in silence.
_INDISPENSABLE = (STORED_SHIFTS, STORED_UNKNOWNS, CONSTANT, SIZE, KNOWN[0])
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
UNIDENTIFIED = (
    f"A selection of variables has dropped `{SERIAL}`, which says what each point is, and with it "
    "what its `syst` is made of. Pass the whole result."
)


def require_variables(
    dataset: xr.Dataset, ledger: Ledger, kind: str, needed: Sequence[str]
) -> None:
    """Refuse a Dataset that lacks what its kind or the step needs. `syst` stands for all errors."""
    main = KINDS[kind].main
    missing = [name for name in (*main, "flags", *needed) if name not in dataset]
    if missing and "value" not in main and set(main) <= set(dataset):
        raise InputError(f"This does not apply to a result of `{kind}`, which has no {missing[0]}.")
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
    if "syst" in needed:
        had = _beginnings(name for entry in ledger.entries for name in entry.variables)
        if lost := had - _beginnings(dataset.data_vars):
            raise InputError(
                f"A selection of variables has dropped `{min(lost)}`, without which this step "
                "would go wrong. Pass the whole result."
            )
        if has_lost_its_identity(dataset):
            warn(UNIDENTIFIED)


def has_lost_its_identity(dataset: xr.Dataset) -> bool:
    """Return whether a Dataset once had serial numbers, and no longer has."""
    return SERIAL not in dataset and (format_of(dataset) or 0) >= 4


def _beginnings(names: Iterable[Hashable]) -> set[str]:
    return {start for name in names for start in _INDISPENSABLE if str(name).startswith(start)}


def checked_labels(
    dataset: xr.Dataset, ledger: Ledger, record: Record, for_a_step: bool
) -> xr.Dataset:
    """Refuse or warn of labels and samples that no longer fit, and convert a new threshold."""
    if "threshold" in dataset.coords and dataset["threshold"].attrs.get("units"):
        threshold = in_units_of(dataset, dataset.variables["threshold"], "threshold E*")
        if not threshold.equals(dataset.variables["threshold"]):
            dataset = dataset.assign_coords(threshold=threshold)
    if record.quantity.energy_units == "lattice" and "a" in dataset.coords:
        raise InputError(
            "This result's energies are in lattice units, and `a` was added to it later. Give `a` "
            "to the correlator, and compute the result in GeV."
        )
    if for_a_step and record.quantity.energy_units == "GeV" and "a" not in dataset.coords:
        raise InputError("This result has lost its coordinate `a`. Select without drop=True.")
    if for_a_step and len(set(SAMPLE_DIMS) & set(dataset.dims)) > 1:
        raise InputError("Jackknife and bootstrap samples were joined. Keep these results apart.")
    if doubt := mismatch(dataset) or altered_samples(dataset) or (ledger.altered and _ARITHMETIC):
        warn(doubt)
    return dataset


def mended(dataset: xr.Dataset, ledger: Ledger, record: Record, tell: bool = False) -> xr.Dataset:
    """Restore the labels, attrs and types that the points had before xarray joined or masked them.

    With `tell`, it warns of a label that it mends although the user may have meant it.
    """
    dataset = without_old_errors(with_errors_of_today(dataset))
    if ledger.entries:
        dataset = _unpadded(_with_true_labels(dataset, ledger, tell), ledger.entries)
    if ledger.altered:  # arithmetic has changed these too; they follow from the rest
        dataset = dataset.drop_vars([CORRELATOR_ID, PROFILE_ID], errors="ignore")
    variables, is_joined = dataset.variables, len(ledger.entries) > 1
    changed: dict[Any, Any] = {}
    if ledger.entries != ledger.attached and ledger.legible:
        changed[SERIAL] = with_legend(ledger.serial, (entry.text for entry in ledger.entries))
        for name in (name for name in variables if str(name).startswith(STORED_UNKNOWNS)):
            changed[name] = with_legend(variables[name], legend_of(variables[name]))
    if changed or any(len(entry.records) > 1 for entry in ledger.entries):
        dataset = dataset.copy()
        dataset.attrs = record.attrs() | notes_of(dataset)
    if variables["flags"].dtype.kind == "f" or ledger.altered:
        flags = variables["flags"].fillna(0).astype(FLAG_DTYPE)
        flags = xr.full_like(flags, Flag.ALTERED.value) if ledger.altered else flags
        changed["flags"] = xr.Variable(flags.dims, flags.data, flag_attrs())
    if "method" in dataset and variables["method"].dtype == object:
        changed["method"] = variables["method"].fillna("none").astype("U32")
    if is_joined:  # a point that was joined to others may lack these terms
        for name in (x for x in (*KNOWN, CONSTANT) if x in dataset):
            is_unmasked = ledger.serial.notnull().any({*ledger.serial.dims} - {*dataset[name].dims})
            changed[name] = variables[name].fillna(0).where(is_unmasked)
    without = dict.fromkeys(_OF_THE_CASE, (*record.quantity.grid_dims, "part"))
    without |= dict.fromkeys(_WITHOUT_EPS, ("eps",))
    for name in without.keys() & dataset.data_vars.keys():
        variable = changed.get(name, variables[name])
        rightful = {"part"} if name == "correlator" and record.quantity.is_complex else set()
        if extra := [dim for dim in without[name] if dim in variable.dims and dim not in rightful]:
            changed[name] = _without(variable, extra, is_joined)
    return dataset.assign(changed) if changed else dataset


def _with_true_labels(dataset: xr.Dataset, ledger: Ledger, tell: bool) -> xr.Dataset:
    """Give each point its own labels, where xr.concat has given all the first operand's."""
    recorded = {name for entry in ledger.entries for name in entry.labels}
    present = {k for k, x in dataset.coords.variables.items() if {*x.dims} <= {*ledger.serial.dims}}
    of_others = {name for entry in ledger.attached for name in entry.labels} or _FROM_ANALYSIS
    wanted = (recorded & (present | _RESTORED - set(dataset.coords))) - set(dataset.dims)
    true = {str(x): _true_label(str(x), dataset.coords.variables.get(x), ledger) for x in wanted}
    true = {name: true[name] for name in sorted(true) if true[name] is not None}
    is_one_call = ledger.entries == ledger.attached[:1]
    for name in sorted({"k", "channel"} & true.keys() & present) if tell and is_one_call else ():
        warn(
            f"`{name}` is that of another point of the same analysis, as xr.concat leaves it with "
            'coords="minimal". Each point\'s own is used. If you did mean to relabel, do that on '
            "the correlator."
        )
    foreign = (of_others & present) - recorded - set(dataset.dims)
    return dataset.drop_vars(foreign).assign_coords(true)


def _true_label(name: str, present: xr.Variable | None, ledger: Ledger) -> xr.Variable | None:
    """Look a label up, or return None if it is right. A value that no entry has is the user's."""
    if present is not None and name in _WITH_UNITS and "units" not in present.attrs:
        return _assigned_threshold(present, ledger) if name == "threshold" else None
    absent = xr.Variable((), None)
    tables = [x.labels.get(name, absent) for x in dict.fromkeys(ledger.entries + ledger.attached)]
    if present is not None and len(tables) == 1 and set(tables[0].dims) <= set(present.dims):
        return None
    values = pd.Index([x for y in tables for x in y.values.ravel().tolist()], object).unique()
    if present is not None and len(values) == 1 and ledger.attached:
        return None

    def numbered(label: xr.Variable) -> xr.Variable:
        numbers = values.get_indexer(pd.Index(label.values.ravel().tolist(), object))
        return xr.Variable(label.dims, numbers.reshape(label.shape))

    true = ledger.looked_up(lambda entry: numbered(entry.labels.get(name, absent)))
    if present is not None:
        given = numbered(present)
        if not ((given != true) & true.notnull() & ((given >= 0) | (not ledger.attached))).any():
            return None
    blank: Any = "" if any(isinstance(x, str) for x in values) else np.nan
    choices = np.array([blank if x is None else x for x in values])
    chosen = choices[true.fillna(np.nanmin(true.values)).values.astype(int)]
    return xr.Variable(true.dims, chosen, None if present is None else present.attrs)


def _assigned_threshold(assigned: xr.Variable, ledger: Ledger) -> xr.Variable | None:
    """Keep a user's threshold from raising that of a join's later operands, as it was not meant."""
    if all(entry in ledger.attached for entry in ledger.entries):
        return None

    def of_later_operand(entry: Entry) -> xr.Variable:
        labels = {} if entry in ledger.attached else entry.labels
        return labels.get("threshold", xr.Variable((), np.nan))

    of_others = ledger.looked_up(of_later_operand)
    return assigned.where(~(of_others < assigned), of_others)


def _unpadded(dataset: xr.Dataset, entries: list[Entry]) -> xr.Dataset:
    """Drop the variables and the time slices that a join has filled with NaN."""
    had = {name for entry in entries for name in entry.variables}
    # An entry of an older format knows the errors under the beginnings of today's names.
    renamed = (*had.intersection(HOLDING_ERRORS), *[STORED_UNKNOWNS] * (STORED_SHIFTS in had))
    ours = (x for x in map(str, dataset.data_vars) if x in RESERVED or x.startswith(HOLDING_ERRORS))
    dataset = dataset.drop_vars([x for x in ours if x not in had and not x.startswith(renamed)])
    if "t" in dataset.dims:
        in_use = np.isin(dataset["t"].values, [t for entry in entries for t in entry.t])
        dataset = dataset if in_use.all() or not in_use.any() else dataset.isel(t=in_use)
    return dataset


def _without(variable: xr.Variable, dims: list[str], is_joined: bool) -> xr.Variable:
    """Drop dimensions from `where` or `concat`, which a variable needs only if inputs differ."""
    if not variable.chunks:
        return collapsed(variable, dims)
    highest = variable.fillna(-np.inf).max(dims, keep_attrs=True)
    return variable if is_joined else highest.where(highest > -np.inf)


def altered_samples(dataset: xr.Dataset) -> str | None:
    """Say whether `stat` no longer is the samples' spread. One point of each channel shows it."""
    if not {"samples", "stat"} <= set(dataset.data_vars) or dataset["samples"].chunks:
        return None
    if not dataset["stat"].size or not set(SAMPLE_DIMS) & set(dataset["samples"].dims):
        return None
    first = {dim: 0 for dim in ("E", "eps") if dim in dataset["stat"].dims}
    samples, stat = (dataset.variables[name].isel(first) for name in ("samples", "stat"))
    size = abs(samples).max(sample_dim(dataset), skipna=False)
    differs = abs(spread(samples) - stat) > 1e-3 * abs(stat) + 1e-12 * size
    return _ALTERED if differs.any() else None
