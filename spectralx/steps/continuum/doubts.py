"""The reasons to doubt a limit a → 0. Each gives the flags of its points, and warns of any."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.weight_tables import weight_of
from spectralx.errors import InputError, warn
from spectralx.estimate.estimate import Estimate
from spectralx.execution.labelled import Arrays, Output, Whole, applied, casewise, warned_where
from spectralx.flags import Flag
from spectralx.interfaces.dimensions import label_of, sample_dim
from spectralx.interfaces.kernels.builtin import Cauchy, LatticeCauchy
from spectralx.interfaces.kernels.goals import Smearing, Weighting
from spectralx.results.held import family_of, reconstructed_slices
from spectralx.results.result import Result
from spectralx.solver.divergence import NO_LIMIT, diverges, power_of_C
from spectralx.steps.continuum.ansatz import DEFAULT_POWERS, Ansatz
from spectralx.steps.continuum.data import SpacingData
from spectralx.steps.continuum.fits import is_poor

# In fm. On three spacings up to a, the term that no fit sees was about (a/this)² times the way from
# the finest to the limit, for the windows of benchmarks/ensembles_study.py.
_SCALE_OF_ARTEFACTS = 0.2
_TYPICAL_SLOPE = 2  # d log H/d log E, between a far threshold's and a near one's
_MISTUNED = (
    "The ensembles' E at the same labels do not follow the ansatz, so the limit does not belong to "
    "its own label E, by more than its error. Name the mistuned mass in `terms`, as in "
    "lambda a, M: [a**2, M - M_physical]."
)


def of_poor_fits(chi2: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Flag the points whose χ² is too large."""
    if (poor := is_poor(chi2, dof)).any():
        worst = np.argmax(np.where(poor, chi2, 0))
        warn(
            f"The ensembles do not follow the ansatz at {poor.sum()} of {poor.size} points: χ²/dof "
            f"reaches {chi2.flat[worst]:.1f}/{dof.flat[worst]:.0f}. The errors there are widened "
            "to their scatter. Look at plot_continuum. Give the correlators their `a_error` and "
            "`norm_error`, or name what is mistuned in `terms`."
        )
    return poor * Flag.POOR_FIT.value


def of_few_spacings(limit: Estimate, data: SpacingData, ansatz: Ansatz) -> Any:
    """Flag the points whose error is small only because few spacings hide a higher term."""
    spacings = len({x.a for x in data.used})
    if ansatz.function or ansatz.powers != DEFAULT_POWERS or spacings != 3:
        return 0
    way = abs(data.column(lambda x: x.value)[{"datum": 0}] - limit.value)
    hidden = way * (max(x.a for x in data.used) / _SCALE_OF_ARTEFACTS) ** 2
    message = (
        "The limit lies many of its errors from the finest of three spacings. So few cannot "
        "show the next power of a, and the error is likely too small. Add a spacing, or use "
        "sx.ensembles, which allows for that power."
    )
    return warned_where(hidden > limit.error, message) * Flag.MODEL_DEPENDENT.value


def of_mistuned_energies(limit: Estimate, data: SpacingData, weights: xr.Variable) -> Any:
    """Flag the points whose fits, applied to the ensembles' E, do not give the limit's E."""
    label = label_of(limit.labels, "E")
    offsets = data.column(lambda x: label_of(x.labels, "E") - label)
    shift = _TYPICAL_SLOPE * (weights * offsets).sum("datum") / abs(label).max() * limit.value
    return warned_where(abs(shift) > limit.error, _MISTUNED) * Flag.POOR_FIT.value


def of_divergence(finest: Result, dimension: float, shared: str | None) -> Any:
    """Flag the points whose integral diverges, if the result holds its kernel and correlator."""
    dataset, quantity = finest.dataset, finest.quantity
    if "correlator" not in dataset or finest.records.records[1:] or not (goal := _goal(finest)):
        return 0
    corr = reconstructed_slices(dataset["correlator"], quantity.ordering)
    corr = corr.isel(t=slice(1, 9, 2) if quantity.basis == "staggered" else slice(4))
    mean = corr.variable.mean(sample_dim(corr))
    mean = mean.set_dims({"part": 1, **mean.sizes})
    family, t = family_of(quantity), corr["t"].values
    of_basis = family.dimension if family else 0
    of_C = np.nan if quantity.integrand else dimension + 1 + of_basis  # kernels go as 1/ω

    def power_of_rho(C: np.ndarray) -> np.ndarray:
        of_case = np.vectorize(lambda x: power_of_C(t, x, of_C), [float], signature="(c,t)->()")
        return of_case(C) - of_basis

    def at_points(arguments: dict[str, Any], points: Arrays) -> Arrays:
        return {"diverges": diverges(goal.target(arguments), **points).T}

    grid = {name: finest.label(name).fillna(0) for name in ("E", "eps")}
    inputs = grid | {"power": applied(power_of_rho, C=Whole(mean, ["part", "t"]))}
    outputs = {"diverges": Output({"part": goal.parts}, bool)}
    by_part = casewise(at_points, goal.arguments(dataset), inputs, outputs)["diverges"]
    if goal.parts == 2 and not quantity.is_complex:
        is_imaginary = finest.label("part", "real") == "imag"
        divergent = xr.where(is_imaginary, by_part[{"part": 1}], by_part[{"part": 0}])
    else:
        divergent = by_part.any("part")
    divergent = divergent & np.isinf(finest.label("E_max", np.inf))
    divergent = divergent.any({shared} & {*divergent.dims})
    return warned_where(divergent, NO_LIMIT) * Flag.UNRESOLVED.value


def _goal(result: Result) -> Smearing | Weighting | None:
    """Return the weight or the kernel that a result has at a = 0, if that is known."""
    if result.quantity.integrand:
        with suppress(InputError):
            return weight_of(result)
    if not (kernel := result.quantity.kernel and result.kernel):
        return None
    return Smearing(
        Cauchy() if type(kernel) is LatticeCauchy else kernel, result.quantity.is_density
    )
