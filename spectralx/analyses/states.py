"""`states` and `ground_state`: energies and weights, per sample."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.analyses.plateau import PLATEAU, one_state
from spectralx.correlators.energies import needs_real, real_valued
from spectralx.correlators.gate import Gate, slices_in_use
from spectralx.correlators.missing import in_any
from spectralx.correlators.model import is_exact
from spectralx.correlators.series import Admitted, Series
from spectralx.errors import InputError, warn
from spectralx.estimate import origin
from spectralx.estimate.shifts import in_quadrature
from spectralx.execution.blocks import execute
from spectralx.execution.job import Index, Region, Stage, Tasks
from spectralx.flags import Flag
from spectralx.interfaces.arguments import integer, require_free
from spectralx.interfaces.dimensions import spread
from spectralx.interfaces.units import energy_attrs, to_lattice
from spectralx.results.quantity import Quantity
from spectralx.results.record import Record
from spectralx.results.result import described
from spectralx.results.stored import shifts_of_states
from spectralx.results.variables import STAT_SAMPLES
from spectralx.solver.constant import with_quiet_constant
from spectralx.solver.covariance import Samples
from spectralx.solver.sampling import with_scatter_first
from spectralx.solver.states import averaging
from spectralx.solver.states.windows import Channels, NoState, oscillates, prepare

#: The columns of `averaging.State.table`.
_TABLE = tuple(
    f"fit_{x}" for x in ("share", "energy", "energy_error", "t_first", "t_last", "states")
)
_COUNTS = ("dof", "t_first", "t_last", "oscillating_states", "has_constant")
_COST = 4000  # of a fit, in points of `smear`
_DISTINCT = 3  # σ, by which two channels must differ in a state's relative weight


class Fitter(NamedTuple):
    """`fit` takes the channels that are fitted together to their variables and doubts."""

    fit: Callable[[list[Series], list[Admitted]], tuple[dict[str, Any], dict[Flag, Any]]]
    states: int
    extra_variables: dict[str, tuple[Hashable, ...]]
    constant: bool | str | None = None  # as it is recorded


def states(
    corr: xr.DataArray,
    n: int,
    t_range: Any = None,
    shared: Any = None,
    basis: str = "auto",
    chunks: Any = None,
    report: Callable[[str], Any] = warn,
    constant: bool | str = "auto",
) -> xr.Dataset:
    if constant not in (True, False, "auto"):
        raise InputError(f'`constant` must be True, False or "auto", not {constant!r}.')
    if integer("n", n, 1) > averaging.MOST_STATES:
        raise InputError(
            f"No correlator determines over {averaging.MOST_STATES} states. Lower `n`."
        )
    if basis not in ("auto", "exponential", "staggered"):
        raise InputError(
            f'States are sums of exponentials, so basis={basis!r} has none. Use "exponential", '
            '"staggered" or "auto".'
        )
    extra: dict[str, Any] = dict.fromkeys(("oscillating_states", "has_constant"), ())
    extra |= dict.fromkeys(_TABLE, ("state", "fit"))
    choice = None if constant == "auto" else bool(constant)
    fit = partial(_averaged, int(n), basis, choice)
    fitter = Fitter(fit, int(n), extra, "auto" if choice is None else choice or None)
    return _fitted(corr, t_range, shared, fitter, chunks, report)


def ground_state(
    corr: xr.DataArray,
    t_range: Any = None,
    basis: str = "auto",
    chunks: Any = None,
    constant: bool | str = "auto",
) -> xr.Dataset:
    searched = isinstance(t_range, str) and t_range == PLATEAU
    if t_range is None or basis not in ("auto", "exponential") or constant not in ("auto", False):
        if searched:
            raise InputError("A plateau is that of one plain state alone. Leave `t_range` out.")
        fit = states(corr, 1, t_range, None, basis, chunks, constant=constant)
    else:
        is_tested = searched and constant == "auto"
        fitter = Fitter(_tested_plateau if is_tested else partial(one_state, searched), 1, {})
        fit = _fitted(corr, None if searched else t_range, None, fitter, chunks, warn)
    return fit.isel(state=0, drop=True)


def _fitted(
    corr: xr.DataArray,
    t_range: Any,
    shared: Any,
    fitter: Fitter,
    chunks: Any,
    report: Callable[[str], Any],
) -> xr.Dataset:
    if is_exact(corr):
        raise InputError("A fit weighs the slices by their noise, and mpmath numbers have none.")
    require_free(corr, ["energy_error", "weight_error"])
    gate = Gate(real_valued(corr, needs_real("A fit of states")), partial(slices_in_use, t_range))
    together = _shared_dims(gate, shared, corr)
    order = [*(dim for dim in gate.cases if dim not in together), *together]
    axes = [order.index(dim) for dim in gate.cases]
    is_alone = len(gate.series) == math.prod(together.values())

    def tasks(outer: Index, _: Region) -> Tasks:
        positions = (outer + inner for inner in np.ndindex(*together.values()))
        series = [gate.series[tuple(position[axis] for axis in axes)] for position in positions]
        return Tasks(Stage(outer, partial(_fit_together, fitter, series, is_alone)), dict)

    variables: dict[str, tuple[Hashable, ...]] = {
        "energy": (gate.dim, "state"),
        "weight": (gate.dim, "state", *together),
        "flags": ("state",),
        **dict.fromkeys(("chi2", "dof", "t_first", "t_last"), ()),
        **fitter.extra_variables,
    }
    if "fit_share" in variables:  # an average over fits
        variables |= {stat: variables[name] for name, stat in STAT_SAMPLES.items()}
    job = gate.job(
        variables,
        tasks,
        grid={},
        sizes={"state": fitter.states, "fit": averaging.KEPT},
        together=list(together),
        dtypes=dict.fromkeys(_COUNTS, np.dtype(int)),
        cost=_COST,
    )
    result = _labelled(xr.Dataset(execute(job, chunks, report), gate.labels()), gate, together)
    recipe = gate.recipe | {"constant": fitter.constant}
    return described(result, Record.of_analysis(result, "states", Quantity("states"), **recipe))


def _shared_dims(gate: Gate, shared: Any, corr: xr.DataArray) -> dict[Hashable, int]:
    dims = [] if shared is None else [shared] if isinstance(shared, str) else list(shared)
    if unknown := [dim for dim in dims if dim not in gate.cases]:
        raise InputError(f"`shared` names {unknown[0]!r}. It may name any of {list(gate.cases)}.")
    for name in ("a", "period"):
        if origin.differs_along(corr, name, dims):
            raise InputError(f"Channels with different `{name}` cannot share their energies.")
    origin.require_one_origin(corr, dims)
    return {dim: gate.cases[dim] for dim in dims}


def _fit_together(
    fitter: Fitter, series: list[Series], is_alone: bool, values: np.ndarray
) -> dict[str, Any]:
    """Fit the channels that share their energies. Only a lone fit is refused for no signal."""
    by_channel = values.reshape(len(series), *values.shape[-2:])
    admitted = [channel.admit(x) for channel, x in zip(series, by_channel, strict=True)]
    presence = in_any([x.presence for x in admitted])
    with series[0].explaining(admitted[0]):
        admitted = [replace(x, samples=x.among(presence)) for x in admitted]
        try:
            variables, of_fit = fitter.fit(series, admitted)
        except NoState as error:
            if is_alone:
                raise
            variables = _without_states(fitter, len(admitted[0].samples.deviations), len(series))
            of_fit = {Flag.UNRESOLVED: f"{error} Its states are NaN."}
    sampled = variables.keys() & {*STAT_SAMPLES, *STAT_SAMPLES.values()}
    variables |= {name: presence.spread_over_all(variables[name]) for name in sampled}
    for misfit in of_fit.keys() & {Flag.ANSATZ_MISMATCH, Flag.POOR_FIT}:
        of_fit[misfit] = with_scatter_first(of_fit[misfit], admitted[0].samples, series[0].t)
    of_gate = {flag: _for_states(text) for x in admitted for flag, text in x.doubts.items()}
    doubts = series[0].located(of_fit) | of_gate
    flags = variables["flags"] | sum(doubts.keys() - {Flag.UNRESOLVED})
    return variables | {"flags": flags, "doubts": doubts}


def _without_states(fitter: Fitter, samples: int, channels: int) -> dict[str, Any]:
    variables: dict[str, Any] = {
        "energy": np.full((samples, fitter.states), np.nan),
        "weight": np.full((samples, fitter.states, channels), np.nan),
        "flags": np.full(fitter.states, Flag.UNRESOLVED.value),
        "chi2": np.nan,
    }
    variables |= dict.fromkeys(_TABLE, np.full((fitter.states, averaging.KEPT), np.nan))
    variables |= {stat: variables[name] for name, stat in STAT_SAMPLES.items()}
    return variables | dict.fromkeys(_COUNTS, 0)


def _for_states(remedy: str) -> str:
    """Add to a remedy that its `t_range` is for `states`, and no window of a single state."""
    return remedy + " Give that range to states(1, t_range=...)." * ("t_range=" in remedy)


def _averaged(
    n: int, basis: str, constant: bool | None, series: list[Series], admitted: list[Admitted]
) -> tuple[dict[str, Any], dict[Flag, Any]]:
    size = min(channel.t.size for channel in series)  # an odd correlator lacks period/2
    period, parity = np.array([(channel.period or 0, channel.parity) for channel in series]).T
    t = series[0].t[:size]
    given = [x.samples.only(slice(size)) for x in admitted]
    quiet = list(map(with_quiet_constant, given))

    def averaged(each: list[Samples], constant: bool | None) -> tuple[Channels, averaging.Average]:
        channels = prepare(each, t, period, parity)
        staggered = basis == "staggered" or (basis == "auto" and oscillates(channels))
        return channels, averaging.average(channels, n, staggered, constant)

    channels, average = averaged(quiet if constant else given, constant)
    if constant is None and average.constant and not all(map(is_, given, quiet)):
        channels, again = averaged(quiet, True)
        average = replace(again, rival_energy=average.rival_energy)
    samples, statistical = np.full((2, len(channels.deviations), n, 1 + len(series)), np.nan)
    tables = np.full((n, averaging.KEPT, len(_TABLE)), np.nan)
    flags = np.full(n, Flag.UNRESOLVED.value)
    for i, state in enumerate(average.states):
        samples[:, i], tables[i, : len(state.table)] = state.mean + state.deviations, state.table
        statistical[:, i] = state.mean + state.statistical
        # One correlator cannot tell an excited state from the weighted mean of a continuum.
        relative_weights = samples[:, i, 1:] / samples[:, 0, 1:]
        tested = i == 0 or _channels_differ(relative_weights, channels.variance_factor)
        flags[i] = 0 if tested else Flag.MODEL_DEPENDENT
    best, determined = average.best, len(average.states)
    variables = {
        "energy": samples[..., 0],
        "weight": samples[..., 1:],
        STAT_SAMPLES["energy"]: statistical[..., 0],
        STAT_SAMPLES["weight"]: statistical[..., 1:],
        "flags": flags,
        "chi2": best.fits.chi2[best.at],
        "oscillating_states": best.fits.towers.oscillating,
        "has_constant": int(average.constant),
        "dof": round(best.dof),
        "t_first": best.t[0],
        "t_last": best.t[1],
    }
    last = average.bad_tail_after
    doubts = {
        Flag.ANSATZ_MISMATCH: last
        and "The last slices do not follow the states before them, as at a boundary or under a "
        "backward state. Look at the effective mass, and end earlier, "
        f"with states({n}, t_range=({t[0]}, {last})). If they show a true, lighter state, give "
        "`states` those slices alone."
        + " If C has a constant term, leave `constant` out." * (constant is False),
        Flag.MODEL_DEPENDENT: average.rival_energy
        and f"A constant term was fitted, but a state with aE = {average.rival_energy:.2g} "
        "fits as well, and would be the ground state. Say which the channel has, with "
        "constant=True or constant=False.",
        Flag.POOR_FIT: average.poor
        and not last
        and f"No sum of states describes the data: χ²/dof = {variables['chi2']:.1f}/"
        f"{variables['dof']} at best. Look at the effective mass.",
        Flag.UNRESOLVED: determined < n
        and f"The data determine {determined} of the {n} states; the others are NaN. Ask for "
        'fewer, or fit several channels with shared="channel".',
    }
    return variables | dict(zip(_TABLE, np.moveaxis(tables, -1, 0), strict=True)), doubts


def _tested_plateau(
    series: list[Series], admitted: list[Admitted]
) -> tuple[dict[str, Any], dict[Flag, Any]]:
    """Fit a plateau, and test for a constant, which a late window takes for a state."""
    variables, doubts = one_state(True, series, admitted)
    with suppress(NoState):
        averaged, _ = _averaged(1, "exponential", None, series, admitted)
        doubts[Flag.ANSATZ_MISMATCH] = averaged["has_constant"] and (
            "C has a constant term, which a plateau takes for a state. Leave `t_range` out."
        )
    return variables, doubts


def _channels_differ(samples: np.ndarray, variance_factor: float) -> bool:
    """Return whether the columns of (sample, channel) clearly differ."""
    largest = np.argmax(np.abs(samples.mean(axis=0)))
    ratios = samples / samples[:, [largest]]  # in which the state's own large error cancels
    mean = ratios.mean(axis=0)
    error = np.sqrt(variance_factor * np.square(ratios - mean).sum(axis=0))
    return bool((np.abs(mean - 1) > _DISTINCT * error + 1e-6).any())


def _labelled(result: xr.Dataset, gate: Gate, together: dict[Hashable, int]) -> xr.Dataset:
    for name in {"weight", STAT_SAMPLES["weight"]} & {*result}:
        result[name] = result[name].transpose(gate.dim, "state", *gate.cases)
    unit = to_lattice(gate.samples).isel(dict.fromkeys(together, 0), missing_dims="ignore")
    for name in [str(x) for x in result.data_vars if "energy" in str(x)]:
        result[name] = result[name].variable / unit
        result[name].attrs = energy_attrs(result, name.replace("_", " "))
    size = abs(result["weight"]).max(gate.dim, skipna=False)  # so that no square underflows
    result["energy_error"] = spread(result["energy"]).assign_attrs(energy_attrs(result, "error"))
    result["weight_error"] = spread(result["weight"] / size) * size
    for name in ("energy", "weight"):
        means = {
            x: result.variables[name].mean(gate.dim, skipna=False) * (x == name)
            for x in ("energy", "weight")
        }
        if shifts := shifts_of_states(result[name], **means):
            error = result[f"{name}_error"]
            total = in_quadrature([error.variable, *shifts.lines.values()])
            result[f"{name}_error"] = error.copy(data=total.transpose(*error.dims).data)
    return result.assign_coords(state=np.arange(result.sizes["state"]))
