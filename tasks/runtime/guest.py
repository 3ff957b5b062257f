"""The settings under which our tasks run, in a process that may be someone else's.

The tasks are the parallelism, so each has one thread of BLAS and OpenMP. More would oversubscribe the cores,
and sums repeat to the last bit only at one thread count. The host has its own settings back afterwards.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import LibController, ThreadpoolController

from ..warning_filters import restoring_warning_filters
from .allocation import reuse_freed_memory
from .threadpoolctl_internals import set_limit

_lock = threading.Lock()
_guests = 0
# Limits that hold for the whole process, which only the last guest to leave may restore.
_to_restore: list[tuple[LibController, int]] = []
_is_process_wide: dict[str, bool] = {}


@contextmanager
def as_guest() -> Iterator[None]:
    """May be nested, and entered by several threads at once."""
    own_thread = _arrive()
    try:
        with restoring_warning_filters():
            yield
    finally:
        _leave(own_thread)


def call_as_guest(function: Callable[..., Any], *arguments: Any) -> Any:
    with as_guest():
        return function(*arguments)


def _arrive() -> list[tuple[LibController, int]]:
    """Set the limits, and return what they were for those that belong to this thread."""
    global _guests
    own_thread: list[tuple[LibController, int]] = []
    with _lock:
        for pool in _pools(len(sys.modules)):
            if (threads := pool.get_num_threads()) not in (1, None):
                set_limit(pool, 1)
                (_to_restore if _limit_is_process_wide(pool) else own_thread).append((pool, threads))
        if not _guests:
            reuse_freed_memory(True)
        _guests += 1
    return own_thread


def _leave(own_thread: list[tuple[LibController, int]]) -> None:
    global _guests
    with _lock:
        _guests -= 1
        for pool, threads in own_thread:
            set_limit(pool, threads)
        if not _guests:
            reuse_freed_memory(False)
            while _to_restore:
                pool, threads = _to_restore.pop()
                set_limit(pool, threads)


@lru_cache(maxsize=1)
def _pools(modules_imported: int) -> list[LibController]:
    """A search takes 20 ms, so it is repeated only when an import may have loaded another library."""
    return ThreadpoolController().lib_controllers


def _limit_is_process_wide(pool: LibController) -> bool:
    """For a BLAS it depends on the build, so see whether another thread has the limit just set."""
    if pool.user_api == "openmp":
        return False
    if pool.filepath not in _is_process_wide:
        with ThreadPoolExecutor(1) as other:
            _is_process_wide[pool.filepath] = other.submit(pool.get_num_threads).result() == 1
    return _is_process_wide[pool.filepath]
