"""Stops the threads that wait for Dask tasks side by side, once one of them has failed or Ctrl-C has come."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar

# There is one for each level, since the models of each of several analyses run side by side too.
_are_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("are_abandoned", default=())


@contextmanager
def abandoning_the_rest() -> Iterator[None]:
    """On leaving, tell the threads that were started in here with a copy of the context to stop."""
    token = _are_abandoned.set((*_are_abandoned.get(), is_abandoned := threading.Event()))
    try:
        yield
    finally:
        is_abandoned.set()
        _are_abandoned.reset(token)


def stop_if_abandoned() -> None:
    """A runner calls this before it starts a task, and while it waits."""
    if any(each.is_set() for each in _are_abandoned.get()):
        raise CancelledError
