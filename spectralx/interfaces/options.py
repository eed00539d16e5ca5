"""The options of `smear` and its kin, for the library, the archive and the command line."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Option:
    """What one option accepts, and how the command line and an archive spell it."""

    help: str = ""  # for its flag; an option without help has no flag
    words: tuple[str, ...] = ()  # the strings that it accepts
    other: str | None = None  # what it accepts besides those words, for a message
    spelled_as: type | None = None  # the type of such a value on the command line
    recorded_as: str | None = None  # the word for such a value in an archive
    in_bounds: bool = False  # whether `bounds` takes it too


def _option(default: Any, *arguments: Any, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(*arguments, **more)})


@dataclass(frozen=True)
class Declared:
    """Each option with its default. Energies may be DataArrays that vary by channel."""

    threshold: Any = _option(
        None, "E*, the lowest energy in the spectrum.", spelled_as=float, in_bounds=True
    )
    basis: Any = _option(
        "exponential",
        "exponential, thermal, staggered, or a plugin.",
        spelled_as=str,
        in_bounds=True,
    )
    covariance: Any = _option(
        "auto",
        "How it is estimated.",
        ("auto", "sample"),
        "a matrix",
        recorded_as="matrix",
        in_bounds=True,
    )
    E_th: Any = _option(
        None, "The lower end of A[g]. Default: 0.9 E*.", spelled_as=float, in_bounds=True
    )
    E_max: Any = _option(
        None, "The upper end of A[g]. Default: infinity.", spelled_as=float, in_bounds=True
    )
    t_range: Any = _option(
        None, "The time slices to use, inclusive.", spelled_as=range, in_bounds=True
    )
    known: Any = _option(
        None, "A known part of the spectrum: rows of omega, density.", spelled_as=Path
    )
    lam: Any = _option(
        "auto",
        "The rule for lambda, or its value.",
        ("auto", "stability", "truncation"),
        "a number or a DataArray",
        spelled_as=float,
        recorded_as="fixed",
    )
    profile: Any = _option(
        "auto",
        "The weight in A[g]. auto is learned under --lam auto, and flat otherwise.",
        ("auto", "learned", "flat"),
        "a function of ω",
        recorded_as="function",
    )
    constraint: str | None = _option(None, "Keep the kernel's area.", ("area",), "None")
    oscillating: bool = _option(
        False, "Smear a staggered correlator's (-1)^t states.", spelled_as=bool
    )
    constant: bool = _option(
        False, "C has a term that does not depend on t.", spelled_as=bool, in_bounds=True
    )
    alpha: Any = _option(0, "The exponent of A[g]'s weight.", spelled_as=float)
    kappa: float = _option(10, "For the paper's systematic error.", spelled_as=float)
    precision: str | int = _option(
        "auto", "The decimal digits of mpmath.", ("auto",), "a number of digits", spelled_as=int
    )
    ordering: str = _option("second", "first sums t <= 0, and second t >= 1.", ("second", "first"))
    kernel: Any = _option("lattice_cauchy")  # its flag comes with those of the grid
    chunks: Any = _option(None)


OPTIONS: dict[str, Option] = {x.name: x.metadata["option"] for x in fields(Declared)}
