"""What `mpiexec` or `srun` tells a process through its environment, without starting MPI."""

import os

_RANK_NAMES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def rank() -> int:
    """Return this process's rank, which is zero without a launcher."""
    values = (os.environ.get(name, "") for name in _RANK_NAMES)
    return max((int(value) for value in values if value.isdecimal()), default=0)
