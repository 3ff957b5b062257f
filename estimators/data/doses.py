"""The doses at which the result shows how much each one counts in the effect."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, multiples, round_step
from .small_cells import round_values_within

_MOST_DOSES, _TAIL = 30, 0.005


@dataclass(frozen=True)
class DoseGrid:
    doses: Floats  # They are at round steps, so that none is a subject's own value.
    share_reaching: Floats  # the share of the training sample with at least each dose

    @classmethod
    def of(cls, sampled: Floats, min_cell: int | None) -> "DoseGrid":
        """Span all but the extremes of the `sampled` doses."""
        if min_cell:
            least = min(max(min_cell, math.ceil(_TAIL * len(sampled))), len(sampled))
            doses = round_values_within(sampled, least, _MOST_DOSES)
            return cls._at(doses[doses > sampled.min()], sampled)
        lowest, highest = np.quantile(sampled, [_TAIL, 1 - _TAIL], method="inverted_cdf")
        if lowest == highest:
            lowest, highest = sampled.min(), sampled.max()
        step = round_step(((highest - lowest) or 1.0) / _MOST_DOSES)
        if (sampled == sampled.round()).all():
            step = max(step, 1.0)
        first = math.floor(lowest / step) + 1
        counts = range(first, max(math.floor(highest / step), first) + 1)
        return cls._at(multiples(step, counts), sampled)

    @classmethod
    def _at(cls, doses: Floats, sampled: Floats) -> "DoseGrid":
        return cls(doses, 1 - np.searchsorted(np.sort(sampled), doses) / len(sampled))
