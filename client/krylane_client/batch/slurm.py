"""Dask workers as Slurm jobs. No name or path from the table ever reaches a job script."""

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from krylane import InputError
from krylane.runtime.slurm import Slurm, check_accepted, mebibytes, require_sbatch

_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@contextmanager
def slurm_cluster(slurm: Slurm, jobs: int) -> Iterator[Any]:
    require_sbatch()
    import dask
    from dask_jobqueue import SLURMCluster

    def settings(name: str) -> Any:
        """An argument takes the place of the user's setting, unless we add that to it."""
        return dask.config.get(f"jobqueue.slurm.{name}", None)

    shared = _shared_folder()
    try:
        cluster = SLURMCluster(
            job_name="krylane",
            cores=1,
            processes=1,
            job_cpu=slurm.cores,
            memory=slurm.memory,
            job_mem=f"{mebibytes(slurm.memory)}M",
            walltime=slurm.walltime,
            queue=slurm.partition,
            account=slurm.account,
            interface=slurm.interface,
            python=shlex.quote(sys.executable),
            log_directory=shared,
            # Whoever reaches a scheduler can run code on it, so only our workers get its key.
            security=True,
            shared_temp_directory=shared,
            scheduler_options=_NO_DASHBOARD | (settings("scheduler-options") or {}),
            # Slurm enforces the memory; Dask would pause a worker near it for ever.
            worker_extra_args=["--memory-limit", "0", *(settings("worker-extra-args") or ())],
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"the Slurm cluster cannot start: {error}") from None
    with cluster:
        # Dask would only log a refusal, and then wait for workers that never come.
        check_accepted(cluster.job_script())
        # Unlike a fixed size, this replaces a job that is killed or runs out of time.
        cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
        yield cluster


def _shared_folder() -> str:
    from platformdirs import user_cache_path

    folder = user_cache_path("krylane") / "slurm"
    if not re.fullmatch(r"[\w/.@+=,-]+", str(folder)):  # dask-jobqueue does not quote it
        raise InputError(f"{folder} cannot go in a job script; set XDG_CACHE_HOME to a plain path")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return str(folder)
