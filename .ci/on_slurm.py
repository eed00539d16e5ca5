"""Runs the manual's example on SLURM, cancels a job in mid-run, and compares with a direct run."""

import subprocess

import cluster_check as check
import dask
from distributed import Scheduler
from distributed.scheduler import WorkerState

ON_LOOPBACK = {
    "jobqueue.slurm.scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    "jobqueue.slurm.worker-extra-args": ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"],
}


def main() -> None:
    corr = check.mock_correlator()
    names = {"corr": corr, "E": check.E, "eps": check.EPS}  # the example adds its `cluster`

    def scheduler() -> Scheduler | None:
        return names["cluster"].scheduler if "cluster" in names else None

    def cancel_job(worker: WorkerState) -> str:
        job = names["cluster"].workers[worker.name].job_id
        subprocess.run(["scancel", job], check=True)
        return job

    with check.users_folder():
        with dask.config.set(ON_LOOPBACK), check.in_mid_run(scheduler, cancel_job) as cancelled:
            exec(check.EXAMPLE, names)
        print(f"Job {cancelled.result()} was cancelled in mid-run.")
        check.assert_archive_equals_direct_run(corr)


if __name__ == "__main__":
    main()
