"""What results of the formats 1 to 3 hold in place of a record."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.results.history import Step
from spectralx.results.kinds import KINDS
from spectralx.results.quantity import Quantity
from spectralx.results.record import OF_QUANTITY, OF_RECIPE, OF_STEPS, Record

_BOOLEANS = ("oscillating", "complex_correlator", "eps_parity", "eps_step", "linear")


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
