"""How an `Estimate` lies in a Dataset's variables, and how it is read back.

The draws and the shifts lie along dimensions that have no labels, since xr.align would cut those
to the labels that all results share. Each such dimension has its length in its name instead. So
two results never disagree on it, and a join keeps the variables of both.
"""

import json
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import astuple
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.lattice_errors import (
    factor_shifts,
    on_their_ensembles,
    relative_scale_error,
    scale_shifts,
)
from spectralx.estimate.draws import (
    DRAW,
    DRAWN_LINES,
    RECONSTRUCTION,
    STATE_FIT,
    TERM,
    DeferredDraws,
    Draws,
    from_deviations,
    source_for,
)
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.shifts import NODE, NODES, Shifts, Unknown, in_quadrature, unknowns_at
from spectralx.flags import FLAG_DTYPE
from spectralx.interfaces.dimensions import collapsed, label_of, sample_dim
from spectralx.results.ledger import MOST_IN_MEMORY
from spectralx.results.legend import hashed, legend_of, with_legend
from spectralx.results.variables import (
    ESTIMATE,
    STAT_SAMPLES,
    STORED_DRAWS,
    STORED_SHIFTS,
    STORED_SOURCE,
    STORED_UNKNOWNS,
)

_ROUNDING = 1e-7  # of `syst`, in the root of a difference of squares
_IDS = 2**46  # among which each unknown takes its number
#: Makes the draws of each line, up to a factor at each point.
Shapes = Callable[[], Mapping[str, Draws]]


def as_dataset(estimate: Estimate, with_draws: bool = True) -> xr.Dataset:
    """Lay an estimate out as variables. Draws that follow from `g` can be left out."""
    value = estimate.value.transpose("part", "E", "eps", ..., missing_dims="ignore")
    numbers = {name: getattr(estimate, name) for name in ESTIMATE}
    numbers["flags"] = estimate.flags.astype(FLAG_DTYPE) | xr.zeros_like(value, dtype=FLAG_DTYPE)
    variables = {
        name: xr.Variable(x.dims, x.data)
        .set_dims({**x.sizes, **value.sizes})
        .transpose(..., *value.dims)
        for name, x in numbers.items()
    }
    if with_draws:
        for line, draws in estimate.draws.items():
            unit = _unit_of_draws(line, variables)
            relative = (draws.values / unit).astype("float32").transpose(*value.dims, TERM, DRAW)
            source = draws.source.set_dims({**value.sizes, TERM: draws.terms})
            variables |= draws_as_variables({line: Draws(relative, source)})
    variables |= shifts_as_variables(estimate.shifts, value.sizes)
    return xr.Dataset(variables, estimate.labels.coords)


def _unit_of_draws(line: str, errors: Mapping[str, xr.Variable]) -> xr.Variable:
    """Return the error that a line is a part of. In its units, single precision holds the draws."""
    error = errors["stat" if line == STATE_FIT else "syst"]
    return error.where(error > 0, 1)


def draws_as_variables(by_line: Mapping[str, Draws]) -> dict[str, xr.Variable]:
    """Name the variables of each line's draws, such as syst_draws_smearing_1."""
    variables = {}
    for line, draws in by_line.items():
        for prefix, numbers, meaning in (
            (STORED_DRAWS, draws.values, "draws of the systematic error, in units of syst"),
            (STORED_SOURCE, draws.source, "identifies the unknown behind each term of the draws"),
        ):
            dims = [f"{TERM}_{draws.terms}" if dim == TERM else dim for dim in numbers.dims]
            name = f"{prefix}_{_word(line)}_{draws.terms}"
            variables[name] = xr.Variable(dims, numbers.data, {"long_name": meaning})
    return variables


def shifts_as_variables(shifts: Shifts, sizes: Mapping[Any, int]) -> dict[str, xr.Variable]:
    """Stack the shifts, with a number at each point that says which unknown each belongs to."""
    if not (count := len(shifts.changes)):
        return {}
    dim, lines = f"syst_shift_{count}", {x: json.dumps(astuple(x)) for x in shifts.unknowns}
    number_of = np.vectorize(lambda unknown: _id_of(lines[unknown]), [float])
    movers = sorted(shifts.changes, key=lambda mover: unknowns_at(mover).values.flat[0])
    stacked = [shifts.changes[x].set_dims({**sizes, dim: 1, NODE: NODES.size}) for x in movers]
    changes = xr.Variable.concat(stacked, dim)
    ids = [x.copy(data=number_of(x.values)) for x in map(unknowns_at, movers)]
    varying = {name: size for x in ids for name, size in x.sizes.items()}
    numbers = xr.Variable.concat([x.set_dims(varying) for x in ids], dim)
    if changes.chunks and changes.size > NODES.size * MOST_IN_MEMORY:
        numbers = numbers + xr.zeros_like(changes[{NODE: 0}])
    numbers = numbers.set_dims({**sizes, dim: count})
    changes.attrs = {"long_name": "change under each unknown number, in the units of value"}
    numbers.attrs = {"long_name": "number of the unknown behind each shift, among the entries"}
    return {
        f"{STORED_SHIFTS}_{count}": changes,
        f"{STORED_UNKNOWNS}_{count}": with_legend(numbers, sorted(lines.values())),
    }


def estimate_in(dataset: xr.Dataset, shapes: Shapes) -> Estimate:
    """Read an estimate. Its draws take their sizes from `syst`, and their shapes when needed."""
    numbers = {name: xr.Variable(dataset[name].dims, dataset[name].data) for name in ESTIMATE}
    labels = dataset["samples"].coords.to_dataset()
    shifts = on_their_ensembles(_shifts_in(dataset), dataset["value"])
    shapes_once = cache(shapes)

    def sized(line: str, size: xr.Variable) -> Draws:
        return shapes_once()[line].scaled_to(size, stand_in(dataset))

    stored = draws_in(dataset)
    traced = stored.pop(STATE_FIT, None)
    sizes = _drawn_errors(numbers["syst"], stored, shifts)
    if traced:
        sizes[STATE_FIT] = traced.syst * _unit_of_draws(STATE_FIT, numbers)
    draws = {line: DeferredDraws(x, partial(sized, line, x)) for line, x in sizes.items()}
    value, samples, stat, flags = (numbers[x] for x in ("value", "samples", "stat", "flags"))
    return Estimate(labels, value, samples, stat, draws, shifts, flags)


def solution_in(dataset: xr.Dataset, draws: Draws | None = None) -> Estimate:
    """Read what a solver has returned, whose `syst` is the error of the reconstruction alone."""
    return estimate_in(dataset, lambda: {RECONSTRUCTION: draws} if draws else {})


def with_lattice_errors(dataset: xr.Dataset, shifts: Shifts, draws: Draws | None) -> xr.Dataset:
    """Add shifts to a solver's output, and store any draws that could not be computed later."""
    if not (shifts or draws):
        return dataset
    estimate = solution_in(dataset, draws).with_errors(shifts=shifts)
    return dataset.assign(as_dataset(estimate, with_draws=bool(draws)).data_vars.variables)


def with_more_shifts(dataset: xr.Dataset, estimate: Estimate, shifts: Shifts) -> xr.Dataset:
    """Add shifts to a result and its estimate. Any stored draws keep their shapes."""
    outdated = [x for x in map(str, dataset) if x.startswith((STORED_SHIFTS, STORED_UNKNOWNS))]
    shifted = as_dataset(estimate.with_errors(shifts=shifts), with_draws=False)
    return dataset.drop_vars(outdated).assign(shifted.data_vars.variables)


def stand_in(dataset: xr.Dataset) -> xr.Variable:
    """Return a source for each point alone, for where its true correlations are not known."""
    return -source_for(dataset.variables["value"], dataset.variables["syst"])


def draws_in(dataset: xr.Dataset) -> dict[str, Draws]:
    """Read the draws that a Dataset stores, which are right up to a factor at each point."""
    by_line = {}
    for line in DRAWN_LINES:
        values, sources = (
            _numbered(dataset, f"{prefix}_{_word(line)}")
            for prefix in (STORED_DRAWS, STORED_SOURCE)
        )
        if values and values.keys() == sources.keys():
            by_line[line] = Draws(_overlaid(values), _overlaid(sources))
    return by_line


def _overlaid(by_terms: Mapping[int, xr.Variable]) -> xr.Variable:
    """Merge the variables of a join. Each has NaN at the points whose terms lie in another."""
    padded = []
    for terms, numbers in by_terms.items():
        dims = [TERM if dim == f"{TERM}_{terms}" else dim for dim in numbers.dims]
        numbers, lacking = xr.Variable(dims, numbers.data).fillna(0), max(by_terms) - terms
        padded.append(numbers.pad({TERM: (0, lacking)}, constant_values=0) if lacking else numbers)
    return reduce(operator.add, padded)


def _shifts_in(dataset: xr.Dataset) -> Shifts:
    shifts, stored = [], _numbered(dataset, STORED_SHIFTS)
    for count, numbers in _numbered(dataset, STORED_UNKNOWNS).items():
        dim, numbers = f"syst_shift_{count}", numbers.compute(scheduler="synchronous")
        unknowns = {_id_of(x): Unknown.from_fields(json.loads(x)) for x in legend_of(numbers)}
        ids = collapsed(xr.Variable(numbers.dims, numbers.values), {*numbers.dims} - {dim})
        # A join has NaN where a point has no such error.
        changes = stored[count].fillna(0) if count in stored else None
        for i in range(count) if changes is not None else ():
            at_points = collapsed(ids[{dim: i}])
            at_points = at_points.copy(data=np.vectorize(unknowns.get, [object])(at_points.values))
            shifts.append(Shifts.by_point(at_points, changes[{dim: i}]))  # type: ignore[index]
    return Shifts.total(shifts)


def _drawn_errors(syst: Any, shapes: Mapping[str, Draws], shifts: Shifts) -> dict[str, Any]:
    """Share what the shifts leave of `syst` among the lines, as their draws say."""
    if shifts:
        share = in_quadrature(shifts.lines.values()) / syst.where(syst > 0, np.inf)
        left = np.sqrt(np.maximum(1 - share**2, 0))
        syst = syst * left * (left > _ROUNDING)
    if shapes.keys() <= {RECONSTRUCTION}:
        return {RECONSTRUCTION: syst}
    sizes = {RECONSTRUCTION: 0} | {line: draws.syst for line, draws in shapes.items()}
    whole = in_quadrature(sizes.values())
    return {
        line: syst * (size / whole.where(whole > 0)).fillna(float(line == RECONSTRUCTION))
        for line, size in sizes.items()
    }


def _numbered(dataset: xr.Dataset, prefix: str) -> dict[int, xr.Variable]:
    """Return the variables that are named prefix_1, prefix_2 and so on, by that number."""
    matches = (re.fullmatch(rf"{prefix}_(\d+)", str(name)) for name in dataset.data_vars)
    return {int(match[1]): dataset.variables[match[0]] for match in matches if match}


def _word(line: str) -> str:
    return line.replace(" ", "_")


def _id_of(line: str) -> float:
    return float(1 + hashed(line) % _IDS)


def estimate_of_states(dataset: xr.Dataset) -> Estimate:
    """Join the energies and the weights along a dimension `parameter`, with all their errors."""
    whole, measured = (
        x[["energy", "weight"]].to_dataarray("parameter").transpose(sample_dim(x), ...)
        for x in (dataset, without_model_error(dataset))
    )
    estimate = with_model_error(whole, measured)
    value = estimate.labelled(estimate.value)
    is_energy = label_of(value, "parameter") == "energy"
    shifts = shifts_of_states(value, estimate.value * is_energy, estimate.value * ~is_energy)
    return estimate.with_errors(shifts=shifts, flags=dataset.variables["flags"])


def without_model_error(dataset: xr.Dataset) -> xr.Dataset:
    """Replace the samples of states by those whose spread is the statistical error alone."""
    present = {name: x for name, x in STAT_SAMPLES.items() if x in dataset}
    # A join with a single fit, which has no such samples, has NaN in their place.
    return dataset.assign({name: dataset[x].fillna(dataset[name]) for name, x in present.items()})


def with_model_error(whole: xr.DataArray, measured: xr.DataArray) -> Estimate:
    """Return the estimate of `whole`, and trace what it spreads by beyond `measured`.

    That error of the fit's model stays in the samples, since it reaches an amputated correlator
    in no other way, and must cancel against that.
    """
    total, estimate = Estimate.of_samples(whole), Estimate.of_samples(measured)
    nothing = {RECONSTRUCTION: Draws.coherent(xr.zeros_like(total.value), 1.0)}
    if not (whole.chunks or (estimate.stat < total.stat).any()):
        return total.with_errors(nothing)
    share = (estimate.stat / total.stat.where(total.stat > 0, np.inf)).clip(max=1)
    size = total.stat * (1 - share**2) ** 0.5
    noise = total.samples - estimate.centred_on(total.value).samples
    # Each correlator has other noise, which makes its draws independent under the one source.
    draws = Draws.of_one_source(from_deviations(noise.fillna(0)), 1.0)
    return total.with_errors(nothing | {STATE_FIT: draws.scaled_to(size, -source_for(size))})


def shifts_of_states(labels: xr.DataArray, energy: xr.Variable, weight: xr.Variable) -> Shifts:
    """Return the lattice's shifts: an energy in GeV goes as 1/a, and a weight has C's factors."""
    shifts, relative = factor_shifts(labels) * weight, relative_scale_error(labels)
    return shifts if relative is None else shifts + scale_shifts(labels, -energy * relative)
