"""One problem across MPI ranks. Every rank makes the same call, with its own rows."""

from krylane.distributed.calls import fit, lstsq, solve

__all__ = ["fit", "lstsq", "solve"]
