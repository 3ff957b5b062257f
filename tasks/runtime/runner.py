"""Where Dask graphs run: in the calling process, or on a cluster. Stages see no difference."""

import asyncio
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Protocol
from weakref import WeakSet

import dask.local
import dask.threaded
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from ..errors import ServiceError
from ..store.retries import RETRY_DELAYS, in_plain_words, is_transient, retrying
from .dask_internals import retry_failed, workers_of
from .guest import as_guest
from .kept import kept, unfold
from .machine import memory_limit
from .scratch import Scratch

if TYPE_CHECKING:
    from distributed import Client

OnResult = Callable[[int, Any], None]

WATCH_SECONDS = 1.0
_SCHEDULER_LOST = "The connection to the Dask scheduler was lost, or it cancelled the work."


class Runner(Protocol):
    # Only where the work runs on this machine, so that every task sees the one disk.
    scratch: Scratch | None

    def persist(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        """Without waiting, have `jobs` computed once and kept where they ran. Build on what is returned."""

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        """Bring the results here, telling `on_result` each one's position and value as it finishes."""

    def capacity(self) -> tuple[int, int]:
        """The bytes of memory and the threads of the worker with the least memory."""


class LocalRunner:
    """Threads of the calling process."""

    def __init__(self, threads: int = CPU_COUNT, scratch: Scratch | None = None) -> None:
        self.scratch = scratch
        self._threads = threads

    def persist(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        return list(map(kept, jobs))

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        if not jobs:
            return []
        unreported = {job.key: position for position, job in enumerate(jobs)}

        def report(key: Hashable, value: Any) -> None:
            if on_result and key in unreported:
                on_result(unreported.pop(key), value)

        def run_graph() -> Any:
            graph, waiting = unfold(jobs)

            def finished(key: Hashable, value: Any, *_: Any) -> None:
                for holder in waiting.get(key, ()):
                    holder.keep(value)
                report(key, value)

            with _thread_pool(self._threads) as pool:
                get = dask.local.get_sync if self._threads == 1 else partial(dask.threaded.get, pool=pool)
                return get(graph, [job.key for job in jobs], callbacks=[(None, None, None, finished, None)])

        # For the tasks of a Dask frame too, and so that the limits do not change between tasks.
        with as_guest():
            values = retrying(run_graph)
        for key, position in list(unreported.items()):
            report(key, values[position])
        return list(values)

    def capacity(self) -> tuple[int, int]:
        return memory_limit(), self._threads


@contextmanager
def _thread_pool(size: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving waits for the running tasks, so that none goes on after an error or Ctrl-C."""
    # The pool loses track of a thread if Ctrl-C comes while it is starting that one.
    threads: list[threading.Thread] = []
    pool = ThreadPoolExecutor(size, initializer=lambda: threads.append(threading.current_thread()))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for thread in threads:
            thread.join()


class ClusterRunner:
    """A Dask cluster. Nothing is scattered, so whatever dies with a worker is computed again.

    It gives up after `patience` seconds with no worker. `vet` is shown each worker once, whenever it joins.
    """

    def __init__(
        self,
        client: "Client",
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
        # The client may be the user's, with futures that are not ours to retry or release.
        self._futures: WeakSet[Any] = WeakSet()
        self._demand: Any = None

    def persist(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        from distributed import futures_of

        if not jobs:
            return []
        # By default, Dask would interleave all that is submitted within a minute.
        started = list(self.client.persist(list(jobs), optimize_graph=False, fifo_timeout=0))
        self._futures.update(futures_of(started))
        return started

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        if not jobs:
            return []
        futures = dict(enumerate(self.client.compute(list(jobs), optimize_graph=False)))
        self._futures.update(futures.values())
        values: list[Any] = [None] * len(jobs)
        delays = iter(RETRY_DELAYS)
        while futures:
            for position, outcome in self._outcomes(futures):
                if error := _error_of(outcome):
                    if not is_transient(error):
                        raise error
                    transient = error
                    continue
                del futures[position]
                values[position] = outcome.result()
                if on_result:
                    on_result(position, values[position])
            if futures:
                if (delay := next(delays, None)) is None:
                    raise transient
                time.sleep(delay)
                self.client.sync(retry_failed, self.client, {future.key for future in self._futures})
        return values

    def capacity(self) -> tuple[int, int]:
        workers = self.wait_for_a_worker().values()
        limits = [
            (worker["memory_limit"], worker["nthreads"]) for worker in workers if worker["memory_limit"]
        ]
        return min(limits, default=(2**62, 1))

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

    def _outcomes(self, futures: dict[int, Any]) -> Iterator[tuple[int, Future[Any]]]:
        """Fetch in the background: even a finished result may be lost, and then waits for a worker."""

        async def fetch(future: Any) -> Any:
            return await self.client.gather(future, asynchronous=True)

        loop = self.client.loop.asyncio_loop
        fetches = {asyncio.run_coroutine_threadsafe(fetch(futures[at]), loop): at for at in futures}
        done: SimpleQueue[Future[Any]] = SimpleQueue()
        for outcome in fetches:
            outcome.add_done_callback(done.put)
        next_look = time.monotonic() + WATCH_SECONDS
        try:
            while fetches:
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
    from distributed import KilledWorker

    error = CancelledError() if outcome.cancelled() else outcome.exception()
    if isinstance(error, CancelledError):
        return ServiceError(_SCHEDULER_LOST)
    if isinstance(error, KilledWorker):
        return ServiceError(
            "One task ended every worker that tried it, which usually means that memory ran out. "
            "Give each worker more (`worker_memory`, or fewer `workers`), or lower `partition_rows`."
        )
    return error and in_plain_words(error)
