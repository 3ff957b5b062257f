"""Decides, from the fits, which models are corrected and which are only checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from ..data.features import Factor
from ..learners.learner import Model
from .cross_fitting import FoldFits
from .model_plan import ModelPlan
from .models import Nuisance

# Shrinking the effects of K levels among n subjects leaves a bias of at most K / (4 sqrt(n)) standard errors.
_TOLERABLE_BIAS = 0.2


@dataclass(frozen=True)
class CorrectionPlan:
    needed: list[str]  # the models that get trees, since they are known to be more than a regression
    if_significant: list[str]  # those that get trees if the first of them find anything
    level_passes: list[dict[str, int]]  # for each pass over the cohort, the factor that it corrects, by model

    @property
    def models(self) -> list[str]:
        return [*self.needed, *self.if_significant]


def plan_corrections(plan: ModelPlan, fits: Sequence[FoldFits], pilots_saw_fewer: bool) -> CorrectionPlan:
    """`pilots_saw_fewer` says whether the corrections have more subjects than the fits had."""
    models = {name: [fit.model for fold in fits for fit in fold[name]] for name in plan.nuisances}
    # An error in the outcome model biases nothing if the weights do not depend on the covariates.
    outcomes = [
        name
        for name, weights in plan.weights_of_outcome.items()
        if any(model.depends_on_covariates for weight in weights for model in models[weight])
    ]
    names = [name for name in (*plan.weights, *outcomes) if plan.nuisances[name].features.has_covariates]
    by_default = [name for name in names if plan.nuisances[name].has_pilots]
    needed = [name for name in by_default if any(model.trees for model in models[name])]
    doubtful = [
        name
        for name in plan.weights
        if name in names and (pilots_saw_fewer if name in by_default else name in plan.main_weights)
    ]
    factors = {name: _thin_factors(name, models[name], plan) for name in plan.weights}
    level_passes = [
        {name: factor for name, factor in zip(factors, chosen, strict=True) if factor is not None}
        for chosen in zip_longest(*factors.values())
    ]
    return CorrectionPlan(needed, [name for name in doubtful if name not in needed], level_passes)


def is_thin(factor: Factor, plan: ModelPlan) -> bool:
    """Say whether a factor has so many levels that their shrunk effects could leave a bias."""
    subjects = plan.settings.grouping.subjects
    return (
        factor.levels * math.sqrt(subjects) / (4 * min(subjects, plan.settings.training_rows))
        > _TOLERABLE_BIAS
    )


def corrects_levels(nuisance: Nuisance, plan: ModelPlan) -> bool:
    return nuisance.learner.is_boosted and plan.settings.folds_used > 1


def _thin_factors(name: str, models: Sequence[Model], plan: ModelPlan) -> list[int]:
    """Return those with the most levels first. A sample may have missed effects that the cohort shows."""
    features = plan.nuisances[name].features
    if not corrects_levels(plan.nuisances[name], plan):
        return []
    depends_on_covariates = any(model.depends_on_covariates for model in models)
    chosen = [
        index
        for index, (factor, levels) in enumerate(zip(features.factors, features.levels, strict=True))
        if is_thin(factor, plan)
        and (
            plan.is_sampled
            or depends_on_covariates
            or any(each.coefficients[levels].any() for each in models)
        )
    ]
    return sorted(chosen, key=lambda index: -features.factors[index].levels)
