"""The ansatz of a continuum limit: powers of a, or the user's own terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectralx.analyses.lattices import Ensemble
from spectralx.correlators.lattice_errors import powers_of_spacing
from spectralx.errors import InputError, warn
from spectralx.interfaces.arguments import reals
from spectralx.interfaces.kernels.parameters import named_by
from spectralx.steps.continuum.fits import Model, polynomials

DEFAULT_POWERS = (2,)
_SAME_MASS = 0.02  # by which the measured masses of two volumes may differ
_STEP = 1e-6  # of log a, for a derivative: far above rounding, and far below any curvature


@dataclass(frozen=True)
class Ansatz:
    """The terms of the fits to a = 0: powers of a, or else a user's function of coordinates."""

    powers: tuple[int, ...]
    function: Callable[..., Any] | None

    @classmethod
    def of(cls, powers: Sequence[int], terms: Callable[..., Any] | None) -> "Ansatz":
        values = np.unique(reals("powers", powers))
        if not values.size or (values < 1).any() or (values % 1).any():
            raise InputError(f"`powers` must be positive integers, such as (2, 4), not {powers!r}.")
        ansatz = cls(tuple(values.astype(int).tolist()), terms)
        if terms is not None and not (callable(terms) and ansatz.named):
            raise InputError(
                "`terms` must be a function of coordinates, as in lambda a, m_pi: [a**2, m_pi**2 - "
                "0.135**2]."
            )
        if terms is not None and ansatz.powers != DEFAULT_POWERS:
            raise InputError("`terms` takes the place of `powers`. Put the powers of a among them.")
        return ansatz

    @property
    def named(self) -> list[str]:
        """The coordinates that the terms depend on."""
        return named_by(self.function, 0) if self.function else []

    def coordinates(self, ensemble: Ensemble) -> dict[str, Any]:
        """Return an ensemble's values of the coordinates that the terms name."""
        labels = ensemble.points.coords
        for name in self.named:
            if name not in labels or np.unique(labels[name]).size > 1:
                raise InputError(
                    f"`terms` names {name!r}, so {ensemble.name!r} needs one value of it. Give it "
                    f"that, with .assign_coords({name}=...)."
                )
        return {name: labels[name].values.item(0) for name in self.named}

    def comparable(self, given: list[Ensemble]) -> list[list[Ensemble]]:
        """Group the ensembles that differ only in their volume, if that has no term of its own."""
        groups: list[list[Ensemble]] = []

        def alike(first: Ensemble, other: Ensemble) -> bool:
            pairs = zip(*(self.coordinates(x).values() for x in (first, other)), strict=True)
            close = (
                x == y or (isinstance(x, float) and math.isclose(x, y, rel_tol=_SAME_MASS))
                for x, y in pairs
            )
            return first.a == other.a and "L" not in self.named and all(close)

        for ensemble in given:
            if not (group := next((x for x in groups if alike(x[0], ensemble)), [])):
                groups.append(group)
            group.append(ensemble)
        return groups

    def terms(self, ensembles: list[Ensemble], growth: float = 1) -> np.ndarray:
        """Evaluate the user's terms as (ensemble, term), with `a` times `growth`."""
        rows, function = [], self.function or list
        for ensemble in ensembles:
            at = self.coordinates(ensemble)
            for name in at if growth != 1 else ():
                in_GeV = ensemble.points[name].attrs.get("units") in ("GeV", "MeV")
                if power := powers_of_spacing(ensemble.content.dataset).get(name, -in_GeV):
                    at[name] *= growth**power
            with np.errstate(all="ignore"):
                rows.append(np.atleast_1d(reals(f"terms on {ensemble.name}", function(**at))))
        if len({x.shape for x in rows}) > 1 or rows[0].ndim > 1 or not rows[0].size:
            raise InputError("`terms` must return a list of numbers, as many for each ensemble.")
        return np.array(rows)

    def models(self, used: list[Ensemble]) -> list[Model]:
        """List the fits to average. The whole ansatz on all ensembles comes first."""
        a = np.array([x.a for x in used])
        if self.function is None:
            self._check_powers(used)
            return polynomials(a, self.powers)
        terms = self.terms(used)
        slopes = (self.terms(used, 1 + _STEP) - terms) / _STEP
        whole, finer = (Model(terms, slopes, fitted) for fitted in (a > 0, a < a.max()))
        if whole.dof < 0:
            raise InputError(
                f"These {len(used)} ensembles cannot tell {terms.shape[1]} terms from each other "
                "and from the limit. Use fewer, or add ensembles on which they vary."
            )
        if not whole.dof:
            warn(
                f"With {len(used)} ensembles the ansatz has no check, and its error is not in "
                "`syst`. Add an ensemble."
            )
        return [whole, finer] if finer.dof >= 0 else [whole]

    def _check_powers(self, used: list[Ensemble]) -> None:
        powers, spacings = self.powers, len({x.a for x in used})
        if spacings <= len(powers):
            raise InputError(
                f"powers={powers} needs {len(powers) + 1} spacings, and there are {spacings}. Use "
                "fewer."
            )
        if spacings == len(powers) + 1:
            warn(
                f"With {spacings} spacings the ansatz has no check, and its error is not in "
                "`syst`. Add a spacing."
            )
        orderings = {x.quantity.time_ordering for x in used[0].content.records.records}
        if orderings & {"first", "second"} and 1 not in powers:
            warn(
                "`lattice_cauchy` and the standard sum leave an O(a) term in one time ordering "
                "alone, which the ansatz lacks. Add the other ordering to each result first, or "
                f"use powers={(1, *powers)}."
            )

    def recorded(self) -> dict[str, Any]:
        """Return the choices that the history notes."""
        if self.function:
            return {"terms_of": " ".join(self.named)}
        return {"a_powers": " ".join(map(str, self.powers))}
