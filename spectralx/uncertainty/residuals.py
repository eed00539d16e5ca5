"""Where a result's draws of `syst` come from.

One that was made from others, or with a kernel that has no name, stores them. For the rest they
are computed when they are needed, so that `smear` costs no more time or space for them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import sample_dim
from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.labelled import Arrays, Output, Whole, applied, casewise, refused_where
from spectralx.execution.memory import require_memory
from spectralx.kernels.target import KernelLike, Smearing
from spectralx.kernels.weights import Weighting
from spectralx.results.dataset import PARTS, as_complex, correlator_of, in_parts
from spectralx.results.ledger import Ledger, record_of, with_dropped_grid
from spectralx.results.pieces import by_piece
from spectralx.results.points import Coefficients, family_of, kernel_of, settings_of
from spectralx.solver.basis import Family
from spectralx.solver.ridge.residuals import Residuals
from spectralx.uncertainty import format_2
from spectralx.uncertainty.draws import DRAW, DRAWS, SOURCE, TERM, VALUES, Cause, Draws, fingerprint

CORRELATOR_ID, PROFILE_ID = "correlator_id", "profile_id"
_REPLACED = (
    "These results were joined along E, eps or part in a way that kept only the first one's "
    'correlator and profile. Join them with xr.concat(..., data_vars="all").'
)
_IDENTIFYING_SLICES, _IDENTIFYING_DIGITS = 4, 6
# The draws give A[g] to 15% or better. If they miss by this factor, they are of another kernel, or
# of a g so large that float64 cannot sum it.
_MISMATCH = 2.0


def draws_of(result: xr.Dataset, kernel: KernelLike | None = None) -> Draws:
    """`kernel` is the one that made the result, if the user has given it."""
    syst = result.variables["syst"]
    if not syst.chunks:
        needed = 4 * 8.0 * DRAWS * syst.size
        require_memory(needed, "The draws of `syst`", "Select fewer points, or use chunks=.")
    guessed = []

    def of_piece(piece: xr.Dataset) -> xr.Dataset:
        draws = _up_to_a_factor(piece, kernel)
        guessed.append(draws is None)
        draws = draws.scaled_to(piece) if draws else Draws.unknown(piece)
        return xr.Dataset({VALUES: draws.values, SOURCE: draws.source}, {TERM: range(draws.terms)})

    joined = by_piece(of_piece, result)
    joined = joined.fillna(0) if len(guessed) > 1 else joined  # the terms that a piece lacks
    return Draws(joined.variables[VALUES], joined.variables[SOURCE], any(guessed))


def _up_to_a_factor(result: xr.Dataset, kernel: KernelLike | None) -> Draws | None:
    record = record_of(result)
    if VALUES in result and SOURCE in result:
        return Draws(result.variables[VALUES], result.variables[SOURCE])
    if format_2.COVARIANCE in result:
        return format_2.draws_from_covariance(result)
    if record.kind == "standard" and "correlator" in result:
        return _of_the_tail(result, record.quantity.ordering == "first")
    smearing, family = kernel_of(result, kernel), family_of(result)
    if not (smearing and family and {"g", "misfit", "correlator"} <= set(result.data_vars)):
        return None
    goal, profile = Smearing(smearing, record.quantity.is_density), record.recipe.get("profile")
    result = with_dropped_grid(result)
    return from_residuals(result, goal, family, record.quantity.is_complex, profile, bool(kernel))


def with_draws(result: xr.Dataset, draws: Draws) -> xr.Dataset:
    result = result.drop_vars([VALUES, SOURCE, TERM], errors="ignore")
    return result.assign(draws.variables(result["value"].dims))


def with_ids(result: xr.Dataset) -> xr.Dataset:
    """Of the correlator and the profile, at each point. A join along E may replace both."""
    ids = {CORRELATOR_ID: identify(result)}
    if "profile" in result:
        ids[PROFILE_ID] = _identify_profile(result)
    return result.assign({name: x.set_dims(result["flags"].sizes) for name, x in ids.items()})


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
            replaced = replaced | (abs(applied_to_mean(result) - value) > error + 1e-6 * abs(value))
        refused_where(replaced, _REPLACED).load()
    return corr


def applied_to_mean(result: xr.Dataset) -> xr.Variable:
    """g·C̄, which is `value` unless a known part has been set aside."""
    mean = result["correlator"].mean(sample_dim(result), skipna=False).reset_coords(drop=True)
    g = result["g"].reset_coords(drop=True)
    if "part" not in mean.dims:
        return (g * mean).sum("t", skipna=False).variable
    g = g if record_of(result).quantity.is_density else as_complex(g, False)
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
        "real_share": _real_share(result) if is_complex else xr.Variable((), 1.0),
        **{f"argument {name}": x for name, x in arguments.items()},
    }
    g, misfit = (
        result.variables[x].set_dims({"part": 1} | dict(result[x].sizes)) for x in ("g", "misfit")
    )
    if PROFILE_ID in result and "profile" in result:
        replaced = abs(result.variables[PROFILE_ID] - _identify_profile(result)) > 1e-6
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
    return Draws(values, _correlator_id(result).set_dims(sizes))


def _real_share(result: xr.Dataset) -> xr.Variable:
    """Of a complex ρ's variance, from the phase of the correlator."""
    mean = result.variables["correlator"].mean(sample_dim(result), skipna=False)
    power = (mean / (abs(mean).max("part") + 1e-300)) ** 2
    return (power.isel(part=0) / (power.sum("part") + 1e-300)).mean("t")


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
        H = _of_complex_density(draws, at["real_share"]) if self.is_complex else draws[0]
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


def _of_complex_density(draws: np.ndarray, real_share: Any) -> np.ndarray:
    """Re and Im of (r_re + i r_im)·(δρ_re + i δρ_im), from (component of ρ, part of K, ...)."""
    by_part = np.sqrt(real_share) * draws[0] + 1j * np.sqrt(1 - real_share) * draws[1]
    H = by_part[0] + 1j * by_part[1] if len(by_part) == 2 else by_part[0]
    return np.array([H.real, H.imag])
