"""Computes Dask arrays on the active scheduler, and hands over each chunk without keeping it."""

import itertools
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dask.array as da
import dask.base
import numpy as np
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.order import order

from spectralx.errors import InputError

#: Tasks named so feed many blocks, and are small: worth keeping until all blocks are done.
SHARED = "shared"
_WINDOW_BYTES = 128 * 1024**2
_PATIENCE = 2.0  # seconds before a progress bar appears

Write = Callable[[str, tuple[slice, ...], np.ndarray], None]


@contextmanager
def progress(total: int, unit: str = "block") -> Iterator[Callable[[], Any]]:
    """Yield a function that advances a bar, shown for long work on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if total < 2 or not watched:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="spectralx", unit=unit, delay=_PATIENCE, leave=False) as bar:
        yield bar.update


def stream(arrays: Mapping[str, da.Array], write: Write) -> None:
    """Call `write(name, region, chunk)` once for every chunk, in this thread."""
    regions: dict[Any, list[tuple[str, tuple[slice, ...]]]] = {}
    sizes = {}
    for name, array in arrays.items():
        slices = da.core.slices_from_chunks(array.chunks)
        for key, region in zip(flatten(array.__dask_keys__()), slices, strict=True):
            regions.setdefault(key, []).append((name, region))
            sizes[key] = array.itemsize * np.prod([s.stop - s.start for s in region])

    def receive(key: Any, chunk: Any) -> None:
        for name, region in regions[key]:
            write(name, region, np.asarray(chunk))

    graph = HighLevelGraph.merge(*(array.dask for array in arrays.values()))
    run(cull(dict(graph), list(sizes))[0], sizes, receive)


def run(graph: dict, sizes: dict[Any, Any], receive: Callable[[Any, Any], None]) -> None:
    """Call `receive(key, result)` once for each key of `sizes`, which gives its bytes."""
    get: Any = dask.base.get_scheduler(cls=da.Array)
    pending = dict(sizes)
    with progress(len(sizes)) as advance:

        def deliver(key: Any, result: Any) -> None:
            receive(key, result)
            del pending[key]
            advance()

        client = getattr(get, "__self__", None)
        if hasattr(client, "gather"):
            _on_cluster(client, graph, sizes, deliver)
        else:
            _on_this_machine(get, graph, list(sizes), deliver)
        if keys := list(pending):  # a third-party scheduler that runs no callbacks
            for key, result in zip(keys, get(graph, keys), strict=True):
                deliver(key, result)


def _on_this_machine(get: Any, graph: dict, keys: list, receive: Callable) -> None:
    """Receive each chunk in the scheduler's loop, on its way to a task that drops it."""
    name = f"drop-{uuid.uuid4().hex}"
    source = {(name, i): key for i, key in enumerate(keys)}

    def pretask(key: Any, _: Any, state: dict) -> None:
        if key in source:
            receive(source[key], state["cache"][source[key]])

    sinks = {sink: (_drop, key) for sink, key in source.items()}
    callbacks = [*Callback.active, (None, None, pretask, None, None)]
    get(graph | sinks, list(sinks), callbacks=callbacks, optimize_graph=False, chunksize=1)


def _drop(_: Any) -> None:
    pass


def _on_cluster(client: Any, graph: dict, sizes: dict, receive: Callable) -> None:
    """Submit a window of chunks at a time, so that workers cannot run far ahead of the writer."""
    from distributed import as_completed

    rank = order(graph)
    keys = sorted(sizes, key=rank.__getitem__)
    shared = [key for key in graph if isinstance(key, tuple) and key[0].startswith(SHARED)]
    if shared:
        kept = client.get(cull(graph, shared)[0], shared, sync=False)
        graph = graph | dict(zip(shared, kept, strict=True))
    limit = _WINDOW_BYTES * max(1, sum(client.nthreads().values()) // 2)
    window_of = dict(zip(keys, np.cumsum([sizes[key] for key in keys]) // limit, strict=True))

    def drain(futures: dict) -> None:
        for future in as_completed(list(futures), loop=client.loop):
            receive(futures.pop(future), _result(future))

    running: dict = {}
    for _, group in itertools.groupby(keys, window_of.__getitem__):
        window = list(group)
        submitted = client.get(cull(graph, window)[0], window, sync=False)
        drain(running)
        running = dict(zip(submitted, window, strict=True))
        del submitted
    drain(running)


def _result(future: Any) -> Any:
    """Return a future's result, explaining a worker's "No such file" for one that is here."""
    try:
        return future.result()
    except FileNotFoundError as error:
        if not (error.filename and os.path.exists(error.filename)):
            raise
        raise InputError(
            f"A worker cannot see {os.fsdecode(error.filename)}, which exists here. Workers read a "
            "lazily opened file themselves. Put it on a file system that they share, or read it "
            "into memory: with sx.read, or sx.load without `chunks`."
        ) from error
