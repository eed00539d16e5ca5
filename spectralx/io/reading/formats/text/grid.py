"""From rows, labelled by columns or comments, to a complete array or to the row that spoils it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators.rows import ROW, SOURCE, STREAM, natural, not_repeated
from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import Hints
from spectralx.io.reading.formats.text.cells import Lines, is_number
from spectralx.io.reading.formats.text.keys import NO_LABELS, Keys, with_repeats_told_apart
from spectralx.io.reading.names import STATED, TAKEN, Field


def assemble(
    lines: Lines,
    rows: np.ndarray,
    keys: Mapping[str, np.ndarray],
    values: np.ndarray,
    t: list[int] | None,
) -> xr.DataArray:
    """Put rows on a full grid. `values` is (row,) if t is among the `keys`, else (row, t)."""
    labels, codes = {}, {}
    for name, column in keys.items():
        labels[name], codes[name] = _levels(lines, rows, name, column)
    if not set(keys) & set(SAMPLE_DIMS):
        codes = {"config": _repeats(lines, rows, labels, codes), **codes}
    dim = next(dim for dim in SAMPLE_DIMS if dim in codes)
    along = _rows(lines, rows, dim, labels, codes)
    shape = tuple(int(code.max()) + 1 for code in codes.values())

    def place(position: int) -> str:
        at = zip(codes, np.unravel_index(position, shape), strict=True)
        return ", ".join(f"{name}={labels[name][i] if name in labels else i}" for name, i in at)

    flat = np.ravel_multi_index(tuple(codes.values()), shape)
    if np.prod(shape, dtype=float) != flat.size or (np.bincount(flat) != 1).any():
        repeated = np.flatnonzero(pd.Index(flat).duplicated())
        if repeated.size:
            i, first = repeated[0], np.argmax(flat == flat[repeated[0]])
            raise lines.error(
                rows[i],
                f"{place(int(flat[i]))} is repeated; line "
                f"{lines.number(rows[first])} has it already. Remove or relabel one of them.",
            )
        order = np.argsort(flat)
        gap = int(np.argmax(np.r_[flat[order] != np.arange(flat.size), True]))
        raise lines.error(
            rows[order[max(gap - 1, 0)]],
            f"the row for {place(gap)} is missing near here. "
            "Add it, or remove the incomplete configuration.",
        )
    grid = np.empty_like(values)
    grid[flat] = values
    if np.iscomplexobj(grid) and not grid.imag.any():
        grid = grid.real
    dims = [*codes, "t"][: len(shape) + values.ndim - 1]
    coords = (
        {k: x for k, x in labels.items() if k in codes}
        | along
        | ({} if t is None else {"t": np.array(t)})
    )
    corr = xr.DataArray(grid.reshape(shape + values.shape[1:]), coords, dims)
    return corr.transpose(*SAMPLE_DIMS, "t", "k", "channel", missing_dims="ignore")


def _rows(
    lines: Lines,
    rows: np.ndarray,
    dim: str,
    labels: dict[str, np.ndarray],
    codes: dict[str, np.ndarray],
) -> dict[str, Any]:
    """Make each stream's configurations, and each source on those, a row along `dim`.

    It changes `labels` and `codes` to that, and gives the rows' other coordinates.
    """
    if not {"replica", "source"} & codes.keys():
        return {}
    cells = pd.DataFrame(codes)
    if "source" in cells:
        if (repeated := cells.duplicated().to_numpy()).any():
            raise lines.error(
                rows[repeated.argmax()], "this row's labels are repeated. Remove one."
            )
        # Sources may move between configurations and channels, so they are counted, not named.
        others = [x for x in cells if x != "source"]
        cells["source"] = cells.sort_values("source", kind="stable").groupby(others).cumcount()
    kinds = [x for x in ("replica", dim, "source") if x in cells]
    row = cells.groupby(kinds).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    along = {x: codes.pop(x)[first] for x in kinds}
    along = {x: labels[x][code] if x in labels else code for x, code in along.items()}
    codes[dim] = row
    if dim in labels:
        labels[dim] = along.pop(dim)
    names = {"replica": STREAM, "source": SOURCE, dim: ROW}
    return {names[x]: (dim, y.astype(str) if x == "replica" else y) for x, y in along.items()}


def _levels(
    lines: Lines, rows: np.ndarray, name: str, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A key's sorted labels, and each row's position among them."""
    codes, distinct = pd.factorize(column.real if column.dtype.kind == "c" else column)
    if column.dtype.kind in "OU":
        distinct = np.array([str(label).strip().strip('"') for label in distinct])
        numeric = np.array([is_number(label) for label in distinct])
        free = name in ("channel", "replica", "source")
        if not free and numeric.all():
            distinct = np.char.replace(distinct, ",", ".").astype(float)
        elif (distinct == "").any() or (not free and numeric.any()):
            odd = int(np.argmax(distinct == "" if (distinct == "").any() else ~numeric))
            raise lines.error(
                rows[np.argmax(codes == odd)],
                f"{name} is {str(distinct[odd])!r}, unlike in the other rows. Correct it, or "
                "comment it out.",
            )
        else:
            note_guessed_labels(lines, distinct.tolist())
    if distinct.dtype.kind == "f" and name != "k" and (distinct % 1 == 0).all():
        distinct = distinct.astype(int)
    if name == "t" and distinct.dtype.kind != "i":
        odd = int(np.argmax(distinct % 1 != 0))
        raise lines.error(rows[np.argmax(codes == odd)], f"t={distinct[odd]} is not an integer.")
    labels, merged = np.unique(distinct, return_inverse=True)
    if labels.dtype.kind == "U":
        order = np.array(sorted(range(labels.size), key=lambda i: natural(labels[i])))
        labels, merged = labels[order], np.argsort(order)[merged]
    return labels, merged[codes]


def note_guessed_labels(lines: Lines, labels: list[str]) -> None:
    odd = [label for label in labels if not label.isascii()]
    if odd and lines.guessed_encoding:
        warn(
            f"The file is not UTF-8, so the label {odd[0]!r} was read as Windows-1252 and may be "
            "misspelled. The numbers are unaffected. Save the file as UTF-8 to be sure."
        )


def _repeats(
    lines: Lines,
    rows: np.ndarray,
    labels: Mapping[str, np.ndarray],
    codes: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Number the configurations: the n-th row with the same labels belongs to the n-th."""
    if not codes:
        return np.arange(rows.size)
    flat = np.ravel_multi_index(tuple(codes.values()), [x.size for x in labels.values()])
    repeat = pd.Series(flat).groupby(flat).cumcount().to_numpy()
    if list(codes) == ["t"] and (np.diff(flat) < 0).any():
        n_t = labels["t"].size
        astray = np.flatnonzero(repeat != np.arange(flat.size) // n_t)
        if astray.size:
            raise lines.error(
                rows[astray[0]],
                f"t={labels['t'][flat[astray[0]]]} comes again before its block has all {n_t} time "
                "slices, so a line is missing or repeated. Complete or remove that block.",
            )
    return repeat


def assembled(
    lines: Lines,
    rows: np.ndarray,
    named: dict[str, np.ndarray],
    values: np.ndarray,
    t: list[int] | None,
    hints: Hints,
    columns: Sequence[Field] = (),
) -> xr.DataArray:
    """Assemble the rows by the `named` roles, by other `columns` of labels and by the comments."""
    keys = Keys.of(lines, rows, columns, named, hints)
    labels, taken, kept = keys.labels(named), keys.taken(), np.arange(rows.size)
    dim = next((dim for dim in SAMPLE_DIMS if dim in labels), None)
    if dim in named:
        kept = kept[not_repeated(pd.DataFrame(labels), values)]
        labels = {name: x[kept] for name, x in labels.items()}
    elif dim:
        labels, repeats = with_repeats_told_apart(labels, dim, keys.by_role[dim][0].key)
        taken += repeats
    try:
        corr = assemble(lines, rows[kept], labels, values[kept], t)
    except InputError as error:
        remedy = f" {NO_LABELS} Skip a column that labels nothing in `columns`."
        remedy *= "channel" in keys.by_role
        raise InputError(f"{error}{remedy}" + f" ({'; '.join(taken)})" * bool(taken)) from None
    if "channel" in keys.by_role:
        _, which = _levels(lines, rows[kept], "channel", labels["channel"])
        coords = keys.coordinates(kept[np.unique(which, return_index=True)[1]])
        corr = corr.assign_coords({name: ("channel", x) for name, x in coords.items()})
    return corr.assign_attrs({TAKEN: taken, STATED: keys.stated})
