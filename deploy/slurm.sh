#!/usr/bin/env bash
# One analysis inside one SLURM allocation:  sbatch deploy/slurm.sh analysis.toml
#
# Submit it with ivsurv's environment active, from a folder that the nodes share and that holds the
# certificates of make-certificates.sh in tls/. A requeued job resumes from its checkpoints.
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=6G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

# Even with no dashboard, Dask would serve workers' logs and tasks' errors with no TLS or password.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"
tls=(--tls-ca-file tls/ca.pem --tls-cert tls/cert.pem --tls-key tls/key.pem)
scheduler="tls://$(hostname):$((20000 + SLURM_JOB_ID % 10000))"
# The workers first, which would otherwise end the job's log with tracebacks about their scheduler.
trap 'for job in $(jobs -p | tac); do kill "$job" && wait "$job" || true; done' EXIT

dask scheduler --host "$scheduler" "${tls[@]}" --no-dashboard --dashboard-address 127.0.0.1:0 &
srun dask worker "$scheduler" "${tls[@]}" --nthreads 1 --memory-limit "${SLURM_MEM_PER_CPU}MiB" --no-dashboard &
ivsurv run "$@" --scheduler "$scheduler" "${tls[@]}"
