"""What a reader is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any


class Reader(ABC):
    """A file format for `sx.read`. A subclass needs a `name` and `read`."""

    name: str

    def detect(self, path: Path, head: bytes) -> bool:
        """Whether the file, which starts with `head`, is surely of this format.

        Without this method the reader is used only when `format=` names it.
        """
        return False

    @abstractmethod
    def read(self, path: Path) -> Any | Mapping[str, Any]:
        """An array (config, t) or a labelled DataArray; or a dict of them, by channel.

        Raise `sx.InputError` for a file that is broken or ambiguous.
        """
