"""Cuts a plan into blocks, and runs them here or lays them out as a Dask graph."""

import itertools
import operator
import uuid
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import psutil
from dask.highlevelgraph import HighLevelGraph

from spectralx import limits
from spectralx.errors import InputError
from spectralx.flags import FLAG_DTYPE, Flag
from spectralx.reconstruction import tasks
from spectralx.reconstruction.notices import Sender
from spectralx.reconstruction.plan import Index, Plan
from spectralx.reconstruction.streaming import SHARED, progress, stream

_BLOCK_POINTS = 2048
_BLOCK_BYTES = 32 * 1024**2
_DIRECT_POINTS = 20_000
_MULTIPRECISION_COST = 512  # a guess at how many float64 points one in mpmath is worth

Chunks = dict[Hashable, tuple[int, ...]]
Doubts = dict[Flag, str]


def compute(plan: Plan) -> tuple[dict[str, np.ndarray], Doubts]:
    """Every variable in memory, and one message for each cause of doubt."""
    _require_memory(plan)
    chunks = _chunks(plan, "auto")
    arrays: dict[str, np.ndarray] = {}
    doubts: Doubts = {}

    def write(name: str, region: tuple[slice, ...], values: np.ndarray) -> None:
        if name == "doubts":
            doubts.update(values.item() | doubts)
        elif values.shape == plan.shape(name):
            arrays[name] = values
        else:
            if name not in arrays:
                arrays[name] = _allocate(plan, name)
            arrays[name][region] = values

    if len(plan.cases) * plan.E.size * plan.eps.size * _cost(plan) > _DIRECT_POINTS:
        stream(_graph(plan, chunks, None), write)
        return {name: arrays[name] for name in plan.variables}, doubts

    problems: dict[Any, Any] = {}
    projections: dict[Any, Any] = {}
    blocks = list(_blocks(plan, chunks))
    with progress(len(blocks)) as advance:
        for index, (i, E), (j, eps) in blocks:
            case = plan.cases[index]
            basis = case.series.basis
            if (case.data, basis) not in problems:
                problems[case.data, basis] = tasks.analyse_series(case.series, plan.data[case.data])
            if (key := (basis, case.unit, i, j)) not in projections:
                grid = plan.E[E] * case.unit, plan.eps[eps] * case.unit
                projections[key] = tasks.project_block(plan.target, basis, *grid)
            block = plan.block(index, E, eps)
            solved = tasks.solve_block(block, problems[case.data, basis], projections[key])
            doubts = solved.pop("doubts") | doubts
            at = {"E": E, "eps": eps}
            at |= {str(d): slice(n, n + 1) for d, n in zip(plan.case_dims, index, strict=True)}
            for name, values in solved.items():
                write(name, tuple(at.get(str(d), slice(None)) for d in plan.dims(name)), values)
            advance()
    return arrays, doubts


def defer(plan: Plan, chunks: Any, warn: bool) -> dict[str, da.Array]:
    """Every variable as a Dask array."""
    wanted = _chunks(plan, chunks)
    arrays = _graph(plan, wanted, Sender() if warn else None)
    return {
        name: arrays[name].rechunk(tuple(wanted.get(dim, -1) for dim in plan.dims(name)))
        for name in plan.variables
    }


def _cost(plan: Plan) -> int:
    tiny = not isinstance(plan.lam, str) and plan.lam.min() < 1e-16
    precise = tiny or plan.options.digits or plan.data.dtype == object
    return _MULTIPRECISION_COST if precise else 1


def _dtype(name: str) -> np.dtype:
    return FLAG_DTYPE if name == "flags" else np.dtype(object if name == "doubts" else float)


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


def _blocks(
    plan: Plan, chunks: Chunks
) -> Iterator[tuple[Index, tuple[int, slice], tuple[int, slice]]]:
    def slices(dim: str) -> list[tuple[int, slice]]:
        edges = itertools.pairwise(itertools.accumulate(chunks[dim], initial=0))
        return list(enumerate(itertools.starmap(slice, edges)))

    return itertools.product(plan.cases, slices("E"), slices("eps"))


def _graph(plan: Plan, chunks: Chunks, sender: Sender | None) -> dict[str, da.Array]:
    """One task factorises each correlator, one projects each block, and one combines each pair."""
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    shared: dict[Any, Any] = {}
    data = plan.data
    if isinstance(data, da.Array):
        data = data.rechunk((1,) * (data.ndim - 2) + (-1, -1))
    layout = {name: plan.dims(name) for name in plan.variables}
    layout["doubts"] = layout["misfit"]
    picks: dict[str, dict[Any, Any]] = {name: {} for name in layout}

    def once(stage: str, identity: tuple, task: tuple) -> tuple:
        key = shared.setdefault((stage, *identity), (f"{SHARED}-{stage}-{token}", len(shared)))
        graph.setdefault(key, task)
        return key

    for n, (index, (i, E), (j, eps)) in enumerate(_blocks(plan, chunks)):
        case = plan.cases[index]
        basis = case.series.basis
        analyse = partial(tasks.analyse_series, case.series)
        if isinstance(data, da.Array):
            task: tuple = (analyse, (data.name, *case.data, 0, 0))
        else:
            task = (partial(analyse, data[case.data]),)
        problem = once("factor", (case.data, basis), task)
        grid = plan.E[E] * case.unit, plan.eps[eps] * case.unit
        task = (partial(tasks.project_block, plan.target, basis, *grid),)
        projection = once("project", (basis, case.unit, i, j), task)
        solved, summary = (f"combine-{token}", n), (f"summary-{token}", n)
        graph[solved] = (partial(_solve, plan.block(index, E, eps), sender), problem, projection)
        # The small variables are picked from a summary, so that the samples travel only once.
        graph[summary] = (_without_samples, solved)
        position = {"E": i, "eps": j, **dict(zip(plan.case_dims, index, strict=True))}
        for name, dims in layout.items():
            key = (f"{name}-{token}", *(position.get(dim, 0) for dim in dims))
            picks[name][key] = (operator.itemgetter(name), solved if name == "samples" else summary)

    inputs = [data] if isinstance(data, da.Array) else []
    whole = HighLevelGraph.from_collections(f"smear-{token}", graph, inputs)
    cuts = chunks | {dim: (1,) * plan.sizes[dim] for dim in plan.case_dims}
    arrays = {}
    for name, dims in layout.items():
        own = [cuts.get(dim, (plan.sizes[dim],)) for dim in dims]
        if name == "doubts":
            own = [(1,) * len(cut) for cut in own]
        meta = np.empty((0,) * len(dims), _dtype(name))
        layer = f"{name}-{token}"
        layers = {**whole.layers, layer: picks[name]}
        links = {**whole.dependencies, layer: {f"smear-{token}"}}
        arrays[name] = da.Array(HighLevelGraph(layers, links), layer, own, meta=meta)
    return arrays


def _solve(block: tasks.Block, sender: Sender | None, *inputs: Any) -> dict[str, Any]:
    solved = tasks.solve_block(block, *inputs)
    doubts = solved["doubts"]
    solved["doubts"] = np.full((1,) * solved["misfit"].ndim, doubts, dtype=object)
    solved["parcel"] = sender.send(doubts) if sender and doubts else None
    return solved


def _without_samples(solved: dict[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in solved.items() if name != "samples"}
