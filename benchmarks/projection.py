"""Time each task of an analysis on one core, then schedule that graph on imagined clusters.

Moving data between workers is taken to be free, so the projections are lower bounds.
"""

import heapq
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed
from support import ROWS_IN_A_FILE, Finding, Registry, cohort_folder
from threadpoolctl import threadpool_limits

import ivsurv
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime.runner import OnResult
from ivsurv.tasks.stages.analysis import Analysis

_DASK_SECONDS_A_TASK = 0.002
_WORKERS = (1, 2, 8, 64)


@dataclass(frozen=True)
class Step:
    kind: str
    seconds: float
    after: frozenset[Hashable]


class Recorder:
    """A runner that computes each task as it is submitted. The client's own work is recorded as steps too."""

    scratch = None

    def __init__(self) -> None:
        self.steps: dict[Hashable, Step] = {}
        self._values: dict[Hashable, Any] = {}
        self._waited_for: frozenset[Hashable] = frozenset()
        self._resumed = time.perf_counter()

    def start(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        client = len(self.steps)
        self.steps[client] = Step("client", time.perf_counter() - self._resumed, self._waited_for)
        self._waited_for = frozenset([client])
        for job in jobs:
            self._compute(job.key, dict(job.__dask_graph__()), client)
        self._resumed = time.perf_counter()
        return list(jobs)

    def collect(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        self.start(jobs)
        self._waited_for |= {job.key for job in jobs}
        return [self._values[job.key] for job in jobs]

    def capacity(self) -> tuple[int, int]:
        return 2**62, 1

    def _compute(self, key: Hashable, graph: dict[Hashable, Any], client: Hashable) -> None:
        if key in self._values:
            return
        task = graph[key]
        for needed in task.dependencies:
            self._compute(needed, graph, client)
        start = time.perf_counter()
        self._values[key] = task(self._values)
        spent = time.perf_counter() - start + _DASK_SECONDS_A_TASK
        self.steps[key] = Step(str(key).rpartition("-")[0], spent, task.dependencies | {client})


def finishing_time(steps: dict[Hashable, Step], workers: int) -> float:
    """Each step goes, in the order of becoming ready, to the worker that is free first."""
    keys, followers = list(steps), defaultdict(list)
    for place, step in enumerate(steps.values()):
        for needed in step.after:
            followers[needed].append(place)
    free, ended = [0.0] * workers, dict[Hashable, float]()
    ready = [(0.0, place) for place, step in enumerate(steps.values()) if not step.after]
    while ready:
        since, place = heapq.heappop(ready)
        key = keys[place]
        if steps[key].kind == "client":
            ended[key] = since + steps[key].seconds
        else:
            ended[key] = max(since, free[0]) + steps[key].seconds
            heapq.heapreplace(free, ended[key])
        for follower in followers[key]:
            if (after := steps[keys[follower]].after) <= ended.keys():
                heapq.heappush(ready, (max(ended[each] for each in after), follower))
    return max(ended.values())


def with_more_partitions(steps: dict[Hashable, Step], partitions: int, times: float, workers: int) -> float:
    """Each kind of step that every partition has is run so many `times`, shared evenly. No other grows."""
    counts = Counter(step.kind for step in steps.values())
    growing = {
        key for key, step in steps.items() if step.kind != "client" and counts[step.kind] % partitions == 0
    }
    added = (times - 1) * sum(steps[key].seconds for key in growing)
    return finishing_time(steps, workers) + added / workers


def _record(folder: str, options: dict[str, Any]) -> dict[Hashable, Step]:
    recorder = Recorder()
    with threadpool_limits(1):
        Analysis(folder, parse_options(options), recorder).run()
    return recorder.steps


def _described(name: str, steps: dict[Hashable, Step]) -> Iterator[Finding]:
    spent: Counter[str] = Counter()
    for step in steps.values():
        spent[step.kind] += step.seconds
    shares = ", ".join(f"{kind} {part / spent.total():.0%}" for kind, part in spent.most_common(7))
    yield Finding(f"{name}: {len(steps)} tasks", shares)
    projected = ", ".join(f"{count}: {finishing_time(steps, count):.1f} s" for count in _WORKERS)
    yield Finding("projected for a number of workers", projected)


def larger_clusters(_: int) -> Iterator[Finding]:
    usual, large = Registry(10), Registry(30, 1_000)
    ivsurv.estimate(large.cohort(20_000), **large.options)
    with cohort_folder(150_000, usual.cohort) as folder:
        yield from _described(f"150,000 subjects, {usual}", _record(folder, usual.options))
    # A prime number of partitions, so that no other kind of step comes in multiples of it.
    partitions = 13
    with cohort_folder(subjects := partitions * ROWS_IN_A_FILE, large.cohort) as folder:
        steps = _record(folder, large.options)
    yield from _described(f"{subjects:,} subjects, {large}", steps)
    projected = (
        f"{count}: {with_more_partitions(steps, partitions, 100_000_000 / subjects, count):.0f} s"
        for count in _WORKERS
    )
    yield Finding("projected to 100 million subjects", ", ".join(projected))
