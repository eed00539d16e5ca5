"""What names stand for: of columns and dimensions, and the varying parts of paths or comments."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spectralx.interfaces.dimensions import SAMPLE_DIMS

_SPELLINGS = {
    "config": "config configs cfg cfgs conf cnfg configuration configurations traj trajectory "
    "sample meas measurement icfg iconf iconfig ncfg nconf itraj n",
    "replica": "replica replicas replicum rep rpl stream streams chain run series",
    "source": "source sources src tsrc srct tsource sourcet sourcetime srcpos sourceposition "
    "sourcepos hit",
    "sink": "sink sinks snk snkop sinkop opsnk opsink",
    "part": "part reim ri complex",
    "jackknife": "jackknife jack jk jn jkbin jackbin",
    "bootstrap": "bootstrap boot bs",
    "t": "t time timeslice tslice slice tau x0 x4 ta it nt ts dt",
    "re": "re real realpart value val corr correlator c ct corrt data",
    "im": "im imag imaginary imaginarypart imagpart",
    "k": "k p kz pz mom momentum",
    "channel": "channel chan ch tag op operator gamma name label",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_VALUE = "(?:ct?|corrt?|correlator|value|val)"
_PART = re.compile(rf"(re|im)(?:al|ag|aginary)?{_VALUE}|{_VALUE}(re|im)(?:al|ag|aginary)?")
_SLICE = re.compile(r"(?:(?:c|corr)?[ _(\[]*(?:t|time|tau|x0)?)[ _=(\[]*(-?[0-9]+)(?:\.0*)?[)\]]?")
_ABBREVIATIONS = {"r": "replica", "c": "config", **dict.fromkeys("txyz", "source")}
#: The word to which the next number belongs, as in m0.0, p_1_0_ or mom_x1y.
_KEY = re.compile(
    r"(?:([^\W\d_]+?)(?:_x(?:-?\d+[yz]){0,2}|[_=.]?-?(?:(?<![gpqP])0\.|(?:\d_-?){1,2})?))?$"
)
_MOMENTUM = re.compile(r"(?i)(mom[a-z]*|(?<![a-z])[pq])_x(-?\d+_?[yz]){0,2}$")
#: As keys, these differ from columns: n may be an excitation, and a block is a measurement.
_COUNTERS = {"n": None, **dict.fromkeys(("block", "sweep", "update"), "config")}
_KINDS = (*SAMPLE_DIMS, "replica", "source", "channel")
_SEPARATORS = "_-=."  # between a word and the number that it names
_NO_ROLE = ("C", "Bs", "bs", "T")  # as in C_01, the meson, and a separation
#: Words for what makes another correlator: masses, momenta, operators, smearings, separations.
_PARAMETER = re.compile(
    r"([mMpPqkgT]|(?i:i?(a?m[qlshcu]|am|mass|kappa|beta|th|theta|[pqkn][xyz]|psq|mom[a-z]*|gamma|op"
    r"|n?sm|n?smear[a-z]*|t?sep|dt|tsi?nk|flv|flav[a-z]*|spin|taste|flow|mumu|nu|dir|pol"
    r"|level|irrep|ens|ensemble)))\d*(_\w*)?"
)
#: Words for what belongs to a configuration or to its job, and so labels nothing.
_INCIDENTAL = re.compile(
    r"(?i)(plaq[a-z]*|topo[a-z]*|job|batch|chunk|host[a-z]*|node|machine|cluster|user|seed"
    r"|checksum|crc|date|version|took|elapsed)[\W_]?(id)?"
)
_MOSTLY = 0.8  # where values in no order agree half the time at most
MOST_PARAMETERS = 16  # of one kind, as the gamma matrices are; a longer count is of configurations
_MOST_COMPONENTS = 5  # values of one component of a momentum, as in p_1_0
#: The attribute in which a reader says what it took for what, as a list of phrases.
TAKEN = "taken"
#: That in which it gives the keys that hold for a whole file, and their values as text.
STATED = "stated"


def role(name: str) -> str | None:
    """What a column of this name holds: a key of _SPELLINGS, or None."""
    word = re.sub(r"[\W_]", "", re.sub(r"\[.*\]$", "", name.lower()))
    if part := _PART.fullmatch(word):
        return part[1] or part[2]
    stem = re.sub(r"(id|idx|index|no|nr|num|number)$", "", word)
    return _ROLES.get(word) or _ROLES.get(stem)


def names_a_parameter(key: str) -> bool:
    """Return whether another value under this key makes another correlator."""
    return _PARAMETER.fullmatch(key) is not None


def names_a_gauge_field(key: str) -> bool:
    """Return whether a key counts configurations, and not the measurements on them."""
    return re.search(r"(?i)cfg|conf|cnfg|traj", key) is not None and not is_a_total(key)


def is_a_total(key: str) -> bool:
    """Return whether a key may say how many configurations there are, as in "ncfg = 500"."""
    return re.fullmatch(r"(?i)n_?(cfg|conf)\w*|(cfg|conf\w*)s", key) is not None


def is_source_operator(name: str) -> bool:
    """Return whether a name beside a sink is a matrix's other index. `tsrc` is a position."""
    return re.fullmatch(r"(?i)(op_?)?(src|sources?)(_?(op|id|idx|index))?", name) is not None


def roles_of(names: Iterable[str]) -> list[str | None]:
    """Return each name's `role`. Beside a sink, the source's operator has the role "src"."""
    names = list(names)
    roles = list(map(role, names))
    if "sink" in roles and (operators := list(filter(is_source_operator, names))):
        roles[names.index(min(operators, key=len))] = "src"
    return roles


def time_slice(name: str) -> int | None:
    """The t in a column name such as t3, t=3, C(3) or 3."""
    match = _SLICE.fullmatch(name.lower().strip())
    return int(match[1]) if match else None


def standard_name(name: Hashable) -> Hashable:
    """Return an axis's standard name. Sources and sinks keep theirs, for `roles_of` to judge."""
    its_role = role(str(name))
    if its_role in (None, "source", "sink"):
        return name
    return "part" if its_role in ("re", "im") else its_role


@dataclass(frozen=True)
class Field:
    """A part that varies from name to name."""

    values: np.ndarray  # numbers, or text
    role: str | None  # as the word before it says
    text: np.ndarray | None = None  # of numbers as they are written, since the label 01 is not 1
    key: str = ""  # that word

    def at(self, positions: np.ndarray) -> "Field":
        text = None if self.text is None else self.text[positions]
        return replace(self, values=self.values[positions], text=text)

    @property
    def labels(self) -> np.ndarray:
        return self.values if self.text is None else self.text

    @property
    def is_parameter(self) -> bool:
        return names_a_parameter(self.key)

    @property
    def is_incidental(self) -> bool:
        return _INCIDENTAL.fullmatch(self.key) is not None

    @property
    def cycles(self) -> bool:
        """Whether the values come round again and again, though a few may be missing."""
        starts = np.flatnonzero(np.r_[True, self.values[1:] != self.values[:-1], True])
        period = self.distinct * int(np.median(np.diff(starts)))
        counts = np.unique(self.values, return_counts=True)[1]
        if 2 * period > self.values.size or 2 * counts.min() < counts.max():
            return False
        return bool(np.mean(self.values[period:] == self.values[:-period]) > _MOSTLY)

    @property
    def is_index(self) -> bool:
        """Whether these are small numbers that do not step evenly, and so count nothing."""
        steps = np.diff(np.unique(self.values))
        return bool(steps.size and np.ptp(steps) and self.values.max() < 100)

    @property
    def rises(self) -> bool:
        return bool((self.values[1:] >= self.values[:-1]).all())

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "i"

    @cached_property
    def distinct(self) -> int:
        return pd.unique(self.values).size

    def follows(self, other: "Field") -> bool:
        """Return whether the other field determines this one."""
        pairs = pd.DataFrame({"own": self.values, "other": other.values})
        return len(pairs.drop_duplicates()) == other.distinct


def some(names: list[str]) -> str:
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def varying(rows: Sequence[Sequence[str]]) -> list[Field] | None:
    """Find the fields that vary among the names' tokens; None if they are not built alike."""
    if len({len(tokens) for tokens in rows}) > 1:
        return None
    fields, word, separators = [], "", _SEPARATORS
    has_sink = any(
        role(token) == "sink" and any(x[i + 1 : i + 3] != rows[0][i + 1 : i + 3] for x in rows)
        for i, token in enumerate(rows[0])
    )
    for i, column in enumerate(zip(*rows, strict=True)):
        if len(set(column)) > 1:
            before = "".join(rows[0][:i])
            its_role = None if _MOMENTUM.search(before) else _role_after(word, column, has_sink)
            named: Any = _KEY.search(before)
            # In m1_100 and its many neighbours, the m is that of the 1 alone.
            most = _MOST_COMPONENTS if named[0].endswith("_") else MOST_PARAMETERS
            is_far = re.search(r"\d", named[0]) and len(set(column)) > most
            fields.append(_field(column, its_role, "" if is_far else named[1] or ""))
            # In t0x4y8 the letters name the numbers; in src_0_4_8 one word names them all.
            names_more = fields[-1].role == "source" and len(word) > 1
            word, separators = (word, "_-=") if names_more else ("", _SEPARATORS)
        elif column[0].isalpha():
            word, separators = column[0], _SEPARATORS + "/" * (role(column[0]) in SAMPLE_DIMS)
        elif column[0] not in separators:
            word = ""
    return fields


def _role_after(word: str, column: Sequence[str], has_sink: bool) -> str | None:
    if word == "s" and min(column) in ("000", "001"):  # tmLQCD's samples
        return "source"
    if role(word) == "sink" or (has_sink and is_source_operator(word)):
        return "channel"
    said = None if word in _NO_ROLE else _ABBREVIATIONS.get(word.lower()) or role(word)
    return said if said in _KINDS else None


def _field(column: Sequence[str], its_role: str | None, key: str) -> Field:
    if not all(x.isascii() and x.isdigit() and len(x) < 19 for x in column):
        return Field(np.array(column), its_role, key=key)
    keeps_zeros = its_role not in ("replica", "source") and any(x != str(int(x)) for x in column)
    return Field(
        np.array(column, np.int64), its_role, np.array(column) if keeps_zeros else None, key
    )


def field_of(column: Sequence[str], key: str) -> Field:
    """Convert the values that a comment or a header gives under a key."""
    said = _COUNTERS.get(key.lower(), role(key))
    if said in SAMPLE_DIMS:  # as in traj 40.0
        column = [re.sub(r"\.0*$", "", x) for x in column]
    text = np.array(column, str)
    if all(re.fullmatch(r"[+-]?[0-9]{1,18}", x) for x in set(column)):
        field = _field([x.removeprefix("+") for x in column], said if said in _KINDS else None, key)
        return replace(field, values=text.astype(np.int64))
    with suppress(ValueError):
        return Field(text.astype(float), None, text, key)  # a fraction counts nothing
    return Field(text, said if said in _KINDS and said != "source" else None, key=key)


def tokens(name: str) -> list[str]:
    return re.findall(r"[0-9]+|[^\W\d_]+|.", name)


def signed_tokens(names: Sequence[str]) -> list[list[str]]:
    """Split names so that p-1 and p1 are built alike. A dash that all of them have is no sign."""
    rows = [re.findall(r"[+-]?[0-9]+|[^\W\d_]+|.", name) for name in names]
    dashed = {
        i for i, column in enumerate(zip(*rows, strict=False)) if {x[0] for x in column} == {"-"}
    }
    return [
        [token for i, x in enumerate(row) for token in (tokens(x) if i in dashed else [x])]
        for row in rows
    ]


def compound_labels(fields: Sequence[Field]) -> np.ndarray:
    if len(fields) == 1:
        return fields[0].labels
    which = (
        pd.DataFrame(dict(enumerate(x.labels for x in fields)))
        .groupby(list(range(len(fields))))
        .ngroup()
        .to_numpy()
    )
    first = np.unique(which, return_index=True)[1]
    names = ["_".join(str(x.labels[i]) for x in fields) for i in first]
    return np.array(names, object)[which]


def both(first: np.ndarray | None, second: np.ndarray | None) -> Any:
    """Join two labels of each row into one, or return whichever there is."""
    fields = [Field(x, None) for x in (first, second) if x is not None]
    return compound_labels(fields) if fields else None
