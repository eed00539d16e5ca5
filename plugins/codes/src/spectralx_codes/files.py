"""A file's content, within spectralx's stated limits."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

import spectralx as sx

_LARGEST, _COMPRESSION, _ALWAYS_FINE = 1024**3, 200, 32 * 1024**2
_GZIP, _HDF5 = b"\x1f\x8b", b"\x89HDF"


def start(head: bytes) -> bytes:
    """Of the content, from that of a file which may be gzipped."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, 2**16) if head[:2] == _GZIP else head
    except zlib.error:
        return b""


def require_small(size: float, path: Path) -> None:
    if size > _limit(path):
        raise sx.InputError(
            f"The content is too large: the limit is 1 GiB, and at most {_COMPRESSION} times the "
            "file's size. Split or decompress the file."
        )


def _limit(path: Path) -> int:
    return min(_LARGEST, max(_ALWAYS_FINE, _COMPRESSION * path.stat().st_size))


def content(path: Path) -> bytes:
    require_small(path.stat().st_size, path)
    data = path.read_bytes()
    if data[:2] != _GZIP:
        return data
    try:
        with gzip.open(path) as file:
            data = file.read(_limit(path) + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise sx.InputError(
            f"The gzip file is truncated or damaged ({error}). Copy it again."
        ) from None
    require_small(len(data), path)
    return data


def lines(path: Path) -> list[str]:
    """These codes end every line, so a last one without its end was cut."""
    text = content(path).decode("utf-8-sig", errors="replace").replace("\r\n", "\n")
    *whole, rest = text.split("\n")
    if rest.strip():
        raise truncated(f"line {len(whole) + 1}")
    return whole


def truncated(place: str) -> sx.InputError:
    return sx.InputError(f"The file is truncated: it ends at {place}. Copy or write it again.")


def numbers(text: str, line: int, count: int | None = None) -> np.ndarray:
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all() or values.size != (count or values.size):
        raise sx.InputError(
            f"line {line}: {text.strip()[:60]!r} is not {count or 'a list of'} finite numbers. "
            "Write it again, or remove that configuration."
        )
    return values


@contextmanager
def hdf5(path: Path) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise sx.InputError("Reading HDF5 needs h5py. Run: pip install h5py") from None
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise sx.InputError(
            f"The HDF5 file is truncated or damaged ({error}). Copy it again."
        ) from None


def is_hdf5(path: Path) -> bool:
    """A user block puts the signature at 512 bytes times a power of two."""
    with path.open("rb") as file:
        offsets = (0, *(512 << n for n in range(path.stat().st_size.bit_length() - 9)))
        return any(file.seek(x) == x and file.read(4) == _HDF5 for x in offsets)


def hdf5_has(path: Path, structure: Callable[[Any], bool]) -> bool:
    """For detection, which leaves a damaged file to the plain HDF5 reader's message."""
    if is_hdf5(path):
        with suppress(sx.InputError), hdf5(path) as file:
            return structure(file)
    return False


def text(group: Any, name: str, path: Path) -> str:
    """An HDF5 string, which is empty if there is none."""
    stored = np.ravel(dataset(group, name, path))[0] if name in group else ""
    return stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)


def dataset(group: Any, name: str, path: Path) -> np.ndarray:
    item = group[name]
    if item.file != group.file or item.external or item.is_virtual:
        raise sx.InputError(f"{name!r} is stored in other files. Copy it into this one.")
    require_small(8 * item.size * len(group), path)
    return item[()]


def xml(path: Path) -> Element:
    """Entities can name other files or grow without end, and they need a DOCTYPE."""

    def refuse(*_: object) -> None:
        raise sx.InputError("The XML has a DOCTYPE, which no lattice code writes. Remove it.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text, parser.StartDoctypeDeclHandler = True, refuse
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(content(path), True)
    except expat.ExpatError as error:
        raise sx.InputError(
            f"The XML is truncated or damaged: {error}. Copy or write it again."
        ) from None
    return builder.close()
