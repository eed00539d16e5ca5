"""Correlators from pyerrors: from its objects, or from its JSON format without it."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spectralx.correlators.model import correlator
from spectralx.errors import InputError
from spectralx.interfaces.plugins import Reader
from spectralx.io.files import content, require, unpacked_head

_NOT_MONTE_CARLO = (
    "The observables must come from the same configurations of one ensemble, with no external "
    "(cov_Obs) errors. Convert the bare correlator, and apply such factors to the result."
)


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
        raise InputError(_NOT_MONTE_CARLO)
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
        corr = _from_replicas(value[t, i], by_replica)
        suffix = "".join(f".{j}" for j in index) if value.shape[1] > 1 else ""
        by_name[suffix] = (
            corr.assign_coords(t=t) if entry["type"] == "Corr" or t.size < n_t else corr
        )
    return by_name


def _from_replicas(
    value: np.ndarray, replicas: Mapping[str, tuple[Any, np.ndarray]]
) -> xr.DataArray:
    """Make measurements from a mean, and each replica's configuration numbers and fluctuations."""
    deltas = np.concatenate([rows for _, rows in replicas.values()])
    coords = {
        "config": np.concatenate([np.asarray(numbers) for numbers, _ in replicas.values()]),
        "replica": (
            "config",
            np.repeat(list(replicas), [len(rows) for _, rows in replicas.values()]),
        ),
    }
    return xr.DataArray(value + (deltas - deltas.mean(axis=0)), coords, ("config", "t"))


def from_pyerrors(data: Any, **facts: Any) -> xr.DataArray:
    """Make a correlator from a `pyerrors.Corr`, or from a list of `Obs` or `CObs`, one per slice.

    Args:
        data: The observables. Slices that are None are left out, and replicas are joined.
        **facts: `t`, `period`, `parity`, `a` and `L`, as in `sx.correlator`.
    """
    pe = require("pyerrors", "Converting from pyerrors")
    if isinstance(data, pe.Corr):
        if data.N > 1:
            raise InputError(
                "This Corr is a matrix. Convert one element, corr.item(i, j), at a time."
            )
        data = [data[t] for t in range(data.T)]
    slices = list(data) if np.iterable(data) else [data]
    present = [i for i, x in enumerate(slices) if x is not None]
    if not present or not all(isinstance(slices[i], pe.Obs | pe.CObs) for i in present):
        raise InputError("from_pyerrors needs a pyerrors.Corr, or a list of Obs or CObs.")
    t = np.asarray(facts.pop("t", range(len(slices))))[present]
    observables = [slices[i] for i in present]
    if all(isinstance(x, pe.CObs) for x in observables):
        both = _from_observables([part for x in observables for part in (x.real, x.imag)])
        return correlator(both[:, ::2] + 1j * both[:, 1::2], t=t, **facts)
    return correlator(_from_observables(observables), t=t, **facts)


def _from_observables(observables: list[Any]) -> xr.DataArray:
    def chains(x: Any) -> dict[str, list[int]]:
        return {name: list(numbers) for name, numbers in getattr(x, "idl", {}).items()}

    first = chains(observables[0])
    if not first or any(
        chains(x) != first or x.cov_names or len(x.mc_names) > 1 for x in observables
    ):
        raise InputError(_NOT_MONTE_CARLO)
    replicas = {
        name: (
            numbers,
            np.array([x.deltas[name] + x.r_values[name] - x.value for x in observables]).T,
        )
        for name, numbers in first.items()
    }
    return _from_replicas(np.array([x.value for x in observables]), replicas)
