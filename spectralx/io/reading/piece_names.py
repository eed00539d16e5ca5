"""Decides what the varying parts in the names of files, or of datasets, stand for."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from spectralx.correlators import rows
from spectralx.correlators.rows import SOURCE, labels_of
from spectralx.interfaces.dimensions import SAMPLE_DIMS, sample_dim
from spectralx.io.reading.names import (
    MOST_PARAMETERS,
    STATED,
    Field,
    compound_labels,
    field_of,
    names_a_gauge_field,
    signed_tokens,
    tokens,
    varying,
)

UNEXPLAINED = "unexplained"  # it is tried as a replica
_OF_STREAM = re.compile(r"[a-hA-H]|cold|hot|(?i:run|stream|rep|replica|chain)[a-zA-Z]?")
_MOST_CHUNKS = 8  # files that may each hold a part of a chain, though named as its first field


def fields_of(
    names: Sequence[str],
    whole_streams: bool,
    same_rows: bool = False,
    stated: Sequence[Mapping[str, str]] = ({},),
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the labels that the names give, by role, and say what was taken for what.

    `same_rows` says that the whole streams all have the same configurations, and `stated` what
    each piece says of itself.
    """
    fields = varying([tokens(name) for name in names]) or varying(signed_tokens(names))
    if fields is None:
        # The last number counts the configurations, and the rest tells the streams apart.
        parts = [re.fullmatch(r"(.*\D|)(\d{1,18})(\D*|\.h5|\.nc4)", name) for name in names]
        fields = [Field(np.array(names), None)]
        if all(parts) and not whole_streams:
            stems, numbers = zip(*((x[1] + x[3], int(x[2])) for x in parts if x), strict=True)
            fields = [Field(np.array(stems), None), Field(np.array(numbers), "config")]
    fields = _with_stated(fields, stated, whole_streams)
    numeric = [] if whole_streams else [x for x in fields if x.numeric and not _is_a_scan(x)]
    # In pion_t8.100 the word before the source may have claimed the configuration too.
    counters = [x for x in numeric if x.role in (*SAMPLE_DIMS, None)] or [
        x for x in numeric[1:][-1:] if x.role == "source"
    ]
    config = max(
        reversed(counters),
        key=lambda x: (x.role in SAMPLE_DIMS, not x.is_parameter, x.distinct),
        default=None,
    )
    labels, by_role = {}, defaultdict(list)
    if config:
        labels[config.role if config.role in SAMPLE_DIMS else "config"] = config.values
        fields = [x for x in fields if x is not config and not _is_a_job_number(x, config)]
    for field in fields:
        if config:
            same_rows = not (rows.repeat_seldom(config.values) or field.follows(config))
        by_role[_role(field, same_rows, whole_streams)].append(field)
    if "replica" in by_role:
        by_role["replica"] += by_role.pop(UNEXPLAINED, [])
    taken = [
        ", ".join(f"'{x.labels[0]}'" + f" after {x.key}" * bool(x.key) for x in alike)
        + (" in the files " if all(x.key in stated[0] for x in alike) else " in the names ")
        + {"channel": "became channels", "source": "taken for source"}.get(
            kind, "taken for replica"
        )
        for kind, alike in by_role.items()
    ]
    return labels | {kind: compound_labels(x) for kind, x in by_role.items()}, taken


def _with_stated(
    in_names: list[Field], stated: Sequence[Mapping[str, str]], whole_streams: bool
) -> list[Field]:
    """Add the keys in which the files differ, such as a mass, where their names do not tell."""
    keys = [key for key in stated[0] if all(key in x for x in stated)]
    inside = [field_of([x[key] for x in stated], key) for key in keys]
    inside = [x for x in inside if 1 < x.distinct <= len(stated) // (1 if whole_streams else 2)]
    serial = [x for x in in_names if x.numeric and not x.role and x.distinct == len(stated)]
    telling = [x for x in in_names if x.is_parameter or not any(x is y for y in serial)]
    if telling:
        inside = [x for x in inside if not x.follows(Field(compound_labels(telling), None))]
    if not whole_streams and not any(x.role in SAMPLE_DIMS for x in inside):
        return in_names + [x for x in inside if x.is_parameter]
    inside = [x for x in inside if x.is_parameter or not whole_streams]
    tell_all = inside and pd.unique(compound_labels(telling + inside)).size == len(stated)
    return telling + inside if tell_all else in_names + [x for x in inside if x.is_parameter]


def _is_a_scan(field: Field) -> bool:
    """Return whether these are a few small values of a parameter, which count nothing."""
    return field.is_parameter and field.distinct <= MOST_PARAMETERS and field.values.max() < 100


def _role(field: Field, same_rows: bool, whole_streams: bool) -> str:
    """Return the role of a part of the names. In doubt, the same rows are another channel's."""
    if field.role in ("replica", "source", "channel"):
        return field.role
    if field.is_parameter:
        return "channel"
    if field.numeric:  # whole streams are counted, unlike the elements 00, 01, 10, 11 of a matrix
        return "channel" if same_rows and (field.is_index or not whole_streams) else UNEXPLAINED
    first, *others = (Counter(tokens(x)) for x in set(field.values))
    differing = {word for x in others for word in (x - first) + (first - x) if word.isalnum()}
    if differing and all(map(_OF_STREAM.fullmatch, differing)):
        return "replica" if all(len(x) == 1 for x in field.values) else UNEXPLAINED
    return "channel" if same_rows else UNEXPLAINED


def _is_a_job_number(field: Field, config: Field) -> bool:
    """Return whether a field only changes with the configuration, as a job or a date does."""
    named = field.role in ("replica", "channel", "source")
    return not named and field.follows(config) and 2 * field.distinct > config.distinct


def each_holds_one_configuration(names: Sequence[str], pieces: Sequence[xr.DataArray]) -> bool:
    """Return whether many files say so: in a comment, or in their names, as pion.cfg100 does.

    Rows with numbers of their own, or a second number as in cfg100-190, make a file a chunk.
    """
    if count_configurations(pieces[0]) == 1 or not have_same_rows(pieces):
        return False
    stated = {x for y in pieces for key, x in y.attrs[STATED].items() if names_a_gauge_field(key)}
    fields = varying([tokens(name) for name in names]) or []
    counters = [x.key for x in fields if x.numeric and x.distinct > _MOST_CHUNKS]
    return len(stated) > _MOST_CHUNKS or (len(counters) == 1 and names_a_gauge_field(counters[0]))


def have_same_rows(pieces: Sequence[xr.DataArray]) -> bool:
    """Return whether the rows of all pieces have the same labels."""
    return all(labels_of(x).equals(labels_of(pieces[0])) for x in pieces[1:])


def count_configurations(piece: xr.DataArray) -> int:
    """Count the configurations of a piece whose sources may still be rows of their own."""
    if SOURCE not in piece.coords:
        return piece.sizes[sample_dim(piece)]
    return int(rows.configurations(labels_of(piece)).max()) + 1
