#!/bin/bash
# Solve one system across MPI ranks:
#     sbatch --nodes 4 --ntasks-per-node 8 --cpus-per-task 4 mpi-solve.sbatch A.npz b.npy -o x.npy
# Save A with scipy.sparse.save_npz(..., compressed=False), so that each rank reads only its rows.
# MPICH needs pmi2; for Open MPI, set SLURM_MPI_TYPE=pmix.
#SBATCH --job-name=krylane-mpi
#SBATCH --time=01:00:00
set -euo pipefail

# Some versions of Slurm do not pass --cpus-per-task on to srun.
cores=${SLURM_CPUS_PER_TASK:-1}
exec srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="$cores" --kill-on-bad-exit \
  krylane solve "$@" --mpi --threads "$cores"
