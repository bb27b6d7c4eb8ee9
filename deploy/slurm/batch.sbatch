#!/bin/bash
# Solve a table of problems within one allocation:
#     sbatch --cpus-per-task 32 batch.sbatch jobs.csv results
# Submitted again, it does only the rows that are left. For many nodes, run
# `krylane batch --slurm` instead, which submits its own workers.
#SBATCH --job-name=krylane-batch
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=04:00:00
set -euo pipefail

usage="usage: sbatch batch.sbatch TABLE FOLDER [flags of krylane batch]"
exec krylane batch "${1:?$usage}" --out "${2:?$usage}" --workers "${SLURM_CPUS_PER_TASK:-1}" "${@:3}"
