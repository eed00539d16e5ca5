"""The options of `smear` and its kin, for the library, the archive and the command line."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from spectralx import limits
from spectralx.errors import InputError
from spectralx.interfaces.arguments import integer, number

_OF_WHITE_PRIOR = ("lam", "profile", "constraint", "alpha", "precision")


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
class Options:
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
    Delta: Any = _option(
        None, "The energy over which rho changes little. It allows --eps 0.", spelled_as=float
    )
    shape: Any = _option(
        None,
        "What rho follows up to a smooth factor: a file like --known, or p_wave:M,width,mass, or "
        "pole:E. Numbers may have errors, as in 0.775(8). Repeat it for a sum.",
        spelled_as=list,
    )
    box: bool = _option(
        False, "Go from the box of --L to infinite volume, by the shape's p_wave.", spelled_as=bool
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

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            given = getattr(self, name)
            if option.words and isinstance(given, str) and given not in option.words:
                *choices, last = filter(None, (*map(repr, option.words), option.other))
                raise InputError(f"Unknown {name}={given!r}. Use {', '.join(choices)} or {last}.")
        if not (isinstance(self.profile, str) or callable(self.profile)):
            raise InputError(f"`profile` must be a word or a function of ω, not {self.profile!r}.")
        if self.constraint not in (None, "area"):
            raise InputError(f'Unknown constraint={self.constraint!r}. Use "area" or None.')
        for name in ("constant", "box"):
            if (given := getattr(self, name)) not in (True, False):
                raise InputError(f"`{name}` must be True or False, not {given!r}.")
        self._require_one_prior()
        if number("kappa", self.kappa) <= 1:
            raise InputError(f"`kappa` must be above 1, not {self.kappa}. The paper uses 10.")
        if (self.digits or 0) > limits.DIGITS:
            raise InputError(f'`precision` is limited to {limits.DIGITS} digits. Try "auto".')

    def _require_one_prior(self) -> None:
        """Refuse the smooth prior's options without `Delta`, and the white prior's with it."""
        if self.Delta is None and (self.shape is not None or self.box):
            raise InputError(
                "`shape` and `box` need `Delta`: the energy over which the ratio of ρ to the shape "
                "changes little."
            )
        if self.box and self.shape is None:
            raise InputError("`box` needs the levels, which follow from a `p_wave` in the `shape`.")
        for name in _OF_WHITE_PRIOR if self.Delta is not None else ():
            if not (self.is_default(name) or (name, self.profile) == ("profile", "learned")):
                raise InputError(f"With `Delta` the prior and the data set `{name}`. Leave it out.")

    def is_default(self, name: str) -> bool:
        """Return whether an option has its default value."""
        given = getattr(self, name)
        return bool(np.all(given == getattr(Options, name)))

    @classmethod
    def of(cls, **given: Any) -> "Options":
        if unknown := given.keys() - OPTIONS.keys():
            raise InputError(f"Unknown option {min(unknown)!r}. Known: {', '.join(OPTIONS)}.")
        return cls(**given)

    @property
    def digits(self) -> int | None:
        return None if isinstance(self.precision, str) else integer("precision", self.precision, 16)

    def chosen_profile(self, noise_free: bool) -> str:
        """Return which profile is used: "learned", "flat" or "function"."""
        if not isinstance(self.profile, str):
            return "function"
        if self.profile == "learned" and noise_free and isinstance(self.covariance, str):
            raise InputError(
                "A profile is learned by weighing the data against their noise, and these have "
                'none. Give a `covariance` matrix, or use profile="flat".'
            )
        if self.profile == "auto":
            return "learned" if self.recorded()["lam"] == "auto" and not noise_free else "flat"
        return self.profile

    def recorded(self) -> dict[str, Any]:
        """Return what a result's recipe holds of them. Arrays are among its variables."""
        words = {
            name: given if isinstance(given := getattr(self, name), str) else option.recorded_as
            for name, option in OPTIONS.items()
            if option.recorded_as
        }
        # These two follow from others, unless they are given.
        automatic = ["E_th"] * (self.E_th is None) + ["profile"] * (words["profile"] == "auto")
        return words | {
            "automatic": " ".join(automatic),
            "kappa": float(self.kappa),
            "precision": str(self.precision),
        }


OPTIONS: dict[str, Option] = {x.name: x.metadata["option"] for x in fields(Options)}
