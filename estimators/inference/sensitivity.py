"""The effect at the leading time if the instrument acted directly, or if drop-out were informative."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Floats, divide
from ..nuisance.plan import Plan
from ..score.dropout import HAZARD_FACTORS
from ..score.sums import Moments
from ..settings import Estimator
from .effects import Key
from .intervals import Estimate, pointwise_critical_value, ratio, solve

ARMS = ("control", "encouraged")


def direct_effects(
    estimator: Estimator, estimates: Mapping[Key, Estimate], lead: int, plan: Plan
) -> dict[str, Any]:
    """(mean N - b) / mean Q, for a range of direct effects b."""
    headline = plan.settings.headline
    effect, itt, share = (
        estimates[Key(estimator.name, name, "all")]
        for name in (headline.difference, headline.itt, "complier_share")
    )
    critical = pointwise_critical_value(effect.sums, plan.settings)
    direct = np.linspace(-1, 1, 81) * (1.25 * abs(itt.value[lead]) + critical * itt.se[lead])
    # The score is N - b W for a unit of weight W, and its variance needs only sums that are at hand.
    moved = ratio(effect.sums)[lead] - direct / ratio(share.sums)
    with_weight = itt.sums.products[lead] - moved * share.sums.products
    squares = (
        effect.sums.numerator_squares[lead]
        - 2 * moved * effect.sums.products[lead]
        + moved**2 * effect.sums.denominator_squares[lead]
    )
    squares += direct**2 * itt.sums.denominator_squares[lead] - 2 * direct * with_weight
    se = np.sqrt(np.maximum(squares, 0)) / abs(effect.sums.denominator[lead])
    # Scaled to meet the table's own standard error at no direct effect, under any pooling.
    se *= divide(effect.se[lead], se[len(se) // 2], 1.0)
    value = effect.value[lead] - direct / share.value
    return {
        "estimator": estimator.name,
        "time": plan.times[lead],
        "direct_effect": direct,
        **_limits(value, critical * se),
    }


def _limits(value: Floats, reach: Floats) -> dict[str, Floats]:
    return {"estimate": value, "lower": value - reach, "upper": value + reach}


def informative_dropout(moments: Moments, effect: Estimate, lead: int, plan: Plan) -> dict[str, Any]:
    """For each arm, the effect against the hazard factor, and where the interval reaches zero."""
    top = np.array([[1.0], [0.0]]) * np.ones(2 * len(HAZARD_FACTORS))
    moved = solve([[moments.ratio(top, 1 - top)]], plan.settings)
    critical = pointwise_critical_value(effect.sums, plan.settings)
    powers = np.log2(HAZARD_FACTORS)
    fine = np.linspace(powers[0], powers[-1], 33)
    arms, as_analysed = {}, len(powers) // 2
    for arm, value, se in zip(ARMS, moved.value.reshape(2, -1), moved.se.reshape(2, -1), strict=True):
        # Moved to meet the table's own figures at a factor of 1, under any pooling.
        value = value - value[as_analysed] + effect.value[lead]
        reach = critical * np.sqrt(np.maximum(se**2 - se[as_analysed] ** 2 + effect.se[lead] ** 2, 0))
        margin = np.sign(effect.value[lead]) * value - reach
        crossings = CubicSpline(powers, margin).roots(extrapolate=False) if margin[as_analysed] > 0 else [0.0]
        arms[arm] = {
            "tipping_point": 2.0 ** min(crossings, key=abs, default=np.nan),
            **_limits(*(CubicSpline(powers, each)(fine) for each in (value, reach))),
        }
    return {"time": plan.times[lead], "hazard_factor": 2**fine, "arms": arms}
