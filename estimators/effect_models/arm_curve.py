"""One arm's Kaplan-Meier curve and its area, with each subject's influence on them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, divide
from .log_rank import RiskSets


@dataclass(frozen=True)
class ArmCurve:
    """One arm's Kaplan-Meier curve at the requested times, and what a subject's influence on it needs."""

    survival: Floats
    area: Floats
    at_risk: Floats
    # Before a subject's exit, their influence on the logarithm of the curve is the same as anybody's.
    while_at_risk: Floats
    area_while_at_risk: Floats
    # These have an entry for each subject of the trial, of which only the arm's own are used.
    exit_time: Floats
    after_exit: Floats
    area_offset: Floats

    @classmethod
    def of(cls, time: Floats, is_event: Flags, weight: Floats, times: Floats) -> "ArmCurve":
        """The subjects of the other arm have no `weight`."""
        zeros = np.zeros(len(time), np.intp)
        sets = RiskSets.of(time, is_event, zeros, weight, zeros)
        events, size = sets.events[0], sets.at_risk[0]
        of_an_event = divide(1.0, np.where(size - events > 1e-9, size - events, 0))
        survival = np.append(1.0, np.cumprod(1 - divide(events, size)))
        of_log = np.append(0.0, np.cumsum(divide(events, size) * of_an_event))
        points, last = np.append(0.0, sets.time), sets.last + 1
        reached = np.searchsorted(points, times * (1 + 1e-9), side="right") - 1

        def integral(values: Floats) -> tuple[Floats, Floats]:
            """Return it up to each requested time, and up to each subject's exit."""
            running = np.append(0.0, np.cumsum(values[:-1] * np.diff(points)))
            return running[reached] + values[reached] * (times - points[reached]), running[last]

        (area, own_area), (of_area, own_of_area) = integral(survival), integral(survival * of_log)
        after_exit = of_log[last] - is_event * of_an_event[sets.last]
        at_times = np.append(size, 0.0)[np.searchsorted(sets.time, times * (1 - 1e-9))]
        offset = own_of_area - after_exit * own_area
        return cls(survival[reached], area, at_times, of_log[reached], of_area, time, after_exit, offset)

    def influence(self, rows: Ints, times: Floats) -> tuple[Floats, Floats]:
        """Return the influence on the curve and on its area, as subjects x times."""
        has_left, after = self.exit_time[rows, None] <= times * (1 + 1e-9), self.after_exit[rows, None]
        of_area = np.where(
            has_left, self.area_offset[rows, None] + after * self.area, self.area_while_at_risk
        )
        return self.survival * np.where(has_left, after, self.while_at_risk), of_area
