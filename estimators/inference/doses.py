"""Which doses the effect describes: the weight mean(r 1{A >= v}) / mean(r a) of each dose v.

The effect of a step is an average of the slope of the dose-response curve, with these weights (Angrist and
Imbens 1995). They have an integral of 1, and none is negative if the instrument moves every dose the same
way.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..diagnostics import DoseWeights
from ..notes import AnalysisWarning
from ..plan import Plan
from ..sums.consumers import MomentsKey, ratio_of_pair
from ..sums.score_sums import ScoreSums
from .intervals import pointwise_critical_value, solve

# The probability that chance alone makes some weight look negative.
_BY_CHANCE = 0.01


def dose_weights(scores: ScoreSums, plan: Plan) -> DoseWeights | None:
    """Return the weights for each unit of the dose, or None if the treatment is not a dose."""
    settings, grid = plan.settings, plan.design.dose_grid
    if grid is None or settings.treatment_step is None:
        return None
    weights = solve(
        [[ratio_of_pair(scores.moments[MomentsKey(settings.main_estimator.name, "doses")])]], settings
    )
    value, se = weights.value / settings.treatment_step, weights.se / settings.treatment_step
    margin = pointwise_critical_value(weights.sums, settings) * se
    return {
        "dose": grid.doses.tolist(),
        "estimate": value.tolist(),
        "se": se.tolist(),
        "lower": (value - margin).tolist(),
        "upper": (value + margin).tolist(),
    }


def negative_dose_weights(weights: DoseWeights | None) -> Iterator[AnalysisWarning]:
    """Warn if some dose's weight is below zero by more than chance."""
    if weights is None:
        return
    value, se = np.array([weights["estimate"], weights["se"]], float)
    is_negative = value + special.ndtri(1 - _BY_CHANCE / len(value)) * se < -1e-9 * np.abs(value).max()
    if is_negative.any():
        first, last = np.array(weights["dose"])[is_negative][[0, -1]]
        where = f"a dose of {first:g}" if first == last else f"doses from {first:g} to {last:g}"
        yield AnalysisWarning(
            "not_monotone",
            f"The instrument raises the dose of some subjects and lowers that of others: at {where} the "
            "weight in the effect is negative. The estimate is then no average of true effects, unless a "
            "step has the same effect at every dose and in every subject.",
        )
