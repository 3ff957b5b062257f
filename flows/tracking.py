"""Shows work in Prefect, and shows it nothing private.

Prefect looks into the arguments of a task, and can store its result. So both travel in a sealed envelope.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ParamSpec, TypeVar

from prefect import Task, flow, task
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import ThreadPoolTaskRunner

from ivsurv.tasks.redaction import redact
from ivsurv.tasks.runtime.side_by_side import abandoning_the_rest
from ivsurv.tasks.stages.execution import Calls, Tracker

from .outage import flow_body, outliving_outage, value_or_raise
from .privacy import STAND_INS, take_original, withholding_details

T = TypeVar("T")
P = ParamSpec("P")


class Sealed:
    """Holds a value until it is opened, so that Prefect's record of a task keeps nothing alive."""

    def __init__(self, value: Any) -> None:
        self._held = [value]

    def open(self) -> Any:
        return self._held.pop()


def private_task(name: str, description: str) -> Task[..., Sealed]:
    # Reads and writes are retried where they happen, and nothing else is worth a second try.
    @task(
        name=name,
        description=description,
        task_run_name="{label}",
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=0,
    )
    def stage(label: str, call: Sealed, after: list[Sealed]) -> Sealed:
        return Sealed(withholding_details(call.open()))

    return stage


class PrefectTracker(Tracker):
    """Runs each stage as its task in the current flow."""

    def __init__(self, tasks: Mapping[Any, Task[..., Sealed]]) -> None:
        self._tasks = tasks
        # The results of the last stage. Prefect draws an arrow from a task to those that get its result.
        self._last: list[Sealed] = []

    def run(self, stage: Callable[P, T], *arguments: P.args, **named: P.kwargs) -> T:
        own = self._tasks[stage]
        self._last = [own(own.name, Sealed(partial(stage, *arguments, **named)), self._last)]
        value: T = self._last[0].open()
        return value

    def side_by_side(self, stage: Callable[..., T], calls: Calls, most: int) -> list[T]:
        own = self._tasks[stage]
        with ThreadPoolTaskRunner[Any](max_workers=most) as task_runner, abandoning_the_rest():
            futures = [
                task_runner.submit(
                    own,
                    {
                        "label": f"{own.name} {label}",
                        "call": Sealed(partial(stage, *arguments)),
                        "after": self._last,
                    },
                )
                for label, arguments in calls.items()
            ]
            results = [future.result() for future in futures]
        self._last = results or self._last
        return [result.open() for result in results]

    def branch(self) -> Tracker:
        return PrefectTracker(self._tasks)

    def original(self, error: Exception) -> Exception:
        found = take_original(error)
        return found if isinstance(found, Exception) else error


def run_flow(name: str, shown: Mapping[str, Any], action: Callable[[], T]) -> T:
    """Run `action` as a command's flow, with `shown` as its parameters. Its errors stay its own."""
    returned = []

    @flow(name=name, persist_result=False, validate_parameters=False, log_prints=False, retries=0)
    def tracked(settings: dict[str, Any]) -> None:
        flow_body(lambda: returned.append(withholding_details(action)))

    settings = {key: redact(value) if isinstance(value, str) else value for key, value in shown.items()}
    try:
        outliving_outage(lambda: tracked(settings), value_or_raise)
    except STAND_INS as failure:
        error = take_original(failure)
    else:
        return returned[0]
    raise error
