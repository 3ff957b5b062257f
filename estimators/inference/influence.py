"""The warnings that a standard error rests on too few subjects or clusters."""

from collections.abc import Iterator

import numpy as np

from ..arrays import divide
from ..notes import AnalysisWarning
from ..plan import Plan
from ..sums.moments import Moments
from .intervals import Estimate
from .rows import Rows

# With fewer units, events or subjects at risk than `_MANY`, a handful carry much of any variance.
_HANDFUL, _MANY = 5, 100
# Intervals still cover where a handful carry two thirds, as they often do with a steep propensity.
_MOST_OF_THE_VARIANCE = 0.8
_MOST_LEVERAGE = 0.9


def few_clusters(moments: Moments, plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn if one cluster is nearly all of an arm, since its residual is then near zero whatever it did."""
    if plan.settings.pooling == "pooled" and moments.sizes.largest_leverage > _MOST_LEVERAGE:
        yield AnalysisWarning(
            "few_clusters",
            "One cluster makes up nearly all of one side of the comparison. The data cannot show how much "
            "such clusters differ by chance, so the intervals may be too narrow.",
        )


def influential(estimate: Estimate, effect: Rows, plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn if a few units dominate the variance. Each then dominates the bucket that it was pooled into."""
    if "se" not in effect:
        return
    squares = np.sort(np.square(estimate.bucket_influence()), axis=0)
    share = divide(squares[-_HANDFUL:].sum(axis=0), squares.sum(axis=0))
    events, at_risk = plan.follow_up.events, plan.follow_up.at_risk.sum(axis=0)
    has_many = (events >= _MANY) & (at_risk >= _MANY) & (plan.settings.grouping.units >= _MANY)
    judged = share[np.isfinite(effect["se"]) & has_many]
    if len(judged) and np.median(judged) > _MOST_OF_THE_VARIANCE:
        units = "clusters" if plan.settings.clustered else "subjects"
        yield AnalysisWarning(
            "influential",
            f"A handful of {units} carry most of the variance, so the estimate and its standard error are "
            "both unstable. Look for extreme covariates or `weights`, and at the overlap. A larger "
            "`min_probability` limits the weight of any one subject.",
        )
