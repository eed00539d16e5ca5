"""What results of the formats 1 to 3 hold in place of a record, and of draws."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spectralx.execution.labelled import Arrays, Whole, applied, blockwise
from spectralx.results.draws import DRAWS, TERM, Cause, Draws, fingerprint, outputs
from spectralx.results.history import Step
from spectralx.results.kinds import KINDS
from spectralx.results.quantity import Quantity
from spectralx.results.record import OF_QUANTITY, OF_RECIPE, OF_STEPS, Record
from spectralx.solver.white_noise import directions

_BOOLEANS = ("oscillating", "complex_correlator", "eps_parity", "eps_step", "linear")
COVARIANCE = "syst_covariance"
#: The dimension of its columns, for each of its rows.
TWINS = {"part": "part2", "eps": "eps2"}


def record_from_attrs(result: xr.Dataset) -> Record:
    """As far as they tell. They say nothing of how the inputs of a later step were made."""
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
    if "eps_powers" in fields:
        fields["eps_powers"] = list(map(int, str(fields["eps_powers"]).split()))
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
