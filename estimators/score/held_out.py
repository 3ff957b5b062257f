"""The part of the plan that scoring needs, and one fold's held-out subjects as scoring sees them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..data.follow_up import ScoredTimes
from ..data.modifiers import Modifier
from ..data.subjects import SubjectData
from ..nuisance.corrections import FoldCorrections
from ..nuisance.cross_fitting import CrossFit, FoldFits, Solved
from ..nuisance.models import Nuisance
from ..nuisance.predictions import Predictions
from ..settings import Settings

# A probability's floor is its average times this, over the root of the sample size. That tames extreme
# weights in a small cohort, and fades so that it cannot bias a large one.
_FLOOR_CONSTANT, _LARGEST_RELATIVE_FLOOR = 4.5, 0.2


def probability_floor(average: Floats | float, settings: Settings) -> Floats | float:
    """Return the least that a probability with this `average` may be when its inverse is a weight."""
    relative = min(_FLOOR_CONSTANT / math.sqrt(settings.grouping.subjects), _LARGEST_RELATIVE_FLOOR)
    return settings.min_probability or np.maximum(relative * average, 1e-12)


@dataclass(frozen=True)
class ScoringPlan:
    settings: Settings
    nuisances: Mapping[str, Nuisance]
    time: ScoredTimes
    share_observed: float  # of the cohort, whose event was seen
    modifiers: list[Modifier]  # those that are numbers
    # Whether small strata are compared by sums over pairs, since sampling weights would bias their means.
    compares_pairs: bool = False

    def floor(self, average: Floats | float) -> Floats | float:
        return probability_floor(average, self.settings)


@dataclass(frozen=True)
class HeldOut:
    """Some subjects of one fold, and the `fits` that were made without that fold."""

    data: SubjectData
    fits: FoldFits
    plan: ScoringPlan
    corrections: FoldCorrections = field(default_factory=dict)
    solved: Solved = field(default_factory=dict)

    @classmethod
    def of(cls, data: SubjectData, cross_fit: CrossFit, fold: int, plan: ScoringPlan) -> "HeldOut":
        return cls(data, cross_fit.folds[fold], plan, cross_fit.corrections[fold], cross_fit.solved)

    @cached_property
    def predictions(self) -> Predictions:
        intervals = len(self.plan.time.grid)
        return Predictions(self.plan.nuisances, self.fits, self.data.patterns, intervals, self.corrections)

    @cached_property
    def pattern_starts(self) -> Ints:
        """Each pattern's first row, and then the number of subjects. They must be sorted by pattern."""
        return np.searchsorted(self.data.subjects.pattern, np.arange(len(self.data.patterns) + 1))

    @cached_property
    def group_weights(self) -> dict[str, Floats]:
        """For each group, the subjects' weights, which are 0 for those outside it."""
        settings, subjects = self.plan.settings, self.data.subjects
        weights = {"all": subjects.weight}
        for index in settings.subgroup_variables:
            codes = self.data.patterns.covariates[index][subjects.pattern]
            for level, label in enumerate(settings.variables[index].labels):
                weights[label] = np.where(codes == level, subjects.weight, 0.0)
        return weights

    @cached_property
    def modifier_bases(self) -> dict[int, Floats]:
        """For each covariate that is a numeric modifier, its spline as subjects x basis functions."""
        covariates, pattern = self.data.patterns.covariates, self.data.subjects.pattern
        return {each.variable: each.basis(covariates[each.variable])[pattern] for each in self.plan.modifiers}
