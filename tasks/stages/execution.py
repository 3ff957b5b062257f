"""Where the stages of an analysis run, and who is told of them."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

from ..runtime.runner import Runner
from ..runtime.side_by_side import abandoning_the_rest
from ..store.checkpoints import Checkpoints
from .shared_fits import SharedFits

T = TypeVar("T")
P = ParamSpec("P")
# It is called with a stage's name, how much of the stage is done, and how much there is.
Progress = Callable[[str, int, int], None]
# The arguments of several calls of one stage, each under a label that says which it is.
Calls = Mapping[str, Sequence[Any]]


class Tracker:
    """Calls the stages. The Prefect flow has a subclass that makes each call a task."""

    def run(self, stage: Callable[P, T], *arguments: P.args, **named: P.kwargs) -> T:
        return stage(*arguments, **named)

    def side_by_side(self, stage: Callable[..., T], calls: Calls, most: int) -> list[T]:
        """Start the calls in order, with at `most` so many running at once, and return their results."""
        if most == 1:
            return [stage(*arguments) for arguments in calls.values()]
        with ThreadPoolExecutor(most) as pool, abandoning_the_rest():
            futures = [pool.submit(copy_context().run, stage, *arguments) for arguments in calls.values()]
            return [future.result() for future in futures]

    def branch(self) -> "Tracker":
        """Return a tracker for stages that run beside this one's."""
        return self

    def original(self, error: Exception) -> Exception:
        """Return the error that a stage raised, given the one that came out of it."""
        return error


def _report_nothing(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Execution:
    """The Prefect flow differs from `ivsurv.estimate` only in its `tracker`."""

    runner: Runner
    checkpoints: Checkpoints | None = None
    progress: Progress = _report_nothing
    tracker: Tracker = field(default_factory=Tracker)
    timings: dict[str, float] = field(default_factory=dict)  # the seconds spent so far under each heading
    shared_fits: SharedFits | None = None  # only among several analyses

    def for_one_of_several(self) -> "Execution":
        checkpoints = self.checkpoints and Checkpoints(self.checkpoints.root)
        return Execution(
            self.runner, checkpoints, tracker=self.tracker.branch(), shared_fits=self.shared_fits
        )

    @contextmanager
    def timing(self, heading: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[heading] = self.timings.get(heading, 0.0) + time.perf_counter() - start

    def for_each_model(self, stage: Callable[..., T], names: Sequence[str], *arguments: Any) -> dict[str, T]:
        """Call `stage(name, *arguments)` for all the models at once, unless there is only one thread."""
        most = max(len(names), 1) if self.runner.capacity().all_threads > 1 else 1
        results = self.tracker.side_by_side(stage, {name: (name, *arguments) for name in names}, most)
        return dict(zip(names, results, strict=True))
