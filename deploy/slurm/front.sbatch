#!/bin/bash
# Run a server that hands each job to Slurm:
#     sbatch --nodelist node7 front.sbatch /local/$USER/krylane /scratch/$USER/krylane \
#         --cores 16 --memory 120G --walltime 12:00:00 --listen 0.0.0.0:50051 \
#         --tls-certificate server.pem --tls-key server.key --token-file tokens.txt
# The first folder must be on the node's own disk, and must outlast the allocation. Every node must
# reach the second. Jobs go on while no server runs, and the next one on this node finds them.
# Where services may run on a login node, give the same flags to krylane.service instead.
#SBATCH --job-name=krylane-front
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=08:00:00
# SIGTERM makes the server drain; B sends it to this script's process, which exec hands over.
#SBATCH --signal=B:TERM@60
set -euo pipefail

usage="usage: sbatch front.sbatch DATA_FOLDER SHARED_FOLDER [flags of krylane-server]"
echo "krylane-server is starting on $(hostname)"
exec krylane-server --data-dir "${1:?$usage}" --shared-dir "${2:?$usage}" --slurm "${@:3}"
