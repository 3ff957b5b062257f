"""Refits the effects of sites on the instrument from every subject, where the fits saw only a sample.

A sample leaves few subjects to each of many levels, so their effects are shrunk, and the confounding that
remains does not fall as the cohort grows. One Newton step for each level needs only sums.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, sum_by
from ..data.subjects import SubjectData
from .cross_fitting import FoldFits
from .linear import empirical_bayes_penalty
from .plan import ModelPlan

_SUBJECTS_FOR_A_GOOD_START = 100


@dataclass(frozen=True)
class LevelSums:
    """For each level of the largest factor: its information, and that times its unpenalised effect."""

    information: Floats
    weighted_effects: Floats


def refitting_passes(plan: ModelPlan) -> int:
    """Return the number of Newton steps. One is enough if the sample had many subjects in each level."""
    nuisance = plan.nuisances.get("instrument")
    if not (plan.is_sampled and nuisance and nuisance.learner.is_boosted and nuisance.features.factors):
        return 0
    levels = max(factor.levels for factor in nuisance.features.factors)
    return 2 if plan.settings.training_rows < _SUBJECTS_FOR_A_GOOD_START * levels else 1


def _largest_factor(plan: ModelPlan) -> int:
    return int(np.argmax([factor.levels for factor in plan.nuisances["instrument"].features.factors]))


def level_sums(data: SubjectData, fits: FoldFits, plan: ModelPlan) -> LevelSums:
    """Sum over some held-out subjects of one fold."""
    nuisance, model, factor = plan.nuisances["instrument"], fits["instrument"][0].model, _largest_factor(plan)
    matrix = nuisance.matrix(data.patterns)
    derivatives = nuisance.loss(data.patterns, data.subjects).at(model.linear_predictor(matrix))
    effects, codes = model.coefficients[matrix.levels[factor]], matrix.codes[factor]
    information = sum_by(codes, derivatives.curvature, len(effects))
    weighted_effects = information * effects - sum_by(codes, derivatives.gradient, len(effects))
    return LevelSums(
        plan.instrument_information * information, plan.instrument_information * weighted_effects
    )


def with_refitted_levels(fits: FoldFits, sums: LevelSums, plan: ModelPlan) -> FoldFits:
    """Replace the levels' effects in one fold's propensity model, given the `sums` of all the other folds."""
    (fit,), features = fits["instrument"], plan.nuisances["instrument"].features
    penalty, _ = empirical_bayes_penalty(sums.weighted_effects, sums.information)
    coefficients = fit.model.coefficients.copy()
    coefficients[features.levels[_largest_factor(plan)]] = sums.weighted_effects / (
        sums.information + penalty
    )
    return {**fits, "instrument": [replace(fit, model=replace(fit.model, coefficients=coefficients))]}
