#!/bin/bash
# The driver as a job of its own, for sites that allow nothing long on a login node. It submits
# worker jobs, and requeues itself shortly before its walltime until the sweep is done.
# With cidflow's environment active:
#
#     sbatch driver.sbatch sweep.toml out.zarr slurm.toml
#
#SBATCH --job-name=cidflow-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=1-00:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

set -u
usage="usage: sbatch driver.sbatch SWEEP STORE CLUSTER_FILE"
cidflow run "${1:?$usage}" --store "${2:?$usage}" --cluster "${3:?$usage}" &
driver=$!

# Stop the driver in good order, so that it cancels its workers and releases the store.
stop() {
    kill -TERM "$driver"
    wait "$driver"
}
trap 'stop || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
trap 'stop; exit' TERM

wait "$driver"
