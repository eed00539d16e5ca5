"""The options of `smear`, `density` and `scan`, as the user gave them."""

from dataclasses import dataclass
from typing import Any

from spectralx import limits
from spectralx.errors import InputError
from spectralx.interfaces.arguments import integer, number
from spectralx.interfaces.options import OPTIONS, Declared


@dataclass(frozen=True)
class Options(Declared):
    """The options of one call, checked as far as that needs no data."""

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
        if self.constant not in (True, False):
            raise InputError(f"`constant` must be True or False, not {self.constant!r}.")
        if number("kappa", self.kappa) <= 1:
            raise InputError(f"`kappa` must be above 1, not {self.kappa}. The paper uses 10.")
        if (self.digits or 0) > limits.DIGITS:
            raise InputError(f'`precision` is limited to {limits.DIGITS} digits. Try "auto".')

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
