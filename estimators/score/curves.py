"""From hazards to survival curves, a pattern at a time, so that no array of patterns x intervals is made."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.follow_up import ScoredTimes
from ..nuisance.predictions import Hazards

# The rows of every array that has one for each outcome. The area is the restricted mean survival time.
OUTCOMES = 3
SURVIVAL, AREA, INCIDENCE = range(OUTCOMES)
ROW_OF_OUTCOME = {"survival": SURVIVAL, "area": AREA, "incidence": INCIDENCE}
# This keeps S[t] / S[k] defined. It bounds no weight, since that ratio is at most 1.
_LOWEST_SURVIVAL = 1e-12


class TimeAxis(NamedTuple):
    """The time grid as compiled code takes it.

    For the area, a curve drops in each interval at the mean time of that interval's events. So its value at a
    grid point holds for a step from one drop to the next.
    """

    reported: Ints  # the interval of each requested time
    step_length: Floats  # by grid point
    step_after: Floats  # the part of the step that lies after the grid point
    outcomes: int  # The incidence is left out unless there are competing events.

    @classmethod
    def of(cls, time: ScoredTimes, competing: bool) -> "TimeAxis":
        step_after = np.append(time.event_offsets[1:], 0.0)
        step_length = np.diff(time.grid, prepend=0.0) - time.event_offsets + step_after
        return cls(time.intervals, step_length, step_after, OUTCOMES if competing else OUTCOMES - 1)


@compiled
def hazard_at(hazards: Hazards, predicted: Floats, interval: int) -> float:
    """Return one pattern's hazard in an interval, given what the model `predicted` for it in each block."""
    return min(hazards.base[interval] + hazards.slope[interval] * predicted[hazards.block[interval]], 1.0)


@compiled
def changes_of(hazards: Hazards, pattern: int) -> tuple[int, int]:
    """Return the intervals from which cells 1 and 2 of some observed hazards hold for a pattern."""
    never = len(hazards.block)
    return (int(hazards.start[pattern]), int(hazards.stop[pattern])) if len(hazards.start) else (never, never)


@compiled
def fill_uncensored(censoring: Hazards, pattern: int, uncensored: Floats) -> None:
    """Fill `uncensored` with G[k - 1] for each interval k: the running product of 1 - g."""
    predicted, product, (start, stop) = censoring.predicted[0, pattern], 1.0, changes_of(censoring, pattern)
    for interval in range(len(uncensored)):
        if interval in (start, stop):
            predicted = censoring.predicted[1 + (interval == stop), pattern]
        uncensored[interval] = min(max(product, _LOWEST_SURVIVAL), 1.0)
        product *= 1 - hazard_at(censoring, predicted, interval)


@compiled
def fill_curves(
    event: Hazards, competing: Hazards, cell: int, pattern: int, axis: TimeAxis, curves: Floats
) -> None:
    """Fill `curves`, which is outcomes x intervals, with one pattern's predictions in one cell.

    S[k] is the running product of 1 - h. The cumulative incidence F[k] is the running sum of S[k - 1] h1[k].
    """
    of_event, of_competing = event.predicted[cell, pattern], competing.predicted[cell, pattern]
    product, survival, area, incidence = 1.0, 1.0, 0.0, 0.0
    for interval in range(curves.shape[1]):
        hazard, share_of_interest, entering = hazard_at(event, of_event, interval), 1.0, survival
        if axis.outcomes > INCIDENCE:
            of_interest = max(hazard, 0.0)
            all_causes = of_interest + max(hazard_at(competing, of_competing, interval), 0.0)
            hazard, share_of_interest = min(all_causes, 1.0), of_interest / max(all_causes, 1e-300)
        product *= 1 - hazard
        survival = min(max(product, _LOWEST_SURVIVAL), 1.0)
        area += survival * axis.step_length[interval]
        incidence += (entering - survival) * share_of_interest
        curves[SURVIVAL, interval] = survival
        curves[AREA, interval] = area - survival * axis.step_after[interval]
        curves[INCIDENCE, interval] = incidence


@compiled
def copy_reported(curves: Floats, axis: TimeAxis, pattern: int, values: Floats) -> None:
    """Copy one pattern's `curves` at the requested times into `values`: outcomes x patterns x times."""
    for outcome in range(axis.outcomes):
        for time in range(len(axis.reported)):
            values[outcome, pattern, time] = curves[outcome, axis.reported[time]]


@compiled
def outcome_regressions(
    event: Hazards, competing: Hazards, cell: int, first: int, stop: int, axis: TimeAxis
) -> Floats:
    """Return one cell's curves as outcomes x patterns x times, for the patterns `first` to `stop`."""
    values = np.empty((axis.outcomes, stop - first, len(axis.reported)))
    curves = np.empty((OUTCOMES, len(axis.step_length)))
    for pattern in range(first, stop):
        fill_curves(event, competing, cell, pattern, axis, curves)
        copy_reported(curves, axis, pattern - first, values)
    return values


@compiled
def uncensored_at(censoring: Hazards, intervals: Ints) -> Floats:
    """Return G[k - 1] as patterns x the given `intervals`."""
    values = np.empty((censoring.predicted.shape[1], len(intervals)))
    uncensored = np.empty(len(censoring.block))
    for pattern in range(len(values)):
        fill_uncensored(censoring, pattern, uncensored)
        values[pattern] = uncensored[intervals]
    return values
