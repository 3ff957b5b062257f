"""Where Dask graphs run: in the calling process, or on a cluster. Stages see no difference."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import dask.local
import dask.threaded
import psutil
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from threadpoolctl import ThreadpoolController

if TYPE_CHECKING:
    from distributed import Client

OnResult = Callable[[int, Any], None]


class Runner(Protocol):
    def start(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        """Without waiting, have `jobs` computed once and kept where they ran. Build on what is returned."""

    def collect(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        """Bring the results here, telling `on_result` each one's position and value as it finishes."""

    def capacity(self) -> tuple[int, int]:
        """The bytes of memory and the threads of the worker with the least memory."""


class LocalRunner:
    """Threads of the calling process: nothing is spawned, so no `__main__` guard is needed."""

    def __init__(self, threads: int = CPU_COUNT) -> None:
        self._threads = threads
        self._started: set[Hashable] = set()
        self._kept: dict[Hashable, DataNode] = {}
        self._pools = ThreadpoolController()

    def start(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        self._started.update(job.key for job in jobs)
        return list(jobs)

    def collect(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        if not jobs:
            return []
        unreported = {job.key: position for position, job in enumerate(jobs)}

        def finished(key: Hashable, value: Any, *_: Any) -> None:
            if key in self._started:
                self._kept[key] = DataNode(key, value)
            if on_result and key in unreported:
                on_result(unreported.pop(key), value)

        graph = {**HighLevelGraph.merge(*(job.__dask_graph__() for job in jobs)), **self._kept}
        get = dask.local.get_sync if self._threads == 1 else dask.threaded.get
        # The tasks are the parallelism, and sums repeat to the last bit only at one BLAS thread count.
        with self._pools.limit(limits=1, user_api="blas"):
            values = get(
                graph,
                [job.key for job in jobs],
                num_workers=self._threads,
                callbacks=[(None, None, None, finished, None)],
            )
        for key, position in list(unreported.items()):
            finished(key, values[position])
        return list(values)

    def capacity(self) -> tuple[int, int]:
        return psutil.virtual_memory().total, self._threads


class ClusterRunner:
    """A Dask cluster. Nothing is scattered, so whatever dies with a worker is computed again."""

    def __init__(self, client: "Client") -> None:
        self.client = client

    def start(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        return list(self.client.persist(list(jobs), optimize_graph=False))

    def collect(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        from distributed import as_completed

        futures = self.client.compute(list(jobs), optimize_graph=False)
        positions = {future.key: position for position, future in enumerate(futures)}
        values: list[Any] = [None] * len(jobs)
        for future, value in as_completed(futures, with_results=True, loop=self.client.loop):
            values[positions[future.key]] = value
            if on_result:
                on_result(positions[future.key], value)
        return values

    def capacity(self) -> tuple[int, int]:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [
            (worker["memory_limit"], worker["nthreads"]) for worker in workers if worker["memory_limit"]
        ]
        return min(limits, default=(2**62, 1))
