"""Cross-fitting: each model is fitted to the subjects outside a fold, and then scores those inside it.

The functions here each do one piece of that work, so that the pieces can run as parallel tasks.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import total
from ..data.sample import FoldSplit
from ..learners.learner import Pilot, StartingPoint
from ..learners.linear import select_covariates
from ..learners.score_test import ScoreTest
from ..learners.tuning import PILOT_TREES
from .corrections import FoldCorrections
from .model_plan import ModelPlan
from .models import Fit, Nuisance, TrainingData

# One fold's fits: for each nuisance model, its fit in each step.
FoldFits = Mapping[str, Sequence[Fit]]
# By estimator and group, the `Progress` of a model of the effect.
Solved = Mapping[tuple[str, str], Any]
# Fewer held-out subjects would calibrate a fit worse than its training subjects do.
_FEWEST_FOR_CALIBRATION = 50
# Pilot trees are grown in as many folds as it takes to hold out so many subjects.
_HELD_OUT_FOR_PILOTS = 25_000


class Step(NamedTuple):
    nuisance: str
    number: int


class FitKey(NamedTuple):
    """Names one fit of an analysis."""

    repeat: int
    fold: int
    nuisance: str
    step: int


@dataclass(frozen=True)
class CrossFit:
    """The fits that score the whole cohort once, in one repeat of the analysis or of a replicate."""

    repeat: int
    folds: Sequence[FoldFits]
    corrections: Sequence[FoldCorrections]  # by fold
    replicate: int | None = None
    solved: Solved = field(default_factory=dict)

    def refitted(self, folds: Sequence[FoldFits], replicate: int) -> "CrossFit":
        """A replicate keeps the corrections, since they would take copies of a subject for signal."""
        return replace(self, folds=folds, replicate=replicate)


def split_key(nuisance: Nuisance, step: int) -> Hashable:
    """Return a key that is equal for steps that can share their `FoldSplit`."""
    return nuisance.subsamplings[step], nuisance.sees_follow_up


def training_data_key(nuisance: Nuisance, step: int) -> Hashable:
    """Return a key that is equal for steps that can share their `TrainingData`."""
    return split_key(nuisance, step), nuisance.features, nuisance.instrument_offsets


def split_fold(
    data: TrainingData, plan: ModelPlan, repeat: int, fold: int, replicate: int | None = None
) -> FoldSplit:
    """Hold out one fold. With a single fold there is no splitting, and the models are fitted to everyone."""
    training, settings = data.subjects, plan.settings
    copies = 1.0 if replicate is None else training.subjects.bootstrap_counts(replicate, settings)
    return training.split(repeat, fold if settings.folds_used > 1 else None, copies)


def screen_covariates(plan: ModelPlan, name: str, data: TrainingData, split: FoldSplit) -> set[int]:
    """Return the covariates that forward selection picks for one of the screening models."""
    loss = plan.screening[name].loss(data.subjects.patterns, split.training)
    return select_covariates(data.matrix, loss) if loss.is_informative() else set()


def _starting_point(
    plan: ModelPlan, name: str, data: TrainingData, screened: Collection[set[int]], initial_fit: Fit | None
) -> StartingPoint:
    initial = initial_fit.model.linear_predictor(data.matrix) if initial_fit else None
    return StartingPoint(plan.covariates_kept(name, screened), initial)


def pilot_folds(plan: ModelPlan, step: Step) -> range:
    """Return the folds of the first repeat whose pilots decide whether every fold has trees."""
    settings, nuisance = plan.settings, plan.nuisances[step.nuisance]
    if not nuisance.has_pilots:
        return range(0)
    # The initial fit has found what the blocks of time share. One fold shows a departure that could matter.
    if nuisance.builds_on_initial_fit(step.number) and nuisance.blocks > 1:
        return range(1)
    subjects = min(settings.grouping.subjects, settings.training_rows)
    return range(min(math.ceil(settings.folds_used * _HELD_OUT_FOR_PILOTS / subjects), settings.folds_used))


def run_pilot(
    plan: ModelPlan,
    key: FitKey,
    data: TrainingData,
    split: FoldSplit,
    screened: Collection[set[int]],
    initial_fit: Fit | None,
) -> Pilot | None:
    """Test pilot trees in one fold. `screened` holds what each screening model selected in that fold."""
    start = _starting_point(plan, key.nuisance, data, screened, initial_fit)
    return plan.nuisances[key.nuisance].pilot(data, split.training, split.held_out, key.step, start)


def fit_fold(
    plan: ModelPlan,
    key: FitKey,
    data: TrainingData,
    split: FoldSplit,
    screened: Collection[set[int]],
    initial_fit: Fit | None,
    pilots: Sequence[Pilot | None],
) -> Fit:
    """Make one fit. It has interactions and trees only if the `pilots` of its step show a need."""
    test: ScoreTest | None = total(pilot.test for pilot in pilots if pilot)
    nuisance = plan.nuisances[key.nuisance]
    start = replace(
        _starting_point(plan, key.nuisance, data, screened, initial_fit),
        pilot=pilots[key.fold] if key.repeat == 0 and key.fold < len(pilots) else None,
        trees=PILOT_TREES if test and test.is_significant else 0,
    )
    return _fit_step(nuisance, key.step, data, split, start)


def _fit_step(
    nuisance: Nuisance, step: int, data: TrainingData, split: FoldSplit, start: StartingPoint
) -> Fit:
    fit = nuisance.fit(data, split.training, step, start)
    if fit.model.boosted.trees and np.count_nonzero(split.held_out.weight) >= _FEWEST_FOR_CALIBRATION:
        fit = nuisance.calibrate(fit, data, split.held_out)
    return replace(fit, training_rows=split.training_subjects)


def refit_fold(
    replicate: int,
    training_data: Mapping[Step, TrainingData],
    plan: ModelPlan,
    repeat: int,
    fold: int,
    original: FoldFits,
) -> FoldFits:
    """Refit every model of one fold to a bootstrap resample.

    Tuning would take copies of a subject for evidence, so each model keeps its `original` tuning.
    """
    fits: dict[str, list[Fit]] = {name: [] for name in plan.nuisances}
    splits: dict[Hashable, FoldSplit] = {}
    for name, nuisance in plan.nuisances.items():
        for step in range(nuisance.steps):
            data = training_data[Step(name, step)]
            if (key := split_key(nuisance, step)) not in splits:
                splits[key] = split_fold(data, plan, repeat, fold, replicate)
            initial_fit = fits[name][0] if nuisance.builds_on_initial_fit(step) else None
            initial = initial_fit.model.linear_predictor(data.matrix) if initial_fit else None
            start = StartingPoint(initial=initial, original=original[name][step].model)
            fits[name].append(_fit_step(nuisance, step, data, splits[key], start))
    return fits
