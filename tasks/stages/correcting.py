"""Grows the trees that correct the models: rounds of tasks, with one for each model and fold."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dask.delayed import Delayed

from ivsurv.estimators.arrays import total
from ivsurv.estimators.nuisance.correction_plan import CorrectionPlan, plan_corrections
from ivsurv.estimators.nuisance.correction_trees import (
    TREES_IN_ROUND,
    Round,
    Signal,
    correction_data,
    correction_of,
    fold_residuals,
    grow_round,
    is_moving,
    replay_round,
)
from ivsurv.estimators.nuisance.cross_fitting import CrossFit, FoldFits, split_fold

from ..runtime.graph import defer
from ..runtime.runner import Runner
from ..store.checkpoints import Store
from .fitting import Fitted
from .planning import Planned


@dataclass(frozen=True)
class Corrected:
    cross_fits: Delayed  # a task, which gives the `CrossFit` of each repeat
    level_passes: list[dict[str, int]]  # that are still to be made
    trees: dict[str, int]  # that each model's correction has
    # For each model that is in doubt, another number of rounds at which the estimate is to be compared.
    rounds_to_compare: dict[str, int]


def correct(planned: Planned, fitted: Fitted, runner: Runner) -> Corrected:
    """Add rounds to each model's correction for as long as they could move the estimate."""
    plan, pilots_saw_fewer = planned.plan.models, planned.correction_sample is not planned.sample
    remote_plan = defer(getattr, planned.remote_plan, "models")
    chosen: CorrectionPlan
    (chosen,) = runner.compute([defer(plan_corrections, remote_plan, fitted.by_repeat[0], pilots_saw_fewer)])
    growths = {
        name: _Growth(name, planned, remote_plan, fitted, runner)
        for name in (*chosen.needed, *chosen.if_significant)
    }
    moving = list(growths)
    for _ in TREES_IN_ROUND:
        _grow_one_round([growths[name] for name in moving], fitted.store, runner)
        growths = {
            name: growth
            for name, growth in growths.items()
            if name in chosen.needed or growth.signals[0].test.is_significant
        }
        # The first round is enough to show that the user's own learner has missed something.
        moving = [
            name
            for name in moving
            if name in growths and plan.nuisances[name].has_pilots and is_moving(growths[name].signals, plan)
        ]

    used = {
        name: len(growth.signals) if plan.nuisances[name].has_pilots else 0
        for name, growth in growths.items()
    }
    to_compare = {name: 1 for name in used if not used[name]} | {name: used[name] - 1 for name in moving}
    rounds = {name: growth.rounds for name, growth in growths.items()}
    return Corrected(
        defer(_cross_fits, fitted.by_repeat, rounds, used),
        chosen.level_passes,
        {name: sum(TREES_IN_ROUND[:count]) for name, count in used.items()},
        to_compare,
    )


class _Growth:
    """The tasks of one model's correction. `rounds` has those of each fold of each repeat."""

    def __init__(self, name: str, planned: Planned, plan: Delayed, fitted: Fitted, runner: Runner) -> None:
        (data,) = runner.persist([defer(correction_data, plan, name, planned.correction_sample)])
        self._name, self._inputs = name, (plan, name, data)
        self._residuals = [
            defer(fold_residuals, *self._inputs, defer(split_fold, data, plan, repeat, fold), fits)
            for repeat, by_fold in enumerate(fitted.by_repeat)
            for fold, fits in enumerate(by_fold)
        ]
        self.rounds: list[list[Delayed]] = [[] for _ in self._residuals]
        self.signals: list[Signal] = []  # of each round that has ended, over all the folds

    def start_round(self, store: Store, runner: Runner) -> dict[str, Delayed]:
        """Start the next round in every fold, and return each task by the name of its checkpoint."""
        number = len(self.signals)
        checkpoints = [f"correction-{self._name}-{index}-{number}" for index in range(len(self.rounds))]
        jobs = [
            defer(replay_round, *self._inputs, residuals, Round.from_arrays(arrays))
            if (arrays := store.get(checkpoint))
            else defer(grow_round, *self._inputs, residuals, number, anywhere=True)
            for checkpoint, residuals in zip(checkpoints, self._residuals, strict=True)
        ]
        jobs = runner.persist(jobs)
        started = runner.persist([defer(operator.getitem, job, 0) for job in jobs])
        self._residuals = [defer(operator.getitem, job, 1) for job in jobs]
        for earlier, task in zip(self.rounds, started, strict=True):
            earlier.append(task)
        return dict(zip(checkpoints, started, strict=True))


def _grow_one_round(growths: Sequence[_Growth], store: Store, runner: Runner) -> None:
    """Grow the models side by side, and write a checkpoint as each task ends."""
    started = [growth.start_round(store, runner) for growth in growths]
    tasks = {checkpoint: task for own in started for checkpoint, task in own.items()}
    checkpoints = list(tasks)
    results = runner.compute(
        list(tasks.values()), lambda position, result: store.put(checkpoints[position], result.to_arrays())
    )
    by_checkpoint = dict(zip(checkpoints, results, strict=True))
    for growth, own in zip(growths, started, strict=True):
        growth.signals.append(total(by_checkpoint[checkpoint].signal for checkpoint in own))


def _cross_fits(
    fits: Sequence[Sequence[FoldFits]],
    rounds: Mapping[str, Sequence[Sequence[Round]]],
    used: Mapping[str, int],
) -> list[CrossFit]:
    cross_fits = []
    for repeat, folds in enumerate(fits):
        indices = range(repeat * len(folds), (repeat + 1) * len(folds))
        corrections = [
            {name: correction_of(rounds[name][index], used[name]) for name in rounds} for index in indices
        ]
        cross_fits.append(CrossFit(repeat, folds, corrections))
    return cross_fits
