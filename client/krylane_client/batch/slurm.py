"""Dask workers as Slurm jobs. No name or path from the table ever reaches a job script."""

import math
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from krylane import InputError

_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_WORD = r"\w[\w.,:+-]*"
_SIZE = r"(?i)(\d+(?:\.\d+)?) ?([kmgt])(?:i?b)?"
_FORMS = {
    "memory": (_SIZE, "16GB"),
    "walltime": (r"(\d+-)?\d+(:\d+){0,2}", "02:00:00"),
    "partition": (_WORD, "main"),
    "account": (_WORD, "physics"),
    "interface": (_WORD, "ib0"),
}


@dataclass(frozen=True, kw_only=True)
class Slurm:
    """What each Slurm job asks for.

    For a batch, Dask's `jobqueue.slurm` configuration supplies any further settings.

    Parameters
    ----------
    cores : int, default 1
        Its cores.
    memory : str, default '2GB'
        Its memory, in Slurm's units, in which 16G, 16GB and 16GiB are the same.
    walltime : str, default '01:00:00'
        Its time limit.
    partition, account : str, optional
        Its partition, and the account to charge.
    interface : str, optional
        The network that it is to use, such as 'ib0'.

    Raises
    ------
    InputError
        If a value does not have the form that Slurm takes.

    Examples
    --------
    >>> from krylane_client.batch import Slurm
    >>> Slurm(cores=8, memory="16GB", partition="main").walltime
    '01:00:00'
    """

    cores: int = 1
    memory: str = "2GB"
    walltime: str = "01:00:00"
    partition: str | None = None
    account: str | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cores, int) or self.cores < 1:
            raise InputError(f"cores must be a whole number, 1 or more, not {self.cores!r:.80}")
        for name, (form, example) in _FORMS.items():
            value = getattr(self, name)
            if value is not None and not re.fullmatch(form, str(value)):
                raise InputError(f"{name} must be like {example}, not {value!r:.80}")


@contextmanager
def slurm_cluster(slurm: Slurm, jobs: int) -> Iterator[Any]:
    if shutil.which("sbatch") is None:
        raise InputError("sbatch was not found; run this where Slurm jobs can be submitted")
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
            job_mem=_in_mebibytes(slurm.memory),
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
        _check_accepted(cluster.job_script())
        # Unlike a fixed size, this replaces a job that is killed or runs out of time.
        cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
        yield cluster


def _in_mebibytes(size: str) -> str:
    """Slurm's units are binary however they are spelt. Dask would take 16G for 16e9 bytes."""
    ((number, unit),) = re.findall(_SIZE, size)
    return f"{math.ceil(float(number) * 1024.0 ** ('kmgt'.index(unit.lower()) - 1))}M"


def _shared_folder() -> str:
    from platformdirs import user_cache_path

    folder = user_cache_path("krylane") / "slurm"
    if not re.fullmatch(r"[\w/.@+=,-]+", str(folder)):  # dask-jobqueue does not quote it
        raise InputError(f"{folder} cannot go in a job script; set XDG_CACHE_HOME to a plain path")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return str(folder)


def _check_accepted(script: str) -> None:
    """Dask would only log a refusal, and then wait for workers that never come."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise InputError(f"Slurm refuses the workers' job: {trial.stderr.strip()}")
