"""Tables whose columns have names, from a header or from the call."""

from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import Hints
from spectralx.io.reading.formats.text.cells import Cells, Lines, is_integer, is_number, parse
from spectralx.io.reading.formats.text.grid import assemble, assembled, blocks_of
from spectralx.io.reading.formats.text.preamble import Preamble, is_long_header
from spectralx.io.reading.names import roles_of, time_slice, tokens, varying
from spectralx.io.reading.offers import ROW_FOR_EACH_T
from spectralx.io.reading.pieces import UNEXPLAINED, fields_of

_OF_CHANNEL = ("channel", "sink", "src")


def body(lines: Lines, top: Preamble, width: int, text: range | list[int]) -> Cells:
    return parse(
        lines, range(top.start, len(lines.content)), top.separator, width, text, top.header
    )


def with_columns(lines: Lines, top: Preamble, hints: Hints) -> xr.DataArray:
    """Read by the call's `columns`. A name that is not ours is a channel, if none is re."""
    names = [name or "" for name in hints.columns or ()]
    if len(names) != len(top.first):
        raise lines.error(
            top.start,
            f"there are {len(top.first)} columns, but `columns` names {len(names)}. Give None for "
            "any to skip.",
        )
    roles = roles_of(names)
    others = [c for c, name in enumerate(names) if name and roles[c] in (None, "part")]
    if (
        not {"re", "t"} & {*roles}
        and others
        and all(time_slice(names[c]) is not None for c in others)
    ):
        return with_header(lines, top, [name or " " for name in names])
    if ("re" in roles) == bool(others) or len({*filter(None, roles)}) < len([*filter(None, roles)]):
        raise InputError(
            f"columns={hints.columns} must name the values: one column re, or else a column for "
            "each channel. The other names, each once, are config, replica, source, t, im, k and "
            "channel."
        )
    cells, columns = _labelled_body(lines, top, roles, [c for c, x in enumerate(names) if not x])
    if "t" not in roles:
        columns["t"] = _counted(lines, cells.rows, columns, hints.period)
    if others:
        each = [assembled(lines, cells.rows, columns, cells.numbers[:, c], None) for c in others]
        corr = (
            xr.concat(each, "channel")
            .assign_coords(channel=[names[c] for c in others])
            .transpose(..., "channel")
        )
    else:
        corr = assembled(lines, cells.rows, columns, _values(cells, roles), None)
    return corr if "t" in roles else corr.drop_vars("t")


def _labelled_body(
    lines: Lines, top: Preamble, roles: list[str | None], skipped: list[int]
) -> tuple[Cells, dict[str, np.ndarray]]:
    """Parse the cells, and their label columns by role. Matrix operators name the channel."""
    keys = {r: c for c, r in enumerate(roles) if r and r not in ("re", "im", "part")}
    first = top.first + [""] * len(roles)
    text = skipped + [
        c for r, c in keys.items() if r in _OF_CHANNEL or (r != "t" and not is_number(first[c]))
    ]
    cells = body(lines, top, len(roles), sorted(text))
    columns = {r: cells.text[c] if c in text else cells.numbers[:, c] for r, c in keys.items()}
    if "src" in columns and len(set(columns["sink"])) == 1:  # no matrix, so these are positions
        columns["source"], _ = columns.pop("src"), columns.pop("sink")
    if parts := [columns.pop(r) for r in _OF_CHANNEL if r in columns]:
        columns["channel"] = reduce(lambda x, y: x + "/" + y, parts)
    return cells, columns


def _counted(
    lines: Lines, rows: np.ndarray, keys: dict[str, np.ndarray], period: int | None
) -> np.ndarray:
    """Count t where no column gives it, starting again with each label, block or period."""
    groups = pd.DataFrame(keys or {"block": blocks_of(lines, rows).of_row})
    t = groups.groupby(list(groups)).cumcount().to_numpy()
    return t % period if period and not keys and (t.max() + 1) % period == 0 else t


def _values(cells: Cells, roles: list[str | None]) -> np.ndarray:
    values = cells.numbers[:, roles.index("re")]
    return values + 1j * cells.numbers[:, roles.index("im")] if "im" in roles else values


def with_header(lines: Lines, top: Preamble, names: list[str]) -> xr.DataArray:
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
    meanings = [slices.get(c, r) for c, r in enumerate(roles)]
    if twice := [x for x in meanings if x is not None and meanings.count(x) > 1]:
        raise lines.error(top.start, f"the header has two columns for {twice[0]}. Rename one.")
    unused = [c for c, r in enumerate(roles) if c not in value_columns and not r]
    cells, columns = _labelled_body(lines, top, roles, unused)
    if ignored := [names[c] for c in unused if names[c].strip()]:
        warn(
            f"The columns {ignored} are not known, and were ignored. If they matter, name all "
            "columns with `columns`, as config, replica, source, t, re, im, k or channel."
        )
    values = _values(cells, roles) if is_long else cells.numbers[:, value_columns]
    return assembled(lines, cells.rows, columns, values, list(slices.values()) or None)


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
        labels = fields_of(names, whole_streams=False)
        counter = next((labels.pop(x) for x in SAMPLE_DIMS if x in labels), np.arange(len(names)))
        if all(x.numeric or x.role for x in fields):
            return {kinds[0]: counter} | {
                k.replace(UNEXPLAINED, "replica"): x for k, x in labels.items()
            }
    if len(fields) != 1 or said & {"channel", "k", "sink"}:
        return None
    (field,) = fields
    is_index = field.numeric and np.ptp(np.diff(field.values)) > 0 and field.values.max() < 100
    counts = not is_index if field.numeric else field.role == "replica"  # as in a b c
    return {"config": np.arange(len(names))} if counts else None
