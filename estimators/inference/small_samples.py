"""The small-sample correction for few events, when a small variance may mean only that little was seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Floats, divide
from ..notes import TOO_FEW_SUBJECTS
from ..plan import Plan
from ..settings import Estimator
from ..sums.model_checks import ModelChecks
from .effects import EstimateKey
from .intervals import Estimate

# With no event, adding 3.5 gives 1.96 sqrt(3.5) = 3.7 events, which is the exact Poisson upper limit.
_ADDED_EVENTS, _ENOUGH_EVENTS = 3.5, 10
# A standard error below this is rounding error.
NO_ERROR = 1e-7


def variance_of_one_event(checks: ModelChecks, estimator: Estimator, group: str, plan: Plan) -> float:
    """Return what one event adds to the sum of N^2, for a typical subject of the smaller arm."""
    if not estimator.uses_weighting:
        return 0.0
    weights = checks.weights[estimator.name, group]
    odds = plan.design.for_estimator(estimator).allocation_odds
    return float(divide(weights.squares, weights.subjects)) * max(odds, 1 / odds)


def widened_for_few_events(estimate: Estimate, one_event: Floats | float) -> Estimate:
    """Add the variance of some more events: 3.5 if none was seen, falling to 0 once ten were."""
    sums = estimate.sums
    effective_events = divide((estimate.se * sums.denominator) ** 2, one_event, _ENOUGH_EVENTS)
    added = np.nan_to_num(_ADDED_EVENTS * np.maximum(1 - effective_events / _ENOUGH_EVENTS, 0) * one_event)
    se = np.sqrt(estimate.se**2 + divide(added, sums.denominator**2))
    widened = replace(sums, numerator_squares=sums.numerator_squares + added)
    return replace(estimate, se=se, sums=widened, is_widened=added > 0)


def small_sample_corrected(
    estimates: Mapping[EstimateKey, Estimate], checks: ModelChecks, plan: Plan
) -> dict[EstimateKey, Estimate]:
    """Widen the intervals that rest on few events, and remove the shares of a subgroup that is too small."""
    corrected = dict(estimates)
    for estimator in plan.settings.all_estimators:
        for quantity in plan.quantities(estimator):
            # A share with no error in the whole cohort is fixed by the design.
            is_random = (
                quantity.varies_with_time
                or estimates[EstimateKey(estimator.name, quantity.name)].se[0] > NO_ERROR
            )
            squared_size = quantity.scale.squared_size_of_an_event(plan.durations)
            for group in plan.settings.groups:
                key = EstimateKey(estimator.name, quantity.name, group)
                if (
                    not quantity.varies_with_time
                    and plan.follow_up.notes(estimator, group)[0] & TOO_FEW_SUBJECTS
                ):
                    corrected[key] = replace(corrected[key], value=np.full(1, np.nan), se=np.full(1, np.nan))
                if estimator.has_influence_function and is_random and squared_size is not None:
                    one_event = squared_size * variance_of_one_event(checks, estimator, group, plan)
                    corrected[key] = widened_for_few_events(corrected[key], one_event)
    return corrected


def f_statistic(first_stage: Estimate) -> Floats:
    """Return the first stage's F statistic, which is its squared z. With full compliance it is infinite."""
    size, se = np.abs(first_stage.value), first_stage.se
    without_error = np.where(size > 0, np.inf, 0.0)
    return np.where(se <= NO_ERROR * size, without_error, divide(size, se, np.nan) ** 2)
