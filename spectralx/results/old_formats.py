"""Reads what results of the formats 1 to 4 hold in place of today's record and errors."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import unknown_of_format_4
from spectralx.estimate.draws import (
    CONTINUUM,
    DRAW,
    RECONSTRUCTION,
    SMEARING,
    TERM,
    Draws,
    fingerprint,
    source_for,
)
from spectralx.estimate.shifts import Shifts
from spectralx.execution.labelled import Arrays, Output, Whole, blockwise
from spectralx.results.quantity import Quantity
from spectralx.results.record import KINDS, OF_QUANTITY, OF_RECIPE, OF_STEPS, Record, Step
from spectralx.results.stored import draws_as_variables, shifts_as_variables
from spectralx.results.variables import HOLDING_ERRORS, STORED_DRAWS, STORED_SHIFTS, STORED_SOURCE
from spectralx.solver.white_noise import DRAWS, directions

_BOOLEANS = ("oscillating", "complex_correlator", "eps_parity", "eps_step", "linear")
#: Format 2 has this in place of draws.
SYST_COVARIANCE = "syst_covariance"
#: The dimension of its columns, for each of its rows.
TWINS = {"part": "part2", "eps": "eps2"}
#: Formats 3 and 4 label the terms of their draws from 0, 100 and 200 on, for these lines.
_LINES_BY_HUNDREDS = (RECONSTRUCTION, SMEARING, CONTINUUM)
_NAMES = "syst_shift"  # the dimension along which format 4 names its shifts


def record_from_attrs(result: xr.Dataset) -> Record:
    """Rebuild a record from attrs, which do not say how a later step's inputs were made."""
    attrs: dict[Any, Any] = {name: np.asarray(x).tolist() for name, x in result.attrs.items()}
    kind, quantity = attrs["kind"] if attrs.get("kind") in KINDS else "joined", _quantity(attrs)
    recipe = {name: attrs[name] for name in OF_RECIPE if name in attrs}
    record = Record(kind, quantity, (Step("unrecorded"),), {})
    if kind in ("states", "model") or ("t_range" in recipe and not quantity.function):
        analysis = (
            kind if kind != "extrapolation" else "density" if quantity.is_density else "smear"
        )
        labelled = result.assign_coords(eps=attrs["eps"]) if "eps" in attrs else result
        record = Record.of_analysis(labelled, analysis, quantity, **recipe)
    later = [Step(kind)] if kind in ("sum", "derived") else []
    for name, choices in OF_STEPS.items():
        if choices[0] in attrs:
            later.append(Step.on(result, name, {x: attrs.get(x) for x in choices}))
    history = (*(x for x in record.history if x.name != "model"), *later)
    version = str(attrs.get("spectralx_version", record.version))
    return replace(record, kind=kind, quantity=quantity, history=history, version=version)


def _quantity(attrs: dict[str, Any]) -> Quantity:
    fields = {name: attrs[name] for name in OF_QUANTITY if name in attrs}
    fields |= {name: bool(fields[name]) for name in _BOOLEANS if name in fields}
    fields["extrapolated"] = "method" in attrs or None
    for name, kind in (("eps_powers", int), ("falls_as", float)):
        if name in fields:
            fields[name] = list(map(kind, str(fields[name]).split()))
    if attrs.get("kind") == "sum" and "complex_correlator" not in fields:  # format 1
        quoted = (x for name, x in attrs.items() if str(name).endswith("_complex_correlator"))
        fields["complex_correlator"] = any(quoted)
    quantity = Quantity(attrs.get("quantity", "amplitude"), **fields)
    traits = {
        "kernels": sorted(quantity.kernels),
        "weights": list(filter(None, [quantity.integrand])),
    }
    if attrs.get("from_plugin"):
        traits["parameters of the weights"] = [f"{quantity.integrand} {quantity.parameters}"]
    return replace(quantity, traits={name: x for name, x in traits.items() if x})


def draws_from_covariance(result: xr.Dataset) -> Draws | None:
    """Make draws from format 2's covariance of `syst` at each E.

    So they are right between widths and parts. Each E gets the worst case against the others.
    """
    covariance = result.variables[SYST_COVARIANCE]
    if "eps" not in result["syst"].dims:
        return None
    for dim in [dim for dim, twin in TWINS.items() if twin in covariance.dims]:
        same = np.asarray(result.coords.get(dim, np.nan))[..., None] == result[TWINS[dim]].values
        if not same.any(axis=-1).all():
            return None
        covariance = covariance.isel({TWINS[dim]: same.argmax(axis=-1)})  # the rows' selection
    rows = [dim for dim in TWINS if dim in covariance.dims]
    core = rows + [TWINS[dim] for dim in rows]
    sizes = {dim: covariance.sizes[dim] for dim in rows}
    outputs = {
        "values": Output(sizes | {TERM: 1, DRAW: DRAWS}),
        "source": Output(sizes | {TERM: 1}),
    }
    root = partial(_square_root, len(rows))
    drawn = blockwise(root, {"covariance": Whole(covariance, core)}, outputs)
    smeared = Draws(drawn["values"], drawn["source"])
    if (constant := result.variables.get("constant_syst")) is None:
        return smeared
    return smeared + Draws.coherent(constant, -source_for(constant))


def _square_root(axes: int, covariance: np.ndarray) -> Arrays:
    """Return draws that have this covariance over its last `axes` axes."""
    shape = covariance.shape[:-axes]
    size = int(np.prod(shape[-axes:]))
    matrices = np.nan_to_num(covariance).reshape(-1, size, size)
    variances, modes = (x[..., -DRAWS:] for x in np.linalg.eigh(matrices))
    roots = modes * np.sqrt(np.maximum(variances, 0))[:, None]
    values = roots @ directions()[-roots.shape[-1] :]
    source = np.repeat(-fingerprint(variances[:, -1]), size)
    return {"values": values.reshape(*shape, 1, DRAWS), "source": source.reshape(*shape, 1)}


def with_errors_of_today(dataset: xr.Dataset) -> xr.Dataset:
    """Add the draws and the shifts of the formats 3 and 4 again, as today's variables."""
    names, variables = set(map(str, dataset.data_vars)), dataset.variables
    if any(name.startswith(HOLDING_ERRORS) for name in names - {*HOLDING_ERRORS}):
        return dataset
    if {STORED_DRAWS, STORED_SOURCE} <= names:
        lines = dataset[TERM].values // 100
        for line in np.unique(lines):
            terms = {TERM: np.flatnonzero(lines == line)}
            draws = Draws(variables[STORED_DRAWS][terms], variables[STORED_SOURCE][terms])
            dataset = dataset.assign(draws_as_variables({_LINES_BY_HUNDREDS[line]: draws}))
    if STORED_SHIFTS in names:
        unknowns = map(unknown_of_format_4, dataset[_NAMES].values.tolist())
        changes = {x: variables[STORED_SHIFTS][{_NAMES: i}] for i, x in enumerate(unknowns)}
        dataset = dataset.assign(shifts_as_variables(Shifts(changes), dataset["value"].sizes))
    return dataset


def without_old_errors(dataset: xr.Dataset) -> xr.Dataset:
    """Drop the variables that `with_errors_of_today` has replaced."""
    return dataset.drop_dims([TERM, _NAMES], errors="ignore")
