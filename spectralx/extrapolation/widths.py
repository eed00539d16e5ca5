"""Runs an extrapolator at every E and channel of a result, lazily if that is lazy."""

import inspect
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx import registry
from spectralx.arguments import Labelled, along, require_free
from spectralx.correlators.model import sample_dim
from spectralx.correlators.units import energy_attrs
from spectralx.errors import InputError, warn
from spectralx.execution.blas import one_blas_thread
from spectralx.extrapolation.methods.base import Extrapolator
from spectralx.extrapolation.methods.breit_wigner import SHAPES
from spectralx.extrapolation.propagation import OUTPUTS, Extrapolation, Slot, mapped
from spectralx.kernels.parameters import bound_arguments
from spectralx.kernels.target import KernelLike, as_target, stays_bounded
from spectralx.results.dataset import PARTS, described
from spectralx.results.draws import DRAW, SOURCE, TERM, VALUES, Draws
from spectralx.results.old_formats import TWINS
from spectralx.results.points import kernel_of, settings_of
from spectralx.results.record import Record
from spectralx.results.sums import plus_exact_terms, smeared_terms
from spectralx.results.systematics import draws_of, with_draws

_NUMBERS_AT_ONCE = 2**20  # in a batch's largest array


@dataclass(frozen=True)
class PreparedLimit:
    extrapolation: Extrapolation
    inputs: dict[str, xr.Variable]
    core: dict[str, list[str]]  # the dimensions that each input has at one point

    def points(self, *arrays: np.ndarray) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
        """The shape of a block, and its inputs with one axis for the points and one for `part`."""
        named = list(zip(self.core.items(), arrays, strict=True))
        shape = np.broadcast_shapes(*(x.shape[: x.ndim - len(core)] for (_, core), x in named))
        points = {}
        for (name, core), x in named:
            at_one = x.shape[x.ndim - len(core) :]
            x = np.broadcast_to(x, shape + at_one).reshape(-1, *at_one)
            points[name] = x[..., None, :] if core and "part" not in core else x
        return shape, points

    def on_block(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        shape, points = self.points(*arrays)
        count, size = len(points["value"]), points["value"][0].size
        step = max(1, _NUMBERS_AT_ONCE // max(size**2, points["samples"][0].size))
        batches = ({k: x[i : i + step] for k, x in points.items()} for i in range(0, count, step))
        with one_blas_thread():
            limits = list(map(self.extrapolation.limits, batches))
        joined = (np.concatenate([limit[name] for limit in limits]) for name in OUTPUTS)
        outputs = (x.reshape(*shape, *x.shape[1:]) for x in joined)
        return tuple(x if "part" in self.core["value"] else x[..., 0] for x in outputs)


def prepare(
    result: xr.Dataset,
    method: str | Extrapolator,
    kernel: KernelLike | None,
    Delta: Labelled | None,
    options: dict,
) -> PreparedLimit:
    record = Record.of(result)
    _require_widths(result, record)
    extrapolator = _extrapolator(method, options)
    if Delta is not None and "Delta" in inspect.signature(extrapolator).parameters:
        options = options | {"Delta": Delta}  # a plugin's own option of that name
    result = result.isel(eps=np.unique(result["eps"].values, return_index=True)[1])
    settings, draws = settings_of(smeared_terms(result)), draws_of(result, kernel)
    if _is_worst_case(draws):
        warn(
            "The correlation of `syst` between widths is unknown, so the worst case is taken and "
            "the errors are too large. Register the kernel and the basis, or pass `kernel=`. If "
            "this is a sum from an old archive, compute it again from its terms."
        )
    result, dim = smeared_terms(result), sample_dim(result["samples"])
    at_one = ["part", "eps"] if "part" in result["value"].dims else ["eps"]
    core = {"samples": [dim, *at_one], "value": at_one, "flags": at_one}
    inputs = {name: result.variables[name] for name in core}
    core |= {VALUES: [TERM, DRAW, *at_one], SOURCE: [TERM, *at_one]}
    inputs |= {VALUES: draws.values, SOURCE: draws.source, **settings}
    free = [d for d in result["value"].dims if d not in at_one]
    inputs["Delta"] = xr.Variable((), np.nan) if Delta is None else _checked(Delta, result, free)

    def slot(given: xr.DataArray | xr.Variable) -> Slot:
        name = f"option {len(inputs)}"
        inputs[name] = (
            given if isinstance(given, xr.Variable) else along("option", given, result, free)
        )
        return Slot(name)

    smearing = None if record.function else kernel_of(result, kernel)
    arguments = bound_arguments(smearing, result) if smearing else {}
    if smearing and record.eps_step is None:  # older formats do not record it
        target = as_target(
            smearing, record.is_density, {k: x.values.item(0) for k, x in arguments.items()}
        )
        E, lowest = (settings[x] * settings["unit"] for x in ("E", "threshold"))
        record = replace(
            record, eps_step=stays_bounded(target, float(E.max()), float(lowest.min()))
        )
    if (
        options.get("resonances")
        and not smearing
        and (record.function or record.kernel not in SHAPES)
    ):
        warn(
            "Without this result's kernel a resonance has no model, so the points near it get no "
            "limit. Pass `kernel=`. If it is derived or a sum, extrapolate its inputs instead."
        )
    extrapolation = Extrapolation(
        extrapolator,
        mapped(options, xr.DataArray, slot),
        record,
        smearing,
        mapped(arguments, xr.Variable, slot),
        tuple(PARTS.tolist()) if "part" in at_one else ("imag",),
        result["eps"].values,
        dim == "bootstrap",
    )
    return PreparedLimit(extrapolation, inputs, {name: core.get(name, []) for name in inputs})


def _require_widths(result: xr.Dataset, record: Record) -> None:
    if "eps" not in result["value"].dims:
        raise InputError("This result has no dimension `eps`, so there is nothing to extrapolate.")
    if record.is_complex and record.is_density:
        raise InputError(
            "This density is complex. Extrapolate those of corr.real and corr.imag one by one."
        )
    if record.has_parts and not np.array_equal(result.coords.get("part", []), PARTS):
        raise InputError("The extrapolation needs both parts. Select along `part` afterwards.")


def _extrapolator(method: str | Extrapolator, options: dict) -> Extrapolator:
    extrapolator = (
        method if isinstance(method, Extrapolator) else registry.find("extrapolator", method)
    )
    signature = inspect.signature(extrapolator)
    try:
        signature.bind(None, **options, **{"Delta": 1} if "Delta" in signature.parameters else {})
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "none"
        raise InputError(f"Method {extrapolator.name!r}: {error}. Its options: {known}.") from None
    return extrapolator


def _checked(Delta: Labelled, result: xr.Dataset, free: list[Any]) -> xr.Variable:
    """Below threshold it has no use, so there it may be anything, such as E - E*."""
    stated, settings = along("Delta", Delta, result, free, infinite=True), settings_of(result)
    if ((stated <= 0) & ~(settings["threshold"] >= settings["E"])).any() or not (stated > 0).any():
        raise InputError(
            f"`Delta` is a width, so it must be positive, not {stated.values.min():g}."
        )
    return stated


def _is_worst_case(draws: Draws) -> bool:
    if draws.source.chunks or not (draws.source < 0).any():
        return draws.guessed and bool(draws.source.chunks)
    stand_ins = draws.source.where((draws.source < 0) & draws.values.any(DRAW))
    return bool((stand_ins.fillna(0).min("eps") < stand_ins.fillna(-np.inf).max("eps")).any())


def extrapolate(
    result: xr.Dataset,
    method: str | Extrapolator,
    kernel: KernelLike | None,
    Delta: Labelled | None,
    options: dict,
) -> xr.Dataset:
    require_free(result, OUTPUTS)
    job = prepare(result, method, kernel, Delta, options)
    core, dim = job.core, job.core["samples"][0]
    outputs = xr.apply_ufunc(
        job.on_block,
        *(x.chunk(dict.fromkeys(core[k], -1)) if x.chunks else x for k, x in job.inputs.items()),
        input_core_dims=list(core.values()),
        output_core_dims=[(core.get(name) or core["value"])[:-1] for name in OUTPUTS],
        dask="parallelized",
        output_dtypes=list(OUTPUTS.values()),
        keep_attrs=False,
    )
    limit = smeared_terms(result)
    limit = limit.drop_vars(
        [*(limit.data_vars.keys() - {"correlator"}), *TWINS.values()], errors="ignore"
    )
    limit = limit.drop_dims(["eps", "fit", "sector"], errors="ignore")
    for name, values in zip(OUTPUTS, outputs, strict=True):
        limit[name] = values.transpose(dim, "part", "E", ..., missing_dims="ignore")
    limit = with_draws(limit, Draws(limit.variables[VALUES], limit.variables[SOURCE]))
    for name, end in (("eps_min", "smallest"), ("eps_max", "largest")):
        limit[name].attrs = energy_attrs(result, f"{end} width in the fit")
    limit["Delta"].attrs = energy_attrs(result, "width of the narrowest structure in rho")
    plain = mapped(options, xr.DataArray, lambda given: given.values)
    record = replace(
        job.extrapolation.record,
        kind="extrapolation",
        method=job.extrapolation.extrapolator.name,
        method_options=json.dumps(
            plain, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x)
        ),
        eps=job.extrapolation.eps,
    )
    return described(plus_exact_terms(limit, result), record)
