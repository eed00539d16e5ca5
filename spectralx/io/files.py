"""What reading and writing need: files within limits, safe replacement, and optional packages."""

import gzip
import importlib
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spectralx import limits
from spectralx.errors import InputError
from spectralx.execution.memory import require_memory

GZIP = b"\x1f\x8b"
_LFS, _LARGEST_POINTER = b"version https://git-lfs.", 1024
_ALWAYS_FINE = 32 * 1024**2


class MissingFile(InputError, FileNotFoundError):
    """A missing file or folder, caught as an InputError or as a FileNotFoundError."""


def existing(path: str | os.PathLike[str]) -> Path:
    expanded = Path(path).expanduser()
    if not expanded.is_file():
        cause = "is not a regular file" if expanded.exists() else "does not exist"
        raise MissingFile(f"{path} {cause}. Check the path.")
    if expanded.stat().st_size < _LARGEST_POINTER and expanded.read_bytes().startswith(_LFS):
        raise InputError(
            f"{path} is a pointer of Git LFS, and holds no data. Fetch the file itself: run "
            "`git lfs pull` in its repository."
        )
    return expanded


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only once it is whole and on disk."""
    final = Path(path).expanduser().resolve()
    if not final.parent.is_dir():
        raise MissingFile(f"The folder {final.parent} does not exist. Create it first.")
    if final.exists() and not final.is_file():
        raise InputError(f"{path} is not a regular file. Give a file name.")
    temporary = final.with_name(f".{final.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            status = final.stat()
            # A group's shared folder must stay readable by the group. Only root can keep the owner.
            for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
                with suppress(PermissionError):
                    os.chown(temporary, owner, status.st_gid)
            shutil.copymode(final, temporary)
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


def require_reasonable_size(size: float, stored: Path | int, limit: int | None = None) -> None:
    """Refuse content that is too large, or too large for the file or the bytes it comes from."""
    limit = limit or limits.ARRAY_BYTES
    on_disk = stored if isinstance(stored, int) else stored.stat().st_size
    if size > min(limit, max(_ALWAYS_FINE, limits.COMPRESSION_RATIO * on_disk)):
        raise InputError(
            f"The content is too large: the limit is {limit / 1024**3:g} GiB, and at most "
            f"{limits.COMPRESSION_RATIO} times the file's size. Read fewer channels, split or "
            "decompress the file, or open it with Dask and pass that to sx.correlator."
        )
    require_memory(size, "The content", "Read fewer channels, or open it with Dask.")


def unpacked_head(head: bytes) -> bytes:
    """The start of a file's content, from the start of the file."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, 2**16) if head[:2] == GZIP else head
    except zlib.error:
        return b""


def content(path: Path) -> bytes:
    """A file's bytes, gunzipped if need be."""
    require_reasonable_size(path.stat().st_size, path, limits.TEXT_BYTES)
    with path.open("rb") as file:
        if file.peek(2)[:2] != GZIP:
            return file.read()
        pieces, size = [], 0
        try:
            with gzip.open(file) as unzipped:
                while piece := unzipped.read(2**24):
                    size += len(piece)
                    require_reasonable_size(size, path, limits.TEXT_BYTES)
                    pieces.append(piece)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"The gzip file is truncated or damaged ({error}). Copy it again."
            ) from None
    return b"".join(pieces)


def unpacked_size(path: Path) -> int:
    """Return the size of a file's content: for gzip, as its last four bytes give it."""
    with path.open("rb") as file:
        zipped, size = file.read(2) == GZIP, file.seek(0, os.SEEK_END)
        file.seek(max(size - 4, 0))
        return max(size, int.from_bytes(file.read(), "little")) if zipped else size


def require(module: str, purpose: str) -> Any:
    """Import a package that only some features need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        remedy = f"Run: pip install {package}"
        if "scipy.odr" in f"{error.name} {error}" or "'odr' from 'scipy'" in str(error):
            remedy = (
                "It imports scipy.odr, which newer SciPy no longer has. Run: pip install "
                f"--upgrade {package}; or, failing that: pip install 'scipy<1.19'"
            )
        elif error.name not in (package, module):
            remedy = f"It is installed, but broken. Run: pip install --upgrade {package}"
        raise ImportError(
            f"{purpose} needs {package}, which cannot be imported ({error}). {remedy}"
        ) from error
