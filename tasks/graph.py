"""Builds Dask tasks."""

import uuid
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from ivsurv.tasks.allocation import reusing_memory


class _ForAnyWorker(Task):
    """The scheduler queues such a task for the next free worker, and not for those that hold its inputs."""

    @property
    def data_producer(self) -> bool:
        return True


def defer(function: Callable[..., Any], *arguments: Any, anywhere: bool = False) -> Delayed:
    """A task that calls `function`. Other tasks may be its arguments, also within lists and dicts.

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
    task = (_ForAnyWorker if anywhere else Task)(key, reusing_memory, function, *map(refer, arguments))
    layers: dict[str, Any] = {key: {key: task}}
    dependencies = {key: {layer for each in needed for layer in each.__dask_layers__()}}
    for each in needed:
        graph = each.__dask_graph__()
        if not isinstance(graph, HighLevelGraph):  # once it is persisted, a plain dict of its future
            graph = HighLevelGraph.from_collections(each.__dask_layers__()[0], graph)
        layers.update(graph.layers)
        dependencies.update(graph.dependencies)
    return Delayed(key, HighLevelGraph(layers, dependencies))
