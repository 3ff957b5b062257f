"""Corrects a weight for a factor with many thin levels, whose effects its regression has shrunk.

A level's correction is the mean residual of all its subjects in the other folds, whether or not they were in
the training sample. That needs only sums, so it takes one pass over the cohort for any number of levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, divide, sum_by
from ..data.subjects import SubjectData
from ..learners.linear import empirical_bayes_penalty
from .corrections import Correction
from .cross_fitting import CrossFit
from .model_plan import ModelPlan
from .models import Fit, Nuisance

# Levels that do not differ gain this much deviance less than once in a hundred times.
_GAIN_BY_CHANCE = 6.0
# This keeps the correction finite in a level where almost nothing was expected.
_TOKEN_PENALTY = 0.01
# If a smaller share of a fold has a comparison in the other folds, too little would be left to analyse.
_LEAST_COMPARED = 0.05


@dataclass(frozen=True)
class LevelSums:
    """For one fold's model, sums by level. All but `held_out` are over the subjects of the other folds."""

    score: Floats
    information: Floats
    score_variance: float  # over all the levels
    held_out: Floats  # the weight of the fold's own subjects


def level_sums(
    nuisance: Nuisance, name: str, factor: int, data: SubjectData, own_fold: int, cross_fit: CrossFit
) -> Iterator[LevelSums]:
    """Yield what some subjects of one fold add to the sums of each fold."""
    data, _ = data.in_spells(nuisance.spells)
    matrix, levels = nuisance.matrix(data.patterns), nuisance.features.factors[factor].levels
    exits, codes, zeros = nuisance.in_order(data.subjects), matrix.codes[factor], np.zeros(levels)
    for fold, (fits, corrections) in enumerate(zip(cross_fit.folds, cross_fit.corrections, strict=True)):
        if fold == own_fold:
            yield LevelSums(zeros, zeros, 0.0, sum_by(codes[exits.pattern], exits.weight, levels))
            continue
        gradient, curvature, dispersion = nuisance.residuals(fits[name], matrix, data.patterns, exits)
        added = corrections.get(name, Correction()).predict(matrix, nuisance.correction_sees_terms)
        score, information = (
            -sum_by(codes, gradient + curvature * added, levels),
            sum_by(codes, curvature, levels),
        )
        yield LevelSums(score, information, dispersion * information.sum(), zeros)


def with_level_effects(
    correction: Correction, name: str, factor: int, fits: Sequence[Fit], sums: LevelSums, plan: ModelPlan
) -> Correction:
    """Add a factor's levels to one fold's `correction`, unless there is no sign that they could confound."""
    nuisance, is_seen = plan.nuisances[name], sums.information > 0
    is_of_instrument = not nuisance.is_of_censoring
    fitted = np.array([fit.model.coefficients[nuisance.features.levels[factor]] for fit in fits])
    shrunk = fitted[: -nuisance.blocks].sum(axis=0) + fitted[-nuisance.blocks :].mean(axis=0)
    precision = divide(sums.information.sum(), sums.score_variance)
    precision *= plan.instrument_information if is_of_instrument else 1.0
    score, information = precision * (sums.score + sums.information * shrunk), precision * sums.information
    levels_differ = empirical_bayes_penalty(score, information)[1] > _GAIN_BY_CHANCE
    # If the instrument is not randomised, differences that are too faint to detect can still bias.
    if levels_differ or (is_of_instrument and any(fit.model.depends_on_covariates for fit in fits)):
        effects = sums.score / (sums.information + _TOKEN_PENALTY)
        correction = replace(correction, level_effects={**correction.level_effects, factor: effects})
    # Nothing can adjust for a level that no other fold has. Its subjects are represented by the others.
    if levels_differ and is_of_instrument and sums.held_out @ is_seen > _LEAST_COMPARED * sums.held_out.sum():
        correction = replace(correction, is_unseen={**correction.is_unseen, factor: ~is_seen})
    return correction
