"""Cuts a job into blocks, and runs them here or lays them out as a Dask graph."""

import itertools
import operator
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from spectralx import limits
from spectralx.errors import InputError, warn
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.job import Doubts, Job, Region, Stage
from spectralx.execution.memory import require_memory
from spectralx.execution.notices import Sender
from spectralx.execution.streaming import SHARED, progress, run

_BLOCK_POINTS = 2048
_BLOCK_BYTES = 32 * 1024**2
_DIRECT_POINTS = 20_000

Chunks = dict[Hashable, tuple[int, ...]]


class _Position(NamedTuple):
    """A block's number and extent along each dimension that is cut."""

    number: dict[Hashable, int]
    region: Region


def execute(job: Job, chunks: Any = None, report: Callable[[str], Any] | None = warn) -> dict:
    """Each variable as (dimensions, array); lazy if `chunks` is given or the data are lazy."""
    arrays: dict[str, Any]
    if chunks is not None or isinstance(job.data, da.Array):
        arrays = _defer(job, chunks, Sender() if report else None)
    else:
        arrays, doubts = _compute(job)
        for message in doubts.values():
            if report:
                report(message)
    return {name: (job.dims(name), values) for name, values in arrays.items()}


def _compute(job: Job) -> tuple[dict[str, np.ndarray], Doubts]:
    require_memory(
        job.bytes,
        "The result",
        'Use a smaller grid, or make it lazy (chunks="auto") and stream it to disk with .hlt.save.',
    )
    graph, positions = _graph(job, _chunks(job, "auto"), None)
    arrays = {name: _allocate(job, name) for name in job.variables if len(positions) > 1}
    doubts: Doubts = {}

    def receive(key: Any, solved: dict[str, Any]) -> None:
        region = positions[key].region
        doubts.update(solved["doubts"] | doubts)
        for name in job.variables:
            if len(positions) == 1:
                arrays[name] = solved[name]
            else:
                where = tuple(region.get(dim, slice(None)) for dim in job.dims(name))
                arrays[name][where] = solved[name]

    # Python's thread pools take no more work once the main thread has ended.
    if job.points * job.cost > _DIRECT_POINTS and threading.main_thread().is_alive():
        run(graph, dict.fromkeys(positions, job.bytes // len(positions)), receive)
        return arrays, doubts

    # A small call runs the same tasks, without a scheduler.
    shared: dict[Any, Any] = {}
    last_use = {needed: key for key in positions for needed in graph[key][1:]}
    with one_blas_thread(), progress(len(positions)) as advance:
        for key in positions:
            finish, *inputs = graph[key]
            shared |= {needed: graph[needed][0]() for needed in inputs if needed not in shared}
            receive(
                key, finish(*(shared.pop(x) if last_use[x] == key else shared[x] for x in inputs))
            )
            advance()
    return arrays, doubts


def _defer(job: Job, chunks: Any, sender: Sender | None) -> dict[str, da.Array]:
    """Return a Dask array for each variable, all on one graph. For each block that is:

        data ── prepare ──┐           ┌── the largest variable's chunk
                          ├─ finish ──┤
                common ───┘           └── summary ── each other variable's chunk

    `prepare` runs once for each correlator, and `common` once for all that share it. `finish` gives
    every variable, and `summary` is that without the largest, which so travels only once.
    """
    wanted, inputs = _chunks(job, chunks), []
    if isinstance(job.data, da.Array):
        inputs = [job.data.rechunk([1 if x < job.data_cases else -1 for x in range(job.data.ndim)])]
        job = replace(job, data=inputs[0])
    graph, positions = _graph(job, wanted, sender)
    token = uuid.uuid4().hex
    largest = max(job.variables, key=lambda name: np.prod(job.shape(name), dtype=float))
    picks: dict[str, dict[Any, Any]] = {name: {} for name in job.variables}
    for n, (solved, at) in enumerate(positions.items()):
        summary = f"summary-{token}", n
        graph[summary] = (partial(_without, largest), solved)
        for name in job.variables:
            key = (f"{name}-{token}", *(at.number.get(dim, 0) for dim in job.dims(name)))
            source = solved if name == largest else summary
            picks[name].setdefault(key, (operator.itemgetter(name), source))

    whole = HighLevelGraph.from_collections(f"blocks-{token}", graph, inputs)
    cuts = wanted | {dim: (1,) * size for dim, size in job.cases.items()}
    arrays = {}
    for name in job.variables:
        layer, dims = f"{name}-{token}", job.dims(name)
        layers = {**whole.layers, layer: picks[name]}
        links = {**whole.dependencies, layer: {f"blocks-{token}"}}
        block_sizes = [cuts.get(dim, (job.all_sizes[dim],)) for dim in dims]
        meta = np.empty((0,) * len(dims), job.dtype(name))
        array = da.Array(HighLevelGraph(layers, links), layer, block_sizes, meta=meta)
        arrays[name] = array.rechunk(tuple(wanted.get(dim, -1) for dim in dims))
    return arrays


def _allocate(job: Job, name: str) -> np.ndarray:
    """Allocate a variable with each case contiguous, although the case dimensions come last."""
    shape, inner_axes = job.shape(name), len(job.variables[name])
    array = np.empty(shape[inner_axes:] + shape[:inner_axes], job.dtype(name))
    return np.moveaxis(array, range(array.ndim - inner_axes, array.ndim), range(inner_axes))


def _chunks(job: Job, given: Any) -> Chunks:
    points = max(1, int(min(_BLOCK_POINTS // job.cost, _BLOCK_BYTES * job.points // job.bytes)))
    wanted: dict[Hashable, Any] = dict.fromkeys(job.cases, 1)
    allowed = (*job.grid, *job.cases)
    if isinstance(job.data, da.Array) and job.data_cases:
        wanted |= zip(allowed[-job.data_cases :], job.data.chunks, strict=False)
    if isinstance(given, Mapping):
        if unknown := [dim for dim in given if dim not in allowed]:
            raise InputError(f"`chunks` may only name {allowed}, not {unknown[0]!r}.")
        wanted |= {dim: size for dim, size in given.items() if size != "auto"}
    elif given is not True and given not in ("auto", None):
        wanted = dict.fromkeys(allowed, given)

    def cut(dim: Hashable, default: int = 1) -> tuple[int, ...]:
        size, total = wanted.get(dim, default), job.all_sizes[dim]
        whole = isinstance(size, int | np.integer) and (size > 0 or size == -1)
        if whole or size is None or (isinstance(size, tuple) and sum(size) == total):
            return da.core.normalize_chunks((size,), (total,))[0]
        raise InputError(f'`chunks` must be "auto", a size or a dict of sizes, not {given!r}.')

    chunks: Chunks = {dim: cut(dim) for dim in job.cases}
    count = int(np.prod(list(job.cases.values())))
    for dim in reversed(job.grid):
        chunks[dim] = cut(dim, points)
        points, count = max(1, points // max(chunks[dim])), count * len(chunks[dim])
    if count > limits.BLOCKS:
        raise InputError(
            f"{count:,} blocks are past the limit of {limits.BLOCKS:,}. "
            "Use larger `chunks`, or split the call."
        )
    return chunks


def _graph(job: Job, chunks: Chunks, sender: Sender | None) -> tuple[dict, dict[Any, _Position]]:
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    keys: dict[Hashable, Any] = {}
    positions: dict[Any, _Position] = {}

    def once(name: str, stage: Stage, *inputs: Any) -> tuple:
        key = keys.setdefault((name, stage.identity), (f"{name}-{token}", len(keys)))
        graph.setdefault(key, (partial(_on_one_thread, stage.function), *inputs))
        return key

    def pieces(sizes: tuple[int, ...]) -> list[tuple[int, slice]]:
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return list(enumerate(itertools.starmap(slice, edges)))

    for block in itertools.product(*(pieces(chunks[dim]) for dim in job.grid)):
        region = {dim: part for dim, (_, part) in zip(job.grid, block, strict=True)}
        layout = {name: (job.shape(name, region), job.dtype(name)) for name in job.variables}
        for case in np.ndindex(*job.cases.values()):
            tasks, data_index = job.tasks(case, region), case[len(case) - job.data_cases :]
            if isinstance(job.data, da.Array):
                stage, source = (
                    tasks.prepare,
                    [(job.data.name, *data_index, *[0] * (job.data.ndim - len(data_index)))],
                )
            else:
                function = partial(tasks.prepare.function, job.data[data_index])
                stage, source = Stage(tasks.prepare.identity, function), []
            inputs = [once(f"{SHARED}-prepare", stage, *source)]
            inputs += [once("common", common) for common in tasks.shared]
            key = f"finish-{token}", len(positions)
            graph[key] = (partial(_finish, tasks.finish, layout, sender), *inputs)
            at = dict(zip(job.cases, case, strict=True))
            positions[key] = _Position(
                at | {dim: n for dim, (n, _) in zip(job.grid, block, strict=True)},
                region | {dim: slice(n, n + 1) for dim, n in at.items()},
            )
    return graph, positions


def _on_one_thread(function: Callable[..., Any], *inputs: Any) -> Any:
    with one_blas_thread():
        return function(*inputs)


def _finish(
    finish: Callable[..., dict[str, Any]],
    layout: dict[str, tuple[tuple[int, ...], np.dtype]],
    sender: Sender | None,
    *inputs: Any,
) -> dict[str, Any]:
    solved = _on_one_thread(finish, *inputs)
    doubts = solved["doubts"]
    parcel = sender.send(doubts) if sender and doubts else None
    shaped = {
        name: np.asarray(solved[name], dtype).reshape(shape)
        for name, (shape, dtype) in layout.items()
    }
    return shaped | {"doubts": doubts, "parcel": parcel}


def _without(name: str, solved: dict[str, Any]) -> dict[str, Any]:
    return {other: values for other, values in solved.items() if other != name}
