"""Where a solve runs: in a local worker, on MPI ranks, on Dask or on Slurm."""
