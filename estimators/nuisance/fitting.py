"""The fits of one fold: choosing the covariates that matter, and then one step of one nuisance at a time."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import total
from ..data.sample import Split
from .learners import Model, Start, Trial
from .linear import covariates_that_matter
from .models import Fit, Material, Nuisance
from .plan import Plan
from .tuning import Evidence

# For each nuisance, its fit in each step.
Fits = Mapping[str, Sequence[Fit]]
# Fewer held-out subjects would calibrate a fit worse than its own do.
_FEWEST_FOR_CALIBRATION = 50

# Trees are tried in as many folds as it takes to hold out so many subjects.
_HELD_OUT_FOR_TRIALS = 25_000
# Without cross-fitting, a trial holds out one unit in so many.
_PARTS_WITHOUT_FOLDS = 5


def material_key(nuisance: Nuisance, step: int) -> Hashable:
    return nuisance.draws[step], nuisance.features, nuisance.shifts


def split_at(material: Material, plan: Plan, repeat: int, fold: int, replicate: int | None = None) -> Split:
    """With a single fold there is no splitting, and the models are fitted to everyone."""
    training, settings = material.training, plan.settings
    copies = 1.0 if replicate is None else training.subjects.copies(replicate, settings)
    return training.split(repeat, fold if settings.splits > 1 else None, copies)


def screen(nuisance: Nuisance, material: Material, split: Split) -> set[int]:
    loss = nuisance.loss(material.training.patterns, split.training)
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


def trees_to_grow(nuisance: Nuisance, step: int, trials: Sequence[Trial | None], plan: Plan) -> int:
    evidence: Evidence | None = total(trial.evidence for trial in trials if trial)
    if evidence is None or not evidence.is_significant:
        return 0
    # The noise of further trees averages out only where they score subjects whom they have not seen.
    if nuisance.undersmooths(step) and plan.settings.splits > 1:
        return evidence.best_for_estimation(len(trials) / plan.settings.splits)
    return evidence.best_for_prediction if evidence.gains.max() > 0 else 0


def regression_from(trials: Sequence[Trial | None], plan: Plan, repeat: int, fold: int) -> Model | None:
    """The default learner's linear stage for one fold, if a trial has already fitted it."""
    was_tried = plan.settings.splits > 1 and repeat == 0 and fold < len(trials)
    trial = trials[fold] if was_tried else None
    return trial.regression if trial else None


def start_from(trunk: Fit | None, material: Material) -> Start:
    return Start(trunk=trunk.model.margin(material.design) if trunk else None)


def fit_step(nuisance: Nuisance, step: int, material: Material, split: Split, start: Start) -> Fit:
    fit = nuisance.fit(material, split.training, step, start)
    if fit.model.boosted.trees and np.count_nonzero(split.held_out.weight) >= _FEWEST_FOR_CALIBRATION:
        fit = nuisance.calibrate(fit, material, split.held_out)
    return replace(fit, rows=split.training_subjects)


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
    by_draw: dict[Hashable, Split] = {}
    for name, nuisance in plan.nuisances.items():
        for step, draw in enumerate(nuisance.draws):
            material = materials[name, step]
            if draw not in by_draw:
                by_draw[draw] = split_at(material, plan, repeat, fold, replicate)
            trunk = fits[name][0] if nuisance.builds_on_trunk(step) else None
            start = replace(start_from(trunk, material), earlier=earlier[name][step].model)
            fits[name].append(fit_step(nuisance, step, material, by_draw[draw], start))
    return fits
