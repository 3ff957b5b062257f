"""Builds Dask tasks."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef

from .dask_internals import ForAnyWorker, as_delayed
from .guest import call_as_guest

FAN_IN = 8
# This either makes a task, as `defer` does, or calls the function at once.
Call = Callable[..., Any]


def defer(function: Callable[..., Any], *arguments: Any, anywhere: bool = False) -> Delayed:
    """Return a task that calls `function`. Other tasks may be its arguments, also within lists and dicts.

    `dask.delayed` would take our dataclasses apart, and optimise the whole graph again for each list
    of tasks that it meets: for a small cohort that cost more than the statistics.

    `anywhere` is for many tasks that share their inputs, which would otherwise pile up on one worker.
    """
    needed = []

    def refer(argument: Any) -> Any:
        if isinstance(argument, Delayed):
            needed.append(argument)
            return TaskRef(argument.key)
        if type(argument) is list:
            return List(*map(refer, argument))
        if type(argument) is dict:
            return Task(None, dict, refer(list(map(list, argument.items()))))
        return argument

    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    task = (ForAnyWorker if anywhere else Task)(key, call_as_guest, function, *map(refer, arguments))
    return as_delayed(task, needed)


def identity(value: Any) -> Any:
    """As a task, this holds one copy of a value for many other tasks."""
    return value


def tree_reduce(merge: Callable[[list[Any]], Any], parts: Sequence[Any], call: Call = defer) -> Any:
    """Merge a few neighbours at a time. The tree is fixed, so the numbers do not depend on the cluster."""
    while len(parts) > 1:
        parts = [call(merge, group) for group in neighbours(parts)]
    return parts[0]


def neighbours(parts: Sequence[Any]) -> list[list[Any]]:
    return [list(parts[start : start + FAN_IN]) for start in range(0, len(parts), FAN_IN)]
