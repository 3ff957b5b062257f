"""The caller's warning filters are as they were, whatever the libraries do to them meanwhile."""

import warnings

import pandas as pd
import pytest
from support.processes import wait_until

import ivsurv
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.runtime.runner import LocalRunner


def test_tasks_that_overlap_leave_the_warning_filters_as_they_were():
    stages = []

    def first():
        with warnings.catch_warnings(action="ignore"):
            stages.append("first is in")
            wait_until(lambda: len(stages) == 2, "the second task")
        stages.append("first is out")

    def second():
        wait_until(lambda: stages, "the first task")
        with warnings.catch_warnings():
            stages.append("second is in")
            wait_until(lambda: len(stages) == 3, "the first task to leave")

    before = warnings.filters[:]
    LocalRunner(2).compute([defer(first), defer(second)])
    assert warnings.filters == before


@pytest.fixture(scope="module")
def saved(cohort, options, tmp_path_factory):
    folder = tmp_path_factory.mktemp("filters") / "result"
    ivsurv.estimate(cohort, **options).save(folder)
    return folder


@pytest.mark.parametrize(
    "name", ["estimate", "load", "summary", "effect", "tables", "plot", "save", "_repr_html_"]
)
def test_a_filter_that_a_library_leaves_behind_is_removed(
    name, cohort, options, saved, tmp_path, monkeypatch
):
    result, finalize, calls = ivsurv.load(saved), pd.DataFrame.__finalize__, []
    owner = ivsurv if name in ("estimate", "load") else result
    arguments = {
        "estimate": options | {"data": cohort},
        "load": {"folder": saved},
        "save": {"folder": tmp_path},
    }

    def leaving_a_filter(*passed, **named):
        calls.append(name)
        warnings.filterwarnings("ignore", "left behind")
        return finalize(*passed, **named)

    before = warnings.filters[:]
    monkeypatch.setattr(pd.DataFrame, "__finalize__", leaving_a_filter)
    getattr(owner, name)(**arguments.get(name, {}))
    assert calls
    assert warnings.filters == before
