"""Keeps a Prefect server that has stopped answering from holding up an analysis, or taking its result."""

import threading
import time
import warnings
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from queue import SimpleQueue
from typing import Any, TypeVar

import httpx
from prefect.context import SyncClientContext
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

T = TypeVar("T")

# How long finished work waits for the server at each step. Left alone, Prefect would wait for minutes.
GRACE_SECONDS = 10.0
_LOST = (
    "Tracking was lost: the Prefect server stopped answering, so its record of this run is incomplete. "
    "The analysis went on without it."
)


class _Courier:
    """Sends artifacts in order, from a thread that nothing waits for."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Context, Callable[[], object]] | None] = SimpleQueue()
        self._all_arrived = True
        self._finished = False
        self._thread = threading.Thread(target=self._deliver, name="ivsurv-artifacts", daemon=True)
        self._thread.start()

    def send(self, request: Callable[[], object]) -> None:
        self._queue.put((copy_context(), request))

    def finish(self) -> bool:
        """Wait a while for what is queued, drop the rest, and say whether everything has arrived."""
        self._queue.put(None)
        self._thread.join(GRACE_SECONDS)
        arrived = not self._thread.is_alive() and self._all_arrived
        # Python can abort at exit if a background thread is still at work in compiled code.
        self._finished = True
        return arrived

    def _deliver(self) -> None:
        for context, request in iter(self._queue.get, None):
            if self._finished:
                return
            context.run(self._attempt, request)

    def _attempt(self, request: Callable[[], object]) -> None:
        try:
            # Few retries, so that the queue moves again soon after the server is back.
            with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 2}):
                request()
        except Exception:
            self._all_arrived = False


class _Call:
    """One call of a flow. Once its body has ended, the server has only so long to answer."""

    def __init__(self) -> None:
        self.ended = self.warned = False
        self.value: Any = None
        self.error: BaseException | None = None
        self._unanswered_since: float | None = None

    def before_request(self, request: httpx.Request) -> None:
        if not self.ended:
            return
        self._unanswered_since = self._unanswered_since or time.monotonic()
        if time.monotonic() - self._unanswered_since > GRACE_SECONDS:
            raise httpx.TransportError("The Prefect server does not answer.")
        request.extensions["timeout"] = httpx.Timeout(GRACE_SECONDS).as_dict()

    def after_response(self, response: httpx.Response) -> None:
        if response.is_success:
            self._unanswered_since = None

    def warn(self) -> None:
        if not self.warned:
            self.warned = True
            warnings.warn(_LOST, stacklevel=1)


_call: ContextVar[_Call] = ContextVar("call")
_courier: ContextVar[_Courier] = ContextVar("courier")


def send(request: Callable[[], object]) -> None:
    """Make a request of the server in the background, from inside `flow_body`."""
    _courier.get().send(request)


def flow_body(action: Callable[[], T]) -> T:
    """Call `action` as the whole of a flow's function, and note its outcome for `outliving_outage`."""
    call, courier = _call.get(_Call()), _Courier()  # A deployment's flow is called by Prefect itself.
    call.ended, call.error = False, None
    token = _courier.set(courier)
    try:
        call.value = action()
        return call.value
    except BaseException as error:
        call.error = error
        raise
    finally:
        _courier.reset(token)
        arrived = courier.finish()
        call.ended = True
        if not arrived:
            call.warn()


def outliving_outage(run: Callable[[], T], instead: Callable[[Any, BaseException | None], T]) -> T:
    """Call `run`, which calls a flow. If its end cannot be recorded, `instead` gets its value and error."""
    call = _Call()
    token = _call.set(call)
    try:
        hooks = {"request": [call.before_request], "response": [call.after_response]}
        with SyncClientContext(httpx_settings={"event_hooks": hooks}):
            return run()
    except (httpx.HTTPError, ObjectNotFound):
        if not call.ended:
            raise
    finally:
        _call.reset(token)
    call.warn()
    return instead(call.value, call.error)


def value_or_raise(value: T, error: BaseException | None) -> T:
    if error:
        raise error
    return value
