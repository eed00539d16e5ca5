"""Where a result's error comes from."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.arguments import require_free
from spectralx.correlators.origin import SEGMENTS
from spectralx.correlators.segments import shares_of_variance
from spectralx.results.ledger import record_of
from spectralx.uncertainty.shifts import NORMALISATION, SCALE, VOLUME
from spectralx.uncertainty.states import estimate_of
from spectralx.uncertainty.systematics import CONTINUUM, RECONSTRUCTION, SMEARING, lines_of

STATISTICS = "statistics"
_ORDER = (RECONSTRUCTION, SMEARING, CONTINUUM, VOLUME, SCALE, NORMALISATION)


def budget(result: xr.Dataset) -> xr.DataArray:
    estimate = estimate_of(result)
    require_free(estimate["value"], ["source"])
    value, errors = estimate["value"], errors_by_source(estimate)
    each = [x.set_dims(value.sizes) for x in errors.values()]
    stacked = xr.Variable.concat(each, "source").where(value.variable.notnull())
    attrs = {"long_name": "the error that is due to each source"}
    attrs |= {key: text for key, text in value.attrs.items() if key == "units"}
    labels = {**value.coords, "source": np.array(list(errors), object)}
    return xr.DataArray(stacked.data, labels, stacked.dims, "budget", attrs)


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
