"""From a path, a pattern or a list of them to files."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralx.correlators.rows import natural
from spectralx.errors import InputError
from spectralx.io.files import MissingFile, existing

PathLike = str | os.PathLike[str]
_FIELD = re.compile(r"\{(config|replica|source|channel)\}")


@dataclass(frozen=True)
class Files:
    paths: list[Path]
    #: By role, if the pattern said what varies.
    labels: dict[str, np.ndarray] | None


def is_single(given: PathLike | Iterable[PathLike]) -> bool:
    """Return whether one file is named. A path that exists is never a pattern."""
    if not isinstance(given, str | os.PathLike):
        return False
    text = os.fspath(given)
    return os.path.lexists(os.path.expanduser(text)) or not (
        glob.has_magic(text) or _FIELD.search(text)
    )


def find(given: PathLike | Iterable[PathLike]) -> Files:
    if isinstance(given, str | os.PathLike):
        return _matching(os.path.expanduser(given))
    if not isinstance(given, Iterable):
        raise InputError(f"`path` must be a path, a pattern or a list of them, not {given!r}.")
    each = [Files([existing(entry)], None) if is_single(entry) else find(entry) for entry in given]
    paths = [path for files in each for path in files.paths]
    if not paths:
        raise MissingFile("The list of files is empty. Check the pattern that made it.")
    seen: dict[Path, Path] = {}
    for path in paths:
        if seen.setdefault(path.resolve(), path) is not path:
            raise InputError(f"{path} is listed twice. Each file may count once.")
    if len({frozenset(files.labels or ()) for files in each}) > 1:
        raise InputError("The patterns in a list must have the same fields. Add those missing.")
    order = sorted(range(len(paths)), key=lambda i: natural(str(paths[i])))
    labels = {
        kind: np.concatenate([(files.labels or {})[kind] for files in each])[order]
        for kind in each[0].labels or ()
    }
    return Files([paths[i] for i in order], labels or None)


def _matching(pattern: str) -> Files:
    globbed = glob.glob(re.sub(r"\*?" + _FIELD.pattern, "*", pattern), recursive=True)
    names = sorted((x for x in globbed if not os.path.isdir(x)), key=natural)
    kinds, labels = _FIELD.findall(pattern), None
    if kinds:
        matches = list(filter(None, map(_expression(pattern).fullmatch, names)))
        names = [match[0] for match in matches]
        columns = {kind: [x[kind] for x in matches] for kind in kinds}
        labels = {
            k: np.array(x, dtype=np.int64 if k == "config" else str) for k, x in columns.items()
        }
    if not names:
        raise MissingFile(f"No file matches {pattern}. Check the pattern.")
    return Files([existing(name) for name in names], labels)


def _expression(pattern: str) -> re.Pattern[str]:
    pieces, seen = [], set()
    for piece in re.split(r"(\{\w+\}|\*\*/|\*|\?|\[.+?\])", pattern):
        if field := _FIELD.fullmatch(piece):
            body = r"\d+" if field[1] == "config" else "[^/]+?"
            pieces.append(f"(?P={field[1]})" if field[1] in seen else f"(?P<{field[1]}>{body})")
            seen.add(field[1])
        else:
            wild = {"**/": ".*?", "*": "[^/]*?", "?": "."}.get(piece)
            pieces.append(wild or ("." if piece.startswith("[") else re.escape(piece)))
    return re.compile("".join(pieces))
