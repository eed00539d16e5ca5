"""Threads, open files and limits on memory."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import psutil
import pytest
from support import synthetic

import spectralx as sx
from spectralx.execution import memory

AMP = synthetic().hlt.smear([0.1, 0.2], 0.1)


def in_own_process(code, folder):
    start = "import spectralx as sx\nc = sx.mock.ensemble(sx.mock.pole(0.4), range(25), seed=0)\n"
    command = [sys.executable, "-c", start + code]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_threads_save_load_and_read_at_once(tmp_path):
    np.savetxt(tmp_path / "c.dat", synthetic())
    filters = list(warnings.filters)

    def work(i):
        AMP.hlt.save(tmp_path / f"{i}.nc")
        return sx.load(tmp_path / f"{i}.nc").value.values, sx.read(tmp_path / "c.dat").values

    with warnings.catch_warnings(), ThreadPoolExecutor(3) as pool:  # xarray's own may leak
        for value, corr in pool.map(work, range(30)):
            assert np.array_equal(value, AMP.value)
            assert np.array_equal(corr, synthetic())
        assert not [x for x in warnings.filters if x[0] == "error" and x not in filters]


def test_a_thread_may_outlive_the_main_one(tmp_path):
    code = (
        "import threading\nthreading.Timer(0.3, lambda: print(c.hlt.smear(0.2, 0.1).kind)).start()"
    )
    assert in_own_process(code, tmp_path) == "smear\n"


def test_a_lazy_archive_closes_and_never_reads_its_successor(tmp_path):
    path = tmp_path / "a.nc"
    AMP.hlt.save(path)
    with sx.load(path, chunks={}) as old:
        synthetic().hlt.smear([0.5, 0.7], 0.1).hlt.save(path)
        np.testing.assert_array_equal(old.value, AMP.value)
    assert not [x for x in psutil.Process().open_files() if str(tmp_path) in x.path]
    with pytest.raises(sx.InputError, match="has been replaced"):
        old.value.compute()


@pytest.mark.parametrize("chunks", [None, 1])
def test_attributes_that_netcdf_would_act_on_stay_as_they_are(tmp_path, chunks):
    attrs = {"scale_factor": 2.0, "m/a": 1.0, "_FillValue": 0.0, "coordinates": "x", "β ": "6"}
    amp = synthetic().assign_attrs(attrs).hlt.smear(0.2, 0.1, chunks=chunks).assign_attrs(attrs)
    amp.hlt.save(tmp_path / "a.nc")
    assert sx.load(tmp_path / "a.nc").identical(amp.compute())


@pytest.mark.skipif(os.name != "posix" or os.getuid() != 0, reason="changes a file's group")
def test_saving_keeps_the_group(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    os.chown(tmp_path / "a.nc", -1, 4321)
    AMP.hlt.save(tmp_path / "a.nc")
    assert (tmp_path / "a.nc").stat().st_gid == 4321


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current")),
        (
            "4:cpu,memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
        ),
    ],
)
def test_the_limit_of_a_batch_job_is_honoured(tmp_path, monkeypatch, membership, folder, names):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / folder).mkdir(parents=True)
    for name, size in zip(names, (3 * 10**8, 10**8), strict=True):
        (tmp_path / folder / name).write_text(f"{size}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(sx.InputError, match=r"0\.2 GB of memory"):
        synthetic().hlt.smear(np.linspace(0, 1, 1000), np.linspace(0.1, 1, 200))


@pytest.mark.skipif(sys.platform != "linux", reason="sets a ulimit")
def test_a_huge_coordinate_is_refused_under_a_ulimit(tmp_path):
    AMP.hlt.save(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file.createDimension("x", 10**9)
        file.createVariable("x", "f8", ("x",), chunksizes=(10**5,))
    code = """
import resource, pytest
resource.setrlimit(resource.RLIMIT_AS, (5 * 10**9,) * 2)
for call in (sx.load, sx.read):
    print(pytest.raises(sx.InputError, call, "a.nc").value)
"""
    assert in_own_process(code, tmp_path).count("would take 8.0 GB") == 2


@pytest.mark.skipif(sys.platform != "linux", reason="sets a ulimit")
def test_every_limit_refuses_before_the_memory_is_spent(tmp_path):
    code = """
import resource, numpy as np, pytest
fit = c.hlt.ground_state()
many = c.expand_dims(channel=200_001)  # a view; its copies would take 12 GB
E = np.linspace(0, 0.3, 11_000)
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
for call in (
    many.hlt.ground_state,
    many.hlt.to_gvar,
    lambda: many.hlt.jackknife("auto"),
    lambda: many.hlt.smear(0.2, 0.1),
    lambda: many.hlt.bounds(0.2, 0.1),
    lambda: many.hlt.standard(0.2),
    lambda: many[:6000].hlt.scan(0.2, 0.1),
    lambda: many[:150_000].hlt.smear(0.2, 0.1),
    lambda: c.hlt.standard(np.zeros(11_000_000)),
    lambda: c.hlt.density(E, E[1:1001]),
    lambda: c.hlt.density(E, E[1:501]),
    lambda: fit.hlt.density(E, E[1:1001]),
    lambda: fit.hlt.density(E, E[1:501]),
    lambda: sx.mock.pole(0.4).amplitude(E, E[1:1001]),
):
    pytest.raises(sx.InputError, call).match("past the limit|would take")
"""
    in_own_process(code, tmp_path)
