"""Sensitivity analyses at one time, for a direct effect of the instrument and for informative drop-out."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Floats, divide
from ..diagnostics import DirectEffectSensitivity, DropoutInOneArm, DropoutSensitivity, Limits
from ..plan import Plan
from ..quantities import EVERYONE, Quantity
from ..scales import SHARE
from ..score.dropout import HAZARD_FACTORS
from ..settings import Estimator
from ..sums.consumers import ARMS, ratio_of_pair
from ..sums.moments import Moments
from .effects import EstimateKey, sums_of
from .intervals import Estimate, pointwise_critical_value, ratio, solve

_DIRECT_EFFECTS, _SHOWN_FACTORS = 81, 33


def direct_effects(
    estimator: Estimator, estimates: Mapping[EstimateKey, Estimate], moments: Moments, time: int, plan: Plan
) -> DirectEffectSensitivity:
    """Return (mean N - b) / mean Q for a range of violations b of the exclusion restriction."""
    headline = plan.settings.headline
    effect, itt = (
        estimates[EstimateKey(estimator.name, name)] for name in (headline.difference, headline.itt)
    )
    moved = Quantity("", "", plan.design.headline(plan.settings).denominator, EVERYONE, SHARE)
    shares = sums_of(moved, moments, plan.components(estimator))
    share, share_products = (
        each[time if moved.varies_with_time else 0] for each in (ratio(shares), shares.products)
    )
    critical = pointwise_critical_value(effect.sums, plan.settings)
    direct = np.linspace(-1, 1, _DIRECT_EFFECTS) * (1.25 * abs(itt.value[time]) + critical * itt.se[time])
    # A unit of weight W has the score N - b W - psi Q, whose variance needs only sums that are at hand.
    psi = ratio(effect.sums)[time] - direct / share
    products_with_weight = itt.sums.products[time] - psi * share_products
    squares = (
        effect.sums.numerator_squares[time]
        - 2 * psi * effect.sums.products[time]
        + psi**2 * effect.sums.denominator_squares[time]
    )
    squares += direct**2 * itt.sums.denominator_squares[time] - 2 * direct * products_with_weight
    se = np.sqrt(np.maximum(squares, 0)) / abs(effect.sums.denominator[time])
    # This makes it agree with the table's standard error at no direct effect, under any pooling.
    se *= divide(effect.se[time], se[len(se) // 2], 1.0)
    return {
        "estimator": estimator.name,
        "time": float(plan.times[time]),
        "direct_effect": direct.tolist(),
        **_limits(effect.value[time] - direct / share, critical * se),
    }


def _limits(value: Floats, margin: Floats) -> Limits:
    return {
        "estimate": value.tolist(),
        "lower": (value - margin).tolist(),
        "upper": (value + margin).tolist(),
    }


def informative_dropout(
    estimator: str, moments: Moments, effect: Estimate, time: int, plan: Plan
) -> DropoutSensitivity:
    """Return for each arm the effect against the hazard factor, and the tipping point of the interval."""
    changed = solve([[ratio_of_pair(moments)]], plan.settings)
    critical = pointwise_critical_value(effect.sums, plan.settings)
    log_factors, as_analysed = np.log2(HAZARD_FACTORS), len(HAZARD_FACTORS) // 2
    shown = np.linspace(log_factors[0], log_factors[-1], _SHOWN_FACTORS)
    arms: dict[str, DropoutInOneArm] = {}
    for arm, value, se in zip(ARMS, changed.value.reshape(2, -1), changed.se.reshape(2, -1), strict=True):
        # This makes it agree with the table at a factor of 1, under any pooling.
        value = value - value[as_analysed] + effect.value[time]
        margin = critical * np.sqrt(np.maximum(se**2 - se[as_analysed] ** 2 + effect.se[time] ** 2, 0))
        nearer_limit, crossings = np.sign(effect.value[time]) * value - margin, [0.0]
        if nearer_limit[as_analysed] > 0:
            crossings = CubicSpline(log_factors, nearer_limit).roots(extrapolate=False)
        arms[arm] = {
            "tipping_point": 2.0 ** min(crossings, key=abs, default=np.nan),
            **_limits(CubicSpline(log_factors, value)(shown), CubicSpline(log_factors, margin)(shown)),
        }
    return {
        "estimator": estimator,
        "time": float(plan.times[time]),
        "hazard_factor": (2**shown).tolist(),
        "arms": arms,
    }
