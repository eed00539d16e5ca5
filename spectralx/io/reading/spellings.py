"""The names that people give to columns and dimensions."""

import re
from collections.abc import Iterable

_SPELLINGS = {
    "config": "config configs cfg cfgs conf cnfg configuration configurations traj trajectory "
    "sample meas measurement icfg iconf iconfig ncfg nconf n",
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


def role(name: str) -> str | None:
    """What a column of this name holds: a key of _SPELLINGS, or None."""
    word = re.sub(r"[\W_]", "", re.sub(r"\[.*\]$", "", name.lower()))
    if part := _PART.fullmatch(word):
        return part[1] or part[2]
    stem = re.sub(r"(id|idx|index|no|nr|num|number)$", "", word)
    return _ROLES.get(word) or _ROLES.get(stem)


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
