"""The reasons to doubt a limit a → 0. Each gives the flags of its points, and warns of any."""

from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import warn
from spectralx.estimate.estimate import Estimate
from spectralx.execution.labelled import Whole, applied, warned_where
from spectralx.flags import Flag
from spectralx.interfaces.dimensions import label_of, sample_dim
from spectralx.results.held import family_of
from spectralx.results.result import Result
from spectralx.solver.divergence import NEVER, NO_LIMIT, diverges, power_of_C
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
_KNOWN_PARTS_DIFFER = (
    "The ensembles' `known` parts differ where these widths do not resolve them, as a peak does at "
    "another E or mass. The smeared limit holds, but its limit ε → 0 would be wrong at the flagged "
    "points. For that, extrapolate each ensemble first."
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


def of_known_parts(
    limit: Estimate, data: SpacingData, weights: xr.Variable, dimension: float
) -> Any:
    """Flag the points at which the finest ensemble's known part cannot stand for the limit's.

    Their difference is left to the later fit in ε, which takes it for smooth above threshold. A
    parabola shows how much that would miss.
    """
    known_parts = [x.content.terms.known for x in data.used]
    if limit.value.sizes.get("eps", 1) < 2 or not all(known_parts):
        return 0
    eps = label_of(data.used[0].points, "eps").values
    narrow = {"eps": np.argsort(eps)[:3]}
    to_zero = xr.Variable("eps", np.linalg.pinv(np.vander(eps[narrow["eps"]]))[-1])
    missed = [
        (to_zero * (known.at_zero - known.at_eps)[narrow]).sum("eps") * x.to_physical(dimension)
        for x, known in zip(data.used, filter(None, known_parts), strict=True)
    ]
    narrowest = {"eps": narrow["eps"][0]}
    difference: Any = sum(
        data.of_ensemble(i, weights)[narrowest] * (x - missed[0]) for i, x in enumerate(missed)
    )
    difference = difference.sum({data.shared} & {*difference.dims})
    terms = data.used[0].content.terms
    is_above = terms.thresholds.of_smeared_terms.exceeded_by(terms.energies[0][1])
    differs = is_above & (abs(difference) > limit.error[narrowest])
    differs = differs.any({*differs.dims} - {*limit.value.dims})  # thresholds along `shared`
    return warned_where(differs, _KNOWN_PARTS_DIFFER) * Flag.POOR_FIT.value


def of_divergence(finest: Result, dimension: float, shared: str | None) -> Any:
    """Flag the points whose integral diverges, if they stem from one analysis."""
    quantity = finest.quantity
    if "correlator" not in finest.dataset or finest.has_lost_slices or not quantity.falls_as:
        return 0
    fall: Any = min(quantity.falls_as)
    if len(quantity.falls_as) == 2 and not quantity.is_complex:
        real, imaginary = quantity.falls_as
        imaginary = xr.where(finest.label("eps", 0) > 0, imaginary, NEVER)
        fall = xr.where(finest.label("part", "real") == "imag", imaginary, real)
    divergent = diverges(fall, _power_of_rho(finest, dimension))
    divergent = divergent & np.isinf(finest.label("E_max", np.inf))
    divergent = divergent.any({shared} & {*divergent.dims})
    return warned_where(divergent, NO_LIMIT) * (Flag.UNRESOLVED | Flag.DIVERGENT).value


def _power_of_rho(result: Result, dimension: float) -> xr.Variable:
    """Return the p in ρ ∝ ω^(p - 1) of each case, for a result of this mass dimension."""
    quantity, corr = result.quantity, result.dataset["correlator"].sel(t=slice(1, None))
    has_constant = bool(result.recipe.get("constant"))
    t = corr["t"].values
    used = np.flatnonzero(t % 2 == 0 if quantity.basis == "staggered" else t)[:4]
    of_basis = family.dimension if (family := family_of(quantity)) else 0
    # Kernels go as 1/ω. A weight has no units, unless it has taken all of them away.
    of_rho = (dimension or np.nan) if quantity.integrand else dimension + 1

    def of_case(samples: np.ndarray) -> float:
        C = np.ma.masked_invalid(samples).mean(axis=0).filled(np.nan)
        C = C - C[:, -1:] if has_constant else C
        return power_of_C(t[used], C[:, used], of_rho + of_basis) - of_basis

    each_case = np.vectorize(of_case, [float], signature="(s,c,t)->()")
    with_parts = corr.variable.set_dims({"part": 1, **corr.sizes})
    samples = Whole(with_parts, [sample_dim(corr), "part", "t"])
    return applied(lambda samples: each_case(samples), samples=samples)
