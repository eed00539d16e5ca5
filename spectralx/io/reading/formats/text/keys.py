"""Decides what the keys of a table stand for, be they in comments, remarks or columns.

A key's name decides. Failing that, one that only rises is the configuration, and one that cycles
is a channel. Nothing here looks at the correlator's values, and no key in doubt is averaged over.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spectralx.correlators.rows import repeat_in_a_row, repeat_seldom
from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS
from spectralx.interfaces.plugins import Hints
from spectralx.io.reading.formats.text.cells import Lines
from spectralx.io.reading.formats.text.comments import Blocks
from spectralx.io.reading.names import (
    MOST_PARAMETERS,
    Field,
    both,
    compound_labels,
    is_a_total,
    names_a_gauge_field,
    role,
)

FEW_VALUES = 4  # so many has a direction, or a momentum's component; an ensemble has more
_LARGEST_INDEX = 100  # of an operator or a momentum; seeds and job numbers are larger
_FEW_CONFIGURATIONS = 10  # whose many rows each may as well be chunks of a chain
_POSITIONS = ("t0", "origin", "position")  # of a source if they move about, and else in doubt
NO_LABELS = "If the comments label nothing, give comments=False."
#: A coordinate of such a name would have a meaning of its own.
_RESERVED = {"a", "a_error", "norm_error", "L", "period", "parity", "threshold", "ensemble", "E"}
_RESERVED |= {"eps", "lam", "g", "error", "stat", "syst", "flags", "samples", "bin_size"}


@dataclass(frozen=True)
class Keys:
    """The keys whose role had to be found, with a value for each run of rows that share them."""

    of_row: np.ndarray  # its run
    by_role: dict[str | None, list[Field]]  # None is for those that label nothing
    stated: dict[str, str]  # the parameters and counters that have one value in the whole file

    @classmethod
    def of(
        cls,
        lines: Lines,
        rows: np.ndarray,
        columns: Sequence[Field],
        named: Mapping[str, np.ndarray],
        hints: Hints,
    ) -> "Keys":
        """Sort the keys of comments, remarks and `columns`, beside columns with `named` roles."""
        dim = next((x for x in SAMPLE_DIMS if x in named), None)
        blocks = Blocks.of(lines, rows)
        in_comments = blocks.fields() if hints.comments else []
        columns = [*columns, *(_in_remarks(lines, rows, named) if hints.comments else ())]
        stated = _constants([*in_comments, *columns])
        in_comments, columns = ([x for x in y if x.distinct > 1] for y in (in_comments, columns))
        if not in_comments and not columns:
            return cls(blocks.of_row, {}, stated)
        labels = [blocks.of_row, *(x.values for x in columns), *([named[dim]] if dim else [])]
        is_start = np.r_[True, np.any([x[1:] != x[:-1] for x in labels], axis=0)]
        fields = [x.at(blocks.of_row[is_start]) for x in in_comments]
        fields += [x.at(is_start) for x in columns]
        fields = [x for x in fields if not _numbers_the_blocks(x, fields)]
        of_row = np.cumsum(is_start) - 1
        blocks_differ = (
            not pd.DataFrame(dict(enumerate(x.values for x in fields))).duplicated().any()
        )
        if dim:
            config: Field | None = Field(pd.factorize(named[dim][is_start])[0], dim)
        elif not (config := _named_counter(fields)) and "config" not in map(role, stated):
            repeats = pd.DataFrame({**named, "run": of_row}).duplicated().any()
            config = None if repeats else _rising(fields, blocks_differ, hints.one_of_many)
        if not (config or hints.one_of_many):  # a source on each configuration, at any position
            fields = [x for x in fields if x.role != "source" or _comes_evenly(x)]
        has_sink = any(role(x.key) == "sink" for x in fields)
        by_role = defaultdict(list)
        for field in fields:
            its_role = (
                field.role or "config"
                if field is config
                else _role(field, config, has_sink, blocks_differ)
            )
            by_role[its_role].append(field)
        return cls(of_row, dict(by_role), stated)

    def labels(self, named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each row's labels by role, from these keys and the `named` columns."""
        labels = dict(named)
        for kind, fields in self.by_role.items():
            if kind in SAMPLE_DIMS:
                labels[kind] = fields[0].values[self.of_row]
            elif kind:
                labels[kind] = both(named.get(kind), compound_labels(fields)[self.of_row])
        return labels

    def coordinates(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values that the channel's keys have in these rows, under free names."""
        coords: dict[str, np.ndarray] = {}
        for field in self.by_role.get("channel", ()):
            name = f"{field.key}_label" if field.key in _RESERVED or role(field.key) else field.key
            while name in coords:
                name += "_"
            if field.key.isidentifier():
                coords[name] = field.values[self.of_row[rows]]
        return coords

    def taken(self) -> list[str]:
        """Say what was taken for what."""
        return [
            ", ".join(dict.fromkeys(x.key or f"'{x.labels[0]}'" for x in fields))
            + (f" taken for {kind}" if kind else " ignored")
            for kind, fields in self.by_role.items()
        ]


def is_key(column: np.ndarray, t: np.ndarray | None) -> bool:
    """Return whether each value comes at every t, as a label's does and an error's does not."""
    if t is None:
        return True
    slices = pd.Series(t.real).groupby(column).nunique()
    return bool(slices.median() > max(1, np.unique(t).size / 2))


def _in_remarks(lines: Lines, rows: np.ndarray, named: Mapping[str, np.ndarray]) -> list[Field]:
    """Return the keys in the remarks at the rows' ends, with a value for each row."""
    if not (remarks := Blocks.of_remarks(lines, rows)):
        return []
    fields = (x.at(remarks.of_row) for x in remarks.fields())
    return [x for x in fields if is_key(x.values, named.get("t"))]


def _constants(fields: Sequence[Field]) -> dict[str, str]:
    """Return the parameters and counters that have one value in the whole file."""
    stated: dict[str, str] = {}
    for x in fields:
        if x.distinct == 1 and (x.role or x.is_parameter) and not is_a_total(x.key):
            stated[x.key] = f"{stated.get(x.key, '')} {x.labels[0]}".strip()
    return stated


def _numbers_the_blocks(field: Field, fields: Sequence[Field]) -> bool:
    """Return whether a key counts on through the channels, as in 1 pion, 2 kaon, 3 pion."""
    is_count = field.numeric and field.rises and field.distinct == field.values.size
    if not is_count or field.is_parameter or names_a_gauge_field(field.key):
        return False
    return any(x.cycles and x.role != "source" and not x.is_incidental for x in fields)


def _named_counter(fields: Sequence[Field]) -> Field | None:
    return max(
        (x for x in fields if x.role in SAMPLE_DIMS),
        key=lambda x: (x.role != "config", names_a_gauge_field(x.key), x.distinct),
        default=None,
    )


def _rising(fields: Sequence[Field], blocks_differ: bool, one_of_many: bool) -> Field | None:
    """Find the key without a telling name that only rises, as the configuration does."""
    counts = [x for x in fields if x.numeric and not (x.role or x.is_parameter)]
    counts = [x for x in counts if x.distinct > (MOST_PARAMETERS if one_of_many else FEW_VALUES)]
    if one_of_many:  # then the files count the configurations, unless each is a stream
        counts = [x for x in counts if x.rises and x.values[-1] >= _LARGEST_INDEX]
    config = max(filter(_is_sorted, counts), key=lambda x: x.distinct, default=None)
    if config and not repeat_seldom(compound_labels(fields)):
        return None  # many blocks have each of its values, and nothing else tells them apart
    if config and any(
        x.is_parameter and x.follows(config) and 2 * x.distinct > config.distinct for x in fields
    ):
        return None  # it numbers the values of a parameter
    for rival in (x for x in counts if blocks_differ and not (x.rises or _seldom_recurs(x))):
        if not config or rival.distinct > config.distinct:
            raise InputError(
                f"The file is ambiguous: the key '{rival.key}' has {rival.distinct} values, as if "
                "it counted the configurations, but it starts again. Rename the key that counts "
                "them to cfg; or, if the file holds one, rename this key to op."
            )
    return config


def _is_sorted(field: Field) -> bool:
    """Return whether numbers rise, or are all new and in the order of their files' names."""
    texts = field.values.astype(str)
    return field.rises or bool((texts[1:] > texts[:-1]).all())


def _comes_evenly(field: Field) -> bool:
    """Return whether each value comes about as often as any other."""
    counts = np.unique(field.values, return_counts=True)[1]
    return bool(np.ptp(counts) <= 1 or field.cycles or _changes(field) == field.distinct)


def _role(field: Field, config: Field | None, has_sink: bool, blocks_differ: bool) -> str | None:
    """Return the role of a key other than the configuration; None if it labels nothing."""
    if field.role in ("replica", "channel") or (field.role == "source" and not has_sink):
        return field.role
    if field.is_incidental:
        return None
    if config and field.follows(config):  # as the topological charge does
        # Names and fractions that come in order, unlike a source's position, are no accident.
        in_order = field.cycles or _changes(field) == field.distinct
        # Measurements may be counted on through the gauge fields, which another number then names.
        may_be_a_field = config.role and not names_a_gauge_field(config.key)
        is_label = field.is_parameter or (in_order and (may_be_a_field or not field.numeric))
        return "channel" if is_label and 2 * field.distinct <= config.distinct else None
    if field.key.lower() in _POSITIONS and not (field.cycles or _changes(field) == field.distinct):
        return "source" if config else None
    if field.is_parameter or field.values.dtype.kind == "U" or field.distinct <= FEW_VALUES:
        return "channel"
    if config:  # a seed or a duration is new in each block
        return None if 2 * field.distinct > field.values.size else "channel"
    is_index = field.rises or (field.numeric and field.values.max() < _LARGEST_INDEX)
    return None if blocks_differ and _seldom_recurs(field) and not is_index else "channel"


def _changes(field: Field) -> int:
    """Count the runs of equal values."""
    return 1 + int(np.count_nonzero(field.values[1:] != field.values[:-1]))


def _seldom_recurs(field: Field) -> bool:
    return 2 * field.distinct > _changes(field)


def with_repeats_told_apart(
    labels: dict[str, np.ndarray], dim: str, key: str
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Label the rows that come again under a configuration's number, `key`, and say as what."""
    table = pd.DataFrame(labels)
    if "source" in table or not (turn := table.groupby(list(table)).cumcount().to_numpy()).any():
        return labels, []
    numbers = table.assign(turn=turn).drop_duplicates([dim, "turn"])[dim].to_numpy()
    if is_a_total(key) or (key.endswith("s") and role(key)):  # as in "configs 1 to 50"
        return {kind: x for kind, x in labels.items() if kind != dim}, [f"each such {dim} has many"]
    if repeat_seldom(numbers):  # as after a restart
        kind = "source"
    elif not repeat_in_a_row(numbers) and "replica" not in table:
        kind = "replica"
    elif "channel" in table:
        names = labels["channel"].astype(str).astype(object)
        names[turn > 0] += [f" #{n + 1}" for n in turn[turn > 0]]
        return labels | {"channel": names}, ["blocks with equal labels kept apart, as #2 and so on"]
    else:
        kind = "source"
        if (count := np.unique(numbers).size) < _FEW_CONFIGURATIONS:
            warn(
                f"The rows under each of {count} comments with `{key}` were taken for the sources "
                f"of one configuration, and are averaged. {NO_LABELS}"
            )
    return labels | {kind: turn}, [f"repeated blocks taken for {kind}"]
