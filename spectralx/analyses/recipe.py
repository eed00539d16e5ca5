"""How a result was computed, so that it can be computed again: as it was, or with changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.analyses.bounds import bounds
from spectralx.analyses.integral import Tabulated, integral, integral_bounds, weight_of
from spectralx.analyses.known import held_by
from spectralx.analyses.options import Options
from spectralx.analyses.smear import scan, smear
from spectralx.analyses.standard import standard
from spectralx.correlators.lattice_errors import OF_THE_SCALE
from spectralx.correlators.model import LATTICE_ERRORS
from spectralx.errors import InputError
from spectralx.execution.labelled import refused_where
from spectralx.interfaces.kernels.target import KernelLike, Smearing, as_kernel
from spectralx.interfaces.kernels.weights import Weighting
from spectralx.interfaces.options import OPTIONS
from spectralx.interfaces.units import to_lattice
from spectralx.results.dataset import SETTINGS, by_case, correlator_of
from spectralx.results.ledger import patchwork_of
from spectralx.results.points import required_kernel
from spectralx.results.record import Record
from spectralx.results.residuals import CORRELATOR_ID
from spectralx.solver.positivity.region import Level
from spectralx.solver.ridge.profile import interpolated

# In the result's errors. A profile that was a function is held only as a coarse table.
_REPRODUCED, _REPRODUCED_FROM_TABLE = 0.02, 1.0
_NOT_REPRODUCED = (
    "Computed again from what it holds, this result comes out otherwise. If its kernel, weight or "
    "basis is your own, pass that kernel as `kernel=`, or register it under a name of its own. If "
    "results were joined or relabelled, use them as they were before."
)


class NotRepeatable(InputError):
    """The result does not hold all that made it."""


@dataclass(frozen=True)
class Recipe:
    """One call of an analysis, and the points of its result that are wanted."""

    analysis: str  # "smear", "density", "integral" or "standard"
    corr: xr.DataArray  # without the errors of its scale and normalisation, which no option changes
    options: Options
    points: xr.Coordinates  # E, eps and part, with whatever has been selected from them
    weight: Weighting | None = None

    @classmethod
    def of(
        cls, result: xr.Dataset, kernel: KernelLike | None = None
    ) -> tuple["Recipe", xr.Dataset]:
        """And the result as it comes out again. That of a limit ε → 0 is the smeared one.

        It refuses unless that is what is stored. A lazy result does so once it is computed.
        """
        record, *others = patchwork_of(result).records
        analysis = record.history[0].name
        repeatable = analysis in ("smear", "density", "integral", "standard")
        if others or not (repeatable and record.recipe and "correlator" in result):
            raise NotRepeatable("Only smear, density, integral and standard can be computed again.")
        points = dict(points_of(result).variables)
        if limit := record.last("extrapolation"):
            points["eps"] = xr.Variable("eps", np.asarray(record.recipe["eps"]))
        if analysis != "integral" and not {"E", "eps" if record.quantity.kernel else "E"} <= {
            *points
        }:
            raise NotRepeatable("This result has lost its E or eps. Select without drop=True.")
        options = Options() if analysis == "standard" else _options(result, record, kernel)
        recipe = cls(
            analysis,
            correlator_of(result).drop_vars(LATTICE_ERRORS, errors="ignore"),
            replace(options, ordering=record.quantity.ordering or "second"),
            xr.Coordinates(points),
            weight_of(result) if analysis == "integral" else None,
        )
        again = recipe.run()
        if limit:  # its values are no smeared ones, so its correlator must vouch for it
            wrong = (
                result.variables.get(CORRELATOR_ID, again.variables[CORRELATOR_ID])
                != again.variables[CORRELATOR_ID]
            )
            wrong = wrong & result.variables["value"].notnull()
        else:
            tolerance = _REPRODUCED_FROM_TABLE if callable(recipe.options.profile) else _REPRODUCED
            wrong = _differs(result, again, tolerance)
        zero = refused_where(wrong, _NOT_REPRODUCED).sum()
        return recipe, again.assign(
            value=again["value"].copy(data=(again.variables["value"] + zero).data)
        )

    def run(self, **changes: Any) -> xr.Dataset:
        """With these other options. It gives no warning, since the first run has."""
        options = replace(self.options, **changes)
        if self.weight:
            return self._selected(integral(self.corr, self.weight, options, None))
        if self.analysis == "standard":
            return self._selected(standard(self.corr, self._E, None, options.ordering, None, None))
        return self._selected(
            smear(self.corr, self._E, self._eps, options, density=self._density, report=None)
        )

    def bounds(self, level: Level) -> xr.Dataset:
        """What positivity allows for the same quantity, without a first ordering's C(0)."""
        options = replace(self.options, known=None, constraint=None)
        if self.weight:
            return integral_bounds(self.corr, self.weight, options, level, None)
        goal = Smearing(as_kernel(options.kernel), self._density)
        return self._selected(bounds(self.corr, goal, self._E, self._eps, options, level, None))

    def scan(self) -> xr.Dataset:
        if self.weight:
            raise InputError("An integral has no scan. Compute it with several values of `lam`.")
        return self._selected(
            scan(self.corr, self._E, self._eps, None, self.options, self._density)
        )

    def at(self, **points: xr.Variable) -> "Recipe":
        return replace(self, points=xr.Coordinates({**self.points.variables, **points}))

    def with_scale_error(self, a_error: float) -> "Recipe":
        # A table holds a weight for the old values of the coordinates that it names.
        if isinstance(self.weight, Tabulated) and OF_THE_SCALE.keys() & self.weight.named:
            raise NotRepeatable("An archive holds no code for this weight.")
        return replace(self, corr=self.corr.assign_coords(a_error=a_error))

    @property
    def _E(self) -> np.ndarray:
        return self.points["E"].values

    @property
    def _eps(self) -> np.ndarray:
        return self.points["eps"].values

    @property
    def _density(self) -> bool:
        return self.analysis == "density"

    def _selected(self, result: xr.Dataset) -> xr.Dataset:
        return selected(result, self.points)


def points_of(result: xr.Dataset) -> xr.Coordinates:
    return xr.Coordinates(
        {x: result.variables[x] for x in ("E", "eps", "part") if x in result.coords}
    )


def selected(result: xr.Dataset, points: xr.Coordinates) -> xr.Dataset:
    single = [dim for dim in ("E", "eps") if dim in result.dims and dim not in points.dims]
    result = result.isel(dict.fromkeys(single, 0))
    return result.sel(part=points["part"].values) if "part" in points else result


def _differs(result: xr.Dataset, again: xr.Dataset, tolerance: float) -> xr.Variable:
    value, error = result.variables["value"], result.variables["error"]
    return abs(again.variables["value"] - value) > tolerance * error + 1e-12 * abs(value)


def require_reproduced(result: xr.Dataset, again: xr.Dataset) -> None:
    refused_where(_differs(result, again, _REPRODUCED), _NOT_REPRODUCED).load()


def _options(result: xr.Dataset, record: Record, kernel: KernelLike | None) -> Options:
    """The record has the words among them, and the result has the arrays."""
    quantity, t = record.quantity, result["t"].values
    words = {name: record.recipe[name] for name in OPTIONS if name in record.recipe}
    needed = {"lam": "fixed", "covariance": "matrix", "profile": "function"}
    arrays = [name for name, word in needed.items() if words.get(name) == word]
    if lost := [name for name in (*arrays, *SETTINGS) if name not in result.variables]:
        raise NotRepeatable(
            f"This result does not hold its `{lost[0]}`. Use what it was made from."
        )
    given: dict[str, Any] = (
        {"profile": "flat"}
        | words
        | {x: result[x].reset_coords(drop=True) for x in arrays}
        | {x: by_case(result, x) for x in SETTINGS}
    )
    if "profile" in arrays:
        table = result.isel({dim: 0 for dim in result["profile"].dims if dim != "bin"})
        omega = table["profile_omega"] * to_lattice(table)
        given["profile"] = interpolated(omega.values, table["profile"].values)
    given |= {
        "kernel": Options.kernel if quantity.integrand else required_kernel(result, kernel),
        "known": held_by(result),
        "basis": quantity.basis or Options.basis,
        "oscillating": bool(quantity.oscillating),
        "t_range": None if t[0] else (0, int(t[-1])),
        "precision": "auto",
    }
    return Options(**given)
