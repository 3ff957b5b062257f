"""The bootstrap: replicates run as parallel tasks, and are gathered and checkpointed in batches."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, product
from typing import Any

from dask.delayed import Delayed

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.inference.bootstrap import Replicates
from ivsurv.estimators.inference.effects import replicate_estimates
from ivsurv.estimators.nuisance.cross_fitting import CrossFit, Step, refit_fold
from ivsurv.estimators.nuisance.models import TrainingData
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.sums.passes import FoldData

from ..runtime.graph import defer, identity
from ..runtime.runner import Runner
from ..store.checkpoints import Store
from .execution import Execution
from .fitting import Fitted
from .partitions import ShufflePlan
from .passes import Passes
from .planning import Planned
from .scoring import Scored

_MOST_BATCHES, _SMALLEST_BATCH = 20, 10
# Given the numbers of some replicates, it returns a task for each, which gives estimates or why it failed.
ReplicateTasks = Callable[[range], list[Delayed]]


@dataclass(frozen=True)
class Resampled:
    replicates: Replicates | None  # None if no bootstrap was asked for
    batches: int
    batches_resumed: int


def bootstrap(planned: Planned, fitted: Fitted, scored: Scored, execution: Execution) -> Resampled:
    """Run each batch of replicates that has no checkpoint, as a stage of its own."""
    total, store = planned.plan.settings.bootstrap, fitted.store
    size = max(math.ceil(total / _MOST_BATCHES), _SMALLEST_BATCH)
    batches = [range(start, min(start + size, total)) for start in range(0, total, size)]
    done = {
        batch: Replicates.from_arrays(arrays)
        for batch in batches
        if (arrays := store.get(_checkpoint_name(batch)))
    }
    wanted = [batch for batch in batches if batch not in done]
    tasks_of = _start(wanted, fitted, scored, execution.runner)
    for batch in batches:
        if batch not in done:
            stage = execution.stage("bootstrap", _run_batch, f"bootstrap {batch.start + 1}-{batch.stop}")
            done[batch] = stage(batch, tasks_of, total, store, execution)
        execution.progress("bootstrap", batch.stop, total)
    replicates = Replicates.join([done[batch] for batch in batches]) if batches else None
    return Resampled(replicates, len(batches), len(batches) - len(wanted))


def _checkpoint_name(batch: range) -> str:
    return f"bootstrap-{batch.start}-{batch.stop}"


def _run_batch(
    batch: range, tasks_of: ReplicateTasks, total: int, store: Store, execution: Execution
) -> Replicates:
    finished = count(batch.start + 1)
    outcomes = execution.runner.compute(
        tasks_of(batch), lambda *_: execution.progress("bootstrap", next(finished), total)
    )
    replicates = Replicates.of(outcomes)
    store.put(_checkpoint_name(batch), replicates.to_arrays())
    return replicates


def _start(batches: Sequence[range], fitted: Fitted, scored: Scored, runner: Runner) -> ReplicateTasks:
    """Start what the `batches` have in common. If a worker can hold the cohort, start every replicate too."""
    if not batches:
        return lambda batch: []
    distinct = {job.key: job for job in fitted.training_data.values()}
    persisted = dict(zip(distinct, runner.persist(list(distinct.values())), strict=True))
    training_data = {step: persisted[job.key] for step, job in fitted.training_data.items()}
    passes = scored.passes
    if not scored.in_memory:
        return partial(_across_partitions, training_data, fitted.by_repeat, scored)
    # The inputs are one value, since the scheduler is slow if each of many tasks has many inputs.
    fields = training_data, scored.cross_fits, passes.remote_plan, passes.shuffle, list(passes.batches)
    (inputs,) = runner.persist([defer(_Inputs, *fields)])
    # The scheduler runs earlier submissions first, so the batches end in order and each is saved as it does.
    started = {
        batch: runner.persist([defer(_replicate, number, inputs) for number in batch]) for batch in batches
    }
    return started.__getitem__


def _across_partitions(
    training_data: Mapping[Step, Delayed], fits: Sequence[Sequence[Delayed]], scored: Scored, batch: range
) -> list[Delayed]:
    """For a large cohort, each fold is refitted in a task, and a batch's replicates share their passes."""
    passes, plan, repeats = scored.passes, scored.passes.remote_plan, len(fits)
    models = defer(getattr, plan, "models")
    cross_fits = []
    for number, repeat in product(batch, range(repeats)):
        refits = [
            defer(refit_fold, number, training_data, models, repeat, fold, original, anywhere=True)
            for fold, original in enumerate(fits[repeat])
        ]
        cross_fits.append(
            defer(CrossFit.refitted, defer(operator.getitem, scored.cross_fits, repeat), refits, number)
        )
    sums = passes.sum_scores(passes.finish(defer(list, cross_fits)))
    by_replicate = (
        defer(operator.getitem, sums, slice(first, first + repeats))
        for first in range(0, len(cross_fits), repeats)
    )
    return [defer(_estimates_or_reason, replicate_estimates, each, plan) for each in by_replicate]


@dataclass(frozen=True)
class _Inputs:
    """All that a replicate needs, when it runs inside one task."""

    training_data: Mapping[Step, TrainingData]
    cross_fits: Sequence[CrossFit]  # of the analysis itself
    plan: Plan
    shuffle: ShufflePlan
    batches: Sequence[Iterable[FoldData]]


def replicate(number: int, inputs: _Inputs) -> Floats:
    """Return one resample's estimates. They depend on the seed and on `number`, and on nothing else."""
    plan, cross_fits = inputs.plan, []
    for cross_fit in inputs.cross_fits:
        refits = [
            refit_fold(number, inputs.training_data, plan.models, cross_fit.repeat, fold, original)
            for fold, original in enumerate(cross_fit.folds)
        ]
        cross_fits.append(cross_fit.refitted(refits, number))
    passes = Passes(plan, inputs.shuffle, inputs.batches, operator.call, identity)
    return replicate_estimates(passes.sum_scores(cross_fits), plan)


def _replicate(number: int, inputs: _Inputs) -> Floats | str:
    return _estimates_or_reason(replicate, number, inputs)


def _estimates_or_reason(function: Callable[..., Floats], *arguments: Any) -> Floats | str:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError) as error:
        # A learner's message may quote the data, so only our own is kept.
        return str(error) if type(error) is ArithmeticError else type(error).__name__
