"""The stages that grow the trees which correct the models, in rounds with a Dask task for each fold."""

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

from ..runtime.dask_internals import for_any_worker
from ..runtime.graph import defer, item
from ..runtime.runner import Runner
from ..store.checkpoints import Arrays
from .fitting import Fitted
from .planning import Planned


@dataclass(frozen=True)
class Growth:
    """One model's correction."""

    rounds: list[list[Delayed]]  # for each round, the task of each fold of each repeat
    used_rounds: int
    # If the model is in doubt, another number of rounds at which the estimate is to be compared.
    rounds_to_compare: int | None


@dataclass(frozen=True)
class Corrected:
    cross_fits: Delayed  # a task, which gives the `CrossFit` of each repeat
    level_passes: list[dict[str, int]]  # that are still to be made
    trees: dict[str, int]  # that each model's correction has
    rounds_to_compare: dict[str, int]  # for each model that is in doubt

    @classmethod
    def of(cls, chosen: CorrectionPlan, growths: Mapping[str, Growth | None], fitted: Fitted) -> "Corrected":
        grown = {name: each for name, each in growths.items() if each}
        rounds = {name: each.rounds for name, each in grown.items()}
        used = {name: each.used_rounds for name, each in grown.items()}
        return cls(
            defer(_cross_fits, fitted.by_repeat, rounds, used),
            chosen.level_passes,
            {name: sum(TREES_IN_ROUND[:count]) for name, count in used.items()},
            {name: count for name, each in grown.items() if (count := each.rounds_to_compare) is not None},
        )


def choose_corrections(planned: Planned, fitted: Fitted, runner: Runner) -> CorrectionPlan:
    pilots_saw_fewer = planned.correction_sample is not planned.sample
    job = defer(plan_corrections, planned.shared_plan.models, fitted.by_repeat[0], pilots_saw_fewer)
    chosen: CorrectionPlan = runner.compute([job])[0]
    return chosen


def correct_model(
    name: str, chosen: CorrectionPlan, planned: Planned, fitted: Fitted, runner: Runner
) -> Growth | None:
    """Add rounds for as long as they could move the estimate. Return None if the model needs none."""
    is_needed = name in chosen.needed
    with fitted.shared.of((fitted.hashes[name], is_needed)) as known:
        return _correct_model(name, is_needed, known, planned, fitted, runner)


def _correct_model(
    name: str, is_needed: bool, known: dict[str, Arrays], planned: Planned, fitted: Fitted, runner: Runner
) -> Growth | None:
    plan = planned.shared_plan.models
    (data,) = runner.persist([defer(correction_data, plan, name, planned.correction_sample)])
    residuals = [
        defer(fold_residuals, plan, name, data, defer(split_fold, data, plan, repeat, fold), fits[name])
        for repeat, by_fold in enumerate(fitted.by_repeat)
        for fold, fits in enumerate(by_fold)
    ]
    rounds: list[list[Delayed]] = []
    signals: list[Signal] = []
    for number in range(len(TREES_IN_ROUND)):
        checkpoints = [f"correction-{name}-{index}-{number}" for index in range(len(residuals))]
        jobs = runner.persist(
            [
                defer(replay_round, plan, name, data, own, Round.from_arrays(arrays))
                if (arrays := known.get(checkpoint) or fitted.store.get(checkpoint))
                else for_any_worker(defer(grow_round, plan, name, data, own, number))
                for checkpoint, own in zip(checkpoints, residuals, strict=True)
            ]
        )
        grown: dict[int, Round] = {}
        rounds.append(runner.persist([item(job, 0) for job in jobs], grown.__setitem__))
        residuals = [item(job, 1) for job in jobs]
        for position, checkpoint in enumerate(checkpoints):
            known[checkpoint] = grown[position].to_arrays()
            fitted.store.put(checkpoint, known[checkpoint])
        signals.append(total(grown[position].signal for position in range(len(jobs))))

        if not is_needed and not signals[0].test.is_significant:
            return None
        # The user's own learner is not changed. One round is enough to show what it has missed.
        if not planned.plan.models.nuisances[name].has_pilots:
            return Growth(rounds, used_rounds=0, rounds_to_compare=1)
        if not is_moving(signals, planned.plan.models):
            return Growth(rounds, len(rounds), rounds_to_compare=None)
    return Growth(rounds, len(rounds), rounds_to_compare=len(rounds) - 1)


def _cross_fits(
    fits: Sequence[Sequence[FoldFits]],
    rounds: Mapping[str, Sequence[Sequence[Round]]],
    used: Mapping[str, int],
) -> list[CrossFit]:
    cross_fits = []
    for repeat, folds in enumerate(fits):
        indices = range(repeat * len(folds), (repeat + 1) * len(folds))
        corrections = [
            {name: correction_of([each[index] for each in rounds[name]], used[name]) for name in rounds}
            for index in indices
        ]
        cross_fits.append(CrossFit(repeat, folds, corrections))
    return cross_fits
