"""Lets several analyses of one grid share their samples of the kernel, within a `with` block."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from spectralx.solver.quadrature import Target

_MOST_KEPT = 256  # batches of points, each of about a megabyte
_kept: ContextVar[dict[Hashable, Any] | None] = ContextVar("kept samples", default=None)
T = TypeVar("T")


@contextmanager
def sharing_kernels() -> Iterator[None]:
    """Keep what `sampled_once` computes in this context, until the block ends."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def sampled_once(target: Target, where: Hashable, sample: Callable[[], T]) -> T:
    """Sample a kernel, or return the samples that were kept for the same `where`."""
    if (kept := _kept.get()) is None or target.identity is None:
        return sample()
    key = target.identity, where
    if not (entry := kept.get(key)):
        entry = sample(), target  # which keeps its kernel, and so its `id`, alive
        if len(kept) < _MOST_KEPT:
            kept[key] = entry
    return entry[0]
