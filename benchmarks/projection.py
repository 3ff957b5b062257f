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
from ivsurv.tasks.stages import analysis
from ivsurv.tasks.stages.execution import Execution

_DASK_SECONDS_A_TASK = 0.002
_WORKERS = (1, 2, 8, 64)


@dataclass(frozen=True)
class Step:
    kind: str
    seconds: float
    after: frozenset[int]  # places among the steps


class Recorder:
    """A runner that computes each task as it is submitted. The client's own work is recorded as steps too.

    As on a cluster, only what was started is kept, so each pass over a large cohort reads it again.
    """

    scratch = None

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._kept: dict[Hashable, Any] = {}
        self._places: dict[Hashable, int] = {}
        self._waited_for: frozenset[int] = frozenset()
        self._resumed = time.perf_counter()

    def persist(self, jobs: Sequence[Delayed]) -> list[Delayed]:
        self._kept.update(zip((job.key for job in jobs), self._submit(jobs), strict=True))
        return list(jobs)

    def compute(self, jobs: Sequence[Delayed], on_result: OnResult | None = None) -> list[Any]:
        values = self._submit(jobs)
        self._waited_for |= {self._places[job.key] for job in jobs}
        for position, value in enumerate(values if on_result else ()):
            on_result(position, value)
        return values

    def capacity(self) -> tuple[int, int]:
        return 2**62, 1

    def _submit(self, jobs: Sequence[Delayed]) -> list[Any]:
        client, values = len(self.steps), dict(self._kept)
        self.steps.append(Step("client", time.perf_counter() - self._resumed, self._waited_for))
        self._waited_for = frozenset([client])

        def compute(key: Hashable, graph: dict[Hashable, Any]) -> Any:
            if key not in values:
                task = graph[key]
                inputs = {needed: compute(needed, graph) for needed in task.dependencies}
                start = time.perf_counter()
                values[key], self._places[key] = task(inputs), len(self.steps)
                spent = time.perf_counter() - start + _DASK_SECONDS_A_TASK
                after = frozenset([client, *(self._places[needed] for needed in inputs)])
                self.steps.append(Step(str(key).rpartition("-")[0], spent, after))
            return values[key]

        found = [compute(job.key, dict(job.__dask_graph__())) for job in jobs]
        self._resumed = time.perf_counter()
        return found


def finishing_time(steps: Sequence[Step], workers: int) -> float:
    """Each step goes, in the order of becoming ready, to the worker that is free first."""
    followers = defaultdict(list)
    for place, step in enumerate(steps):
        for needed in step.after:
            followers[needed].append(place)
    free, ended = [0.0] * workers, dict[int, float]()
    ready = [(0.0, place) for place, step in enumerate(steps) if not step.after]
    while ready:
        since, place = heapq.heappop(ready)
        if steps[place].kind == "client":
            ended[place] = since + steps[place].seconds
        else:
            ended[place] = max(since, free[0]) + steps[place].seconds
            heapq.heapreplace(free, ended[place])
        for follower in followers[place]:
            if (after := steps[follower].after) <= ended.keys():
                heapq.heappush(ready, (max(ended[each] for each in after), follower))
    return max(ended.values())


def _of_every_partition(steps: Sequence[Step], partitions: int) -> list[Step]:
    counts = Counter(step.kind for step in steps)
    return [step for step in steps if step.kind != "client" and counts[step.kind] % partitions == 0]


def _record(folder: str, options: dict[str, Any]) -> list[Step]:
    recorder = Recorder()
    with threadpool_limits(1):
        analysis.analyse(folder, parse_options(options), Execution(recorder))
    return recorder.steps


def _shares(steps: Sequence[Step]) -> str:
    spent: Counter[str] = Counter()
    for step in steps:
        spent[step.kind] += step.seconds
    return ", ".join(f"{kind} {part / spent.total():.0%}" for kind, part in spent.most_common(7))


def _projected(name: str, steps: Sequence[Step], added: Sequence[Step] = ()) -> Iterator[Finding]:
    """The `added` steps are shared evenly among the workers."""
    tasks, more = len(steps) + len(added), sum(step.seconds for step in added)
    yield Finding(f"{name}: {tasks:,} tasks", _shares([*steps, *added]))
    times = (f"{count}: {finishing_time(steps, count) + more / count:.1f} s" for count in _WORKERS)
    yield Finding("projected for a number of workers", ", ".join(times))
    yield Finding("the scheduler's own time, meanwhile", f"{tasks * _DASK_SECONDS_A_TASK:.1f} s")


def larger_clusters(_: int) -> Iterator[Finding]:
    usual, large = Registry(10), Registry(30, 1_000)
    ivsurv.estimate(large.cohort(20_000), **large.options)
    with cohort_folder(150_000, usual.cohort) as folder:
        yield from _projected(f"150,000 subjects, {usual}", _record(folder, usual.options))
    # A prime number of partitions, so that no other kind of step comes in multiples of it.
    partitions = 13
    with cohort_folder(subjects := partitions * ROWS_IN_A_FILE, large.cohort) as folder:
        steps = _record(folder, large.options)
    yield from _projected(f"{subjects:,} subjects, {large}", steps)
    times = round(100_000_000 / subjects)
    added = _of_every_partition(steps, partitions) * (times - 1)
    yield from _projected(f"{times * subjects:,} subjects, {large}", steps, added)
