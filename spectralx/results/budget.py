"""Where a result's error comes from."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.estimate.origin import SEGMENTS
from spectralx.estimate.segments import shares_of_variance
from spectralx.estimate.shifts import NORMALISATION, SCALE, VOLUME
from spectralx.interfaces.arguments import require_free
from spectralx.results.dataset import BUDGET, BUDGET_SOURCE
from spectralx.results.ledger import record_of
from spectralx.results.states import estimate_of
from spectralx.results.stored import CONTINUUM, RECONSTRUCTION, SMEARING, lines_of

STATISTICS = "statistics"
_ORDER = (RECONSTRUCTION, SMEARING, CONTINUUM, VOLUME, SCALE, NORMALISATION)


def budget(result: xr.Dataset) -> xr.DataArray:
    estimate = estimate_of(result)
    require_free(estimate["value"], ["source"])
    return _stacked(errors_by_source(estimate), estimate["value"], "source")


def with_budget(result: xr.Dataset) -> xr.Dataset:
    """As a variable, for tables and archives; unless `stat` and `syst` say it all."""
    if not {"samples", "syst"} <= set(result.data_vars) or BUDGET in result.coords:
        return result
    result = result.drop_dims(BUDGET_SOURCE, errors="ignore")
    if (errors := errors_by_source(result)).keys() == {STATISTICS, RECONSTRUCTION}:
        return result
    return result.assign({BUDGET: _stacked(errors, result["value"], BUDGET_SOURCE)})


def _stacked(errors: dict[str, xr.Variable], value: xr.DataArray, dim: str) -> xr.DataArray:
    each = [x.set_dims(value.sizes) for x in errors.values()]
    stacked = xr.Variable.concat(each, dim).where(value.variable.notnull())
    attrs = {"long_name": "the error that is due to each source"}
    attrs |= {key: text for key, text in value.attrs.items() if key == "units"}
    labels = {**value.coords.variables, dim: np.array(list(errors), object)}
    return xr.DataArray(stacked.data, labels, stacked.dims, BUDGET, attrs)


def errors_by_source(estimate: xr.Dataset) -> dict[str, xr.Variable]:
    """Statistics first, then our own lines, and then the user's inputs."""
    stat: Any = estimate.variables["stat"]
    errors = {STATISTICS: stat}
    if SEGMENTS in estimate.coords:
        shares = shares_of_variance(estimate["samples"])
        errors = {
            f"{STATISTICS}: {name}".removesuffix(": "): stat * x**0.5 for name, x in shares.items()
        }
    lines = lines_of(estimate)
    names = [*(line for line in _ORDER if line in lines), *sorted(lines.keys() - set(_ORDER))]
    record = record_of(estimate)
    # Formats 1 to 3 hold the errors of the limits in one with the reconstruction's.
    limits = {"extrapolation": SMEARING, "continuum": CONTINUUM}
    merged = any(record.last(step) and line not in lines for step, line in limits.items())
    titles = {RECONSTRUCTION: f"{RECONSTRUCTION} and limits"} if merged else {}
    return errors | {titles.get(name, name): lines[name] for name in names}
