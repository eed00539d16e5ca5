"""All that a point knows about itself: what it is, how it was computed, and what was done."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.results.quantity import Quantity, Traits, united
from spectralx.version import FORMAT_VERSION, __version__

#: The coordinates that a step notes: every value of the first, and the two ends of the others.
_LISTED = ("origin", "ensemble_a")
_SPANNED = ("tau_int", "t", "period", "eps", "E_th", "E_max", "alpha", "a_error", "norm_error")
MADE_FROM = "made_from"  # the fact that lists a step's `ingredients`
MOST_INGREDIENTS = 200  # so that the record of a long sum stays small
#: The attrs that copy the `Quantity`, the options of the analysis, and those of later steps.
OF_QUANTITY = [x.name for x in fields(Quantity) if x.name not in ("name", "traits", "formula")]
OF_RECIPE = [
    *("lam", "profile", "constraint", "covariance", "kappa", "precision", "t_range", "eps"),
    *("confidence", "simultaneous", "correlator_name", "from_plugin", "named_coordinates"),
    *("dimension_of_C", "constant", "automatic", "Delta", "shape", "box"),
]
OF_STEPS = {
    "extrapolation": ("method", "method_options"),
    "continuum": ("a_powers", "shared"),
    "model": ("model",),
}


@dataclass(frozen=True)
class Step:
    """One thing that was done. Steps with one name and the same choices count as one."""

    name: str  # that of the kind of result which it makes
    choices: Mapping[str, Any] = field(default_factory=dict)
    facts: Traits = field(default_factory=dict)

    @classmethod
    def on(cls, data: xr.Dataset, name: str, choices: Mapping[str, Any], **facts: Any) -> "Step":
        """Make a step, with what the labels of `data` say and with these further facts."""
        labels = data.coords.variables
        noted: dict[str, Any] = {
            name: labels[name].values for name in (*_LISTED, *_SPANNED) if name in labels
        }
        noted |= {"samples": [dim for dim in ("jackknife", "bootstrap") if dim in data.dims]}
        noted |= {"slices": data.sizes["t"]} if "t" in data.dims else {}
        listed = {name: np.unique(x).tolist() for name, x in (noted | facts).items()}
        choices = {name: x for name, x in choices.items() if x is not None}
        return cls(name, choices, _shortened({name: x for name, x in listed.items() if x}))


History = tuple[Step, ...]


def merged(histories: Iterable[History]) -> History:
    """Merge the histories of several inputs. A long sum has no more steps than one term."""
    steps: dict[str, Step] = {}
    for history in histories:
        for limits, step in staged(history):
            identity = repr((limits, step.name, sorted(step.choices.items())))
            facts = united([steps.get(identity, step).facts, step.facts])
            steps[identity] = replace(step, facts=_shortened(facts))
    return tuple(steps.values())


def staged(history: History) -> Iterator[tuple[tuple[str, ...], Step]]:
    """Yield each step with the limits that were taken before it. An analysis has none."""
    limits: tuple[str, ...] = ()
    for step in history:
        yield (limits if step.name in ("sum", "derived") else ()), step
        if step.name in ("extrapolation", "continuum", "ensembles") and step.name not in limits:
            limits += (step.name,)


def _shortened(facts: Traits) -> Traits:
    """Keep only the ends of each range, and the first few of each list."""
    return {
        name: x[:MOST_INGREDIENTS]
        if name in _LISTED or isinstance(x[0], str)
        else sorted({x[0], x[-1]})
        for name, x in facts.items()
    }


class Kind(NamedTuple):
    """A kind of result, and what it can be used for."""

    title: str
    #: The variables without which it is no result. The first has a number for each point.
    main: tuple[str, str] = ("value", "error")
    #: Whether it is one solve by the HLT method, which the cross-checks can vary.
    reconstructed: bool = False
    has_continuum_limit: bool = True


KINDS = {
    "smear": Kind("Smeared amplitude", reconstructed=True),
    "density": Kind("Smeared spectral density", reconstructed=True),
    "integral": Kind("Integral of the spectral density", reconstructed=True),
    "scan": Kind("Stability scan", has_continuum_limit=False),
    "standard": Kind("Amplitude below threshold"),
    "bounds": Kind("Bounds from positivity", ("lower", "upper"), has_continuum_limit=False),
    "states": Kind("Energies and weights", ("weight", "energy"), has_continuum_limit=False),
    "model": Kind("Model"),
    "result": Kind("Resampled numbers"),
    "extrapolation": Kind("Limit ε → 0"),
    "continuum": Kind("Continuum limit"),
    "ensembles": Kind("Reconstruction at a = 0", reconstructed=True, has_continuum_limit=False),
    "sum": Kind("Sum of results"),
    "derived": Kind("Derived quantity"),
    "cross_check": Kind("Cross-checks", ("pull", "failed"), has_continuum_limit=False),
    "joined": Kind("Joined results"),
}


@dataclass(frozen=True)
class Record:
    """What one point is, what was done to make it, and how to compute it again."""

    kind: str
    quantity: Quantity
    history: History
    #: The options with which an `Analysis` repeats it. It is empty for a sum or a function.
    recipe: Mapping[str, Any]
    version: str = __version__

    @classmethod
    def of_analysis(
        cls, result: xr.Dataset, kind: str, quantity: Quantity, **recipe: Any
    ) -> "Record":
        """Make the record of a first step, from a correlator to this result."""
        recipe = {name: x for name, x in recipe.items() if x is not None}
        quantity = replace(quantity, energy_units="GeV" if "a" in result.coords else "lattice")
        choices = {
            name: x
            for name, x in recipe.items()
            if name not in ("t_range", "eps", "correlator_name", "automatic")
        }
        choices |= {name: getattr(quantity, name) for name in ("kernel", "integrand", "basis")}
        choices |= {"quantity": quantity.name, "ordering": quantity.ordering}
        choices |= {name: name in result.coords for name in ("known", "exact_covariance")}
        choices["averaged_fits"] = "fit_share" in result
        choices["noise_free"] = result.sizes.get("jackknife") == 1
        return cls(kind, quantity, (Step.on(result, kind, choices),), recipe)

    @classmethod
    def made_from(cls, inputs: Sequence["Record"], step: Step, quantity: Quantity) -> "Record":
        """Make the record of a later step, from those of its inputs."""
        before = merged(x.history for x in inputs)
        return cls(step.name, quantity, merged([(*before, step)]), {})

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        """Make a record of what holds for all of these at once."""
        first = records[0]
        if len(records) == 1:
            return first
        if len({(KINDS[x.kind].main, x.quantity.energy_units) for x in records}) > 1:
            raise InputError(
                "Results of different kinds or units were joined, such as bounds and estimates, "
                "or GeV and lattice units. Select one of them, or keep them apart."
            )
        quantities = [x.quantity for x in records]
        alike = all(x == first.quantity for x in quantities)
        return cls(
            first.kind if all(x.kind == first.kind for x in records) else "joined",
            first.quantity
            if alike
            else Quantity.of_inputs(quantities, [x.is_smeared for x in quantities]),
            merged(x.history for x in records),
            {k: x for k, x in first.recipe.items() if all(y.recipe.get(k) == x for y in records)},
            first.version,
        )

    def last(self, name: str) -> Step | None:
        """Return the latest step of this name, if there is one."""
        return next((step for step in reversed(self.history) if step.name == name), None)

    def attrs(self) -> dict[str, Any]:
        """Copy the record into attrs, for people and for other programs."""
        copy = {"kind": self.kind, "quantity": self.quantity.name, **self.recipe}
        copy |= {name: getattr(self.quantity, name) for name in OF_QUANTITY}
        for name, choices in OF_STEPS.items():
            if step := self.last(name):
                copy |= {choice: step.choices.get(choice) for choice in choices}
        for name in ("eps_powers", "falls_as"):  # netCDF would turn a list of one into a number
            copy[name] = " ".join(map(str, copy[name] or ())) or None
        return {"format_version": FORMAT_VERSION, "spectralx_version": self.version} | {
            name: np.array(x) if isinstance(x, list) else int(x) if isinstance(x, bool) else x
            for name, x in copy.items()
            if x is not None
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Record":
        """Rebuild a record from its `asdict`, as JSON has kept that."""
        history = tuple(Step(**step) for step in plain["history"])
        quantity = Quantity(**plain["quantity"])
        return cls(plain["kind"], quantity, history, plain["recipe"], plain["version"])


@dataclass(frozen=True)
class Patchwork:
    """The distinct records of some points, and the number of each point's. It is NaN if masked."""

    records: Sequence[Record]
    number: xr.Variable

    @classmethod
    def of(cls, record: Record) -> "Patchwork":
        return cls([record], xr.Variable((), 0.0))

    @classmethod
    def pointwise(cls, step: Callable[..., Record], *inputs: "Patchwork") -> "Patchwork":
        """Make each point's record, by `step`, from those that the inputs have there."""
        sizes = {dim: size for x in inputs for dim, size in x.number.sizes.items()}
        rows = np.stack([x.number.set_dims(sizes).values.ravel() for x in inputs], axis=-1)
        masked = np.isnan(rows).any(axis=-1)
        rows[masked] = np.nan_to_num(rows[masked.argmin()])
        distinct, number = np.unique(rows.astype(int), axis=0, return_inverse=True)
        records = [
            step(*(x.records[i] for x, i in zip(inputs, row, strict=True))) for row in distinct
        ]
        return cls(records, xr.Variable(tuple(sizes), number.reshape(tuple(sizes.values()))))

    def along(self, dim: Hashable | None) -> list["Patchwork"]:
        """Split it by the positions along `dim`, if the records vary along that."""
        if dim not in self.number.dims:
            return [self]
        positions = range(self.number.sizes[dim])
        return [Patchwork(self.records, self.number.isel({dim: i})) for i in positions]


def notes_of(result: xr.Dataset) -> dict[Any, Any]:
    """Return the attrs that copy nothing from the record, such as the user's own."""
    ours = {"format_version", "spectralx_version", "kind", "quantity"}
    ours |= {*OF_QUANTITY, *OF_RECIPE, *(name for x in OF_STEPS.values() for name in x)}
    return {name: x for name, x in result.attrs.items() if name not in ours}


def format_of(result: xr.Dataset) -> int | None:
    """Return the format version of a Dataset that spectralx wrote, or else None."""
    version = result.attrs.get("format_version")
    ours = "spectralx_version" in result.attrs and isinstance(version, int | np.integer)
    return int(version) if ours else None  # type: ignore[arg-type]
