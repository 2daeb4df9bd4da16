#!/bin/bash
# A sweep on one fixed allocation, with a worker for each task, started by srun.
# If the time runs out, submit it again to resume. With cidflow's environment active:
#
#     sbatch --ntasks=128 allocation.sbatch sweep.toml out.zarr allocation.toml
#
#SBATCH --job-name=cidflow
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=08:00:00
#SBATCH --signal=B:TERM@60

set -u
usage="usage: sbatch allocation.sbatch SWEEP STORE CLUSTER_FILE"
exec cidflow run "${1:?$usage}" --store "${2:?$usage}" --cluster "${3:?$usage}"
