"""The interface of a file format for `sx.read`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Hints:
    """What the call of `sx.read` says about a file, for the built-in readers."""

    period: int | None = None
    dims: tuple[str | None, ...] | None = None
    columns: tuple[str | None, ...] | None = None
    channels: tuple[str, ...] = ()
    one_of_many: bool = False  # whether it is to be joined with other files or datasets


class Reader(ABC):
    """A file format for `sx.read`. A subclass needs a `name` and `read`."""

    name: str

    def detect(self, path: Path, head: bytes) -> bool:
        """Return whether the file, which starts with `head`, is surely of this format.

        Without this method the reader is used only when `format=` names it.
        """
        return False

    @abstractmethod
    def read(self, path: Path) -> Any | Mapping[str, Any]:
        """Return an array (config, t) or a labelled DataArray; or a dict of them, by channel.

        An axis `source` is tested and averaged, and a file of one configuration needs no `config`.
        Raise `sx.InputError` for a file that is broken or ambiguous.
        """


class HintedReader(Reader):
    """A built-in reader that also uses what the call says about the file."""

    @abstractmethod
    def read_with(self, path: Path, hints: Hints) -> Any:
        """Read the file as `read` does, with the help of the hints."""

    def read(self, path: Path) -> Any:
        return self.read_with(path, Hints())
