"""What a runner keeps, and how work that runs side by side ends."""

import gc
import threading
import time
import weakref

import numpy as np
import pytest
from support.processes import threads_cluster

from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages.execution import Tracker

MADE = []  # a weak reference to each array that a task has made


def make(*inputs):
    MADE.append(weakref.ref(array := np.ones(3) + sum(inputs)))
    return array


def alive():
    gc.collect()
    return [reference() is not None for reference in MADE]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_persisted_job_runs_once_and_is_kept_only_while_a_graph_needs_it(threads):
    MADE.clear()
    runner = LocalRunner(threads)
    (first,) = runner.persist([defer(make)])
    (second,) = runner.persist([defer(make, first)])
    del first
    assert [runner.compute([defer(sum, second)]) for _ in range(2)] == [[6], [6]]
    assert alive() == [False, True]
    del second
    assert alive() == [False, False]


def test_tasks_may_stand_within_lists_and_dicts():
    job = defer(dict, {"a": [defer(abs, -1), 2], "b": (3,)})
    assert LocalRunner(1).compute([job]) == [{"a": [1, 2], "b": (3,)}]


def test_the_capacity_of_a_cluster_counts_every_worker():
    with threads_cluster(2) as client:
        capacity = ClusterRunner(client).capacity()
    assert (capacity.threads, capacity.all_threads) == (1, 2)


def test_calls_side_by_side_share_the_runners_threads():
    runner, threads = LocalRunner(2), set()

    def note():
        time.sleep(0.01)
        threads.add(threading.get_ident())

    calls = {str(number): ([defer(note) for _ in range(4)],) for number in range(4)}
    assert Tracker().side_by_side(runner.compute, calls, most=4) == [[None] * 4] * 4
    assert len(threads) == 2


def test_an_error_stops_the_calls_beside_it():
    runner, done = LocalRunner(2), []

    def work():
        time.sleep(0.01)
        done.append(1)

    calls = {"fails": ([defer(int, "x")],), "is long": ([defer(work) for _ in range(1_000)],)}
    with pytest.raises(ValueError, match="invalid literal"):
        Tracker().side_by_side(runner.compute, calls, most=2)
    so_far = len(done)
    time.sleep(0.05)
    assert len(done) == so_far < 500
