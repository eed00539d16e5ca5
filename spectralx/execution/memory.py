"""How much memory this process may still take, on a laptop or under a batch system."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from spectralx.errors import InputError

_ALWAYS_FINE = 32 * 1024**2
_USABLE = 0.8
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: By controller, for cgroups v2 and v1: the limit, the usage, and the cache that can be dropped.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _ALWAYS_FINE and needed > _USABLE * (free := available()):
        raise InputError(
            f"{what} would take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB of memory are "
            f"free. {remedy}"
        )


def available() -> int:
    return max(
        0, min(psutil.virtual_memory().available, *_under_ulimits(), *_under_cgroups(), 2**62)
    )


def _under_ulimits() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def _under_cgroups() -> Iterator[int]:
    """Yield the memory left in our cgroup and each ancestor: SLURM limits jobs, not steps."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for controller in _FILES.keys() & set(controllers.split(",")):
                our_group = Path(path.lstrip("/"))
                for folder in (our_group, *our_group.parents):
                    with suppress(OSError, ValueError):  # no such file, or no limit: "max"
                        yield _left_in(_CGROUPS / controller / folder, *_FILES[controller])


def _left_in(folder: Path, limit: str, usage: str, cache: str) -> int:
    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    with suppress(OSError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        left += int(counts.get(cache, 0))
    return left
