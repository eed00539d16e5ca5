"""Draws from what archives of format 2 hold in their place."""

from functools import partial

import numpy as np
import xarray as xr

from spectralx.estimate.draws import DRAWS, TERM, Cause, Draws, fingerprint, outputs
from spectralx.execution.labelled import Arrays, Whole, applied, blockwise
from spectralx.solver.white_noise import directions

COVARIANCE = "syst_covariance"
#: The dimension of its columns, for each of its rows.
TWINS = {"part": "part2", "eps": "eps2"}


def draws_from_covariance(result: xr.Dataset) -> Draws | None:
    """Format 2 has the covariance of `syst` at each E.

    So they are right between widths and parts. Each E gets the worst case against the others.
    """
    covariance = result.variables[COVARIANCE]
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
    root = partial(_square_root, len(rows))
    drawn = blockwise(root, {"covariance": Whole(covariance, core)}, outputs(sizes | {TERM: 1}))
    smeared = Draws(drawn["values"], drawn["source"])
    if (constant := result.variables.get("constant_syst")) is None:
        return smeared
    source = -applied(lambda size: fingerprint(size), size=constant)
    return smeared + Draws.shift(constant, Cause.UNKNOWN, source)


def _square_root(axes: int, covariance: np.ndarray) -> Arrays:
    shape = covariance.shape[:-axes]
    size = int(np.prod(shape[-axes:]))
    matrices = np.nan_to_num(covariance).reshape(-1, size, size)
    variances, modes = (x[..., -DRAWS:] for x in np.linalg.eigh(matrices))
    roots = modes * np.sqrt(np.maximum(variances, 0))[:, None]
    values = roots @ directions()[-roots.shape[-1] :]
    source = np.repeat(-fingerprint(variances[:, -1]), size)
    return {"values": values.reshape(*shape, 1, DRAWS), "source": source.reshape(*shape, 1)}
