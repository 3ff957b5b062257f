"""Where the stages of an analysis run, and who is told of them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ParamSpec, TypeVar

from ..runtime.runner import Runner
from ..store.checkpoints import Checkpoints

T = TypeVar("T")
P = ParamSpec("P")
# It is called with a stage's name, how much of the stage is done, and how much there is.
Progress = Callable[[str, int, int], None]
# It is called with a stage's name, its work and a label for this run of it, and returns what the work does.
Tracker = Callable[[str, Callable[[], Any], str], Any]


def _report_nothing(stage: str, done: int, total: int) -> None:
    pass


def _run_untracked(stage: str, work: Callable[[], T], label: str) -> T:
    return work()


@dataclass(frozen=True)
class Execution:
    """The Prefect flow differs from `ivsurv.estimate` only in its `tracker`, which makes a stage a task."""

    runner: Runner
    checkpoints: Checkpoints | None = None
    progress: Progress = _report_nothing
    tracker: Tracker = _run_untracked
    timings: dict[str, float] = field(default_factory=dict)  # the seconds spent so far in each stage

    def stage(self, name: str, function: Callable[P, T], label: str | None = None) -> Callable[P, T]:
        """Return `function` as a stage, which is timed and tracked when it is called."""

        def run(*arguments: P.args, **named: P.kwargs) -> T:
            start = time.perf_counter()
            value: T = self.tracker(name, partial(function, *arguments, **named), label or name)
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start
            return value

        return run
