"""Tables whose columns have names, from a header or from the call."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import Hints
from spectralx.io.reading.formats.text.cells import Cells, Lines, is_integer, is_number, parse
from spectralx.io.reading.formats.text.comments import Blocks
from spectralx.io.reading.formats.text.grid import assemble, assembled
from spectralx.io.reading.formats.text.keys import is_key
from spectralx.io.reading.formats.text.preamble import Preamble, is_long_header
from spectralx.io.reading.names import Field, field_of, role, roles_of, time_slice, tokens, varying
from spectralx.io.reading.offers import ROW_FOR_EACH_T
from spectralx.io.reading.piece_names import UNEXPLAINED, fields_of
from spectralx.io.reading.pieces import side_by_side

_OF_CHANNEL = ("channel", "sink", "src")


def body(lines: Lines, top: Preamble, width: int, text: range | list[int]) -> Cells:
    return parse(
        lines, range(top.start, len(lines.content)), top.separator, width, text, top.header
    )


def with_columns(lines: Lines, top: Preamble, hints: Hints) -> xr.DataArray:
    """Read by the call's `columns`. Another name than ours is a label, or values if none is re."""
    names = [name or "" for name in hints.columns or ()]
    if len(names) != len(top.first):
        raise lines.error(
            top.start,
            f"there are {len(top.first)} columns, but `columns` names {len(names)}. Give None for "
            "any to skip.",
        )
    roles = roles_of(names)
    others = [c for c, name in enumerate(names) if name and roles[c] in (None, "part")]
    if "re" in roles:
        roles, others = ["channel" if c in others else x for c, x in enumerate(roles)], []
    elif "t" not in roles and others and all(time_slice(names[c]) is not None for c in others):
        return with_header(lines, top, [name or " " for name in names], hints)
    if not (others or "re" in roles) or _twice(roles):
        raise InputError(
            f"columns={hints.columns} must name the values: one column re, or else a column for "
            "each channel. Each of config, replica, source, t, im and k may come once."
        )
    skipped = [c for c, x in enumerate(names) if not x]
    cells, columns, keys = _labelled_body(lines, top, names, roles, skipped)
    if "t" not in roles:
        labels = columns | {str(i): x.values for i, x in enumerate(keys)}
        columns["t"] = _counted(lines, cells.rows, labels, hints.period)
    values = cells.numbers[:, others].T if others else [_values(cells, roles)]
    each = [assembled(lines, cells.rows, columns, x, None, hints, keys) for x in values]
    corr = each[0]
    if others:
        corr = side_by_side({names[c]: x for c, x in zip(others, each, strict=True)})
    return (corr if "t" in roles else corr.drop_vars("t")).assign_attrs(each[0].attrs)


def _twice(meanings: Sequence[Any]) -> Any:
    """Return a meaning that two columns have, if any. Many may make up the channel."""
    return next(
        (str(x) for x in meanings if x not in (None, "channel") and meanings.count(x) > 1), None
    )


def _labelled_body(
    lines: Lines, top: Preamble, names: list[str], roles: list[str | None], unknown: list[int]
) -> tuple[Cells, dict[str, np.ndarray], list[Field]]:
    """Parse the cells, the columns of labels by role, and those that are further keys."""
    # One component of a momentum is k, and with the others it is a part of the channel.
    is_vector = any(re.fullmatch(r"(?i)[pk]_?[xy]", x) for x in names)
    first_channel = roles.index("channel") if "channel" in roles else None
    further = [
        c
        for c, r in enumerate(roles)
        if (r == "k" and is_vector)
        or (r == "channel" and (c != first_channel or not role(names[c])))
    ]
    keys = {
        r: c
        for c, r in enumerate(roles)
        if r and r not in ("re", "im", "part") and c not in further
    }
    first = top.first + [""] * len(roles)
    text = unknown + further
    text += [
        c for r, c in keys.items() if r in _OF_CHANNEL or (r != "t" and not is_number(first[c]))
    ]
    cells = body(lines, top, len(roles), sorted(text))
    columns = {r: cells.text[c] if c in text else cells.numbers[:, c] for r, c in keys.items()}
    if "src" in columns and len(set(columns["sink"])) == 1:  # no matrix, so these are positions
        columns["source"], _ = columns.pop("src"), columns.pop("sink")
    if parts := [columns.pop(r) for r in _OF_CHANNEL if r in columns]:
        columns["channel"] = reduce(lambda x, y: x + "/" + y, parts)
    fields, ignored = [], []
    for c in sorted(further + [c for c in unknown if names[c].strip()]):
        which, distinct = pd.factorize(cells.text[c])
        if c in further or is_key(which, columns.get("t")):
            _require_no_broken_cell(lines, cells.rows, names[c], which, distinct)
            field = field_of([x.strip() for x in distinct], names[c]).at(which)
            fields.append(replace(field, role="channel") if c in further else field)
        else:
            ignored.append(names[c])
    if ignored:
        warn(
            f"The columns {ignored} are not known, and were ignored. If they matter, name all "
            "columns with `columns`, as config, replica, source, t, re, im, k or channel."
        )
    return cells, columns, fields


def _require_no_broken_cell(
    lines: Lines, rows: np.ndarray, key: str, which: np.ndarray, labels: np.ndarray
) -> None:
    """Name a cell that is no number, where all the others of its column are."""
    odd = np.flatnonzero(~np.array([is_number(x.strip()) for x in labels])[which])
    if odd.size == 1 < len(labels) - 1:
        raise lines.error(
            rows[odd[0]],
            f"{key} is {labels[which[odd[0]]]!r}, unlike in the other rows. Correct it.",
        )


def _counted(
    lines: Lines, rows: np.ndarray, keys: dict[str, np.ndarray], period: int | None
) -> np.ndarray:
    """Count t where no column gives it, starting again with each label, block or period."""
    groups = pd.DataFrame(keys or {"block": Blocks.of(lines, rows).of_row})
    t = groups.groupby(list(groups)).cumcount().to_numpy()
    return t % period if period and not keys and (t.max() + 1) % period == 0 else t


def _values(cells: Cells, roles: list[str | None]) -> np.ndarray:
    values = cells.numbers[:, roles.index("re")]
    return values + 1j * cells.numbers[:, roles.index("im")] if "im" in roles else values


def with_header(lines: Lines, top: Preamble, names: list[str], hints: Hints) -> xr.DataArray:
    """Read a table by its header. A row holds one value, a configuration or a time slice."""
    roles, is_long = roles_of(names), is_long_header(names)
    if "t" in roles and not is_long:
        return _with_row_for_each_t(lines, top, names, roles)
    times = [None if is_long or r else time_slice(x) for x, r in zip(names, roles, strict=True)]
    slices = {c: t for c, t in enumerate(times) if t is not None}
    value_columns = list(slices)
    if not is_long and not slices:  # a label, and then slices with names of their own
        value_columns = list(range(1, len(names)))
        roles = roles[:1] + [None] * len(value_columns)
    # An unnamed column of row numbers labels the configurations of a wide table.
    if not is_long and not names[0] and top.first[0] and "config" not in roles:
        roles[0] = "config" if is_integer(top.first[0]) else "channel"
    if twice := _twice([slices.get(c, r) for c, r in enumerate(roles)]):
        raise lines.error(top.start, f"the header has two columns for {twice}. Rename one.")
    unknown = [c for c, r in enumerate(roles) if c not in value_columns and not r]
    cells, columns, keys = _labelled_body(lines, top, names, roles, unknown)
    values = _values(cells, roles) if is_long else cells.numbers[:, value_columns]
    t = list(slices.values()) or None
    return assembled(lines, cells.rows, columns, values, t, hints, keys)


def _with_row_for_each_t(
    lines: Lines, top: Preamble, names: list[str], roles: list[str | None]
) -> xr.DataArray:
    labels = _counted_by(names[1:]) if roles[0] == "t" else None
    if labels is None:
        raise lines.error(
            top.start,
            f"the header {names[:8]} has no column for C(t), nor do its columns count samples, as "
            f"cfg1 cfg2 cfg3 would. Name them with `columns`. {ROW_FOR_EACH_T}",
        )
    cells = body(lines, top, len(names), [])
    samples, line = np.indices((len(names) - 1, len(cells.rows))).reshape(2, -1)
    keys = {kind: x[samples] for kind, x in labels.items()} | {"t": cells.numbers[line, 0]}
    return assemble(lines, cells.rows[line], keys, cells.numbers[line, 1 + samples], None)


def _counted_by(names: list[str]) -> dict[str, np.ndarray] | None:
    """The labels of the samples, if the names count some. C_00 C_01 C_10 and p0 p1 p2 do not."""
    fields = varying([tokens(x) for x in names]) or []
    said = {*roles_of(tokens(names[0])), *(x.role for x in fields)}
    if fields and (kinds := [x for x in reversed(SAMPLE_DIMS) if x in said]):
        labels, _ = fields_of(names, whole_streams=False)
        counter = next((labels.pop(x) for x in SAMPLE_DIMS if x in labels), np.arange(len(names)))
        if all(x.numeric or x.role or len(x.values[0]) == 1 for x in fields):
            return {kinds[0]: counter} | {
                k.replace(UNEXPLAINED, "replica"): x for k, x in labels.items()
            }
    if len(fields) != 1 or said & {"channel", "k", "sink"}:
        return None
    (field,) = fields
    counts = (
        not field.is_index if field.numeric else all(len(x) == 1 for x in field.values)
    )  # a b c
    return {"config": np.arange(len(names))} if counts else None
