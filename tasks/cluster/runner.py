"""Runs Dask graphs on a cluster, and gives up if the cluster is lost."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any
from weakref import WeakSet

from dask.delayed import Delayed
from distributed import Client, KilledWorker, futures_of

from ..errors import ServiceError
from ..runtime.dask_internals import workers_of
from ..runtime.runner import Capacity, OnResult
from ..runtime.scratch import Scratch
from ..runtime.side_by_side import stop_if_abandoned
from ..store.retries import in_plain_words

WATCH_SECONDS = 1.0
_SCHEDULER_LOST = "The connection to the Dask scheduler was lost, or it cancelled the work."
# By default, Dask would interleave all the work that is submitted within a minute.
_IN_ORDER = {"optimize_graph": False, "fifo_timeout": 0}


class ClusterRunner:
    """A Dask cluster. Nothing is scattered, so whatever dies with a worker is computed again.

    It gives up after `patience` seconds with no worker. `vet` is shown each worker once, whenever it joins.
    """

    def __init__(
        self,
        client: Client,
        patience: float = 120,
        vet: Callable[[list[str]], None] | None = None,
        scratch: Scratch | None = None,
    ) -> None:
        self.scratch = scratch
        # Its annotations allow for a client that has not connected, and this one has.
        self.client: Any = client
        self._patience = patience
        self._vet = vet
        self._vetted: set[str] = set()
        # The client may be the user's, with futures that are not ours to release.
        self._futures: WeakSet[Any] = WeakSet()
        self._demand: Any = None

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        stop_if_abandoned()
        return self._finish(self.client.compute(list(jobs), **_IN_ORDER) if jobs else [], True, on_result)

    def persist(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Delayed]:
        stop_if_abandoned()
        persisted = list(self.client.persist(list(jobs), **_IN_ORDER)) if jobs else []
        self._finish([futures_of(job)[0] for job in persisted], on_result is not None, on_result)
        return persisted

    def _finish(self, futures: Sequence[Any], fetches_values: bool, on_result: OnResult | None) -> list[Any]:
        self._futures.update(futures)
        values: list[Any] = [None] * len(futures)
        for position, outcome in self._outcomes(futures, fetches_values):
            if error := _error_of(outcome):
                raise error
            values[position] = outcome.result()
            if on_result:
                on_result(position, values[position])
        return values

    def capacity(self) -> Capacity:
        workers = self.wait_for_a_worker().values()
        memory, threads = min((each["memory_limit"] or 2**62, each["nthreads"]) for each in workers)
        return Capacity(memory, threads, sum(each["nthreads"] for each in workers))

    def release(self) -> None:
        """End our work and free its results now: an error's traceback may hold on to them for long."""
        for future in list(self._futures):
            future.release()

    def wait_for_a_worker(self) -> dict[str, Any]:
        """The cluster's workers by address, once at least one of them can work."""
        deadline = time.monotonic() + self._patience
        while not any(map(_can_work, (workers := self._workers()).values())):
            if not workers and self._demand is None:
                # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
                self._demand = self.client.submit(int, pure=False)
                self._futures.add(self._demand)
            if time.monotonic() > deadline:
                raise ServiceError(
                    f"The cluster has had no working worker for {self._patience:g} s: "
                    + ("all are out of memory. Give them more" if workers else "start some")
                    + ", or raise `worker_timeout`."
                )
            time.sleep(0.2)
        return workers

    def _workers(self) -> dict[str, Any]:
        if self.client.status != "running":
            raise ServiceError(_SCHEDULER_LOST)
        try:
            workers = workers_of(self.client, self._patience)
        except OSError:
            raise ServiceError(_SCHEDULER_LOST) from None
        if self._vet and (new := sorted(workers.keys() - self._vetted)):
            self._vet(new)
            self._vetted.update(new)
        return workers

    def _outcomes(self, futures: Sequence[Any], fetches_values: bool) -> Iterator[tuple[int, Future[Any]]]:
        """Fetch in the background: even a finished result may be lost, and then waits for a worker."""

        async def fetch(future: Any) -> Any:
            if not (fetches_values or await future.exception() or future.cancelled()):
                return None
            return await self.client.gather(future, asynchronous=True)

        loop = self.client.loop.asyncio_loop
        fetches = {asyncio.run_coroutine_threadsafe(fetch(each), loop): at for at, each in enumerate(futures)}
        done: SimpleQueue[Future[Any]] = SimpleQueue()
        for outcome in fetches:
            outcome.add_done_callback(done.put)
        next_look = time.monotonic() + WATCH_SECONDS
        try:
            while fetches:
                stop_if_abandoned()
                with suppress(Empty):
                    outcome = done.get(timeout=WATCH_SECONDS)
                    yield fetches.pop(outcome), outcome
                if time.monotonic() >= next_look:
                    self.wait_for_a_worker()
                    next_look = time.monotonic() + WATCH_SECONDS
        finally:
            for outcome in fetches:
                outcome.cancel()
        if self._vet:
            self._workers()


def _can_work(worker: dict[str, Any]) -> bool:
    """A worker short of memory pauses, and resumes only if a task that it is running frees some."""
    return worker["status"] == "running" or bool(worker["metrics"].get("task_counts", {}).get("executing"))


def _error_of(outcome: Future[Any]) -> BaseException | None:
    error = CancelledError() if outcome.cancelled() else outcome.exception()
    if isinstance(error, CancelledError):
        return ServiceError(_SCHEDULER_LOST)
    if isinstance(error, KilledWorker):
        return ServiceError(
            "One task ended every worker that tried it, which usually means that memory ran out. "
            "Give each worker more (`worker_memory`, or fewer `workers`), or lower `partition_rows`."
        )
    return error and in_plain_words(error)
