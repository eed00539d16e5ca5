"""Inputs with errors, such as a renormalisation constant."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

from spectralx.errors import InputError
from spectralx.estimate import gvars
from spectralx.estimate.draws import Draws, number_for, rms
from spectralx.estimate.estimate import Estimate
from spectralx.estimate.function import GUESS, Function
from spectralx.estimate.published import holds_gvars
from spectralx.estimate.shifts import NODE, SEPARATOR, Shifts, Unknown
from spectralx.interfaces.arguments import Labelled, along, reals
from spectralx.interfaces.dimensions import SAMPLE_DIMS, Data
from spectralx.interfaces.notation import with_error
from spectralx.solver.white_noise import DRAWS

#: Not the newer lines, since a program may have given an input such a name before.
_OUR_LINES = (
    *("statistics", "reconstruction", "smearing", "continuum"),
    *("volume", "scale", "normalisation"),
)
_NOT_A_CONSTANT = (
    "An uncertain input cannot multiply data directly, since its error would be lost. Pass it to "
    "`derive` as an argument, as in sx.derive(lambda x, Z: Z * x, result, Z), or give a correlator "
    "its `norm_error`. With a DataArray of constants, write the input first: Z * charges."
)


@dataclass(frozen=True, eq=False, repr=False)
class Uncertain(NDArrayOperatorsMixin):
    """An input with an error. Arithmetic and NumPy's functions keep its correlations."""

    value: xr.DataArray
    shifts: Shifts = field(default_factory=Shifts)
    #: The inputs that it is made of, each in words, as "Z_V = 0.7428(3)".
    quoted: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        gvars.yield_to(Uncertain)

    @property
    def estimate(self) -> Estimate:
        value = self.value.variable
        return Estimate(self.value.coords.to_dataset(), value, value, shifts=self.shifts)

    @property
    def error(self) -> xr.DataArray:
        return self.value.copy(data=self.estimate.error.values)

    def __float__(self) -> NoReturn:
        raise TypeError(
            "An uncertain input is no plain number. Use NumPy's functions, or its `.value`. "
            "Beside a gvar, import gvar before you call sx.uncertain, or write the input first."
        )

    def __repr__(self) -> str:
        return f"Uncertain({_in_words(self.value, self.error)}, from {'; '.join(self.quoted)})"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **_: Any) -> "Uncertain":
        data_dims = {"t", GUESS, *SAMPLE_DIMS}
        for x in given:
            is_data = data_dims & {*x.dims} if isinstance(x, xr.DataArray) else np.ndim(x)
            if isinstance(x, xr.Dataset) or is_data:
                raise InputError(_NOT_A_CONSTANT)
        if method != "__call__":
            return NotImplemented
        operands = [as_input("operand", x) for x in given]
        with np.errstate(all="ignore"):
            plain = ufunc(*_aligned(*(x.value for x in operands)))
        if plain.dtype.kind != "f":
            raise InputError(f"An uncertain input has no {ufunc.__name__}. Use its `.value`.")
        output = Estimate.apply(Function.of(ufunc, [x.estimate for x in operands]))
        shifts = output.shifts + _as_one_number(output.draws)
        value = output.labelled(output.value).assign_attrs(plain.attrs)  # such as its `units`
        return Uncertain(value, shifts, quoted_by(operands))

    def assign_attrs(self, **attrs: Any) -> "Uncertain":
        """Return the input with these attributes, such as the `units` of an energy."""
        return replace(self, value=self.value.assign_attrs(attrs))

    def matched(self, name: str, onto: Data, dims: Iterable[Hashable]) -> Estimate:
        """Match the value and the shifts to other labels, as `arguments.along` does a number."""
        dims = tuple(dims)

        def of_change(change: xr.Variable) -> xr.Variable:
            change = change.set_dims({**change.sizes, **self.value.sizes})
            at_nodes = (
                along(name, xr.DataArray(change.isel({NODE: i}), self.value.coords), onto, dims)
                for i in range(change.sizes[NODE])
            )
            return xr.Variable.concat(at_nodes, NODE)

        value = along(name, self.value, onto, dims)
        return Estimate(xr.Dataset(), value, value, shifts=self.shifts.split().mapped(of_change))


def _as_one_number(draws: Mapping[str, Draws]) -> Shifts:
    """Turn the second order of a product of inputs into an unknown, since inputs have no draws."""
    slopes = {}
    for line, product in draws.items():
        rows = product.values.transpose(*product.syst.dims, ...).values.reshape(-1, DRAWS)
        largest = rows[rms(rows).argmax()]
        # Its pattern of signs tells this product from others, whatever factor it has.
        sign = np.sign(largest[np.abs(largest).argmax()])
        pattern = np.sign(sign * largest) * (np.abs(largest) > 1e-6 * np.abs(largest).max()) + 0.0
        signs = sign * np.sign(rows @ largest).reshape(product.syst.shape)
        slopes[Unknown(line, f"{number_for(pattern.tolist()):.0f}")] = product.syst * signs
    return Shifts.linear(slopes)


#: A number, a DataArray, what `uncertain` returns, a gvar, or a DataArray of gvars.
InputLike = Labelled | Uncertain | Any


def uncertain(name: str, value: Labelled, error: Labelled) -> Uncertain:
    """Make an input with an error, for `derive`, the factor of `add`, or `amputate`.

    Args:
        name: Its line in the budget. One name is one random number, in every call, ensemble and
            archive. So inputs that are independent need different names, such as "Z_V on B64".
        value: A number, or a DataArray. Then all of its entries move together.
        error: Its standard deviation, likewise.
    """
    require_name(name)
    value, error = xr.broadcast(*_aligned(_labelled("value", value), _labelled("error", error)))
    if (error < 0).any():
        raise InputError(f"The error of {name!r} must not be negative. Give its size.")
    quoted = f"{name} = {_in_words(value, error)}"
    return Uncertain(value, Shifts.linear({Unknown(name): error.variable}), (quoted,))


def require_name(name: Any) -> None:
    """Refuse a name that cannot be a user's line of the budget."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable() or SEPARATOR in name:
        raise InputError(
            f"An input needs a name in one line of text, without {SEPARATOR!r}, as in "
            f'sx.uncertain("Z_V", 0.7428, 0.0003). This has {name!r}.'
        )
    if name.partition(":")[0] in _OUR_LINES:
        raise InputError(f"The budget has a line {name!r} of its own. Choose another name.")


def has_error(given: Any) -> bool:
    """Return whether this is an input with an error: an `Uncertain`, or gvars."""
    of_gvars = isinstance(given, xr.DataArray | np.ndarray) and holds_gvars(xr.DataArray(given))
    return isinstance(given, Uncertain) or hasattr(given, "sdev") or of_gvars


def as_input(name: str, given: InputLike) -> Uncertain:
    """Convert a number, a DataArray or gvars to an `Uncertain`. `name` is for messages."""
    if isinstance(given, Uncertain):
        return given
    if not has_error(given):
        return Uncertain(_labelled(name, given))
    _require_labels(name, given)
    array = given if isinstance(given, xr.DataArray) else xr.DataArray(np.array(given, object))
    value = array.copy(data=np.vectorize(lambda x: x.mean, [float])(array.values))
    error = array.copy(data=np.vectorize(lambda x: x.sdev, [float])(array.values))
    words = _in_words(_labelled(name, value), _labelled(name, error))
    slopes = gvars.slopes_of(array.values, f"gvar {words}")
    shifts = Shifts.linear({k: xr.Variable(array.dims, x) for k, x in slopes.items()})
    return Uncertain(value, shifts, (f"gvar {words}",))


def quoted_by(inputs: Iterable[Uncertain]) -> tuple[str, ...]:
    """List the inputs that these are made of, each once and in words."""
    return tuple(dict.fromkeys(text for x in inputs for text in x.quoted))


def _require_labels(name: str, given: Any) -> None:
    if not isinstance(given, xr.DataArray) and np.ndim(given):
        raise InputError(
            f"`{name}` must be a number or a DataArray with named dimensions, such as "
            'xr.DataArray(values, dims="channel").'
        )


def _labelled(name: str, given: Any) -> xr.DataArray:
    _require_labels(name, given)
    if isinstance(given, xr.DataArray):
        return given.copy(data=reals(name, given.values))
    return xr.DataArray(reals(name, given))


def _aligned(*arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    try:
        return xr.align(*arrays, join="exact")
    except ValueError as error:
        raise InputError(f"The inputs' labels differ: {error}. Give all the same.") from None


def _in_words(value: xr.DataArray, error: xr.DataArray) -> str:
    texts = list(map(with_error, value.values.flat, error.values.flat))
    return ", ".join(texts if len(texts) <= 3 else [texts[0], "...", texts[-1]])
