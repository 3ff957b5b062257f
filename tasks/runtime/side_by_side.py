"""Stops the threads that wait for Dask tasks side by side, once one of them has failed or Ctrl-C has come."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar

_is_abandoned: ContextVar[threading.Event] = ContextVar("is_abandoned")


@contextmanager
def abandoning_the_rest() -> Iterator[None]:
    """On leaving, tell the threads that were started in here with a copy of the context to stop."""
    token = _is_abandoned.set(is_abandoned := threading.Event())
    try:
        yield
    finally:
        is_abandoned.set()
        _is_abandoned.reset(token)


def stop_if_abandoned() -> None:
    """A runner calls this before it starts a task, and while it waits."""
    if (is_abandoned := _is_abandoned.get(None)) and is_abandoned.is_set():
        raise CancelledError
