#!/bin/bash
# Run a server for the length of an allocation:
#     sbatch --cpus-per-task 32 --mem 64G --nodelist node7 server.sbatch /local/$USER/krylane \
#         --listen 0.0.0.0:50051 --tls-certificate server.pem --tls-key server.key \
#         --token-file tokens.txt
# The data folder must be on the node's own disk, since its job table is not safe on a network file
# system. Jobs that are unfinished when the time runs out go on in the next server on that folder,
# so name the node, and choose a folder that the cluster does not clear between allocations.
#SBATCH --job-name=krylane-server
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=08:00:00
# SIGTERM makes the server drain; B sends it to this script's process, which exec hands over.
#SBATCH --signal=B:TERM@60
set -euo pipefail

usage="usage: sbatch server.sbatch DATA_FOLDER [flags of krylane-server]"
echo "krylane-server is starting on $(hostname)"
exec krylane-server --data-dir "${1:?$usage}" "${@:2}"
