"""Group-sequential critical values for repeated looks, from Lan and DeMets's alpha-spending function."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from ..arrays import Floats

_CELLS, _FURTHEST = 500, 9.0


def spent_by(fraction: float, alpha: float) -> float:
    """Return 4 - 4 Phi(z[1 - alpha / 4] / sqrt(fraction)), which gives an O'Brien-Fleming boundary."""
    return float(4 * special.ndtr(special.ndtri(alpha / 4) / math.sqrt(min(fraction, 1))))


def critical_value(errors: Sequence[float], earlier: Sequence[float], to_spend: float) -> float:
    """Return the limit that the last look's statistic is the first to cross with probability `to_spend`.

    `errors` are every look's standard error, each under the last, and `earlier` the earlier looks' limits.
    Two looks have the correlation se_later / se_earlier.
    """
    alone = float(-special.ndtri(to_spend / 2))
    if not earlier or math.isinf(alone):
        return alone
    # The chance that no limit has been crossed and that the statistic is in each of some narrow cells.
    midpoints: Floats = np.zeros(1)
    probabilities: Floats = np.ones(1)
    correlations = [0.0, *(later / before for before, later in pairwise(errors))]
    for limit, correlation in zip(earlier, correlations, strict=False):
        edges = np.linspace(-1, 1, _CELLS + 1) * min(limit, _FURTHEST)
        below = special.ndtr((edges - correlation * midpoints[:, None]) / math.sqrt(1 - correlation**2))
        midpoints, probabilities = (edges[1:] + edges[:-1]) / 2, probabilities @ np.diff(below, axis=1)

    centres, sd = correlations[-1] * midpoints, math.sqrt(1 - correlations[-1] ** 2)

    def excess(limit: float) -> float:
        return 2 * float(probabilities @ special.ndtr((centres - limit) / sd)) - to_spend

    return alone if excess(alone) >= 0 else float(optimize.brentq(excess, 0, alone, xtol=1e-6))
