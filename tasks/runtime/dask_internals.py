"""All that leans on parts of Dask that it does not promise to keep."""

from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task


class _DataProducer(Task):
    @property
    def data_producer(self) -> bool:
        return True


def for_any_worker(job: Delayed) -> Delayed:
    """Have the scheduler queue a task for the next free worker.

    Dask sends a task to a worker that holds its inputs, so the fits, which share theirs, would pile up.
    """
    graph, key = job.dask, job.key
    layer = {key: _DataProducer(key, graph[key].func, *graph[key].args)}
    return Delayed(key, HighLevelGraph({**graph.layers, key: layer}, graph.dependencies))


def workers_of(client: Any, timeout: float) -> dict[str, Any]:
    """`Client.scheduler_info` has no timeout, and hides a lost connection."""
    return client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)["workers"]
