"""The bootstrap. Its batches run side by side, and each is a checkpoint. A replicate is a Dask task."""

import math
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
from ivsurv.estimators.sums.batch_sums import FoldData

from ..runtime.dask_internals import for_any_worker
from ..runtime.graph import defer, item
from ..runtime.runner import Runner
from ..store.checkpoints import Store
from .execution import Execution
from .fitting import Fitted, SharedInputs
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
    """Run each batch of replicates that has no checkpoint."""
    total, store, runner = planned.plan.settings.bootstrap, fitted.store, execution.runner
    size = max(math.ceil(total / _MOST_BATCHES), _SMALLEST_BATCH)
    batches = [range(start, min(start + size, total)) for start in range(0, total, size)]
    done = {
        batch: Replicates.from_arrays(arrays)
        for batch in batches
        if (arrays := store.get(_checkpoint_name(batch)))
    }
    if wanted := [batch for batch in batches if batch not in done]:
        finished = count(sum(map(len, done)))

        def report(*_: object) -> None:
            execution.progress("bootstrap", next(finished), total)

        report()
        with execution.timing("bootstrap"):
            tasks_of = _replicate_tasks(planned, fitted, scored, runner)
            calls = {
                f"{each.start + 1}-{each.stop}": (each, tasks_of, store, runner, report) for each in wanted
            }
            # More batches at once than keep the workers busy would only delay each one's checkpoint.
            most = 1 + math.ceil(runner.capacity().all_threads / size) if scored.batches else 2
            done |= zip(wanted, execution.tracker.side_by_side(run_batch, calls, most), strict=True)
    replicates = Replicates.join([done[batch] for batch in batches]) if batches else None
    return Resampled(replicates, len(batches), len(batches) - len(wanted))


def _checkpoint_name(batch: range) -> str:
    return f"bootstrap-{batch.start}-{batch.stop}"


def run_batch(
    batch: range, tasks_of: ReplicateTasks, store: Store, runner: Runner, report: Callable[..., None]
) -> Replicates:
    replicates = Replicates.of(runner.compute(tasks_of(batch), report))
    store.put(_checkpoint_name(batch), replicates.to_arrays())
    return replicates


def _replicate_tasks(planned: Planned, fitted: Fitted, scored: Scored, runner: Runner) -> ReplicateTasks:
    """Compute what all the replicates have in common."""
    shared, models = SharedInputs(planned), planned.plan.models.nuisances
    steps = [Step(name, step) for name, nuisance in models.items() for step in range(nuisance.steps)]
    for step in steps:
        shared.training_data(step)
    shared.persist(runner)
    training_data = {step: shared.training_data(step) for step in steps}
    if scored.batches is None:
        return partial(_across_partitions, training_data, planned, fitted, scored)
    # The inputs are one value, since the scheduler is slow if each of many tasks has many inputs.
    fields = training_data, scored.cross_fits, planned.shared_plan, planned.shuffle, scored.batches
    (inputs,) = runner.persist([defer(_Inputs, *fields)])
    return lambda batch: [defer(_replicate, number, inputs) for number in batch]


def _across_partitions(
    training_data: Mapping[Step, Delayed], planned: Planned, fitted: Fitted, scored: Scored, batch: range
) -> list[Delayed]:
    """For a large cohort, each fold is refitted in a task, and a batch's replicates share their passes."""
    passes, plan, repeats, cross_fits = scored.passes, scored.passes.plan, len(fitted.by_repeat), []
    for number, repeat in product(batch, range(repeats)):
        refits = [
            for_any_worker(defer(refit_fold, number, training_data, plan.models, repeat, fold, original))
            for fold, original in enumerate(fitted.by_repeat[repeat])
        ]
        cross_fits.append(defer(CrossFit.refitted, item(scored.cross_fits, repeat), refits, number))
    joined = passes.finish(defer(list, cross_fits))
    joined = passes.solve(joined) if planned.plan.settings.models_the_effect else joined
    sums = passes.sum_scores(joined)
    return [
        defer(
            _estimates_or_reason,
            replicate_estimates,
            sums[first : first + repeats],
            joined[first : first + repeats],
            plan,
        )
        for first in range(0, len(cross_fits), repeats)
    ]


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
    passes = Passes.in_one_task(plan, inputs.shuffle, inputs.batches)
    cross_fits = passes.solve(cross_fits) if plan.settings.models_the_effect else cross_fits
    return replicate_estimates(passes.sum_scores(cross_fits), cross_fits, plan)


def _replicate(number: int, inputs: _Inputs) -> Floats | str:
    return _estimates_or_reason(replicate, number, inputs)


def _estimates_or_reason(function: Callable[..., Floats], *arguments: Any) -> Floats | str:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError) as error:
        # A learner's message may quote the data, so only our own is kept.
        return str(error) if type(error) is ArithmeticError else type(error).__name__
