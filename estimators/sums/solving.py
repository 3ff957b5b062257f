"""The passes that solve the models of the effect, for every estimator and group at once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ..arrays import total
from ..designs.modelled_effect import ModelledEffect
from ..nuisance.cross_fitting import CrossFit
from ..plan import Plan
from ..score.held_out import HeldOut
from .batch_sums import FoldData, scored_by

# By cross-fit, estimator and group.
EquationSums = dict[tuple[int, str, str], object]


def _design(plan: Plan) -> ModelledEffect:
    assert isinstance(plan.design, ModelledEffect)
    return plan.design


def start_solving(cross_fits: Sequence[CrossFit], plan: Plan) -> list[CrossFit]:
    """A cross-fit that was solved before, as a bootstrap replicate's original was, starts from there."""
    return [
        replace(
            each,
            solved={
                (name, group): model.start(each.solved.get((name, group)))
                for name, model in _design(plan).models.items()
                for group in plan.settings.groups
            },
        )
        for each in cross_fits
    ]


def are_solved(cross_fits: Sequence[CrossFit]) -> bool:
    return all(progress.solution for each in cross_fits for progress in each.solved.values())


def sum_equations(batch: Iterable[FoldData], cross_fits: Sequence[CrossFit], plan: Plan) -> EquationSums:
    design, sums = _design(plan), EquationSums()
    for index, by_fold in scored_by(batch, cross_fits, plan):
        unsolved = {key: each for key, each in cross_fits[index].solved.items() if not each.solution}
        for fold, data in by_fold.items() if unsolved else ():
            held_out = HeldOut.of(data, cross_fits[index], fold, plan.scoring)
            histories = design.histories(held_out)
            for (name, group), progress in unsolved.items():
                own = design.models[name].sums(histories, held_out.group_weights[group], progress)
                sums[index, name, group] = total([sums.get((index, name, group)), own])
    return sums


def advance(cross_fits: Sequence[CrossFit], sums: EquationSums, plan: Plan) -> list[CrossFit]:
    """Take one step in each equation that is not yet solved, given the total of `sum_equations`."""
    models, advanced = _design(plan).models, []
    for index, cross_fit in enumerate(cross_fits):
        stepped = {
            (name, group): models[name].advance(sums[index, name, group], progress)
            for (name, group), progress in cross_fit.solved.items()
            if not progress.solution
        }
        advanced.append(replace(cross_fit, solved={**cross_fit.solved, **stepped}))
    return advanced
