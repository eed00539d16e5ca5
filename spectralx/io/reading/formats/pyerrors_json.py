"""pyerrors' JSON format, read without pyerrors."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError
from spectralx.interfaces.plugins import Reader
from spectralx.io.files import content, unpacked_head
from spectralx.io.libraries import NOT_MONTE_CARLO, from_replicas


class PyerrorsReader(Reader):
    name = "pyerrors"

    def detect(self, path: Path, head: bytes) -> bool:
        head = unpacked_head(head)
        return head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and b'":' in head

    def read(self, path: Path) -> xr.DataArray | dict[str, xr.DataArray]:
        text = content(path)
        try:
            whole = json.loads(text)
            entries = whole["obsdata"]
            channels: dict[str, xr.DataArray] = {}
            description = whole.get("description")
            keys = dict(_keys(description.get("OBSDICT"))) if isinstance(description, dict) else {}
            names = [keys.get(i) or _tag(entry) for i, entry in enumerate(entries)]
            for i, entry in enumerate(entries):
                if entry["type"] != "Obs":
                    # Its position names an entry that has no name, or that of an earlier one.
                    prefix = names[i] if names[i] and names.index(names[i]) == i else str(i)
                    of_entry = _correlators(entry)
                    while (prefix != names[i] and prefix in names) or any(
                        f"{prefix}{x}" in channels for x in of_entry
                    ):
                        prefix = f"{prefix}'"
                    channels |= {f"{prefix}{suffix}": x for suffix, x in of_entry.items()}
        except InputError:
            raise
        except json.JSONDecodeError as error:
            raise InputError(
                f"line {error.lineno}: broken JSON ({error.msg}). Export it again."
            ) from None
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(
                f"This is not pyerrors' JSON format ({error!r}). Export it with pyerrors' "
                "dump_to_json."
            ) from None
        return channels["0"] if list(channels) == ["0"] else channels


def _keys(tree: Any, path: str = "") -> Iterator[tuple[int, str]]:
    """Each entry's place in the dictionary that was dumped, such as "pion/0"."""
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _keys(branch, f"{path}/{key}")
    elif isinstance(tree, str) and (reference := re.fullmatch(r"DICTOBS(\d+)", tree)):
        yield int(reference[1]), path[1:]


def _tag(entry: dict[str, Any]) -> str | None:
    tag = entry.get("tag") if entry["type"] == "Corr" else None
    tags = tag["tag"] if isinstance(tag, dict) else tag
    return str(tags[-1]) if tags and tags[-1] != "None" else None


def _correlators(entry: dict[str, Any]) -> dict[str, xr.DataArray]:
    """Return an entry's correlators: one for a list, or one for each element of a matrix."""
    if entry.get("cdata") or len(entry["data"]) != 1:
        raise InputError(NOT_MONTE_CARLO)
    n_t, *matrix = (int(n) for n in entry["layout"].split(",") if n.strip())
    value = np.array(entry["value"], dtype=float).reshape(n_t, -1)
    replicas = {r["name"]: np.array(r["deltas"], dtype=float) for r in entry["data"][0]["replica"]}
    # A Corr marks the slices that it lacks with NaN.
    t = np.flatnonzero(~np.isnan(value).all(axis=1))
    by_name = {}
    for i, index in enumerate(np.ndindex(*matrix)):
        columns = 1 + t * value.shape[1] + i
        by_replica = {
            name: (rows[:, 0].astype(int), rows[:, columns]) for name, rows in replicas.items()
        }
        corr = from_replicas(value[t, i], by_replica)
        suffix = "".join(f".{j}" for j in index) if value.shape[1] > 1 else ""
        by_name[suffix] = (
            corr.assign_coords(t=t) if entry["type"] == "Corr" or t.size < n_t else corr
        )
    return by_name
