"""`sx.read`: finds the files and their reader, and labels what that returns."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx import limits
from spectralx.correlators.model import correlator, place
from spectralx.correlators.resampling import count_present
from spectralx.correlators.rows import natural
from spectralx.errors import InputError, SpectralWarning, warn
from spectralx.estimate.origin import GAP_WITNESS
from spectralx.execution.streaming import progress
from spectralx.interfaces import registry
from spectralx.interfaces.arguments import Labelled, number
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import HintedReader, Hints, Reader
from spectralx.io.files import (
    MissingFile,
    existing,
    require_reasonable_size,
    unpacked_head,
    unpacked_size,
)
from spectralx.io.reading.channels import Choice, channels_of
from spectralx.io.reading.formats.arrays import Hdf5Reader
from spectralx.io.reading.formats.milc import MilcReader
from spectralx.io.reading.formats.text.layouts import TextReader
from spectralx.io.reading.merging import merged
from spectralx.io.reading.names import STATED, TAKEN, role
from spectralx.io.reading.offers import Ambiguous, Option, refuse_samples_of_one_number
from spectralx.io.reading.piece_names import (
    count_configurations,
    each_holds_one_configuration,
    fields_of,
    have_same_rows,
)
from spectralx.io.reading.pieces import as_sources, join
from spectralx.io.reading.unknown import code_of_hdf5, code_of_text, if_unknown, refuse_known_code

_HEAD = 65536
_LIKELY_A_MISHAP = 0.8  # nobody plans to leave out fewer configurations
PathLike = str | os.PathLike[str]
_FIELD = re.compile(r"\{(config|replica|source|channel)\}")


@dataclass(frozen=True)
class Files:
    paths: list[Path]
    #: By role, if the pattern said what varies.
    labels: dict[str, np.ndarray]


def read(
    path: PathLike | Iterable[PathLike],
    *,
    format: str | None = None,
    channel: Choice = None,
    dims: Sequence[str | None] | None = None,
    columns: Sequence[str | None] | None = None,
    comments: bool = True,
    samples: str = "config",
    t_start: int = 0,
    period: int | xr.DataArray | None = None,
    parity: int | xr.DataArray = 1,
    a: Labelled | None = None,
    L: int | xr.DataArray | None = None,
    a_error: Labelled | None = None,
    norm_error: Labelled | None = None,
) -> xr.DataArray:
    """Read a correlator from a file, or from one for each configuration or stream.

    Its attribute `read` says in one line what was decided.

    Args:
        path: A text, HDF5, NumPy, netCDF, MILC or pyerrors file; a list of them; or a pattern,
            with `*` or with the fields `{config}`, `{replica}`, `{source}` and `{channel}`.
        format: The reader's name, where the format cannot be detected or the file is ambiguous.
        channel: A name gives that channel alone. A list or a glob such as `"1s0.*"` gives a
            dimension `channel`. The default is all that the file holds.
        dims: The names of an array's axes, such as `("channel", "t", "config")`.
        columns: The names of a table's columns, such as `("t", "re", None)`. None skips one.
        comments: Whether a text file's comments label its rows. Give False if they name neither
            channels nor sources.
        samples: What the rows are: `"config"`, `"jackknife"` or `"bootstrap"`.
        t_start: The first time slice, if the file does not label them.
        period: As in `sx.correlator`.
        parity: As in `sx.correlator`.
        a: As in `sx.correlator`.
        L: As in `sx.correlator`.
        a_error: As in `sx.correlator`.
        norm_error: As in `sx.correlator`.
    """
    if samples not in SAMPLE_DIMS:
        raise InputError(f"`samples` must be one of {SAMPLE_DIMS}, not {samples!r}.")
    number("t_start", t_start)
    hints = Hints(
        period=int(period) if isinstance(period, int | np.integer) else None,
        dims=_names("dims", dims),
        columns=_names("columns", columns),
        channels=() if channel is None else tuple(map(str, np.atleast_1d(channel))),
        comments=comments,
    )
    reader = None if format is None else registry.find("reader", format)
    named: set[Any] = {role(name) for name in (*(hints.dims or ()), *(hints.columns or ())) if name}
    if _is_single(path):
        name, count = path, 1
        with _naming(name):
            corr, reader = _one(existing(path), reader, channel, hints)  # type: ignore[arg-type]
    else:
        files = _files_of(path)
        name, count = files.paths[0], len(files.paths)
        corr, reader = _many(files, reader, channel, hints, samples)
        named |= set(files.labels)
    with _naming(name):
        taken, _ = corr.attrs.pop(TAKEN), corr.attrs.pop(STATED, None)
        if not (dims or columns):
            refuse_samples_of_one_number(corr, hints.period)
        corr, merges = merged(corr, samples, named)
        if "config" in corr.dims:
            corr = corr.rename(config=samples) if samples != "config" else corr
        elif samples not in ("config", *corr.dims):
            raise InputError(f"samples={samples!r}, but the file has the dimensions {corr.dims}.")
        if "t" in corr.dims and "t" not in corr.coords:
            corr = corr.assign_coords(t=t_start + np.arange(corr.sizes["t"]))
        elif t_start and t_start != corr["t"].values.min():
            raise InputError(
                f"t_start={t_start}, but the file labels its first slice "
                f"t={corr['t'].values.min()}. "
                "Leave t_start out, and shift with assign_coords if those labels are wrong."
            )
        corr = correlator(
            corr, period=period, parity=parity, a=a, L=L, a_error=a_error, norm_error=norm_error
        )
        corr, gaps = _with_gaps_noted(corr)
    shape = " × ".join(f"{n} {dim}" for dim, n in corr.sizes.items())
    source = f"{count} file{'s' * (count > 1)} ({reader.name})"
    times = f"t from {corr['t'].values[0]} to {corr['t'].values[-1]}"
    return corr.assign_attrs(
        read="; ".join([f"{shape} from {source}", times, *taken, *merges, *gaps])
    )


def _with_gaps_noted(corr: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Record on the correlator, and in words, that some channels lack configurations."""
    if "config" not in corr.dims or corr.dtype == object or not corr.isnull().all("t").any():
        return corr, []
    counts, total = count_present(corr), corr.sizes["config"]
    fewest = int(counts.min())
    if fewest == total:
        return corr, []
    where = place(
        corr, dict(zip(counts.dims, np.argwhere(counts.values == fewest)[0], strict=True))
    )
    words = f"only {fewest} of the {total} configurations" + f" at {where}" * bool(where)
    if fewest > _LIKELY_A_MISHAP * total:
        warn(f"The files have {words}. The others count as not measured. Check if any is lost.")
    return corr.assign_coords({"n_config": counts, GAP_WITNESS: fewest}), [words]


def _names(option: str, given: Any) -> tuple[str | None, ...] | None:
    if given is None:
        return None
    if (
        isinstance(given, str)
        or not np.iterable(given)
        or not all(isinstance(x, str | None) for x in given)
    ):
        raise InputError(
            f'`{option}` must be a list of names, such as ("config", "t"), not {given!r}.'
        )
    return tuple(given)


@contextmanager
def _naming(path: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if isinstance(error, FileNotFoundError):
            raise
        raise InputError(f"{path}: {error}") from None


def _one(
    path: Path, reader: Reader | None, channel: Choice, hints: Hints
) -> tuple[xr.DataArray, Reader]:
    """The file's rows, and the reader that took it."""
    chosen = reader or _detect(path, hints)

    def with_option(option: Option) -> xr.DataArray:
        name, value = option
        with warnings.catch_warnings(action="ignore", category=SpectralWarning):
            if name == "format":
                return _content(path, registry.find("reader", value), channel, hints)
            return _content(path, chosen, channel, replace(hints, **{name: value}))

    try:
        return _content(path, chosen, channel, hints), chosen
    except InputError as error:
        guessed = reader is None and chosen.name == "text" and not hints.columns
        if guessed and (unknown := if_unknown(path, _head(path))):
            raise unknown from None
        if isinstance(error, Ambiguous):
            raise error.with_offers(
                with_option, hints.period, 1 if hints.one_of_many else 2
            ) from None
        raise


def _content(path: Path, reader: Reader, channel: Choice, hints: Hints) -> xr.DataArray:
    if hints.columns and not isinstance(reader, TextReader):
        raise InputError(
            f"`columns` is for tables, but this is {reader.name}. Use `dims` for an array."
        )
    if isinstance(reader, HintedReader):
        content = reader.read_with(path, hints)
    else:
        content = reader.read(path)
    said = getattr(content, "attrs", {}) if isinstance(reader, TextReader) else {}
    return channels_of(content, channel, path, hints).assign_attrs(
        {TAKEN: said.get(TAKEN, []), STATED: said.get(STATED, {})}
    )


def _many(
    files: Files, reader: Reader | None, channel: Choice, hints: Hints, samples: str
) -> tuple[xr.DataArray, Reader]:
    names, pieces, size = [str(path) for path in files.paths], [], 0
    on_disk = sum(path.stat().st_size for path in files.paths)
    with _naming(f"{names[0]} and the rest"):
        if isinstance(reader or _detect(files.paths[0], hints), TextReader | MilcReader):
            require_reasonable_size(
                sum(map(unpacked_size, files.paths)), on_disk, limits.TEXT_BYTES
            )
    with progress(len(names), "file") as advance:
        for path in files.paths:
            with _naming(path):
                piece, chosen = _one(path, reader, channel, replace(hints, one_of_many=True))
                pieces.append(piece)
                size += pieces[-1].nbytes
                require_reasonable_size(size, on_disk)
            advance()
    is_guessed = not files.labels and each_holds_one_configuration(names, pieces)
    if samples == "config" and (is_guessed or "config" in files.labels):
        pieces = list(map(as_sources, pieces))
        if is_guessed:
            warn(
                "Each file names one configuration, so its rows were taken for sources. Write "
                "{config} in the pattern to confirm that; or {replica}, if they are configurations."
            )
    counts = list(map(count_configurations, pieces))
    whole_streams = counts[0] > 1
    if whole_streams and samples != "config" and "channel" not in files.labels:
        raise InputError(
            f"{samples} samples of different files cannot be joined. Read the measurements."
        )
    if not files.labels and not whole_streams and max(counts) > 1:
        raise InputError(
            f"{names[np.argmax(counts)]} holds {max(counts)} configurations, and {names[0]} one. "
            "Mend it."
        )
    labels, taken = files.labels, pieces[0].attrs[TAKEN]
    if not labels:
        same_rows = not whole_streams or have_same_rows(pieces)
        labels, in_names = fields_of(
            names, whole_streams, same_rows, [x.attrs[STATED] for x in pieces]
        )
        taken = taken + in_names
    return join(pieces, names, labels).assign_attrs({TAKEN: taken}), chosen


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _detect(path: Path, hints: Hints) -> Reader:
    head = _head(path)
    if hints.columns and b"\0" not in unpacked_head(head):  # the user has said that it is a table
        return registry.find("reader", "text")
    # Plugins come after the built-in readers in the registry, and know their own files better.
    for reader in reversed(registry.every("reader")):
        if reader.detect(path, head):
            if isinstance(reader, Hdf5Reader):
                refuse_known_code(code_of_hdf5(path))
            return reader
    refuse_known_code(code_of_text(head))
    return registry.find("reader", "text")


def _is_single(given: PathLike | Iterable[PathLike]) -> bool:
    """Return whether one file is named. A path that exists is never a pattern."""
    if not isinstance(given, str | os.PathLike):
        return False
    text = os.fspath(given)
    return os.path.lexists(os.path.expanduser(text)) or not (
        glob.has_magic(text) or _FIELD.search(text)
    )


def _files_of(given: PathLike | Iterable[PathLike]) -> Files:
    """Find the files that a pattern, or a list of paths and patterns, names."""
    if isinstance(given, str | os.PathLike):
        return _matching(os.path.expanduser(given))
    if not isinstance(given, Iterable):
        raise InputError(f"`path` must be a path, a pattern or a list of them, not {given!r}.")
    each = [
        Files([existing(entry)], {}) if _is_single(entry) else _files_of(entry) for entry in given
    ]
    paths = [path for files in each for path in files.paths]
    if not paths:
        raise MissingFile("The list of files is empty. Check the pattern that made it.")
    seen: dict[Path, Path] = {}
    for path in paths:
        if seen.setdefault(path.resolve(), path) is not path:
            raise InputError(f"{path} is listed twice. Each file may count once.")
    if len({frozenset(files.labels) for files in each}) > 1:
        raise InputError("The patterns in a list must have the same fields. Add those missing.")
    order = sorted(range(len(paths)), key=lambda i: natural(str(paths[i])))
    labels = {
        kind: np.concatenate([files.labels[kind] for files in each])[order]
        for kind in each[0].labels
    }
    return Files([paths[i] for i in order], labels)


def _matching(pattern: str) -> Files:
    globbed = glob.glob(re.sub(r"\*?" + _FIELD.pattern, "*", pattern), recursive=True)
    names = sorted((x for x in globbed if not os.path.isdir(x)), key=natural)
    kinds, labels = _FIELD.findall(pattern), {}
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
