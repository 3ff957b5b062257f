"""Leaves the caller's warning filters as they were, however many threads are using ivsurv.

The filters belong to the whole process. Libraries change them for a moment with `warnings.catch_warnings`,
and two threads that overlap in that can leave the change in place.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_entered = 0
_callers_filters = ExitStack()
_ignoring = threading.RLock()


@contextmanager
def restoring_warning_filters() -> Iterator[None]:
    """The last thread to leave restores the filters that the first one found. It is a decorator too."""
    global _entered
    with _lock:
        if not _entered:
            _callers_filters.enter_context(warnings.catch_warnings())
        _entered += 1
    try:
        yield
    finally:
        with _lock:
            _entered -= 1
            if not _entered:
                _callers_filters.close()


@contextmanager
def ignoring_warnings(*, message: str = "", module: str = "") -> Iterator[None]:
    """Threads take turns, so that one does not lift the filter while another needs it."""
    with _ignoring, restoring_warning_filters(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield
