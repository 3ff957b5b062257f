#!/usr/bin/env bash
# Runs one analysis locally, and again over TLS with a scheduler and two workers that each have a network
# namespace of their own, and compares the two. Needs Linux, root, iproute2, and ivsurv's environment active.
#
# The client has a namespace too, so the machine's own network is neither used nor changed.
set -euo pipefail
deploy=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
prefix=ivsurv-$$
hosts=(client scheduler worker1 worker2)

clean_up() {
    for host in "${hosts[@]}"; do
        ip netns pids "$prefix-$host" | xargs -r kill -9 || true
        ip netns delete "$prefix-$host" || true
    done
    rm -rf "$work"
}
trap clean_up EXIT

on() { ip netns exec "$prefix-$1" "${@:2}"; }

for host in "${hosts[@]}"; do
    ip netns add "$prefix-$host"
    on "$host" ip link set lo up
done
on client ip link add switch up type bridge
on client ip address add 10.77.0.1/24 dev switch
for number in 1 2 3; do
    host=${hosts[number]}
    on client ip link add "$host" up master switch type veth peer name eth0 netns "$prefix-$host"
    on "$host" ip address add "10.77.0.$((number + 1))/24" dev eth0
    on "$host" ip link set eth0 up
done

cd "$work"
unset PREFECT_API_URL
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"
"$deploy/make-certificates.sh" tls
tls=(--tls-ca-file tls/ca.pem --tls-cert tls/cert.pem --tls-key tls/key.pem)
scheduler=tls://10.77.0.2:8786
on scheduler dask scheduler --host "$scheduler" "${tls[@]}" --no-dashboard --dashboard-address 127.0.0.1:0 &>scheduler.log &
for number in 1 2; do
    on "worker$number" dask worker "$scheduler" "${tls[@]}" --host "10.77.0.$((number + 2))" --nthreads 1 \
        --no-dashboard --dashboard-address 127.0.0.1:0 &>"worker$number.log" &
done
disown -a

ivsurv simulate --subjects 20000 --out cohort.parquet
python - >analysis.toml <<'PYTHON'
import json

options = json.load(open("cohort.truth.json"))["options"]
for name, value in {**options, "data": "cohort.parquet", "bootstrap": 20, "partition_rows": 4000}.items():
    print(name, "=", json.dumps(value))
PYTHON
on client ivsurv run analysis.toml --out local >/dev/null
on client ivsurv run analysis.toml --out cluster --scheduler "$scheduler" "${tls[@]}" >/dev/null

on client python - "$scheduler" <<'PYTHON'
import sys

import pandas as pd
from distributed import Client, Security

import ivsurv

local, cluster = ivsurv.load("local").table, ivsurv.load("cluster").table
pd.testing.assert_frame_equal(cluster, local, rtol=0, atol=1e-9)
security = Security(tls_ca_file="tls/ca.pem", tls_client_cert="tls/cert.pem", tls_client_key="tls/key.pem")
with Client(sys.argv[1], security=security) as client:
    tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
assert len(tasks) == 2 and all(tasks.values()), f"Both workers should have worked, and still be up: {tasks}"
largest = (cluster.select_dtypes(float) - local.select_dtypes(float)).abs().max().max()
print(f"{len(local)} rows agree; the largest difference is {largest:g}. Tasks run: {tasks}")
PYTHON
