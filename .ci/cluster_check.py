"""What on_slurm.py and on_hosts.py share: the work, the moment to disturb it, and the verdict."""

import contextlib
import faulthandler
import re
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Scheduler
from distributed.scheduler import TaskState, WorkerState

import spectralx as sx

MANUAL = (Path(__file__).parents[1] / "docs/performance.md").read_text(encoding="utf-8")
(EXAMPLE,) = (x for x in re.findall(r"```python\n(.*?)```", MANUAL, re.S) if "SLURMCluster" in x)
ARCHIVE = "grid.nc"  # as the example names it
E, EPS = np.linspace(0.4, 1.2, 1000), np.geomspace(0.01, 0.3, 100)
PATIENCE = 240  # seconds


def mock_correlator() -> xr.DataArray:
    spectrum = sx.mock.pole(0.4) + sx.mock.continuum(0.8, cutoff=3)
    return sx.mock.ensemble(spectrum, range(33), 100, seed=0)


@contextlib.contextmanager
def users_folder() -> Iterator[Path]:
    """A temporary working folder. A check that hangs in it ends, and shows where it was."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


@contextlib.contextmanager
def in_mid_run(
    scheduler: Callable[[], Scheduler | None], disturb: Callable[[WorkerState], object]
) -> Iterator[Future]:
    """Calls `disturb` on the first worker that holds a finished block, and is at work on another.

    To lose that worker is to lose both. The future gives what `disturb` returned. `scheduler` is
    a function because the manual's example makes its own, after this has begun to watch.
    """
    run_is_over = threading.Event()

    def watch() -> object:
        while not run_is_over.wait(0.02):
            workers = list(found.workers.values()) if (found := scheduler()) else []
            if len(workers) < 2:
                continue  # another must be there to take over
            for worker in workers:
                if _any_block(worker.has_what) and _any_block(worker.processing):
                    return disturb(worker)
        raise AssertionError("The grid was done before a worker could be disturbed.")

    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(watch)
        try:
            yield outcome
        finally:
            run_is_over.set()
    outcome.result()  # a failure in the thread must fail the check


def _any_block(tasks: Iterable[TaskState]) -> bool:
    """Tasks named "finish" solve a block of the grid. The others only prepare or pick."""
    return any(task.prefix.name == "finish" for task in list(tasks))  # a copy: Dask changes it


def assert_archive_equals_direct_run(corr: xr.DataArray) -> None:
    """Call it once the client is closed, so that the cluster has no part in the direct run."""
    archived = sx.load(ARCHIVE)
    xr.testing.assert_equal(archived, corr.hlt.smear(E, EPS, kernel=archived.attrs["kernel"]))
    print(f"The archive of {E.size * EPS.size:,} points equals a direct run.")
