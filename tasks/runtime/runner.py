"""Where Dask graphs run. The stages cannot tell the threads of the calling process from a cluster."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import dask.local
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from .graph import constant, defer
from .guest import as_guest
from .machine import memory_limit
from .scratch import Scratch, stash
from .side_by_side import stop_if_abandoned

# It is told the position and the value of each result as that is ready.
OnResult = Callable[[int, Any], None]


class Capacity(NamedTuple):
    memory: int  # in bytes, of the worker that has least
    threads: int  # of that worker
    all_threads: int


class Runner(Protocol):
    """Several threads may use one runner at once."""

    scratch: Scratch | None

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        """Run the jobs, and bring their results here."""

    def persist(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Delayed]:
        """Run the jobs, and leave their results where they ran for as long as the returned tasks live."""

    def capacity(self) -> Capacity: ...


def keep(partitions: Sequence[Delayed], is_large: bool, runner: Runner) -> list[Delayed]:
    """Compute some partitions once, for many passes. Those of a large cohort go to the disk.

    On this machine that is the encrypted scratch folder. Workers on other machines spill them as Dask does.
    """
    if not (folder := is_large and runner.scratch and runner.scratch.make_folder()):
        return runner.persist(partitions)
    stashed = runner.compute([defer(stash, partition, folder) for partition in partitions])
    without_room = iter(
        runner.persist([job for job, own in zip(partitions, stashed, strict=True) if not own])
    )
    return [defer(each.fetch) if each else next(without_room) for each in stashed]


def _run_unless_cancelled(future: Future[Any], function: Callable[..., Any], *arguments: Any) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)


class LocalRunner:
    """Threads of the calling process. They take far less time than a Dask `Client` in the same process."""

    def __init__(self, threads: int = CPU_COUNT, scratch: Scratch | None = None) -> None:
        self.scratch, self._threads = scratch, threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else dask.local.synchronous_executor

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        if not jobs:
            return []
        position_of = {job.key: position for position, job in enumerate(jobs)}
        running: set[Future[Any]] = set()

        def submit(*call: Any) -> Future[Any]:
            stop_if_abandoned()
            # It is listed before it can start, since Ctrl-C may interrupt the pool's `submit`.
            running.add(future := Future[Any]())
            future.add_done_callback(running.discard)
            self._pool.submit(_run_unless_cancelled, future, *call)
            return future

        def finished(key: Hashable, value: Any, *_: Any) -> None:
            if on_result and key in position_of:
                on_result(position_of[key], value)

        graph, keys = HighLevelGraph.merge(*(job.dask for job in jobs)), [job.key for job in jobs]
        # This covers the frame's own tasks too, and keeps the limits from changing between tasks.
        with as_guest():
            try:
                callbacks = [(None, None, None, finished, None)]
                return list(dask.local.get_async(submit, self._threads, graph, keys, callbacks=callbacks))
            finally:
                # No task may go on after an error or Ctrl-C.
                wait([future for future in running.copy() if not future.cancel()])

    def persist(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Delayed]:
        return list(map(constant, self.compute(jobs, on_result)))

    def capacity(self) -> Capacity:
        return Capacity(memory_limit(), self._threads, self._threads)
