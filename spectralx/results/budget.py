"""Where a result's error comes from."""

import numpy as np
import xarray as xr

from spectralx.estimate.draws import (
    CONTINUUM,
    DRAWN_LINES,
    RECONSTRUCTION,
    SECOND_ORDER,
    SMEARING,
    STATE_FIT,
)
from spectralx.estimate.origin import SEGMENTS
from spectralx.estimate.segments import shares_of_variance
from spectralx.estimate.shifts import NORMALISATION, SCALE, VOLUME, in_quadrature
from spectralx.interfaces.arguments import require_free
from spectralx.results.result import Result
from spectralx.results.variables import BUDGET, BUDGET_SOURCE

STATISTICS = "statistics"
_ORDER = (*DRAWN_LINES[:-1], VOLUME, SCALE, NORMALISATION, SECOND_ORDER)


def budget(result: Result) -> xr.DataArray:
    """Return the error that is due to each source, along a dimension `source`."""
    require_free(result.points, ["source"])
    return _stacked(_errors_by_source(result), result, "source")


def with_budget(result: Result) -> Result:
    """Add the budget as a variable, for tables and archives, if it says more than `syst`."""
    dataset = result.dataset
    if not {"samples", "syst"} <= set(dataset.data_vars) or BUDGET in dataset.coords:
        return result
    dataset = dataset.drop_dims(BUDGET_SOURCE, errors="ignore")
    if (errors := _errors_by_source(result)).keys() != {STATISTICS, RECONSTRUCTION}:
        dataset = dataset.assign({BUDGET: _stacked(errors, result, BUDGET_SOURCE)})
    return Result(dataset)


def _stacked(errors: dict[str, xr.Variable], result: Result, dim: str) -> xr.DataArray:
    value = result.value
    stacked = xr.Variable.concat([x.set_dims(value.sizes) for x in errors.values()], dim)
    attrs = {"long_name": "the error that is due to each source"}
    attrs |= {} if result.holds_states else {"units": result.quantity.value_units}
    labels = {**value.coords.variables, dim: np.array(list(errors), object)}
    return xr.DataArray(
        stacked.where(value.variable.notnull()).data, labels, stacked.dims, BUDGET, attrs
    )


def _errors_by_source(result: Result) -> dict[str, xr.Variable]:
    """List the statistical errors first, then our own lines, and then the user's inputs."""
    estimate, lines, stat = result.estimate, result.estimate.lines, result.estimate.stat
    if STATE_FIT in estimate.draws:  # it is a part of the samples' spread
        share = (estimate.draws[STATE_FIT].syst / stat.where(stat > 0, np.inf)).clip(max=1)
        of_fit = in_quadrature([stat * share, lines.get(STATE_FIT, 0)])
        lines, stat = lines | {STATE_FIT: of_fit}, stat * (1 - share**2) ** 0.5
    errors = {STATISTICS: stat}
    if SEGMENTS in estimate.labels.coords:
        shares = shares_of_variance(estimate.labelled(estimate.samples))
        errors = {
            f"{STATISTICS}: {name}".removesuffix(": "): stat * share**0.5
            for name, share in shares.items()
        }
    names = [*(line for line in _ORDER if line in lines), *sorted(lines.keys() - set(_ORDER))]
    # Formats 1 to 3 hold the errors of the limits in one with the reconstruction's.
    limits = {"extrapolation": SMEARING, "continuum": CONTINUUM}
    merged = any(result.record.last(step) and line not in lines for step, line in limits.items())
    titles = {RECONSTRUCTION: f"{RECONSTRUCTION} and limits"} if merged else {}
    return errors | {titles.get(name, name): lines[name] for name in names}
