"""Scores some held-out subjects of one fold by every estimator, and keeps only the sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plan import Plan
from ..quantities import COMPLIANCE
from ..score.held_out import HeldOut
from .complier_profile import CovariateMeans, covariate_means
from .consumers import MomentsKey, Scoring, consumers_of
from .model_checks import ModelChecker, ModelChecks
from .moments import Moments

# By estimator, what its design adds up in the first pass.
FirstPass = dict[str, Any]


@dataclass(frozen=True)
class ScoreSums:
    """All that is kept of some subjects' scores. `total` adds it to that of other subjects."""

    moments: dict[MomentsKey, Moments]
    covariate_means: dict[tuple[str, str], CovariateMeans]  # by estimator and quantity
    checks: ModelChecks

    def of_group(self, estimator: str, group: str = "all") -> Moments:
        return self.moments[MomentsKey(estimator, "group", group)]

    def with_clusters_closed(self, plan: Plan) -> "ScoreSums":
        """Square the clusters' totals. Call this once no cluster has subjects who have not been added."""
        return self._closed(lambda moments: moments.with_clusters_closed(plan.leverage_power), plan)

    def with_small_clusters_closed(self, plan: Plan) -> "ScoreSums":
        """Do the same for the clusters that are too small to need a correction for their leverage."""
        return self._closed(Moments.with_small_clusters_closed, plan)

    def _closed(self, close: Callable[[Moments], Moments], plan: Plan) -> "ScoreSums":
        variables = plan.settings.variables
        return ScoreSums(
            {key: close(each) for key, each in self.moments.items()},
            {key: each.with_clusters_closed(variables) for key, each in self.covariate_means.items()},
            self.checks,
        )


def first_pass(held_out: HeldOut, plan: Plan) -> FirstPass:
    """Return what the design must know about all the subjects before it can score any of them."""
    return {
        each.name: plan.design.for_estimator(each).first_pass(held_out, each, plan.components(each))
        for each in plan.settings.all_estimators
    }


def sum_scores(
    held_out: HeldOut,
    plan: Plan,
    first: FirstPass,
    headline_time: int | None = None,
    totals_only: bool = False,
) -> ScoreSums:
    """Score subjects who are sorted by pattern, given the total of the `first` pass.

    `headline_time` is the index of the time for the sensitivity analysis. A bootstrap replicate wants
    `totals_only`, and then the sums of squares and the checks are left empty.
    """
    checker = ModelChecker(held_out)
    sums = ScoreSums({}, {}, checker.checks)
    if not totals_only:
        checker.check_models()
    for estimator in plan.settings.all_estimators:
        scoring = Scoring.of(held_out, estimator, plan, first[estimator.name])
        consumers = consumers_of(scoring, headline_time, totals_only)
        for chunk in scoring.scorer.chunks():
            scores = scoring.adjustments["all"].scores(chunk)
            for consumer in consumers:
                consumer.add(chunk, scores)
        sums.moments.update({consumer.key: consumer.sums.moments for consumer in consumers})
        if scoring.design.describes_compliers:
            sums.covariate_means.update(_describe_compliers(scoring))
        if not totals_only:
            checker.check_weights(scoring)
    return sums


def _describe_compliers(scoring: Scoring) -> dict[tuple[str, str], CovariateMeans]:
    held_out, estimator = scoring.scorer.held_out, scoring.scorer.estimator
    variables = held_out.plan.settings.variables
    if not (variables and estimator.uses_instrument):
        return {}
    # Q is multiplied but not centred, which would mix other subjects' compliance into each one's own.
    compliance = scoring.scorer.contrast.share_score(COMPLIANCE)[held_out.data.subjects.pattern]
    shares = {
        "complier_mean": compliance * scoring.adjustments["all"].multiplier,
        "cohort_mean": np.ones(len(compliance)),
    }
    return {
        (estimator.name, quantity): covariate_means(held_out.data, variables, scoring.members["all"], share)
        for quantity, share in shares.items()
    }
