"""Finishing a job before any pass that needs it is begun.

A scheduler with an input still to compute reads ahead, and would then hold every partition at once.
Dask's own `wait` needs a cluster, and these work on the threads of the calling process too.
"""

from dask.delayed import Delayed

from .graph import defer
from .runner import Runner


def persist_and_wait(job: Delayed, runner: Runner) -> Delayed:
    """Finish `job`, and leave its result where it ran."""
    (persisted,) = runner.persist([job])
    wait(persisted, runner)
    return persisted


def wait(persisted: Delayed, runner: Runner) -> None:
    """Wait for a job without fetching its result."""
    runner.compute([defer(barrier, persisted)])


def barrier(_: object) -> None:
    """As a task, this is done when its input is, and has no result to fetch."""
