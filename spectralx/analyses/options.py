"""The options of `smear`, `density` and `scan`, as the user gave them."""

from dataclasses import dataclass, fields
from typing import Any

from spectralx import limits
from spectralx.arguments import Labelled, integer, number
from spectralx.errors import InputError
from spectralx.kernels.target import KernelLike


@dataclass(frozen=True)
class Options:
    threshold: Labelled | None = None
    kernel: KernelLike = "lattice_cauchy"
    lam: str | Labelled = "auto"
    covariance: Any = "auto"
    t_range: tuple[int, int] | None = None
    alpha: Any = 0
    E_th: Any = None
    E_max: Labelled | None = None
    kappa: float = 10
    precision: str | int = "auto"
    chunks: Any = None

    def __post_init__(self) -> None:
        for name, words, other in (
            ("lam", ("auto", "stability"), "a number or a DataArray"),
            ("covariance", ("auto", "sample"), "a matrix"),
            ("precision", ("auto",), "a number of digits"),
        ):
            given = getattr(self, name)
            if isinstance(given, str) and given not in words:
                choices = ", ".join(map(repr, words))
                raise InputError(f"Unknown {name}={given!r}. Use {choices} or {other}.")
        if number("kappa", self.kappa) <= 1:
            raise InputError(f"`kappa` must be above 1, not {self.kappa}. The paper uses 10.")
        if (self.digits or 0) > limits.DIGITS:
            raise InputError(f'`precision` is limited to {limits.DIGITS} digits. Try "auto".')

    @classmethod
    def of(cls, **given: Any) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := given.keys() - set(known):
            raise InputError(f"Unknown option {min(unknown)!r}. Known: {', '.join(known)}.")
        return cls(**given)

    @property
    def digits(self) -> int | None:
        return None if isinstance(self.precision, str) else integer("precision", self.precision, 16)
