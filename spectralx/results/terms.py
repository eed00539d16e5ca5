"""What the limit ε → 0 must know of a result's terms, and what every other step passes on.

Two kinds of term need no extrapolation: a sum's unsmeared ones, and a known part. The limit of a
result is that of its other, *smeared* terms, plus those.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.estimate.estimate import Estimate
from spectralx.interfaces.dimensions import collapsed, label_of, sample_dim, spread
from spectralx.results.quantity import Quantity
from spectralx.results.variables import CONSTANT, KNOWN, SIZE, THRESHOLDS

if TYPE_CHECKING:
    from spectralx.results.result import Result

_ENDS, _WIDTHS = ("E_lowest", "E_highest"), "true_eps"  # among what an entry hides


class Thresholds(NamedTuple):
    """The energies at which ρ sets in. Each is None if there is no such ρ, or it is unknown."""

    second: xr.Variable | None = None  # of the second ordering
    #: Of its smeared terms, if there are others. It is infinite if there are only others.
    smeared: xr.Variable | None = None
    first: xr.Variable | None = None  # the -E of the first ordering's, if that is smeared

    @classmethod
    def of(cls, result: "Result") -> "Thresholds":
        labels, quantity = result.dataset, result.quantity
        second, smeared, first = (
            label_of(labels, x) if x in labels.coords else None for x in THRESHOLDS
        )
        if _is_first_alone(quantity):
            second, first = None, second
        is_of_format_1 = result.kind == "sum" and quantity.terms is None and "E_th" in labels.coords
        if is_of_format_1 and second is not None:
            # It took a first ordering's rate for a threshold. ρ is known to vanish below E_th.
            second = second.where(second > label_of(labels, "E_th"), label_of(labels, "E_th"))
        if smeared is not None and second is not None:
            smeared = smeared.fillna(second)
        return cls(second, smeared, first if quantity.kernel else None)

    @classmethod
    def lowest(cls, several: Iterable["Thresholds"]) -> "Thresholds":
        """Return the lowest of each kind, among those that have it."""
        return cls(*map(_lowest, zip(*several, strict=True)))

    @property
    def of_smeared_terms(self) -> "Thresholds":
        """The thresholds that count for the limit."""
        return Thresholds(self.second if self.smeared is None else self.smeared, None, self.first)

    def lowest_along(self, is_lost: Callable[[Hashable], bool]) -> "Thresholds":
        """Take the lowest along the dimensions that a step does not keep."""
        return Thresholds(
            *(
                x if x is None else x.min(list(filter(is_lost, x.dims)), keep_attrs=True)
                for x in self
            )
        )

    def exceeded_by(self, E: xr.Variable) -> Any:
        """Return whether ρ may have weight at each E. It may, if no threshold is known."""
        sides = (E, self.second), (-E, self.first)
        above = [~(threshold > energy) for energy, threshold in sides if threshold is not None]
        return reduce(operator.or_, above) if above else E.notnull()

    def as_labels(self, quantity: Quantity) -> dict[str, xr.Variable]:
        values = (self.first, None, None) if _is_first_alone(quantity) else self
        return {name: x for name, x in zip(THRESHOLDS, values, strict=True) if x is not None}


class KnownPart(NamedTuple):
    """The share of a result that is known beforehand."""

    at_eps: Any
    at_zero: Any

    def as_variables(self) -> dict[str, xr.Variable]:
        """Repeat the limit at each ε, so that a join along ε cannot lose any."""
        sizes = {**self.at_eps.sizes, **self.at_zero.sizes}
        return {name: x.set_dims(sizes) for name, x in zip(KNOWN, self, strict=True)}


@dataclass(frozen=True)
class Terms:
    """What a result's points are made of, as far as their limit ε → 0 depends on it.

    Attributes:
        thresholds: Where ρ sets in.
        energies: The lowest and the highest E on which each point rests, whatever its label says.
            H(0.1) - H(0.7) has two. There is a pair for each term.
        widths: The true ε, if the user has given other labels to `eps`.
        constant: The samples of the terms that do not depend on ε.
        known: The known part.
        size: That of the ρ behind a sum or a function. It may cancel in the value, but its bias
            need not.
    """

    thresholds: Thresholds = field(default_factory=Thresholds)
    energies: Sequence[tuple[xr.Variable, xr.Variable]] = ()
    widths: xr.Variable | None = None
    constant: xr.Variable | None = None
    known: KnownPart | None = None
    size: xr.Variable | None = None

    @classmethod
    def of(cls, result: "Result") -> "Terms":
        variables, ledger = result.dataset.variables, result.ledger
        if "eps" not in result.dataset.coords:
            return cls(result.thresholds)
        lowest, highest = (ledger.recorded(end).fillna(result.grid["E"]) for end in _ENDS)
        widths, label = ledger.recorded(_WIDTHS).fillna(result.grid["eps"]), result.label("eps")
        has_known = all(name in variables for name in KNOWN) and result.has_widths
        return cls(
            result.thresholds,
            [(lowest, highest)],
            None
            if widths.broadcast_equals(label)
            else widths.set_dims({**label.sizes, **widths.sizes}),
            variables.get(CONSTANT),
            KnownPart(*(variables[name] for name in KNOWN)) if has_known else None,
            variables.get(SIZE),
        )

    @classmethod
    def labels_of_all(cls, several: Sequence["Terms"]) -> "Terms":
        """Keep what holds for anything that is made of these: the thresholds and the true grid."""
        widths: Any = [x.widths for x in several if x.widths is not None]
        return cls(
            Thresholds.lowest(x.thresholds for x in several),
            [ends for x in several for ends in x.energies],
            reduce(np.fmax, widths) if widths else None,
        )

    def smeared_part(self, estimate: Estimate) -> Estimate:
        """Subtract the terms that need no extrapolation from the value and the samples."""
        value, samples = estimate.value, estimate.samples
        if self.constant is not None:
            samples = samples - self.constant
            value = value - self.constant.mean(sample_dim(samples), skipna=False)
        if self.known:
            value, samples = value - self.known.at_eps, samples - self.known.at_eps
        stat = estimate.stat if self.constant is None else spread(samples)
        return replace(estimate, value=value, samples=samples, stat=stat)

    def size_behind(self, estimate: Estimate) -> xr.Variable:
        """Return the size of the smeared terms. Re H varies as much as |H|, and Im H as itself."""
        size = abs(self.smeared_part(estimate).value)
        if "part" in size.dims:
            modulus = (size**2).sum("part", skipna=False) ** 0.5
            size = size.where(label_of(estimate.labels, "part") == "imag", modulus)
        return size if self.size is None else np.fmax(size, self.size)  # type: ignore[return-value]

    def as_variables(self) -> dict[str, xr.Variable]:
        variables = {SIZE: self.size, CONSTANT: self.constant}
        present = {name: x for name, x in variables.items() if x is not None}
        return present | (self.known.as_variables() if self.known else {})

    def as_hidden(self, points: xr.DataArray) -> dict[str, xr.Variable]:
        """Return what the entry of these points must hold, because their labels do not say it."""
        hidden: dict[str, Any] = {}
        label = label_of(points, "E")
        if not all(end.broadcast_equals(label) for ends in self.energies for end in ends):
            both_ends = zip(
                _ENDS, (np.fmin, np.fmax), zip(*self.energies, strict=True), strict=True
            )
            hidden = {name: _extreme(which, ends, points) for name, which, ends in both_ends}
        if self.widths is not None:
            hidden[_WIDTHS] = _extreme(np.fmax, [self.widths], points)
        return hidden


def _extreme(which: np.ufunc, numbers: Sequence[xr.Variable], points: xr.DataArray) -> xr.Variable:
    """Take the extreme of several numbers, also along the dimensions that the points lack."""
    extreme: Any = reduce(which, numbers)  # type: ignore[arg-type]
    lost = [dim for dim in extreme.dims if dim not in points.dims]
    return collapsed(extreme.reduce(which.reduce, lost) if lost else extreme)


def _lowest(thresholds: Iterable[Any]) -> xr.Variable | None:
    if not (present := [x for x in thresholds if x is not None]):
        return None
    least: Any = reduce(np.minimum, present)
    return xr.Variable(least.dims, least.values, present[0].attrs)


def _is_first_alone(quantity: Quantity) -> bool:
    """Return whether the coordinate `threshold` is that of the first ordering."""
    return quantity.ordering == "first" and not quantity.is_combined
