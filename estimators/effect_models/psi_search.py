"""Finds the psi at which a test statistic is zero, and those at which it reaches its critical value.

The statistic is a step function of psi. It may be flat, and may cross zero more than once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Floats

_WIDEST = np.linspace(-4, 4, 9)
_SHOWN_POINTS = 41
_HALVINGS = 9


@dataclass(frozen=True)
class Search:
    psi: float  # NaN if there is no root
    lower: float  # infinite if the data reject no psi on that side
    upper: float
    roots: int
    tried: Floats  # evenly spaced, for the figure
    statistics: Floats


def search(statistic: Callable[[float], float], critical: float) -> Search:
    """Close in on the values that the test does not reject, and then look at them on a fine grid."""
    tried = _WIDEST
    for points in (9, 9, _SHOWN_POINTS):
        values = np.array([statistic(each) for each in tried])
        low, high = _not_rejected(values, critical)
        if high - low > len(tried) / 2:
            break
        tried = np.linspace(tried[low], tried[high], points)
    tried = np.linspace(tried[0], tried[-1], _SHOWN_POINTS)
    values = np.array([statistic(each) for each in tried])
    low, high = _not_rejected(values, critical)

    def crossing(first: int, level: float) -> float:
        """Halve the step after `tried[first]`, in which the statistic passes a level.

        It jumps over the level, so the side of the jump that is nearer to it is returned.
        """
        ends, is_above = [tried[first], tried[first + 1]], values[first] > level
        for _ in range(_HALVINGS):
            middle = sum(ends) / 2
            ends[int((statistic(middle) > level) != is_above)] = middle
        return float(min(ends, key=lambda end: abs(statistic(end) - level)))

    roots = [crossing(index, 0.0) for index, (a, b) in enumerate(pairwise(values)) if (a > 0) != (b > 0)]
    lower = crossing(low, critical * np.sign(values[low])) if abs(values[low]) > critical else -np.inf
    upper = crossing(high - 1, critical * np.sign(values[high])) if abs(values[high]) > critical else np.inf
    # Of several roots, White et al. (1999) take the alternating sum, which lies among them.
    psi = sum(roots[::2]) - sum(roots[1::2]) if len(roots) % 2 else np.nan
    return Search(psi, lower, upper, len(roots), tried, values)


def _not_rejected(values: Floats, critical: float) -> tuple[int, int]:
    """Return the indices just outside all those where the test accepts, or where it changes its sign."""
    accepts = np.abs(values) <= critical
    steps = np.flatnonzero(accepts[:-1] | accepts[1:] | (values[:-1] * values[1:] < 0))
    return (int(steps[0]), int(steps[-1]) + 1) if len(steps) else (0, len(values) - 1)
