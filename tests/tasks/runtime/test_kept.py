"""What the runner of this process keeps, and for how long."""

import gc
import weakref

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.runtime.runner import LocalRunner


@pytest.fixture(params=[1, 2])
def runner(request):
    return LocalRunner(request.param)


@pytest.fixture
def made():
    """A weak reference to each array that a task has made."""
    return []


@pytest.fixture
def make(made):
    def make(*inputs):
        array = np.ones(3) + sum(inputs)
        made.append(weakref.ref(array))
        return array

    return make


def alive(made):
    gc.collect()
    return [reference() is not None for reference in made]


def test_a_started_job_runs_once_and_is_kept_only_while_a_graph_needs_it(runner, make, made):
    (first,) = runner.persist([defer(make)])
    (second,) = runner.persist([defer(make, first)])
    del first
    assert [runner.compute([defer(sum, second)]) for _ in range(2)] == [[6], [6]]
    assert alive(made) == [False, True]
    del second
    assert alive(made) == [False, False]


def test_a_job_that_was_not_started_is_never_kept(runner, make, made):
    job = defer(sum, defer(make))
    assert runner.compute([job]) == runner.compute([job]) == [3]
    assert alive(made) == [False, False]


def test_a_started_job_runs_once_inside_a_dask_frame_too(runner, make, made):
    started = runner.persist([defer(pd.DataFrame, {"x": defer(make)}) for _ in range(2)])
    frame = dd.from_delayed(started, meta={"x": float})
    for _ in range(2):
        assert runner.compute([defer(len, part) for part in (frame + 1).to_delayed()]) == [3, 3]
    assert len(made) == 2
