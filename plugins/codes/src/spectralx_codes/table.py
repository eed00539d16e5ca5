"""Collects a file's correlators, and gives them to spectralx with their labels."""

import warnings
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import spectralx as sx

_MOST_RESTARTS = 0.1  # of the configurations; more that come again are another run


class Configuration(NamedTuple):
    number: int
    stream: str = ""

    def __str__(self) -> str:
        return f"configuration {self.number}" + f" of {self.stream}" * bool(self.stream)


class Table:
    """A channel is named by its labels, as in "g5/-0.9/0,0,0". One that comes again is a source."""

    def __init__(self, t_start: int = 0) -> None:
        self.t_start = t_start
        self._blocks: dict[tuple, dict[Any, list]] = defaultdict(lambda: defaultdict(list))
        self._last = "its start"

    def add(
        self, labels: dict[str, Any], values: Any, place: str, config: Configuration | None = None
    ) -> None:
        """`place` says where in the file they end. `config` is None if it holds only one."""
        self._blocks[tuple(labels.items())][config].append(np.asarray(values))
        self._last = place

    def correlator(self) -> xr.DataArray:
        if not self._blocks:
            raise sx.InputError(
                "The file holds no correlator. If its run was cut short, leave it out."
            )
        names = ["/".join(str(value) for _, value in key) for key in self._blocks]
        configs = list(dict.fromkeys(x for by_config in self._blocks.values() for x in by_config))
        if configs != [None]:
            self._forget_restarts(len(configs))
        self._require_complete(names, configs)
        values = np.array([[blocks[x] for x in configs] for blocks in self._blocks.values()])
        labels = [dict(key) for key in self._blocks]
        coords: dict[str, Any] = {"t": self.t_start + np.arange(values.shape[-1]), "channel": names}
        for name in dict.fromkeys(name for channel in labels for name in channel):
            coords[name] = "channel", np.array([channel.get(name, "") for channel in labels])
        if configs != [None]:
            coords["config"] = [x.number for x in configs]
            if any(x.stream for x in configs):
                coords["replica"] = "config", [x.stream for x in configs]
        values = np.moveaxis(values if values.imag.any() else values.real, 0, -1)
        corr = xr.DataArray(values, coords, ("config", "source", "t", "channel"))
        return corr.squeeze("source") if corr.sizes["source"] == 1 else corr

    def _forget_restarts(self, count: int) -> None:
        """A restarted job measures a configuration again, and may draw other noise for it."""
        blocks = [block for by_config in self._blocks.values() for block in by_config.items()]
        distinct = [list({x.tobytes(): x for x in sources}.values()) for _, sources in blocks]
        usual = Counter(map(len, distinct)).most_common(1)[0][0]
        redrawn = {
            config for (config, _), x in zip(blocks, distinct, strict=True) if len(x) > usual
        }
        if len(redrawn) > max(2, _MOST_RESTARTS * count):
            return
        repeated = {config: None for config, sources in blocks if len(sources) > usual}
        for (_, sources), without_copies in zip(blocks, distinct, strict=True):
            # A correlator that vanishes has equal sources, and still needs them all.
            sources[:] = (without_copies if len(without_copies) >= usual else sources)[-usual:]
        if repeated:
            warnings.warn(
                f"Repeats were dropped, as a restarted job writes them: {len(repeated)} in all, "
                f"from {next(iter(repeated))} on. The last measurement of each is kept.",
                sx.SpectralWarning,
                stacklevel=2,
            )

    def _require_complete(self, names: list[str], configs: list[Any]) -> None:
        first = next(iter(self._blocks.values()))[configs[0]]
        for name, by_config in zip(names, self._blocks.values(), strict=True):
            for config in configs:
                sources, where = by_config[config], f" of {config}" * (config is not None)
                if len(sources) != len(first):
                    cause = (
                        f"comes {len(sources)} times, and {names[0]!r} at first {len(first)} times"
                    )
                elif odd := [x.size for x in sources if x.size != first[0].size]:
                    cause = f"has {odd[0]} slices, and {names[0]!r} has {first[0].size}"
                else:
                    continue
                raise sx.InputError(
                    f"{name!r}{where} {cause}. The file, which ends at {self._last}, is truncated "
                    "or holds two runs. Write it again, split it, or remove that configuration."
                )
