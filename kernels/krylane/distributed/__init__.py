"""One problem across MPI ranks. Every rank makes the same call, with its own rows."""

from krylane.distributed.calls import Solver, fit, lstsq, solve

__all__ = ["Solver", "fit", "lstsq", "solve"]
