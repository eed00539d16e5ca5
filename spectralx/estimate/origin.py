"""Where samples came from, as coordinates that survive arithmetic.

xarray silently drops a coordinate on which two operands disagree. So each fact has a *witness*, a
coordinate that always has the same value: a witness without its fact shows that samples of
different origins were combined. Samples with neither came from elsewhere, and are trusted.
"""

import hashlib
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spectralx.errors import InputError, warn
from spectralx.interfaces.dimensions import SAMPLE_DIMS, Data, sample_dim

WITNESSES = {"origin": "resampled", "config_list": "config_listed"}
NAMES = (*WITNESSES, *WITNESSES.values())
SEGMENTS = "sample_segments"  # which samples belong to which ensemble, if there are several
#: Beside an `n_config` that differs between channels, which their sum loses: the smallest.
GAP_WITNESS = "n_config_fewest"
#: All the coordinates that describe the samples, and not what was measured on them.
OF_SAMPLES = (
    *NAMES,
    *("bootstrap_seed", "ensemble", "replica", "n_config", "bin_size", "tau_int"),
    "exact_covariance",
    SEGMENTS,
    GAP_WITNESS,
)
#: Those that must agree for two sets of samples to correspond one by one.
IDENTIFYING = ("bootstrap_seed", "ensemble", *WITNESSES, SEGMENTS)
_TEXT = re.compile(
    r"(\d+) samples of (?:(\d+) configurations in bins of (\d+)(?:, seed (\d+))?"
    r"( within replicas)?(, sorted)?|.*)"
)
_SAME_WAY = (
    'If they are of one ensemble, join the correlators first, with xr.concat(..., "channel", '
    'join="outer") on their `config` numbers, and then resample and analyse the join.'
)
_OR_LABEL = (
    'If they are of independent ensembles, label each, as in .assign_coords(ensemble="A"), and '
    "use sx.derive."
)


@dataclass(frozen=True)
class Origin:
    """How some samples were drawn. Its text is the coordinate `origin`."""

    samples: int
    configurations: int = 0
    bin_size: int = 1
    seed: int | None = None
    within_replicas: bool = False
    sorted: bool = False  # then they no longer pair by position with rows that have no labels

    def __str__(self) -> str:
        return (
            f"{self.samples} samples of {self.configurations} configurations in bins of "
            f"{self.bin_size}"
            + ("" if self.seed is None else f", seed {self.seed}")
            + " within replicas" * self.within_replicas
            + ", sorted" * self.sorted
        )


def origins(data: Data) -> list[Origin]:
    """Return the origins that samples record: none, one, or several along another dimension."""
    if "origin" not in data.coords:
        return []
    texts = np.unique(data.coords["origin"].values.astype(str))
    matches = filter(None, map(_TEXT.fullmatch, texts))
    return [
        replace(Origin(*(int(x) for x in match.groups()[:4] if x)), sorted=bool(match[6]))  # type: ignore[arg-type]
        for match in matches
    ]


def origin_of(data: Data) -> Origin:
    """Return the recorded origin, or else that of unbinned samples."""
    n = data.sizes[sample_dim(data)]
    recorded = [] if "config" in data.dims else origins(data)
    return recorded[0] if recorded else Origin(n, n)


def stamp(source: xr.DataArray, origin: Origin) -> dict[str, Any]:
    """Return the coordinates that record how samples were drawn from `source`."""
    coords: dict[str, Any] = {"origin": str(origin), "resampled": 1}
    dim = sample_dim(source)
    if dim in source.coords and (dim == "config" or "resampled" not in source.coords):
        labels = [source.coords[name].values for name in (dim, "replica") if name in source.coords]
        if not np.array_equal(labels[0], np.arange(source.sizes[dim])) or labels[1:]:
            coords |= {"config_list": name_of_list(labels[0], labels[1:]), "config_listed": 1}
    return coords


def of_other_source(samples: int, source: str, identity: bytes) -> dict[str, Any]:
    """Return the coordinates of samples that stem from no one list of configurations."""
    name = hashlib.blake2b(identity, digest_size=6).hexdigest()
    return {"origin": f"{samples} samples of {source}", "config_list": name} | dict.fromkeys(
        WITNESSES.values(), 1
    )


def name_of_list(numbers: np.ndarray, replicas: list[np.ndarray]) -> str:
    """Hash the configurations' numbers, and the places at which a stream ends."""
    labels = numbers.astype(float) if numbers.dtype.kind in "iuf" else numbers
    breaks = [np.flatnonzero(x[1:] != x[:-1]).tolist() for x in replicas if x.ndim == 1]
    text = repr((labels.tolist(), [x for x in breaks if x]))
    return hashlib.blake2b(text.encode(), digest_size=6).hexdigest()


def mismatch(data: Data) -> str | None:
    """Say why the spread of these samples is not the error of their mean, if it is not."""
    dim = next((dim for dim in SAMPLE_DIMS[1:] if dim in data.dims), None)
    if dim is None:
        return None
    for fact, witness in WITNESSES.items():
        lost = witness in data.coords and fact not in data.coords
        if lost or (fact in data.coords and dim in data.coords[fact].dims):
            return (
                "These samples mix different configurations, bins or bootstrap seeds, so their "
                f"spread is not the error. {_SAME_WAY}"
            )
    for origin in origins(data):
        # Any subset of bootstrap samples is as good as a shorter run.
        if dim == "jackknife" and origin.samples != data.sizes[dim]:
            return (
                f"There are {data.sizes[dim]} jackknife samples, but {origin.samples} were drawn, "
                "so their spread is not the error. Select configurations before resampling, and "
                "keep results from different ensembles apart."
            )
    return None


def differs_along(data: Data, name: str, dims: Iterable[Hashable]) -> bool:
    """Return whether a coordinate takes several values along any of these dimensions."""
    if name not in data.coords:
        return False
    label = data.coords.variables[name].to_base_variable()
    return bool((label != label.isel(dict.fromkeys(dims, 0), missing_dims="ignore")).any())


def identifying(data: Data) -> tuple[str, ...]:
    """Name the coordinates that identify samples. With segments, `ensemble` is not one."""
    return (SEGMENTS,) if SEGMENTS in data.coords else IDENTIFYING


def groups(points: xr.DataArray) -> np.ndarray:
    """Number the points, with equal numbers where their samples have one origin."""
    labels = [
        points[x].variable for x in identifying(points) if differs_along(points, x, points.dims)
    ]
    number = np.zeros(points.shape, int)
    for label in labels:
        text = label.to_base_variable().set_dims(points.sizes).values.astype(str)
        distinct, which = np.unique(text, return_inverse=True)
        number = number * distinct.size + which.reshape(points.shape)
    return number


def require_one_origin(data: Data, dims: Iterable[Hashable]) -> None:
    """Refuse samples whose origin changes along dimensions that a step combines."""
    for dim in dims:
        for name in identifying(data):
            if differs_along(data, name, [dim]):
                raise mismatched(f"their {name!r} differs along {dim!r}")


def mismatched(cause: str, or_label: bool = False) -> InputError:
    """Word the refusal of unmatched samples. `or_label` suits steps that combine ensembles."""
    return InputError(
        f"The samples do not match: {cause}. {_SAME_WAY}" + f" {_OR_LABEL}" * or_label
    )


def warn_if_mismatched(data: Data) -> None:
    if message := mismatch(data):
        warn(message)


def difference(first: Data, second: Data) -> str | None:
    """Say how two sets of samples fail to correspond one by one, if they do."""
    dim, other = sample_dim(first), sample_dim(second)
    if dim != other or first.sizes[dim] != second.sizes[other]:
        return f"{first.sizes[dim]} along {dim!r} against {second.sizes[other]} along {other!r}"
    for name in (dim, *IDENTIFYING):
        both = name in first.coords and name in second.coords
        if both and not first.coords[name].variable.broadcast_equals(second.coords[name].variable):
            return f"their {name!r} differs"
    orders = order_of_replicas(first), order_of_replicas(second)
    return "their order of replicas differs" if all(orders) and orders[0] != orders[1] else None


def order_of_replicas(data: Data) -> str:
    """Rank the replicas by name, in the order in which they come, if there are several."""
    if "replica" not in data.coords or not {*data["replica"].dims} & {*SAMPLE_DIMS}:
        return ""
    first = np.unique(data["replica"].values.astype(str), return_index=True)[1]
    return ",".join(map(str, np.argsort(first))) if first.size > 1 else ""


def require_same_units(first: Data, second: Data) -> None:
    if ("a" in first.coords) != ("a" in second.coords):
        raise InputError("One has a lattice spacing `a` and one has none, so their units differ.")


def same_spacing(first: Data, second: Data) -> bool:
    return "a" not in first.coords or first["a"].variable.equals(second["a"].variable)


def require_same_samples(first: Data, second: Data) -> None:
    """Refuse samples that do not correspond, since correlations go sample by sample."""
    require_same_units(first, second)
    if cause := difference(first, second) if same_spacing(first, second) else "their 'a' differs":
        raise mismatched(cause)
