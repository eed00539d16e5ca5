import errno
import os
import signal
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
import pytest
from support import assert_same, channels
from threadpoolctl import threadpool_info

import spectralx as sx
from spectralx.analyses import tasks
from spectralx.execution import blocks, streaming

CORR = channels(("a", "b", "c"), n=60)
GRID = np.linspace(0.1, 0.9, 7), [0.05, 0.1, 0.2, 0.3]
CHUNKS = {"E": 3, "eps": 3, "channel": 2}
EAGER = CORR.hlt.smear(*GRID)


def forbidden(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["synchronous", "threads", "processes", "distributed"])
def scheduler(request):
    name = request.param
    with dask.config.set(
        scheduler=request.getfixturevalue("cluster") if name == "distributed" else name
    ):
        yield name


def test_building_a_lazy_result_solves_nothing(monkeypatch):
    for name in ("analyse_series", "project_block", "solve_block"):
        monkeypatch.setattr(tasks, name, forbidden)
    with dask.config.set(scheduler=forbidden):
        lazy = CORR.hlt.smear(*GRID, chunks=CHUNKS)
        assert lazy.value.chunks == ((2,), (3, 3, 1), (3, 1), (2, 1))
        assert lazy.hlt.extrapolate().samples.chunks
        assert CORR.chunk(channel=1, config=7).hlt.smear(*GRID).samples.chunks


@pytest.mark.parametrize("how", ["eager", "lazy", "save"])
def test_factorisations_and_projections_are_shared(monkeypatch, tmp_path, how):
    calls = []
    for name in ("analyse_series", "project_block"):
        original = getattr(tasks, name)

        def counted(*args, name=name, real=original):
            calls.append(name)
            return real(*args)

        monkeypatch.setattr(tasks, name, counted)
    found = CORR.hlt.smear(*GRID, chunks=None if how == "eager" else CHUNKS)
    found.hlt.save(tmp_path / "a.nc") if how == "save" else found.compute()
    assert calls.count("analyse_series") == 3
    assert calls.count("project_block") == (1 if how == "eager" else 6)


def test_results_do_not_depend_on_chunks_or_scheduler(scheduler, monkeypatch, tmp_path):
    assert_same(CORR.chunk(config=25, t=10).hlt.smear(*GRID, chunks=CHUNKS).compute(), EAGER)
    monkeypatch.setattr(streaming, "_WINDOW_BYTES", 20_000)
    CORR.hlt.smear(*GRID, chunks=CHUNKS).hlt.save(tmp_path / "a.nc")
    assert_same(sx.load(tmp_path / "a.nc"), EAGER)
    monkeypatch.setattr(blocks, "_DIRECT_POINTS", 0)
    monkeypatch.setattr(blocks, "_BLOCK_POINTS", 8)
    large = CORR.hlt.smear(*GRID)
    assert not large.chunks
    assert_same(large, EAGER)


@pytest.mark.parametrize("eager", [False, True])
def test_warnings_reach_the_user_once(scheduler, monkeypatch, eager):
    monkeypatch.setattr(blocks, "_DIRECT_POINTS", 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        CORR.hlt.smear(*GRID, threshold=0.8, chunks=None if eager else CHUNKS).compute()
    assert ["ansatz" in str(w.message) for w in caught if w.category is sx.SpectralWarning] == [
        True
    ]


def test_a_streamed_archive_equals_an_eager_one_and_stays_lazy(tmp_path):
    lazy = CORR.hlt.smear(*GRID, chunks=CHUNKS)
    lazy.hlt.save(tmp_path / "a.nc")
    assert sx.load(tmp_path / "a.nc").identical(lazy.compute())
    with sx.load(tmp_path / "a.nc", chunks={}) as opened:
        limit = opened.hlt.extrapolate(resonances=[(0.4, 0.01)])
        assert limit.value.chunks
        limit.hlt.save(tmp_path / "b.nc")
    expected = EAGER.hlt.extrapolate(resonances=[(0.4, 0.01)])
    assert_same(sx.load(tmp_path / "b.nc"), expected)
    assert sx.load(tmp_path / "b.nc").method.equals(expected.method)


def test_blas_has_one_thread_in_every_block_and_gets_the_rest_back():
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    before, seen = threads(), set()

    def kernel(omega, E, eps):
        seen.update(threads())
        return np.exp(-omega / eps)

    for _ in range(3):
        CORR.hlt.smear(*GRID, kernel=kernel, chunks=CHUNKS).compute(scheduler="threads")
    assert (seen, threads()) == ({1}, before)


def test_bad_lazy_data_raise_when_computed():
    bad = CORR.where(CORR.t != 5).chunk(channel=1).hlt.smear(*GRID)
    with pytest.raises(sx.InputError, match="nan at config=0, t=5"):
        bad.compute()


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(cluster, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def fatal(omega, E, eps):
        if os.getpid() != parent and E.max() > 0.8 and not marker.exists():
            marker.touch()
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / (omega - E - 1j * eps)

    # A restarted worker inherits Dask's config, so that must not hold the client itself.
    with cluster.as_current(), dask.config.set(scheduler="distributed"):
        CORR.hlt.smear(*GRID, kernel=fatal, chunks=CHUNKS).hlt.save(tmp_path / "a.nc")
    cluster.wait_for_workers(2, timeout=120)
    assert marker.exists()
    assert_same(sx.load(tmp_path / "a.nc"), CORR.hlt.smear(*GRID, kernel="cauchy"))


@pytest.mark.parametrize("exists_here", [True, False])
def test_a_file_that_only_the_workers_miss_is_explained(cluster, tmp_path, exists_here):
    path = tmp_path / "correlator.nc"
    if exists_here:
        path.touch()

    def read_on_another_host(block):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))

    corr = CORR.chunk(channel=1)
    corr = corr.copy(data=corr.data.map_blocks(read_on_another_host, meta=corr.values[:0]))
    explained = pytest.raises(sx.InputError, match=r"cannot see .*correlator\.nc, which exists")
    with (
        dask.config.set(scheduler=cluster),
        explained if exists_here else pytest.raises(FileNotFoundError, match="No such file"),
    ):
        corr.hlt.smear(*GRID).hlt.save(tmp_path / "a.nc")
    assert list(tmp_path.iterdir()) == [path] * exists_here


SCRIPT = """
import dask, distributed, numpy as np, spectralx as sx

class Mine(sx.Kernel):
    name = "mine"
    def __call__(self, omega, E, eps):
        return 1 / (omega - E - 1j * eps)

if __name__ == "__main__":
    sx.register(Mine())
    corr = sx.mock.ensemble(sx.mock.pole(0.4), range(20), 50, seed=0)
    grid = [0.1, 0.2], [0.05, 0.1, 0.15]
    lazy = corr.hlt.smear(*grid, kernel="mine", chunks=1)
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None):
        found, limit = dask.compute(lazy, lazy.hlt.extrapolate())
    np.testing.assert_allclose(found.value, corr.hlt.smear(*grid, kernel="cauchy").value)
    print(limit.value.notnull().all().item())
"""


@pytest.mark.slow
def test_a_kernel_that_exists_only_in_the_users_script(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "job.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.strip() == "True", run.stderr


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, capsys, tmp_path, terminal):
    monkeypatch.setattr(streaming, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    CORR.hlt.smear(*GRID, chunks=CHUNKS).hlt.save(tmp_path / "a.nc")
    assert ("spectralx:" in capsys.readouterr().err) == terminal
