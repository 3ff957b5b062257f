"""The doses at which the result shows how much each one counts in the effect."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, multiples, round_step

_MOST_DOSES, _TAIL = 30, 0.005


@dataclass(frozen=True)
class DoseGrid:
    doses: Floats  # They are at round steps, so that none is a subject's own value.
    share_reaching: Floats  # the share of the training sample with at least each dose

    @classmethod
    def of(cls, sampled: Floats) -> "DoseGrid":
        """Span all but the extremes of the `sampled` doses."""
        lowest, highest = np.quantile(sampled, [_TAIL, 1 - _TAIL], method="inverted_cdf")
        if lowest == highest:
            lowest, highest = sampled.min(), sampled.max()
        step = round_step(((highest - lowest) or 1.0) / _MOST_DOSES)
        if (sampled == sampled.round()).all():
            step = max(step, 1.0)
        first = math.floor(lowest / step) + 1
        counts = range(first, max(math.floor(highest / step), first) + 1)
        doses = multiples(step, counts)
        return cls(doses, 1 - np.searchsorted(np.sort(sampled), doses) / len(sampled))
