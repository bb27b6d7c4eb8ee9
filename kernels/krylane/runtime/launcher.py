"""What `mpiexec` or `srun` tells a process through its environment, without starting MPI."""

import os


def rank() -> int:
    """Return this process's rank, which is zero without a launcher."""
    return _first("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID") or 0


def size() -> int:
    """Return the number of processes that were started together."""
    return _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS") or 1


def _first(*names: str) -> int | None:
    """Slurm's names come last, since `mpiexec` may itself run as one of its tasks."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
