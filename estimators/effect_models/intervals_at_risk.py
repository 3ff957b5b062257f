"""Lays each subject's follow-up out over the intervals of the time scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiling import compiled
from ..data.grid import first_reaching, last_reached
from ..data.records import EVENT
from ..nuisance.predictions import Hazards
from ..score.curves import fill_uncensored, hazard_at
from ..score.pseudo_outcomes import invert_uncensored
from .base import Histories


class FollowUpGrid(NamedTuple):
    """The grid of the nuisance models, which is always one of time since entry."""

    points: Floats
    lengths: Floats  # of the interval that ends at each point
    uncensored: Floats  # the cohort's probability of being uncensored on entering each interval
    floor: Floats  # the least that a subject's own probability may be


@dataclass(frozen=True)
class Laid:
    """Each array is subjects x intervals, and is 0 where the subject is not at risk."""

    exposure: Floats  # the share of the interval for which the subject is at risk
    treatment: Floats  # A(t), integrated over that share
    censoring_weight: Floats  # 1 / G, relative to that of the cohort
    risk: Floats  # of the event in a whole interval, given the covariates
    has_event: Flags


@dataclass(frozen=True)
class TimeScale:
    """Interval k is (edges[k], edges[k + 1]]. With events at time 0, the first interval ends there."""

    edges: Floats
    follow_up: FollowUpGrid
    # A(t) is the treatment less `reference`, in units of `step`. They are 0 and 1 for a binary treatment.
    reference: float
    step: float

    def lay_out(self, histories: Histories, rows: Ints) -> Laid:
        records, edges = histories.records[rows], self.edges
        entry = records.entry
        # Time 0 has no length, so it is lent an interval, in which those who start at once are treated.
        begins = np.where(entry == 0, min(edges[0], 0), entry)
        start, stop = records.spell
        times = np.array(
            [entry, begins, entry + records.time, np.where(start == 0, begins, entry + start), entry + stop]
        )
        first, last = np.maximum(last_reached(edges, begins), 0), first_reaching(edges, times[2]) - 1
        # An event at the very moment of entry counts in the interval that the subject has entered.
        last = np.where(begins >= edges[0], np.maximum(last, first), last)
        is_event = records.status == EVENT
        laid = np.zeros((4, len(records), len(edges) - 1))
        _fill_exposure(edges, times, first, last, is_event, records.received, laid[0], laid[1])
        _fill_predictions(
            edges,
            times,
            first,
            last,
            self.follow_up,
            histories.pattern[rows],
            histories.event,
            histories.censoring,
            histories.censoring_correction,
            laid[2],
            laid[3],
        )
        has_event = np.where(is_event, last, -1)[:, None] == np.arange(len(edges) - 1)
        return Laid(laid[0], (laid[1] - self.reference * laid[0]) / self.step, laid[2], laid[3], has_event)


@compiled
def _fill_exposure(
    edges: Floats,
    times: Floats,
    first: Ints,
    last: Ints,
    is_event: Flags,
    received: Floats,
    exposure: Floats,
    treatment: Floats,
) -> None:
    """Whoever has the event is exposed to the end of its interval, as in an actuarial life table."""
    for row in range(len(first)):
        _, begins, exit_time, start, stop = times[:, row]
        for interval in range(first[row], min(last[row] + 1, len(edges) - 1)):
            length = edges[interval + 1] - edges[interval]
            low, high = max(edges[interval], begins), edges[interval + 1]
            if not is_event[row]:
                high = max(min(high, exit_time), low)
            exposure[row, interval] = (high - low) / length
            treatment[row, interval] = received[row] * max(min(high, stop) - max(low, start), 0.0) / length


@compiled
def _fill_predictions(
    edges: Floats,
    times: Floats,
    first: Ints,
    last: Ints,
    grid: FollowUpGrid,
    patterns: Ints,
    event: Hazards,
    censoring: Hazards,
    correction: Floats,
    censoring_weight: Floats,
    risk: Floats,
) -> None:
    """Each model is read at the subject's time since entry in the middle of the interval."""
    weights = np.empty(len(grid.points))
    for row in range(len(first)):
        pattern, entry, begins, point = patterns[row], times[0, row], times[1, row], 0
        if row == 0 or pattern != patterns[row - 1]:
            fill_uncensored(censoring, pattern, weights)
            invert_uncensored(weights, grid.floor, correction[pattern])
        predicted = event.predicted[0, pattern]
        for interval in range(first[row], min(last[row] + 1, len(edges) - 1)):
            middle = (max(edges[interval], begins) + edges[interval + 1]) / 2 - entry
            while point < len(grid.points) - 1 and grid.points[point] < middle * (1 - 1e-9):
                point += 1
            censoring_weight[row, interval] = weights[point] * grid.uncensored[point]
            rate = hazard_at(event, predicted, point) / grid.lengths[point]
            risk[row, interval] = min(rate * (edges[interval + 1] - edges[interval]), 1.0)
