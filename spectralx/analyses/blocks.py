"""Cuts a plan into blocks, and runs them here or lays them out as a Dask graph."""

import itertools
import operator
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import psutil
from dask.highlevelgraph import HighLevelGraph

from spectralx import limits
from spectralx.analyses import tasks
from spectralx.analyses.plan import Index, Plan
from spectralx.errors import InputError
from spectralx.execution.blas import one_blas_thread
from spectralx.execution.notices import Sender
from spectralx.execution.streaming import SHARED, progress, run
from spectralx.flags import FLAG_DTYPE, Flag

_BLOCK_POINTS = 2048
_BLOCK_BYTES = 32 * 1024**2
_DIRECT_POINTS = 20_000
_MULTIPRECISION_COST = 512  # a guess at how many float64 points one in mpmath is worth

Chunks = dict[Hashable, tuple[int, ...]]
Doubts = dict[Flag, str]


class _Position(NamedTuple):
    """Of one block: its case, and its number and extent along E and along eps."""

    case: Index
    i: int
    E: slice
    j: int
    eps: slice


def compute(plan: Plan) -> tuple[dict[str, np.ndarray], Doubts]:
    """Every variable in memory, and one message for each cause of doubt."""
    _require_memory(plan)
    graph, positions = _graph(plan, _chunks(plan, "auto"), None)
    arrays = {name: _allocate(plan, name) for name in plan.variables if len(positions) > 1}
    doubts: Doubts = {}

    def receive(key: Any, solved: dict[str, Any]) -> None:
        at = positions[key]
        doubts.update(solved["doubts"] | doubts)
        region: dict[Hashable, slice] = {"E": at.E, "eps": at.eps}
        region |= {dim: slice(n, n + 1) for dim, n in zip(plan.case_dims, at.case, strict=True)}
        for name in plan.variables:
            if len(positions) == 1:
                arrays[name] = solved[name]
            else:
                arrays[name][tuple(region.get(d, slice(None)) for d in plan.dims(name))] = solved[
                    name
                ]

    if len(plan.cases) * plan.E.size * plan.eps.size * _cost(plan) > _DIRECT_POINTS:
        size = sum(array.nbytes for array in arrays.values()) // len(positions)
        run(graph, dict.fromkeys(positions, size), receive)
        return arrays, doubts

    # A small call runs the same tasks, without a scheduler.
    shared: dict[Any, Any] = {}
    with one_blas_thread(), progress(len(positions)) as advance:
        for key in positions:
            combine, *inputs = graph[key]
            shared |= {needed: graph[needed][0]() for needed in inputs if needed not in shared}
            receive(key, combine(*(shared[needed] for needed in inputs)))
            advance()
    return arrays, doubts


def defer(plan: Plan, chunks: Any, warn: bool) -> dict[str, da.Array]:
    """Every variable as a Dask array."""
    wanted, inputs = _chunks(plan, chunks), []
    if isinstance(plan.data, da.Array):
        inputs = [plan.data.rechunk((1,) * (plan.data.ndim - 2) + (-1, -1))]
        plan = replace(plan, data=inputs[0])
    graph, positions = _graph(plan, wanted, Sender() if warn else None)
    token = uuid.uuid4().hex
    picks: dict[str, dict[Any, Any]] = {name: {} for name in plan.variables}
    for n, (solved, at) in enumerate(positions.items()):
        # The small variables are picked from a summary, so that the samples travel only once.
        summary = f"summary-{token}", n
        graph[summary] = (_without_samples, solved)
        number = {"E": at.i, "eps": at.j, **dict(zip(plan.case_dims, at.case, strict=True))}
        for name in plan.variables:
            key = (f"{name}-{token}", *(number.get(dim, 0) for dim in plan.dims(name)))
            picks[name][key] = (operator.itemgetter(name), solved if name == "samples" else summary)

    whole = HighLevelGraph.from_collections(f"smear-{token}", graph, inputs)
    cuts = wanted | {dim: (1,) * plan.sizes[dim] for dim in plan.case_dims}
    arrays = {}
    for name in plan.variables:
        layer, dims = f"{name}-{token}", plan.dims(name)
        layers = {**whole.layers, layer: picks[name]}
        links = {**whole.dependencies, layer: {f"smear-{token}"}}
        own = [cuts.get(dim, (plan.sizes[dim],)) for dim in dims]
        meta = np.empty((0,) * len(dims), _dtype(name))
        array = da.Array(HighLevelGraph(layers, links), layer, own, meta=meta)
        arrays[name] = array.rechunk(tuple(wanted.get(dim, -1) for dim in dims))
    return arrays


def _cost(plan: Plan) -> int:
    tiny = not isinstance(plan.lam, str) and plan.lam.min() < 1e-16
    precise = tiny or plan.options.digits or plan.data.dtype == object
    return _MULTIPRECISION_COST if precise else 1


def _dtype(name: str) -> np.dtype:
    return FLAG_DTYPE if name == "flags" else np.dtype(float)


def _allocate(plan: Plan, name: str) -> np.ndarray:
    """With each case contiguous in memory, although the case dimensions come last."""
    shape, own = plan.shape(name), len(plan.variables[name])
    array = np.empty(shape[own:] + shape[:own], _dtype(name))
    return np.moveaxis(array, range(array.ndim - own, array.ndim), range(own))


def _require_memory(plan: Plan) -> None:
    needed = 8 * sum(np.prod(plan.shape(name), dtype=float) for name in plan.variables)
    if needed > _BLOCK_BYTES and needed > 0.8 * (free := psutil.virtual_memory().available):
        raise InputError(
            f"The result would take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB of memory are "
            'free. Pass chunks="auto" and stream it to disk with .hlt.save, or use a smaller grid.'
        )


def _chunks(plan: Plan, given: Any) -> Chunks:
    per_point = 16 * (plan.shape("samples")[0] + plan.times.size)
    points = max(1, min(_BLOCK_POINTS // _cost(plan), _BLOCK_BYTES // per_point))
    wanted: dict[Hashable, Any] = dict.fromkeys(plan.case_dims, 1)
    allowed = ("E", "eps", *plan.case_dims)
    if isinstance(plan.data, da.Array) and plan.data.ndim > 2:
        wanted |= zip(plan.case_dims[2 - plan.data.ndim :], plan.data.chunks, strict=False)
    if isinstance(given, Mapping):
        if unknown := [dim for dim in given if dim not in allowed]:
            raise InputError(f"`chunks` may only name {allowed}, not {unknown[0]!r}.")
        wanted |= {dim: size for dim, size in given.items() if size != "auto"}
    elif given is not True and given not in ("auto", None):
        wanted = dict.fromkeys(allowed, given)

    def cut(dim: Hashable, default: int = 1) -> tuple[int, ...]:
        size = wanted.get(dim, default)
        whole = isinstance(size, int | np.integer) and (size > 0 or size == -1)
        if whole or size is None or (isinstance(size, tuple) and sum(size) == plan.sizes[dim]):
            return da.core.normalize_chunks((size,), (plan.sizes[dim],))[0]
        raise InputError(f'`chunks` must be "auto", a size or a dict of sizes, not {given!r}.')

    chunks: Chunks = {dim: cut(dim) for dim in plan.case_dims} | {"eps": cut("eps", points)}
    chunks["E"] = cut("E", max(1, points // max(chunks["eps"])))
    count = len(plan.cases) * len(chunks["E"]) * len(chunks["eps"])
    if count > limits.BLOCKS:
        raise InputError(
            f"{count:,} blocks are past the limit of {limits.BLOCKS:,}. "
            "Use larger `chunks`, or split the call."
        )
    return chunks


def _graph(plan: Plan, chunks: Chunks, sender: Sender | None) -> tuple[dict, dict[Any, _Position]]:
    """One task factorises each correlator, one projects each block, and one combines each pair."""
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    keys: dict[Any, Any] = {}
    positions: dict[Any, _Position] = {}

    def once(stage: str, identity: tuple, *task: Any) -> tuple:
        key = keys.setdefault((stage, *identity), (f"{SHARED}-{stage}-{token}", len(keys)))
        graph.setdefault(key, task)
        return key

    def slices(dim: str) -> list[tuple[int, slice]]:
        edges = itertools.pairwise(itertools.accumulate(chunks[dim], initial=0))
        return list(enumerate(itertools.starmap(slice, edges)))

    for index, (i, E), (j, eps) in itertools.product(plan.cases, slices("E"), slices("eps")):
        case = plan.cases[index]
        basis, analyse = case.series.basis, partial(tasks.analyse_series, case.series)
        if isinstance(plan.data, da.Array):
            problem = once(
                "factor", (case.data, basis), analyse, (plan.data.name, *case.data, 0, 0)
            )
        else:
            problem = once("factor", (case.data, basis), partial(analyse, plan.data[case.data]))
        grid = plan.E[E] * case.unit, plan.eps[eps] * case.unit
        project = partial(tasks.project_block, plan.target, basis, *grid)
        projection = once("project", (basis, case.unit, i, j), project)
        key = f"combine-{token}", len(positions)
        graph[key] = (partial(_solve, plan.block(index, E, eps), sender), problem, projection)
        positions[key] = _Position(index, i, E, j, eps)
    return graph, positions


def _solve(block: tasks.Block, sender: Sender | None, *inputs: Any) -> dict[str, Any]:
    solved = tasks.solve_block(block, *inputs)
    return solved | {
        "parcel": sender.send(solved["doubts"]) if sender and solved["doubts"] else None
    }


def _without_samples(solved: dict[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in solved.items() if name != "samples"}
