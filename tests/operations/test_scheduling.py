"""What keeps a cluster's workers busy, and busy with the right thing."""

import json
import platform
import subprocess
import sys

import dask
import pytest
from distributed import Client, LocalCluster
from operations.support import environment

import ivsurv
from ivsurv.tasks.analysis import Analysis
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runner import ClusterRunner

COUNT_PAGE_FAULTS = """
import json, resource
import numpy as np
from ivsurv.tasks.graph import defer

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(250_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(json.dumps([faults(), defer(faults).compute(scheduler="sync"), faults()]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_memory_and_leaves_the_workers_setting_as_it_was():
    as_dask_starts_it = environment(MALLOC_TRIM_THRESHOLD_="65536")
    output = subprocess.check_output([sys.executable, "-c", COUNT_PAGE_FAULTS], env=as_dask_starts_it)
    before, during, after = json.loads(output)
    assert during < min(before, after) / 10


@pytest.fixture
def client():
    """Three workers in this process, none of which steals another's tasks."""
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(
            n_workers=3, threads_per_worker=1, processes=False, protocol="tcp", **loopback
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_fits_spread_over_the_workers_without_waiting_to_be_stolen(client, cohort, options):
    client.get_task_stream()  # starts the recording
    ivsurv.estimate(cohort, **options, scheduler=client.scheduler.address)
    assert len({task["worker"] for task in client.get_task_stream() if task["key"].startswith("fit-")}) == 3


def test_bootstrap_batches_finish_in_order_so_that_each_is_saved_as_it_ends(client, cohort, options):
    analysis = Analysis(cohort, parse_options(options | {"bootstrap": 100}), ClusterRunner(client))
    analysis.prepare()
    analysis.fit()
    client.get_task_stream()
    analysis.bootstrap(analysis.bootstrap_batches()[0])
    assert sum(task["key"].startswith("replicate-") for task in client.get_task_stream()) < 50
