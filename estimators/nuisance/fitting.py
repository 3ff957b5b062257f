"""The fits of one fold: choosing the covariates that matter, and then one step of one nuisance at a time."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from ..arrays import total
from ..data.subjects import Exits
from .learners import Start, Trial
from .linear import covariates_that_matter
from .models import Fit, Material, Nuisance
from .plan import Plan

# For each nuisance, its fit in each step.
Fits = Mapping[str, Sequence[Fit]]
# The tally outside a fold, and how many subjects it holds.
Outside = tuple[Exits, int]

# Trees are tried in as many folds as it takes to hold out so many subjects.
_HELD_OUT_FOR_TRIALS = 25_000
# Without cross-fitting, a trial holds out one unit in so many.
_PARTS_WITHOUT_FOLDS = 5


def material_key(nuisance: Nuisance, step: int) -> Hashable:
    return nuisance.draws[step], nuisance.features, nuisance.shifts


def outside(material: Material, plan: Plan, repeat: int, fold: int, replicate: int | None = None) -> Outside:
    """With a single fold there is no splitting, and that is everyone."""
    training, settings = material.training, plan.settings
    copies = 1.0 if replicate is None else training.subjects.copies(replicate, settings)
    return training.outside(repeat, fold if settings.splits > 1 else None, copies)


def screen(nuisance: Nuisance, material: Material, rows: Outside) -> set[int]:
    loss = nuisance.loss(material.training.patterns, rows[0])
    return covariates_that_matter(material.design, loss) if loss.informs() else set()


def trial_folds(plan: Plan) -> range:
    """The folds of the first repeat whose evidence decides the number of trees in every fold."""
    splits = plan.settings.splits
    subjects = min(plan.subjects, plan.settings.training_rows)
    return range(min(math.ceil(splits * _HELD_OUT_FOR_TRIALS / subjects), splits))


def try_step(
    nuisance: Nuisance, step: int, material: Material, plan: Plan, fold: int, start: Start
) -> Trial | None:
    training = material.training
    if plan.settings.splits > 1:
        held_out = training.folds[0] == fold
    else:
        held_out = training.subjects.unit % _PARTS_WITHOUT_FOLDS == 0
    return nuisance.trial(material, training.tally_of(~held_out), training.tally_of(held_out), step, start)


def with_trials(start: Start, trials: Sequence[Trial | None], plan: Plan, repeat: int, fold: int) -> Start:
    """`start`, with the number of trees that the trials call for, and the regression if one of them has it."""
    evidence = total(trial.evidence for trial in trials if trial)
    if evidence is None or not evidence.is_significant:
        trees = 0
    elif plan.settings.splits > 1:
        trees = evidence.best_for_estimation(len(trials) / plan.settings.splits)
    else:
        # The noise of further trees averages out only where they score subjects whom they have not seen.
        trees = evidence.best_for_prediction
    own = trials[fold] if plan.settings.splits > 1 and repeat == 0 and fold < len(trials) else None
    return replace(start, regression=own.regression if own else None, trees=trees)


def start_from(trunk: Fit | None, material: Material) -> Start:
    return Start(trunk=trunk.model.margin(material.design) if trunk else None)


def fit_step(nuisance: Nuisance, step: int, material: Material, rows: Outside, start: Start) -> Fit:
    return replace(nuisance.fit(material, rows[0], step, start), rows=rows[1])


def refit(
    replicate: int,
    materials: Mapping[tuple[str, int], Material],
    plan: Plan,
    repeat: int,
    fold: int,
    earlier: Fits,
) -> Fits:
    """One fold of a bootstrap replicate.

    Copies look like evidence to a learner that tunes itself, so each keeps the tuning that it chose.
    """
    fits: dict[str, list[Fit]] = {name: [] for name in plan.nuisances}
    by_draw: dict[Hashable, Outside] = {}
    for name, nuisance in plan.nuisances.items():
        for step, draw in enumerate(nuisance.draws):
            material = materials[name, step]
            if draw not in by_draw:
                by_draw[draw] = outside(material, plan, repeat, fold, replicate)
            trunk = fits[name][0] if nuisance.builds_on_trunk(step) else None
            start = replace(start_from(trunk, material), earlier=earlier[name][step].model)
            fits[name].append(fit_step(nuisance, step, material, by_draw[draw], start))
    return fits
