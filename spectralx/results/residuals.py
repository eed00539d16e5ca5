"""The draws of the reconstruction's error, and the names of their sources.

A result that was made from others, or with a kernel that has no name, stores them. For the rest
they are computed when they are needed, so that `smear` costs no more time or space for them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.correlators.resampling import spread
from spectralx.errors import InputError
from spectralx.estimate.draws import (
    DRAW,
    DRAWS,
    TERM,
    Cause,
    Draws,
    fingerprint,
    number_for,
)
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, applied, casewise, refused_where
from spectralx.interfaces.kernels.target import KernelLike, Smearing
from spectralx.interfaces.kernels.weights import Weighting
from spectralx.results import format_2
from spectralx.results.dataset import PARTS, as_complex, correlator_of, in_parts
from spectralx.results.ledger import Ledger, record_of, with_dropped_grid
from spectralx.results.points import (
    Coefficients,
    as_reconstructed,
    family_of,
    kernel_of,
    settings_of,
)
from spectralx.solver.basis import Family
from spectralx.solver.ridge.residuals import Residuals

CORRELATOR_ID, PROFILE_ID = "correlator_id", "profile_id"
_REPLACED = (
    "These results were joined along E, eps or part in a way that kept only the first one's "
    'correlator and profile. Join them with xr.concat(..., data_vars="all").'
)
_IDENTIFYING_SLICES, _IDENTIFYING_DIGITS = 4, 6
# The draws give A[g] to 15% or better. If they miss by this factor, they are of another kernel, or
# of a g so large that float64 cannot sum it.
_MISMATCH = 2.0
_FREE_PHASE = (
    0.1  # in radians; excited states turn the phase of C far less than they turn that of ρ
)


def residual_draws(result: xr.Dataset, kernel: KernelLike | None) -> Draws | None:
    """Of one analysis, up to a factor at each point. None if it holds too little for them."""
    record = record_of(result)
    if format_2.COVARIANCE in result:
        return format_2.draws_from_covariance(result)
    if record.kind == "standard" and "correlator" in result:
        return _of_the_tail(result, record.quantity.ordering == "first")
    smearing, family = kernel_of(result, kernel), family_of(result)
    if not (smearing and family and {"g", "misfit", "correlator"} <= set(result.data_vars)):
        return None
    goal, profile = Smearing(smearing, record.quantity.is_density), record.recipe.get("profile")
    result = as_reconstructed(with_dropped_grid(result), record.quantity.ordering)
    return from_residuals(result, goal, family, record.quantity.is_complex, profile, bool(kernel))


def with_ids(result: xr.Dataset) -> xr.Dataset:
    """Of the correlator and the profile, at each point. A join along E may replace both."""
    ids = {CORRELATOR_ID: identify(result)}
    if "profile" in result:
        ids[PROFILE_ID] = _identify_profile(result)
    flags = result.variables["flags"]
    ids = {name: x.set_dims(flags.sizes) for name, x in ids.items()}
    return result.assign({k: x.chunk(flags.chunksizes) if x.chunks else x for k, x in ids.items()})


def _identify_profile(result: xr.Dataset) -> xr.Variable:
    profile = result.variables["profile"]
    return (profile**0.1).sum(
        [dim for dim in ("sector", "bin") if dim in profile.dims], skipna=False
    )


def held_correlator(result: xr.Dataset, given: xr.Dataset) -> xr.DataArray:
    """That of `result`, which is `whole(given)`. It must be the one behind all of its points."""
    corr, ledger = correlator_of(result), Ledger(given)
    if CORRELATOR_ID in result and ledger.entries != ledger.attached and not corr.isnull().any():
        replaced = abs(result.variables[CORRELATOR_ID] - identify(result)) > 0
        if "g" in result and "known" not in result.coords:  # the id is blind to a factor
            value, error = result.variables["value"], result.variables["error"]
            again = applied_to_mean(result, record_of(result).quantity.is_density)
            replaced = replaced | (abs(again - value) > error + 1e-6 * abs(value))
        refused_where(replaced, _REPLACED).load()
    return corr


def applied_to_mean(result: xr.Dataset, real_kernel: bool) -> xr.Variable:
    """g·C̄, which is `value` unless a known part has been set aside."""
    mean = result["correlator"].mean(sample_dim(result), skipna=False).reset_coords(drop=True)
    g = result["g"].reset_coords(drop=True)
    if "part" not in mean.dims:
        return (g * mean).sum("t", skipna=False).variable
    g = g if real_kernel else as_complex(g, False)
    return in_parts((g * as_complex(mean, True)).sum("t", skipna=False)).variable


def identify(result: xr.Dataset) -> xr.Variable:
    """Names each correlator by the shape of its first slices, whatever its units and its bins."""
    first = result.variables["correlator"].isel(t=slice(_IDENTIFYING_SLICES))
    mean = first.mean(sample_dim(result), skipna=False)
    core = [dim for dim in ("part", "t") if dim in mean.dims]

    def on_block(mean: np.ndarray) -> np.ndarray:
        C = np.moveaxis(mean.reshape(*mean.shape[: mean.ndim - len(core)], -1), -1, 0)
        logs = np.log(np.maximum(np.abs(C), 1e-300))
        logs -= logs.max(axis=0) * (len(C) > 2)  # fewer slices have no shape to speak of
        return fingerprint(*np.round(logs * 10**_IDENTIFYING_DIGITS), *np.sign(C))

    return applied(on_block, mean=Whole(mean, core))


def _correlator_id(result: xr.Dataset) -> xr.Variable:
    return result.variables[CORRELATOR_ID] if CORRELATOR_ID in result else identify(result)


def _of_the_tail(result: xr.Dataset, first_ordering: bool) -> Draws:
    """What a sum over time slices leaves out has one sign at every E."""
    imaginary = result.variables.get("part", xr.Variable((), "real")).to_base_variable() == "imag"
    source = applied(
        lambda correlator, tail: fingerprint(correlator, tail),
        correlator=_correlator_id(result),
        tail=imaginary + 2 * first_ordering,
    )
    return Draws.shift(result.variables["syst"], Cause.UNKNOWN, source)


def from_residuals(
    result: xr.Dataset,
    goal: Smearing | Weighting,
    family: Family,
    is_complex: bool,
    profile: str | None,
    goal_was_given: bool = False,
) -> Draws | None:
    """Up to a factor at each point. None if the result has lost something that they need."""
    parts = np.atleast_1d(result["part"].values).tolist() if "part" in result.coords else []
    lacks_a_part = parts != PARTS.tolist() if is_complex else goal.parts == 2 and not parts
    if lacks_a_part or not {"E", "eps"} <= set(result.coords):
        return None
    try:
        settings: dict[str, Any] = settings_of(result)
        arguments = goal.arguments(result)
    except InputError:
        return None
    E, steps = settings.pop("E"), result.variables.get("profile", xr.Variable("bin", [1.0]))
    settings |= {
        "steps": Whole(
            steps.set_dims({"sector": len(family.signs), **steps.sizes}), ["sector", "bin"]
        ),
        "edges": Whole(result.variables.get("profile_omega", xr.Variable("bin", [0.0])), ["bin"]),
        **(_phase_of(result) if is_complex else {}),
        **{f"argument {name}": x for name, x in arguments.items()},
    }
    g, misfit = (
        result.variables[x].set_dims({"part": 1} | dict(result[x].sizes)) for x in ("g", "misfit")
    )
    if PROFILE_ID in result and "profile" in result:
        replaced = abs(result.variables[PROFILE_ID] - _identify_profile(result)) > 1e-6
        replaced = replaced.any("part") if "part" in replaced.dims else replaced
        misfit = misfit + refused_where(replaced, _REPLACED)
    inputs = {
        "g": Whole(g, ["part", "t"]),
        "misfit": Whole(misfit, ["part"]),
        "E": Whole(E),
        "eps": Whole(result.variables["eps"].to_base_variable()),
    }
    selected = goal.parts == 2 and parts != PARTS.tolist()
    drawing = _Drawing(
        goal,
        tuple(map(PARTS.tolist().index, parts)) if selected else None,
        family,
        result["t"].values,
        is_complex,
        test_misfit=profile != "function",  # whose table is too coarse for that
        goal_was_given=goal_was_given,
    )
    # A complex density has one part of K, and two of H.
    output = Output({"part": 2 if is_complex else g.sizes["part"], DRAW: DRAWS})
    values = casewise(drawing, settings, inputs, {"values": output})["values"]
    values = values if "part" in result["syst"].dims else values.isel(part=0)
    values = values.set_dims((TERM, *values.dims))
    sizes = {dim: size for dim, size in values.sizes.items() if dim != DRAW}
    return Draws(values, unknown_of(result).set_dims(sizes))


def unknown_of(result: xr.Dataset) -> xr.Variable:
    """The source of the residuals, which is ρ - ρ₀: of this correlator, with this known part."""
    correlator = _correlator_id(result)
    if "known" not in result.coords:
        return correlator
    texts = result.variables["known"].to_base_variable()
    known = texts.copy(data=np.vectorize(number_for, [float])(texts.values))
    with_known = applied(lambda x, y: fingerprint(x, y), x=correlator, y=known)
    return with_known.where(texts != "", correlator)


def _phase_of(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Of a complex ρ: the real part's share of its variance, and its parts' correlation.

    If C has one phase at all t, so has ρ, and its parts are fully correlated. The more that phase
    varies, the less is known, and from `_FREE_PHASE` on they are independent.
    """
    held, dim = result.variables["correlator"], sample_dim(result)
    mean, noise = held.mean(dim, skipna=False), spread(xr.DataArray(held)).variable
    unit = abs(mean).max("part") + 1e-300
    power = ((mean / unit) ** 2).sum("part") + 1e-300
    cos, sin = ((mean / unit).isel(part=i) / power**0.5 for i in (0, 1))
    weight = power / (_FREE_PHASE**4 * power + ((noise / unit) ** 2).sum("part"))
    cos_2, sin_2 = (
        (weight * x).sum("t") / weight.sum("t") for x in (cos**2 - sin**2, 2 * cos * sin)
    )
    # The variance across the mean phase, over that along it.
    alignment = (cos_2**2 + sin_2**2) ** 0.5 + 1e-300
    across = ((1 - alignment) / 2 / _FREE_PHASE**2).clip(0, 1)
    covariance = (1 - across) * sin_2 / alignment
    return {
        "real_share": (cos**2).mean("t"),
        "correlation": covariance / (4 * across + covariance**2 + 1e-300) ** 0.5,
    }


@dataclass
class _Drawing:
    """δH = ∫dω (K - Σ g_t b_t) δρ at the points of one case, for each draw of δρ."""

    goal: Smearing | Weighting
    kept_parts: tuple[int, ...] | None  # of the kernel, if not all
    family: Family
    t: np.ndarray
    is_complex: bool
    test_misfit: bool
    goal_was_given: bool
    #: The last case's, since the next mostly has the same kernel and so shares the work on it.
    _last: tuple[dict[str, Any], Residuals] | None = None

    @one_blas_thread()
    def __call__(self, at: dict[str, Any], points: Arrays) -> Arrays:
        g = np.nan_to_num(points["g"]).swapaxes(0, 1)  # NaN where it is masked
        used, unit = Coefficients.of(g, self.t, at, self.family), at["unit"]
        basis = replace(used.basis, breaks=tuple(np.nan_to_num(at["edges"][1:]) * unit))
        residuals, steps = self._residuals(at), np.nan_to_num(at["steps"])
        E, eps = points["E"] * unit, points["eps"] * unit
        draws, misfit = residuals.draws(basis, steps, E, eps, used.g, 1 + self.is_complex)
        if self.test_misfit:
            draws[:, self._contradicting(misfit, points["misfit"].T, residuals.target.name)] = 0
        H = draws[0]
        if self.is_complex:
            H = _of_complex_density(draws, at["real_share"], at["correlation"])
        return {"values": H.swapaxes(0, 1)}

    def _residuals(self, at: dict[str, Any]) -> Residuals:
        arguments = {k.removeprefix("argument "): x for k, x in at.items() if "argument " in k}
        last = self._last
        if last is None or last[0] != arguments:
            target = self.goal.target(arguments)
            kept = target.only(self.kept_parts) if self.kept_parts else target
            self._last = last = arguments, Residuals(kept)
        return last[1]

    def _contradicting(self, drawn: np.ndarray, recorded: np.ndarray, name: str) -> np.ndarray:
        """The points whose draws do not give their misfit, and so are not theirs."""
        wrong = (drawn > _MISMATCH * recorded) | (recorded > _MISMATCH * drawn)
        if self.goal_was_given and (wrong & (recorded > 1e-9)).mean() > 0.1:
            raise InputError(
                f"Kernel {name!r} does not reproduce the recorded misfit. Pass the kernel that "
                "made this result as `kernel=`."
            )
        return wrong


def _of_complex_density(draws: np.ndarray, real_share: float, correlation: float) -> np.ndarray:
    """Re and Im of (r_re + i r_im)·(δρ_re + i δρ_im), from (component of ρ, part of K, ...)."""
    imaginary = correlation * draws[0] + np.sqrt(max(1 - correlation**2, 0)) * draws[1]
    by_part = np.sqrt(real_share) * draws[0] + 1j * np.sqrt(max(1 - real_share, 0)) * imaginary
    H = by_part[0] + 1j * by_part[1] if len(by_part) == 2 else by_part[0]
    return np.array([H.real, H.imag])
