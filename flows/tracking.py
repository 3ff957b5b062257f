"""Shows work in Prefect, and shows it nothing private.

Prefect stores a run's parameters and the text of its exceptions. So a stage here is a closure with no
parameters and no stored result, and an error that is not one of ours reaches Prefect by its type alone.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import httpx
from prefect import flow, task
from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE

from ivsurv.tasks.analysis import Progress
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.processes import ServiceError
from ivsurv.tasks.redaction import redact

T = TypeVar("T")

UPDATE_SECONDS = 2.0
SHOWN_ROWS = 500


class RunFailed(Exception):
    """What Prefect is told of `original`."""

    def __init__(self, message: str, original: Exception | None = None) -> None:
        super().__init__(message)
        self.original = original


@contextmanager
def withholding_details() -> Iterator[None]:
    try:
        yield
    except RunFailed:
        raise
    except (InputError, ServiceError) as error:
        raise RunFailed(redact(str(error)), error) from None
    except Exception as error:
        message = f"{type(error).__name__}. Its text may quote data, so only the run's own output has it."
        raise RunFailed(message, error) from None


def run_flow(name: str, shown: Mapping[str, Any], action: Callable[[], T]) -> T:
    """Run `action` as a flow in this process, with `shown` as its parameters. Its errors stay its own."""
    returned = []

    @flow(name=name, persist_result=False, validate_parameters=False, log_prints=False, retries=0)
    def tracked(settings: dict[str, Any]) -> None:
        with withholding_details():
            returned.append(action())

    try:
        tracked({key: redact(value) if isinstance(value, str) else value for key, value in shown.items()})
    except RunFailed as failure:
        error = failure.original or failure
    else:
        return returned[0]
    raise error


def stage(name: str, action: Callable[[], T], label: str | None = None) -> T:
    """Run `action` in the calling thread, as a task of the current flow."""
    returned = []

    # Reads and writes are retried where they happen, and nothing else is worth a second try.
    @task(name=name, task_run_name=label or name, cache_policy=NO_CACHE, persist_result=False, retries=0)
    def tracked() -> None:
        with withholding_details():
            returned.append(action())

    tracked()
    return returned[0]


class FlowProgress:
    """Passes progress on to `terminal`, and shows it as one bar for each stage in the Prefect UI."""

    def __init__(self, terminal: Progress | None = None) -> None:
        self._terminal = terminal
        self._bars: dict[str, Any] = {}
        self._next_update = 0.0

    def __call__(self, name: str, done: int, total: int) -> None:
        if self._terminal:
            self._terminal(name, done, total)
        if name in self._bars and done < total and time.monotonic() < self._next_update:
            return
        self._next_update = time.monotonic() + UPDATE_SECONDS
        percent, description = 100 * done / max(total, 1), f"{name}: {done:,} of {total:,}"
        # A bar is not worth a failed analysis.
        with suppress(httpx.HTTPError):
            if name in self._bars:
                update_progress_artifact(self._bars[name], percent, description)
            else:
                self._bars[name] = create_progress_artifact(percent, description=description)


def show_table(key: str, rows: list[dict[str, Any]], description: str) -> None:
    """The UI reads cells as Markdown, so `rows` must hold no text that came from the user."""
    if (step := math.ceil(len(rows) / SHOWN_ROWS)) > 1:
        description += f" One row in {step} is shown."
    shown = [
        {name: round(cell, 5) if isinstance(cell, float) else cell for name, cell in row.items()}
        for row in rows[:: step or 1]
    ]
    with suppress(httpx.HTTPError):
        create_table_artifact(shown, key=key, description=description)
