"""Runs the manual's grid on the three hosts of .ci/hosts, and cuts one worker's link in mid-run.

This process is the user's. It holds the scheduler, as it does with a `SLURMCluster`, and it alone
can see the folder with the correlator's file and the archive.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import cluster_check as check
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Scheduler
from distributed.scheduler import WorkerState

import spectralx as sx

NETWORK, LOGIN = "198.51.100.0/24", "198.51.100.1"
WORKERS = {"worker1": "198.51.100.11", "worker2": "198.51.100.12"}
DATA = "correlator.nc"
# Dask opens a port for status pages even without a dashboard. This keeps it within each host.
STATUS_PORT = "127.0.0.1:0"


def ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def assert_no_route_out() -> None:
    for host in ("login", *WORKERS):
        routes = [route["dst"] for route in json.loads(ip("-n", host, "-json", "route"))]
        assert routes == [NETWORK], f"{host} has routes to {routes}."


def start_worker(host: str, scheduler: str, hidden: Path) -> None:
    """It needs no stopping: it ends with .ci/hosts, as every process on these hosts does."""
    # `ip netns exec` gives each command its own mounts, so the empty folder is this worker's alone.
    hide_folder = ["sh", "-c", 'mount -t tmpfs -o ro tmpfs "$0" && exec "$@"', hidden]
    worker = [sys.executable, "-m", "dask", "worker", scheduler, "--name", host]
    worker += ["--host", WORKERS[host], "--nthreads", "1", "--no-nanny"]
    worker += ["--no-dashboard", "--dashboard-address", STATUS_PORT]
    quiet = os.environ | {"DASK_LOGGING__DISTRIBUTED": "critical"}
    subprocess.Popen(["ip", "netns", "exec", host, *hide_folder, *worker], cwd="/", env=quiet)


def assert_workers_cannot_see(client: Client, folder: Path) -> None:
    def view() -> tuple[list[str], bool]:
        return os.listdir(folder), os.access(folder, os.W_OK)

    assert view() == ([DATA], True)
    assert list(client.run(view).values()) == [([], False)] * len(WORKERS)
    print("The workers can neither read the correlator's file nor write beside it.")


def assert_lazy_input_is_refused() -> None:
    """Workers would have to open this file themselves. The manual says what the user gets."""
    with xr.open_dataarray(DATA, chunks={}) as opened:
        lazy = sx.correlator(opened).hlt.smear(E=0.5, eps=0.1)
        with pytest.raises(sx.InputError, match=f"A worker cannot see .*{DATA}"):
            lazy.hlt.save(check.ARCHIVE)
    assert os.listdir() == [DATA], "The refusal left a file behind."
    print("A correlator that is opened lazily is refused, and no archive is left.")


def cut_link(worker: WorkerState) -> tuple[str, float]:
    """Unlike a process that is killed, a host that is cut off tells no one: it falls silent."""
    ip("-n", worker.name, "link", "set", "cable", "down")
    cut_at = time.monotonic()
    time.sleep(1)  # for the scheduler to read what was sent before the cut
    assert worker.processing, f"No work was in flight when {worker.name} was cut off."
    print(f"{worker.name} was cut off with {len(worker.processing)} task(s) in flight.")
    return worker.name, cut_at


def save_despite_a_cut_link(corr: xr.DataArray, scheduler: Scheduler) -> None:
    """Dask's timeouts are left as a user has them, so most of this is waiting."""
    with check.in_mid_run(lambda: scheduler, cut_link) as cut:
        lazy = corr.hlt.smear(check.E, check.EPS, kernel="smooth_step", chunks="auto")
        lazy.hlt.save(check.ARCHIVE)
    lost, cut_at = cut.result()
    remaining = {worker.name for worker in scheduler.workers.values()}
    assert remaining == set(WORKERS) - {lost}, f"{lost} was cut off, yet {remaining} remain."
    print(f"The other worker finished {time.monotonic() - cut_at:.0f} s after the cut.")


def main() -> None:
    assert_no_route_out()
    with check.users_folder() as folder:
        check.mock_correlator().to_netcdf(DATA)
        corr = sx.read(DATA)
        cluster = LocalCluster(
            n_workers=0,
            host=LOGIN,
            scheduler_kwargs={"dashboard": False, "dashboard_address": STATUS_PORT},
        )
        with cluster, Client(cluster) as client:
            for host in WORKERS:
                start_worker(host, cluster.scheduler_address, hidden=folder)
            client.wait_for_workers(len(WORKERS), timeout=60)
            assert_workers_cannot_see(client, folder)
            assert_lazy_input_is_refused()
            save_despite_a_cut_link(corr, cluster.scheduler)
        check.assert_archive_equals_direct_run(corr)


if __name__ == "__main__":
    main()
