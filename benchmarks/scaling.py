"""Growth with size, the production job, and two workers: python benchmarks/scaling.py"""

import multiprocessing
import os
import resource
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import dask
import distributed
import numpy as np
import xarray as xr
from timing import EPS, E, seconds, synthetic


def cost(work: Callable[[], object]) -> np.ndarray:
    """Seconds, and the peak of allocated bytes."""
    time = seconds(work, 5)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([time, peak])


def growth() -> None:
    def job(grid: int = 1, channels: int = 1, samples: int = 1) -> Callable[[], object]:
        corr = synthetic(225 * samples, 32, channels)
        return partial(corr.hlt.smear, np.linspace(0.1, 1.2, 100 * grid), EPS)

    for name in ("grid", "channels", "samples"):
        costs = [cost(job(**{name: factor})) for factor in (1, 10, 100)]
        steps = [after / before for before, after in pairwise(costs)]
        print(
            f"{name} ×10, ×10 again:",
            "; ".join(f"time ×{t:.1f}, memory ×{m:.1f}" for t, m in steps),
        )


def production() -> None:
    corr = xr.concat([synthetic(1000, 64, 16)] * 3, "k").assign_coords(
        threshold=("k", [0.38, 0.4, 0.416])
    )
    grid = np.linspace(0.1, 1.2, 200), np.geomspace(0.04, 0.3, 20)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.nc")
        time = seconds(lambda: corr.hlt.smear(*grid, chunks="auto").hlt.save(path))
        size, peak = path.stat().st_size, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        path.unlink()

        def write(piece: bytes = os.urandom(2**25)) -> None:
            with path.open("wb") as file:
                for _ in range(round(size / len(piece))):
                    file.write(piece)
                os.fsync(file.fileno())

        plain = seconds(write)
    print(
        f"production: {size / 1e9:.2f} GB in {time:.1f} s, peak {peak / 1e9:.2f} GB; "
        f"plain write {plain:.1f} s"
    )


def workers() -> None:
    """With the allocator setting that docs/performance.md recommends for a cluster."""
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    corr = synthetic(50, 32)
    work = partial(
        corr.hlt.smear, np.linspace(0.1, 1.2, 4000), np.geomspace(0.002, 0.3, 20), kernel="gaussian"
    )
    local = {"threads_per_worker": 1, "dashboard_address": None, "set_as_default": False}
    with (
        distributed.Client(n_workers=1, **local) as one,
        distributed.Client(n_workers=2, **local) as two,
    ):
        for name, pair in (("threads", ("threads",) * 2), ("distributed", (one, two))):
            times = []
            # In turn, so that a drift in the machine's speed hits both alike.
            for n, scheduler in list(enumerate(pair, 1)) * 8:
                with dask.config.set(scheduler=scheduler, num_workers=n):
                    times.append(seconds(work))
            slow, fast = np.median(np.reshape(times[2:], (-1, 2)), axis=0)
            print(f"{name}: one worker {slow:.2f} s, two {fast:.2f} s, ×{slow / fast:.2f}")


def multiprecision() -> None:
    corr = synthetic(225, 32)
    for kernel in ("lattice_cauchy", "gaussian"):
        smear = partial(corr.hlt.smear, eps=0.1, kernel=kernel, lam=0)
        first = seconds(partial(smear, 0.5))
        print(
            f"λ = 0, {kernel}: first point {first:.2f} s, then "
            f"{seconds(partial(smear, E[::10])) / 10:.2f} s each"
        )


if __name__ == "__main__":
    for measure in (production, growth, workers, multiprecision):
        # A process each, so that the peak memory is the job's own.
        process = multiprocessing.get_context("spawn").Process(target=measure)
        process.start()
        process.join()
