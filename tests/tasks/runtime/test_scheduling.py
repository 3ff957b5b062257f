"""What keeps a cluster's workers busy, and busy with the right thing."""

import json
import platform
import subprocess
import sys

import dask
import pytest
from support.processes import environment, threads_cluster

import ivsurv
from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.stages import analysis, fitting
from ivsurv.tasks.stages.execution import Execution
from ivsurv.tasks.store.checkpoints import Store

COUNT_PAGE_FAULTS = """
import json, resource
import numpy as np
from ivsurv.tasks.runtime.graph import defer

def faults(arrays):
    # Free blocks inside the heap are reused under any setting, so these arrays occupy them first.
    held = [np.empty(250_000) for _ in range(arrays)]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(250_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

# The last call holds more arrays, since those of the task may have left free blocks too.
print(json.dumps([faults(20), defer(faults, 20).compute(scheduler="sync"), faults(60)]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_memory_and_leaves_the_workers_setting_as_it_was():
    as_dask_starts_it = environment(MALLOC_TRIM_THRESHOLD_="65536")
    output = subprocess.check_output([sys.executable, "-c", COUNT_PAGE_FAULTS], env=as_dask_starts_it)
    before, during, after = json.loads(output)
    assert during < before / 10
    assert after > before / 2


@pytest.fixture
def client():
    """Three workers in this process, none of which steals another's tasks."""
    with dask.config.set({"distributed.scheduler.work-stealing": False}), threads_cluster(3) as client:
        yield client


def recorded(client):
    """The tasks that have finished since the first call, which starts the recording."""
    return client.get_task_stream()


def test_fits_spread_over_the_workers_without_waiting_to_be_stolen(client, cohort, options):
    recorded(client)
    ivsurv.estimate(cohort, **options, scheduler=client.scheduler.address)
    assert len({task["worker"] for task in recorded(client) if str(task["key"]).startswith("fit_fold-")}) == 3


def test_bootstrap_batches_finish_in_order_so_that_each_is_saved_as_it_ends(
    client, cohort, options, monkeypatch
):
    finished = []

    class Watched(Store):
        def put(self, name, arrays):
            if name.startswith("bootstrap"):
                finished.append(sum(str(task["key"]).startswith("replicate-") for task in recorded(client)))

    recorded(client)
    monkeypatch.setattr(fitting, "Store", Watched)
    analysis.analyse(cohort, parse_options(options | {"bootstrap": 100}), Execution(ClusterRunner(client)))
    # The scheduler hears of a task before the client does, so the first batch's ten are all on record.
    assert 10 <= finished[0] < 50
