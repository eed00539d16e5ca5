"""What one point of a result says about its kernel and basis, rebuilt from its own labels."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces import registry
from spectralx.interfaces.bases.family import as_basis, as_family
from spectralx.interfaces.kernels.base import Kernel
from spectralx.interfaces.kernels.parameters import with_parameters
from spectralx.interfaces.kernels.target import KernelLike, as_kernel
from spectralx.interfaces.kernels.traits import KERNEL_SHAPES, agree, shape_of_kernel
from spectralx.interfaces.units import to_lattice
from spectralx.results.ledger import quantity_of
from spectralx.solver.basis import Family, NormedBasis


def kernel_of(result: xr.Dataset, given: KernelLike | None) -> Kernel | None:
    """The kernel that made a result; None if it is neither given nor registered."""
    if given is not None:
        return as_kernel(given)
    quantity = quantity_of(result)
    if quantity.kernel not in registry.current().entries["kernel"]:
        return None
    with suppress(InputError):  # the result's kernel only shared that name
        kernel = with_parameters(
            as_kernel(str(quantity.kernel)), json.loads(quantity.parameters or "{}")
        )
        shape = quantity.traits.get(KERNEL_SHAPES)
        if not shape or agree(shape, shape_of_kernel(kernel)):
            return kernel
    return None


def family_of(result: xr.Dataset) -> Family | None:
    """The basis that made a result; None if it is not registered."""
    quantity = quantity_of(result)
    name = quantity.basis or "exponential"
    known = name in registry.current().entries["basis"]
    return as_family(as_basis(name), bool(quantity.oscillating)) if known else None


def required_kernel(result: xr.Dataset, given: KernelLike | None) -> Kernel:
    if (kernel := kernel_of(result, given)) is None:
        raise InputError(
            f"This result's kernel, {quantity_of(result).kernel!r}, is not registered here, and "
            "archives hold no code. Pass it as `kernel=`, or install its plugin."
        )
    return kernel


def as_reconstructed(result: xr.Dataset, ordering: str | None) -> xr.Dataset:
    """As the solver saw it: the first ordering at -E, and without its slice t = 0."""
    if ordering != "first":
        return result
    mirrored = {"E": -result.variables["E"].to_base_variable()} if "E" in result.coords else {}
    return result.sel(t=slice(1, None)).assign_coords(mirrored)


def settings_of(result: xr.Dataset) -> dict[str, xr.Variable]:
    """The numbers that define each point's basis. A period of zero means none."""
    needed = ["threshold", "E_th", "E_max", "alpha"] if "g" in result else []
    if lost := [name for name in needed if name not in result.coords]:
        raise InputError(
            f"This result has lost its coordinates {lost}. Select without drop=True, "
            "which removes all that varies along the selected dimension."
        )
    defaults = {
        "E": np.nan,
        "threshold": np.nan,
        "E_th": 0,
        "E_max": np.inf,
        "alpha": 0,
        "period": 0,
        "parity": 1,
    }
    settings = {
        name: result.variables[name].to_base_variable()
        if name in result.coords
        else xr.Variable((), x)
        for name, x in defaults.items()
    }
    return settings | {"unit": to_lattice(result)}


@dataclass(frozen=True)
class Coefficients:
    """g on the time slices that it uses, and their basis."""

    basis: NormedBasis
    g: np.ndarray

    @classmethod
    def of(
        cls, g: np.ndarray, t: np.ndarray, at: Mapping[str, Any], family: Family
    ) -> "Coefficients":
        used = np.asarray(g.reshape(-1, t.size).any(axis=0))
        used[0] |= not used.any()
        basis = NormedBasis(
            tuple(t[used].tolist()),
            float(at["E_th"] * at["unit"]),
            float(at["E_max"] * at["unit"]),
            float(at["alpha"]),
            int(at["period"]) or None,
            int(at["parity"]),
            family,
        )
        return cls(basis, g[..., used])
