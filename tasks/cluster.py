"""The place where an analysis runs."""

from typing import Any, Self

from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.runner import LocalRunner, Runner


class Cluster:
    def __init__(self, options: ExecutionOptions, threads_by_default: bool = False) -> None:
        if options.workers or options.scheduler or not threads_by_default:
            raise NotImplementedError("worker processes")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def runner(self, data: Any = None) -> Runner:
        return LocalRunner()
