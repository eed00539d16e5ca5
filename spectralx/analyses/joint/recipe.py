"""How a joint result was computed, so that it can be computed again: as it was, or with changes."""

from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from spectralx.analyses.integral import weight_of
from spectralx.analyses.joint import held
from spectralx.analyses.joint.analysis import analysed, each_alone
from spectralx.analyses.joint.given import Given, Member
from spectralx.analyses.known import held_by
from spectralx.analyses.options import Options
from spectralx.analyses.plan import Goal
from spectralx.analyses.recipe import NotRepeatable, points_of, require_reproduced, selected
from spectralx.correlators.model import checked
from spectralx.interfaces.kernels.target import KernelLike, Smearing
from spectralx.results.dataset import by_case
from spectralx.results.ledger import record_of
from spectralx.results.points import required_kernel


@dataclass(frozen=True)
class JointRecipe:
    given: Given
    goal: Goal
    options: Options
    points: xr.Coordinates

    @classmethod
    def of(cls, result: xr.Dataset, kernel: KernelLike | None = None) -> "JointRecipe":
        """It refuses unless the stored value comes out again."""
        record, correlators = record_of(result), held.correlators_in(result)
        quantity, shared = record.quantity, record.recipe.get("shared")
        needed = {"threshold", "E_th", "E_max", *(() if quantity.integrand else ("E", "eps"))}
        if lost := needed - set(result.coords):
            raise NotRepeatable(f"This result has lost its {min(lost)}. Select without drop=True.")
        if shared and shared not in result.dims:
            raise NotRepeatable(f"This result has lost a regularisation. Do not select {shared!r}.")
        dims = [
            *(x for x in result["value"].dims if x not in ("part", "E", "eps")),
            *filter(None, [shared]),
        ]
        lattices = zip(result["ensemble_a"].values, result["ensemble_L"].values, strict=True)
        members = [
            Member(
                name, checked(corr).transpose(*dims, ..., missing_dims="ignore"), float(a), float(L)
            )
            for (name, corr), (a, L) in zip(correlators.items(), lattices, strict=True)
        ]
        options = Options.of(
            **{name: by_case(result, name) for name in ("threshold", "E_th", "E_max")},
            known=held_by(result),
            profile=record.recipe["profile"],
            covariance=record.recipe["covariance"],
            constant=bool(record.recipe.get("constant")),
            t_range={name: x["t"].values[[0, -1]] for name, x in correlators.items()},
        )
        goal: Goal = (
            weight_of(result)
            if quantity.integrand
            else Smearing(required_kernel(result, kernel), quantity.is_density)
        )
        recipe = cls(
            Given(members, record.recipe["dimension_of_C"], shared),
            goal,
            options,
            points_of(result),
        )
        require_reproduced(result, recipe.run())
        return recipe

    def run(self, **changes: Any) -> xr.Dataset:
        """With these other options. It gives no warning, since the first run has."""
        options = replace(self.options, **changes)
        return selected(analysed(self.given, self.goal, *self.grid, options, None), self.points)

    def each_alone(self) -> dict[str, xr.Dataset]:
        alone = each_alone(self.given, self.goal, *self.grid, self.options)
        return {name: selected(x, self.points) for name, x in alone.items()}

    @property
    def grid(self) -> tuple[Any, Any]:
        return tuple(self.points[x].values if x in self.points else 0 for x in ("E", "eps"))  # type: ignore[return-value]
